// SPDX-License-Identifier: GPL-2.0

//! The platform devices that describe a framebuffer which firmware set up.

use super::{bindings, vram::Vram};
use core::marker::PhantomData;
use kernel::{
    device::Bound,
    driver::{DriverLayout, RegistrationOps},
    error::to_result,
    platform,
    prelude::*,
    types::Opaque,
};

const EFI: &CStr = c"efi-framebuffer";
const VESA: &CStr = c"vesa-framebuffer";
const SIMPLE: &CStr = c"simple-framebuffer";

const fn id(name: &CStr) -> bindings::platform_device_id {
    // SAFETY: All zeroes is the valid entry that ends a table.
    let mut id: bindings::platform_device_id = unsafe { core::mem::zeroed() };
    let bytes = name.to_bytes();
    let mut index = 0;
    while index < bytes.len() {
        id.name[index] = bytes[index];
        index += 1;
    }
    id
}

/// Registers a [`platform::Driver`] for every kind of firmware framebuffer.
pub(crate) struct Adapter<T>(PhantomData<T>);

// SAFETY: The layout is that of the platform adapter.
unsafe impl<T: platform::Driver> DriverLayout for Adapter<T> {
    type DriverType = bindings::platform_driver;
    type DriverData<'bound> = T::Data<'bound>;
    const DEVICE_DRIVER_OFFSET: usize = platform::Adapter::<T>::DEVICE_DRIVER_OFFSET;
}

// SAFETY: Registration and unregistration are those of the platform adapter.
unsafe impl<T: platform::Driver> RegistrationOps for Adapter<T> {
    unsafe fn register(
        driver: &Opaque<Self::DriverType>,
        name: &'static CStr,
        module: &'static ThisModule,
    ) -> Result {
        const IDS: &[bindings::platform_device_id] = &[id(EFI), id(VESA), id(SIMPLE), id(c"")];
        // SAFETY: Nothing else uses the driver before it is registered, and the table is static
        // and terminated. The caller's promises are passed on.
        unsafe {
            (*driver.get()).id_table = IDS.as_ptr().cast();
            platform::Adapter::<T>::register(driver, name, module)
        }
    }

    unsafe fn unregister(driver: &Opaque<Self::DriverType>) {
        // SAFETY: The caller's promises are passed on.
        unsafe { platform::Adapter::<T>::unregister(driver) }
    }
}

/// A run of bits in a pixel.
#[derive(Clone, Copy)]
pub(crate) struct Bits {
    pub(crate) shift: u8,
    pub(crate) count: u8,
}

/// How firmware describes its pixels.
#[derive(Clone, Copy)]
pub(crate) enum Pixels<'a> {
    /// A name of the `simple-framebuffer` binding, such as `x8r8g8b8`.
    Named(&'a CStr),
    /// The fields of `struct screen_info`.
    Masks {
        depth: u16,
        red: Bits,
        green: Bits,
        blue: Bits,
        reserved: Bits,
    },
}

/// What firmware says of its framebuffer. None of it has been checked.
#[derive(Clone, Copy)]
pub(crate) struct Description<'a> {
    pub(crate) width: u32,
    pub(crate) height: u32,
    pub(crate) stride: u32,
    pub(crate) pixels: Pixels<'a>,
    /// The size of the video memory, in bytes.
    pub(crate) size: u64,
}

/// A firmware framebuffer that the caller is bound to.
///
/// # Invariants
///
/// Firmware reported `size` bytes of video memory at `start` for `device`.
pub(crate) struct Framebuffer<'a> {
    device: *mut bindings::platform_device,
    start: u64,
    description: Description<'a>,
    edid: &'a [u8],
}

impl<'a> Framebuffer<'a> {
    /// Reads a device's platform data. Any other kind of device gives `ENODEV`.
    pub(crate) fn new(platform: &'a platform::Device<Bound>) -> Result<Self> {
        let device = core::ptr::from_ref(platform)
            .cast_mut()
            .cast::<bindings::platform_device>();
        // SAFETY: `platform::Device` is a transparent wrapper around a live device, whose name
        // and platform data stay as they are.
        let (name, data) = unsafe {
            (
                CStr::from_char_ptr((*device).name),
                (*device).dev.platform_data,
            )
        };
        if data.is_null() {
            return Err(ENODEV);
        }
        // `driver_override` can bind any device, so the name has to vouch for the data's type.
        if name == SIMPLE {
            // SAFETY: This is the platform data of devices with that name.
            let data = unsafe { &*data.cast::<bindings::simplefb_platform_data>() };
            let memory = platform
                .resource_by_index(0)
                .filter(|_| !data.format.is_null())
                .ok_or(ENODEV)?;
            let description = Description {
                width: data.width,
                height: data.height,
                stride: data.stride,
                // SAFETY: The format is a C string that lives as long as the device.
                pixels: Pixels::Named(unsafe { CStr::from_char_ptr(data.format) }),
                size: memory.size(),
            };
            Ok(Self {
                device,
                start: memory.start(),
                description,
                edid: &[],
            })
        } else if name == EFI || name == VESA {
            // SAFETY: This is the platform data of devices with those names.
            Ok(Self::from_display_info(device, unsafe { &*data.cast() }))
        } else {
            Err(ENODEV)
        }
    }

    fn from_display_info(
        device: *mut bindings::platform_device,
        info: &'a bindings::sysfb_display_info,
    ) -> Self {
        let screen = &info.screen;
        let bits = |shift, count| Bits { shift, count };
        // SAFETY: Both only read `screen`.
        let (start, size) = unsafe {
            (
                bindings::ochre_screen_info_lfb_base(screen),
                bindings::ochre_screen_info_lfb_size(screen),
            )
        };
        let description = Description {
            width: screen.lfb_width.into(),
            height: screen.lfb_height.into(),
            stride: screen.lfb_linelength.into(),
            pixels: Pixels::Masks {
                depth: screen.lfb_depth,
                red: bits(screen.red_pos, screen.red_size),
                green: bits(screen.green_pos, screen.green_size),
                blue: bits(screen.blue_pos, screen.blue_size),
                reserved: bits(screen.rsvd_pos, screen.rsvd_size),
            },
            size,
        };
        #[cfg(CONFIG_FIRMWARE_EDID)]
        let edid = &info.edid.dummy;
        #[cfg(not(CONFIG_FIRMWARE_EDID))]
        let edid = &[];
        Self {
            device,
            start,
            description,
            edid,
        }
    }

    pub(crate) fn description(&self) -> &Description<'a> {
        &self.description
    }

    /// What firmware read of the monitor's EDID. It may be empty or invalid.
    pub(crate) fn edid(&self) -> &'a [u8] {
        self.edid
    }

    /// Maps the first `size` bytes, and registers them as an aperture: the GPU's native driver
    /// will unbind this device when it takes over.
    pub(crate) fn claim(&self, size: usize, name: &'static CStr) -> Result<Vram> {
        let length = u64::try_from(size)?;
        if length > self.description.size {
            return Err(EINVAL);
        }
        // SAFETY: By the type invariant, the range is the bound device's video memory.
        let vram = unsafe { Vram::map(self.start, size, name) }?;
        // SAFETY: The device is bound, so the aperture is released when it is unbound.
        to_result(unsafe {
            bindings::ochre_devm_aperture_acquire(self.device, self.start, length)
        })?;
        Ok(vram)
    }
}
