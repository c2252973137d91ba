// SPDX-License-Identifier: GPL-2.0

//! The ioctls of a node. The core has copied their arguments, and checked the caller's priority.

use super::{node::copy_name, Encoding, Format, Node, Source};
use crate::kapi::bindings;
use core::mem::ManuallyDrop;
use kernel::{error::from_result, prelude::*, str::CString};

/// Makes the callback for an ioctl out of a method that takes its argument.
macro_rules! callback {
    ($method:ident, $argument:ty) => {{
        /// # Safety
        ///
        /// Called by the core, from the `v4l2_ioctl_ops` of a `Node<T>`.
        unsafe extern "C" fn call<T: Source>(
            file: *mut bindings::file,
            _: *mut c_void,
            argument: *mut $argument,
        ) -> c_int {
            // SAFETY: The file is open on a `Node<T>` until the ioctl returns.
            let node = unsafe { Node::<T>::of_file(file) };
            // SAFETY: The argument is the core's initialised copy, for this call alone.
            let argument = unsafe { &mut *argument };
            from_result(|| node.$method(argument).map(|()| 0))
        }
        Some(call::<T>)
    }};
}

fn interval(rate: u32) -> bindings::v4l2_fract {
    bindings::v4l2_fract {
        numerator: 1,
        denominator: rate,
    }
}

fn describe(format: Format, argument: &mut bindings::v4l2_format) -> Result {
    argument.fmt.pix = ManuallyDrop::new(bindings::v4l2_pix_format {
        width: format.size.width.into(),
        height: format.size.height.into(),
        pixelformat: format.encoding.fourcc(),
        field: bindings::v4l2_field_V4L2_FIELD_NONE,
        bytesperline: format.pitch().try_into()?,
        sizeimage: format.bytes().try_into()?,
        // For YUV, this colour space defaults to BT.601 in limited range.
        colorspace: bindings::v4l2_colorspace_V4L2_COLORSPACE_SRGB,
        ..Default::default()
    });
    Ok(())
}

extern "C" fn set_input(_: *mut bindings::file, _: *mut c_void, input: c_uint) -> c_int {
    from_result(|| (input == 0).then_some(0).ok_or(EINVAL))
}

/// # Safety
///
/// Called by the core, as `v4l2_ioctl_ops::vidioc_subscribe_event`.
unsafe extern "C" fn subscribe(
    handle: *mut bindings::v4l2_fh,
    wanted: *const bindings::v4l2_event_subscription,
) -> c_int {
    // SAFETY: The core passes its own copy of the subscription.
    let input = unsafe { (*wanted).id };
    if input != 0 {
        return EINVAL.to_errno();
    }
    // SAFETY: The helper is written to be this callback, and refuses other kinds of event.
    unsafe { bindings::v4l2_src_change_event_subscribe(handle, wanted) }
}

