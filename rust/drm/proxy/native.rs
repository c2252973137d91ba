// SPDX-License-Identifier: GPL-2.0

//! Another driver's device: opening it, and the objects that it has for good.

use crate::kapi::{
    bindings,
    drm::{
        file::device_of,
        fops::drm_file_of,
        ioctl::{IoctlFlags, RENDER_ALLOW},
        refuse,
    },
    list,
};
use core::{
    mem::{offset_of, ManuallyDrop},
    ptr::NonNull,
};
use kernel::{
    device,
    error::from_err_ptr,
    fs::{file::flags, File},
    module::this_module,
    prelude::*,
    sync::{aref::ARef, Arc},
};

/// A device node, pinned by an `O_PATH` file.
struct Node(ARef<File>);

impl Node {
    fn new(descriptor: u32) -> Result<Self> {
        // SAFETY: The function checks the descriptor.
        let raw = NonNull::new(unsafe { bindings::fget_raw(descriptor) }).ok_or(EBADF)?;
        // SAFETY: This takes over the new reference, and uses nothing that `fdget_pos()` protects.
        let file = unsafe { ARef::<File>::from_raw(raw.cast()) };
        // SAFETY: The file is live, and its inode never changes.
        let inode = unsafe { (*file.as_ptr()).f_inode };
        // SAFETY: The file keeps its inode alive.
        let is_drm = unsafe { bindings::ochre_is_char_device(inode, bindings::DRM_MAJOR) };
        match is_drm && file.flags() & flags::O_PATH != 0 {
            true => Ok(Self(file)),
            false => Err(refuse!(
                Driver,
                EINVAL,
                "fd {descriptor} is no path of a DRM node"
            )),
        }
    }

    /// Opens it with the credentials of whoever named it. Returns the file and its DRM file.
    fn open(&self, flags: u32) -> Result<(ARef<File>, *mut bindings::drm_file)> {
        // SAFETY: The file is live.
        let path = unsafe { &raw const (*self.0.as_ptr()).__bindgen_anon_1 };
        let credentials = self.0.cred().as_ptr();
        // SAFETY: The union is the file's path. That and the credentials live as long as it does.
        let filp = unsafe { bindings::dentry_open(path.cast(), flags as c_int, credentials) };
        let filp = NonNull::new(from_err_ptr(filp)?).ok_or(ENOMEM)?;
        // SAFETY: This owns the only reference to the new file, so no `fdget_pos()` is running.
        let opened = unsafe { ARef::from_raw(filp.cast()) };
        // SAFETY: Every driver opens a DRM node with `drm_open()`.
        Ok((opened, unsafe { drm_file_of(filp.as_ptr()) }))
    }
}

/// A device with mode setting, which may have been unregistered.
///
/// # Invariants
///
/// This owns references to `device`, to the `module` of its driver, and to `owner`, a master of the
/// device. The device's lists of CRTCs, planes, encoders and colour operations no longer change.
pub(crate) struct Native {
    device: NonNull<bindings::drm_device>,
    module: *mut bindings::module,
    pub(super) owner: *mut bindings::drm_master,
    primary: Node,
    render: Option<Node>,
}

// SAFETY: The DRM core locks what it shares, and the references may be dropped anywhere.
unsafe impl Send for Native {}
// SAFETY: As above.
unsafe impl Sync for Native {}

/// The file that is the native device's master. It is closed by the time that dropping it returns.
pub(crate) struct Master(ManuallyDrop<ARef<File>>);

impl Drop for Master {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns. Dropping may sleep.
        unsafe { bindings::__fput_sync(self.0.as_ptr()) };
    }
}

pub(crate) struct CrtcInfo {
    pub(crate) id: u32,
    /// The index of its primary plane.
    pub(crate) primary: usize,
    pub(crate) cursor: Option<usize>,
}

/// The ids of some standard properties, or 0 for one that the device lacks.
pub(crate) struct Properties {
    pub(crate) fb_id: u32,
    pub(crate) crtc_id: u32,
    pub(crate) active: u32,
    pub(crate) mode_id: u32,
    pub(crate) out_fence_ptr: u32,
    /// Those that say where a plane is, and what has changed on it.
    pub(crate) placement: [u32; 9],
}

/// # Safety
///
/// `object` is live.
pub(super) unsafe fn id_of(object: *const bindings::drm_mode_object) -> u32 {
    // SAFETY: An object keeps its id until it is destroyed.
    unsafe { (*object).id }
}

impl Native {
    /// Becomes the master of the device whose nodes these `O_PATH` descriptors name.
    pub(crate) fn take(primary: u32, render: Option<u32>) -> Result<(Arc<Self>, Master)> {
        let (primary, render) = (Node::new(primary)?, render.map(Node::new).transpose()?);
        let (filp, file) = primary.open(flags::O_RDWR)?;
        // SAFETY: The file is open.
        let device = unsafe { device_of(file) };
        // SAFETY: As above, and its operations no longer change.
        let operations = unsafe { (*filp.as_ptr()).f_op };
        // SAFETY: An open file keeps its operations alive.
        let module = unsafe { (*operations).owner };
        let is_ours = !module.is_null() && module == this_module::<crate::LocalModule>().as_ptr();
        let modeset = bindings::drm_driver_feature_DRIVER_MODESET;
        // SAFETY: The file keeps its device alive.
        if is_ours || !unsafe { bindings::ochre_drm_core_check_feature(device, modeset) } {
            return Err(refuse!(
                Driver,
                EINVAL,
                "the device is Ochre's, or has no mode setting"
            ));
        }
        // Only now: closing a proxy's file at once would need a lock that the caller may hold.
        let master = Master(ManuallyDrop::new(filp));
        // SAFETY: The file is open.
        if !unsafe { bindings::drm_is_current_master(file) } {
            return Err(refuse!(
                Driver,
                EBUSY,
                "the node is no card, or has a master"
            ));
        }

        // SAFETY: The file keeps the device alive.
        unsafe { bindings::drm_dev_get(device) };
        // SAFETY: It also holds a reference to the module, if there is one.
        unsafe { bindings::ochre_module_get(module) };
        // INVARIANT: The result owns the new references. A node can be opened only once its device
        // has all those objects.
        let this = Self {
            // SAFETY: An open file has a device.
            device: unsafe { NonNull::new_unchecked(device) },
            module,
            // SAFETY: The file is open, and has a master.
            owner: unsafe { bindings::drm_file_get_master(file) },
            primary,
            render,
        };
        if this.has_render_node() {
            this.open(true, flags::O_RDWR).map_err(|_| EINVAL)?;
        }
        Ok((Arc::new(this, GFP_KERNEL)?, master))
    }