impl<T: Source> Node<T> {
    pub(super) const IOCTLS: &'static bindings::v4l2_ioctl_ops = &bindings::v4l2_ioctl_ops {
        vidioc_querycap: callback!(identify, bindings::v4l2_capability),
        vidioc_enum_input: callback!(list_input, bindings::v4l2_input),
        vidioc_g_input: callback!(get_input, c_uint),
        vidioc_s_input: Some(set_input),
        vidioc_enum_fmt_vid_cap: callback!(list_encoding, bindings::v4l2_fmtdesc),
        vidioc_enum_framesizes: callback!(list_size, bindings::v4l2_frmsizeenum),
        vidioc_enum_frameintervals: callback!(list_interval, bindings::v4l2_frmivalenum),
        vidioc_g_fmt_vid_cap: callback!(get_format, bindings::v4l2_format),
        vidioc_try_fmt_vid_cap: callback!(try_format, bindings::v4l2_format),
        vidioc_s_fmt_vid_cap: callback!(set_format, bindings::v4l2_format),
        vidioc_g_parm: callback!(get_interval, bindings::v4l2_streamparm),
        vidioc_s_parm: callback!(set_interval, bindings::v4l2_streamparm),
        vidioc_subscribe_event: Some(subscribe),
        vidioc_unsubscribe_event: Some(bindings::v4l2_event_unsubscribe),
        vidioc_reqbufs: Some(bindings::vb2_ioctl_reqbufs),
        vidioc_create_bufs: Some(bindings::vb2_ioctl_create_bufs),
        vidioc_querybuf: Some(bindings::vb2_ioctl_querybuf),
        vidioc_prepare_buf: Some(bindings::vb2_ioctl_prepare_buf),
        vidioc_qbuf: Some(bindings::vb2_ioctl_qbuf),
        vidioc_dqbuf: Some(bindings::vb2_ioctl_dqbuf),
        vidioc_expbuf: Some(bindings::vb2_ioctl_expbuf),
        vidioc_streamon: Some(bindings::vb2_ioctl_streamon),
        vidioc_streamoff: Some(bindings::vb2_ioctl_streamoff),
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    };

    fn identify(&self, argument: &mut bindings::v4l2_capability) -> Result {
        copy_name(&mut argument.driver, T::DRIVER.to_bytes());
        copy_name(&mut argument.card, self.name());
        // Programs take the nodes that have one address for one camera.
        let address = CString::try_from_fmt(fmt!("platform:{}.{}", T::DRIVER, self.number()))?;
        copy_name(&mut argument.bus_info, address.to_bytes());
        Ok(())
    }

    fn list_input(&self, argument: &mut bindings::v4l2_input) -> Result {
        if argument.index != 0 {
            return Err(EINVAL);
        }
        copy_name(&mut argument.name, self.name());
        argument.type_ = bindings::V4L2_INPUT_TYPE_CAMERA;
        Ok(())
    }

    fn get_input(&self, input: &mut c_uint) -> Result {
        *input = 0;
        Ok(())
    }

    fn list_encoding(&self, argument: &mut bindings::v4l2_fmtdesc) -> Result {
        let encoding = Encoding::ALL.get(argument.index as usize).ok_or(EINVAL)?;
        argument.pixelformat = encoding.fourcc();
        Ok(())
    }

    /// The width and the height that frames in an encoding would have.
    fn natural_size(&self, fourcc: u32) -> Result<(u32, u32)> {
        let encoding = Encoding::from_fourcc(fourcc).ok_or(EINVAL)?;
        let size = self.source.natural_format(encoding).size;
        Ok((size.width.into(), size.height.into()))
    }

    fn list_size(&self, argument: &mut bindings::v4l2_frmsizeenum) -> Result {
        if argument.index != 0 {
            return Err(EINVAL);
        }
        let (width, height) = self.natural_size(argument.pixel_format)?;
        argument.type_ = bindings::v4l2_frmsizetypes_V4L2_FRMSIZE_TYPE_DISCRETE;
        argument.__bindgen_anon_1.discrete =
            ManuallyDrop::new(bindings::v4l2_frmsize_discrete { width, height });
        Ok(())
    }

    fn list_interval(&self, argument: &mut bindings::v4l2_frmivalenum) -> Result {
        if self.natural_size(argument.pixel_format)? != (argument.width, argument.height) {
            return Err(EINVAL);
        }
        let rate = self.source.rates().nth(argument.index as usize);
        argument.type_ = bindings::v4l2_frmivaltypes_V4L2_FRMIVAL_TYPE_DISCRETE;
        argument.__bindgen_anon_1.discrete = ManuallyDrop::new(interval(rate.ok_or(EINVAL)?));
        Ok(())
    }

    /// V4L2 answers a request that it cannot meet with one that it can.
    fn nearest_format(&self, wanted: &bindings::v4l2_format) -> Format {
        // SAFETY: The whole union is initialised, and any bits are a valid integer.
        let encoding = Encoding::from_fourcc(unsafe { wanted.fmt.pix.pixelformat });
        self.source
            .natural_format(encoding.unwrap_or(self.source.format().encoding))
    }

    fn get_format(&self, argument: &mut bindings::v4l2_format) -> Result {
        describe(self.source.format(), argument)
    }

    fn try_format(&self, argument: &mut bindings::v4l2_format) -> Result {
        describe(self.nearest_format(argument), argument)
    }

    fn set_format(&self, argument: &mut bindings::v4l2_format) -> Result {
        // SAFETY: The core runs ioctls under the node's lock, which is the queue's too.
        if unsafe { bindings::ochre_vb2_is_busy(self.queue.as_raw()) } {
            return Err(EBUSY);
        }
        let format = self.nearest_format(argument);
        describe(format, argument)?;
        self.source.set_format(format);
        Ok(())
    }

    fn get_interval(&self, argument: &mut bindings::v4l2_streamparm) -> Result {
        argument.parm.capture = ManuallyDrop::new(bindings::v4l2_captureparm {
            capability: bindings::V4L2_CAP_TIMEPERFRAME,
            timeperframe: interval(self.source.rate()),
            readbuffers: super::queue::MIN_BUFFERS,
            ..Default::default()
        });
        Ok(())
    }

    fn set_interval(&self, argument: &mut bindings::v4l2_streamparm) -> Result {
        // SAFETY: The whole union is initialised, and any bits are valid integers.
        let wanted = unsafe { &argument.parm.capture.timeperframe };
        self.source
            .set_interval(wanted.numerator, wanted.denominator);
        self.get_interval(argument)
    }
}