    /// Opens a node. The file is of this device, and is not its master.
    pub(super) fn open(
        &self,
        render_node: bool,
        flags: u32,
    ) -> Result<(ARef<File>, *mut bindings::drm_file)> {
        let node = match render_node {
            true => self.render.as_ref().ok_or(ENODEV)?,
            false => &self.primary,
        };
        let (filp, file) = node.open(flags)?;
        // SAFETY: The file is open, and has no descriptor through which the field could change.
        let master = unsafe { (*file).master };
        // Only a render node has no master, and any other master is not the one that we were.
        let expected = if render_node {
            core::ptr::null_mut()
        } else {
            self.owner
        };
        // SAFETY: The file is open.
        match unsafe { device_of(file) } == self.as_raw() && master == expected {
            true => Ok((filp, file)),
            false => Err(ENODEV),
        }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_device {
        self.device.as_ptr()
    }

    pub(super) fn config(&self) -> *mut bindings::drm_mode_config {
        // SAFETY: By the type invariant, the device is live.
        unsafe { &raw mut (*self.as_raw()).mode_config }
    }

    /// Whether the `O_PATH` descriptor names this device's card.
    pub(crate) fn is_at(&self, descriptor: u32) -> bool {
        let number = |node: &Node| {
            // SAFETY: The file is live, and its inode never changes.
            let inode = unsafe { (*node.0.as_ptr()).f_inode };
            // SAFETY: The file keeps its inode alive, whose device number is constant.
            unsafe { (*inode).i_rdev }
        };
        Node::new(descriptor).is_ok_and(|node| number(&node) == number(&self.primary))
    }

    pub(crate) fn has_render_node(&self) -> bool {
        self.render.is_some()
    }

    /// The hardware.
    pub(crate) fn parent(&self) -> &device::Device {
        // SAFETY: The device is live, and its parent never changes.
        let parent = unsafe { (*self.as_raw()).dev };
        // SAFETY: A DRM device holds a reference to its parent.
        unsafe { device::Device::from_raw(parent) }
    }

    /// The card in sysfs.
    pub(crate) fn node(&self) -> &device::Device {
        // SAFETY: The device is live, and has a primary minor.
        unsafe { super::card::node_of(self.as_raw()) }
    }

    /// Sends `HOTPLUG=1` for the native card, so that udev applies its rules to it again.
    pub(crate) fn announce(&self) {
        // SAFETY: The device is live, and has a primary minor.
        unsafe { bindings::drm_sysfs_hotplug_event(self.as_raw()) };
    }

    /// The flags of the driver's private ioctl with this index.
    pub(super) fn private_flags(&self, index: usize) -> Option<IoctlFlags> {
        // SAFETY: The device is live, and its driver never changes.
        let driver = unsafe { (*self.as_raw()).driver };
        // SAFETY: A driver is constant, and lives as long as its module.
        let driver = unsafe { &*driver };
        let entry = driver.ioctls.wrapping_add(index);
        // SAFETY: The table has that many entries, which are constant.
        let entry = (index < driver.num_ioctls as usize).then(|| unsafe { &*entry })?;
        // A driver may serve a gap in its table itself, as nouveau does. Else the core refuses it.
        Some(entry.func.map_or(RENDER_ALLOW, |_| entry.flags))
    }

    /// # Safety
    ///
    /// `list` is the offset in `drm_mode_config` of one of the lists that no longer change, and
    /// `link` is where a `T` is linked into it.
    unsafe fn fixed<T>(
        &self,
        list: usize,
        link: usize,
    ) -> impl Iterator<Item = *mut T> + use<'_, T> {
        // SAFETY: The list lives as long as the device, and does not change.
        unsafe { list::entries(self.config().wrapping_byte_add(list).cast(), link) }
    }

    /// In the order of their indices, as are the other lists.
    pub(super) fn raw_crtcs(&self) -> impl Iterator<Item = *mut bindings::drm_crtc> + '_ {
        let list = offset_of!(bindings::drm_mode_config, crtc_list);
        // SAFETY: That is the list of CRTCs, and their link.
        unsafe { self.fixed(list, offset_of!(bindings::drm_crtc, head)) }
    }

    pub(super) fn raw_planes(&self) -> impl Iterator<Item = *mut bindings::drm_plane> + '_ {
        let list = offset_of!(bindings::drm_mode_config, plane_list);
        // SAFETY: That is the list of planes, and their link.
        unsafe { self.fixed(list, offset_of!(bindings::drm_plane, head)) }
    }

    fn index_of(&self, plane: *mut bindings::drm_plane) -> Option<usize> {
        self.raw_planes().position(|other| other == plane)
    }

    pub(crate) fn crtcs(&self) -> impl Iterator<Item = CrtcInfo> + '_ {
        self.raw_crtcs().map(|crtc| {
            // SAFETY: The CRTC lives as long as the device, and the field is constant.
            let primary = unsafe { (*crtc).primary };
            CrtcInfo {
                // SAFETY: As above.
                id: unsafe { (*crtc).base.id },
                primary: self.index_of(primary).unwrap_or(usize::MAX),
                // SAFETY: As above.
                cursor: self.index_of(unsafe { (*crtc).cursor }),
            }
        })
    }

    /// The id of each plane, and its mask of possible CRTCs.
    pub(crate) fn planes(&self) -> impl Iterator<Item = (u32, u32)> + '_ {
        self.raw_planes().map(|plane| {
            // SAFETY: The plane lives as long as the device, and the field is constant.
            let id = unsafe { (*plane).base.id };
            // SAFETY: As above.
            (id, unsafe { (*plane).possible_crtcs })
        })
    }

    /// The id of each encoder, and its mask of possible CRTCs.
    pub(crate) fn encoders(&self) -> impl Iterator<Item = (u32, u32)> + '_ {
        let list = offset_of!(bindings::drm_mode_config, encoder_list);
        let link = offset_of!(bindings::drm_encoder, head);
        // SAFETY: That is the list of encoders, and their link.
        unsafe { self.fixed::<bindings::drm_encoder>(list, link) }.map(|encoder| {
            // SAFETY: The encoder lives as long as the device, and the field is constant.
            let id = unsafe { (*encoder).base.id };
            // SAFETY: As above.
            (id, unsafe { (*encoder).possible_crtcs })
        })
    }

    /// The id of each colour operation, and the index of its plane.
    pub(crate) fn colorops(&self) -> impl Iterator<Item = (u32, usize)> + '_ {
        let list = offset_of!(bindings::drm_mode_config, colorop_list);
        let link = offset_of!(bindings::drm_colorop, head);
        // SAFETY: That is the list of colour operations, and their link.
        unsafe { self.fixed::<bindings::drm_colorop>(list, link) }.filter_map(|colorop| {
            // SAFETY: The operation lives as long as the device, and the field is constant.
            let id = unsafe { (*colorop).base.id };
            // SAFETY: As above.
            Some((id, self.index_of(unsafe { (*colorop).plane })?))
        })
    }

    pub(crate) fn properties(&self) -> Properties {
        type Config = bindings::drm_mode_config;
        let id = |field: usize| {
            let field = self.config().wrapping_byte_add(field);
            // SAFETY: Each field below points to a property, or is null, and is constant.
            let property = unsafe { field.cast::<*const bindings::drm_property>().read() };
            let base = property.wrapping_byte_add(offset_of!(bindings::drm_property, base));
            match property.is_null() {
                true => 0,
                // SAFETY: A property lives as long as its device.
                false => unsafe { id_of(base.cast()) },
            }
        };
        Properties {
            fb_id: id(offset_of!(Config, prop_fb_id)),
            crtc_id: id(offset_of!(Config, prop_crtc_id)),
            active: id(offset_of!(Config, prop_active)),
            mode_id: id(offset_of!(Config, prop_mode_id)),
            out_fence_ptr: id(offset_of!(Config, prop_out_fence_ptr)),
            placement: [
                offset_of!(Config, prop_crtc_x),
                offset_of!(Config, prop_crtc_y),
                offset_of!(Config, prop_crtc_w),
                offset_of!(Config, prop_crtc_h),
                offset_of!(Config, prop_src_x),
                offset_of!(Config, prop_src_y),
                offset_of!(Config, prop_src_w),
                offset_of!(Config, prop_src_h),
                offset_of!(Config, prop_fb_damage_clips),
            ]
            .map(id),
        }
    }

    pub(crate) fn has_modifiers(&self) -> bool {
        // SAFETY: The device is live, and the field is constant.
        !unsafe { (*self.config()).fb_modifiers_not_supported }
    }
}

impl Drop for Native {
    fn drop(&mut self) {
        // SAFETY: By the type invariant, this owns the reference, and the device is still live.
        unsafe { bindings::drm_master_put(&mut self.owner) };
        // SAFETY: Likewise, and the driver that frees the device is still loaded.
        unsafe { bindings::drm_dev_put(self.as_raw()) };
        // SAFETY: Likewise.
        unsafe { bindings::ochre_module_put(self.module) };
    }
}
