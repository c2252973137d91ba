// SPDX-License-Identifier: GPL-2.0

//! The platform devices that describe a framebuffer which firmware set up.
//!
//! ```
//! use crate::kapi::{sysfb::Framebuffer, vram::{Caching, Vram}};
//! use kernel::{device::Bound, platform};
//!
//! fn map_screen(device: &platform::Device<Bound>) -> Result<Vram> {
//!     let framebuffer = Framebuffer::new(device)?;
//!     let screen = framebuffer.description();
//!     let size = screen.stride.checked_mul(screen.height).ok_or(EINVAL)?;
//!     framebuffer.claim(size as usize, Caching::WriteCombined, c"example")
//! }
//! ```

use super::{
    bindings,
    drm::kms::Orientation,
    of::Node,
    vram::{Caching, Vram},
};
use core::{marker::PhantomData, mem::offset_of};
use kernel::{
    device::Bound,
    driver::{DriverLayout, RegistrationOps},
    error::to_result,
    io::resource::Flags,
    platform,
    prelude::*,
    types::Opaque,
};

const EFI: &CStr = c"efi-framebuffer";
const VESA: &CStr = c"vesa-framebuffer";
const COREBOOT: &CStr = c"coreboot-framebuffer";
/// The name of a device with platform data, and what a node is compatible with.
pub(crate) const SIMPLE: &CStr = c"simple-framebuffer";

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
        const IDS: &[bindings::platform_device_id] =
            &[id(EFI), id(VESA), id(COREBOOT), id(SIMPLE), id(c"")];
        // SAFETY: Nothing else uses the driver before it is registered, and the table is static
        // and terminated.
        unsafe { (*driver.get()).id_table = IDS.as_ptr().cast() };
        // SAFETY: The caller keeps the driver pinned until it is unregistered.
        unsafe { platform::Adapter::<T>::register(driver, name, module) }
    }

    unsafe fn unregister(driver: &Opaque<Self::DriverType>) {
        // SAFETY: The caller has registered the driver, which `register()` left to that adapter.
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
    /// The fields of `struct screen_info`, or of coreboot's table.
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
    device: &'a platform::Device<Bound>,
    start: u64,
    description: Description<'a>,
    edid: &'a [u8],
    orientation: Orientation,
    from_efi: bool,
}

/// Copies an entry, with zeroes for the fields that an older coreboot does not have.
///
/// # Safety
///
/// `entry` starts with a tag and a size, and has that many bytes.
unsafe fn read_coreboot_entry(
    entry: *const bindings::coreboot_table_entry,
) -> bindings::lb_framebuffer {
    let mut copy = bindings::lb_framebuffer::default();
    // SAFETY: The caller vouches for the tag and the size.
    let size = size_of_val(&copy).min(unsafe { (*entry).size } as usize);
    let bytes = core::ptr::from_mut(&mut copy).cast::<u8>();
    // SAFETY: Both have at least `size` bytes, and the struct holds only integers.
    unsafe { bytes.copy_from_nonoverlapping(entry.cast(), size) };
    copy
}

/// The entry of UEFI's memory map that holds `address`.
fn efi_entry(_address: u64) -> Option<bindings::efi_memory_desc_t> {
    #[cfg(CONFIG_EFI)]
    // SAFETY: This only reads a flag.
    if unsafe { bindings::ochre_efi_has_memory_map() } {
        let mut entry = bindings::efi_memory_desc_t::default();
        // SAFETY: The map is there, and `entry` has room for the result.
        let missing = unsafe { bindings::efi_mem_desc_lookup(_address, &mut entry) };
        return (missing == 0).then_some(entry);
    }
    None
}

impl<'a> Framebuffer<'a> {
    /// Reads a device's platform data or its node. Any other kind of device gives `ENODEV`.
    pub(crate) fn new(device: &'a platform::Device<Bound>) -> Result<Self> {
        // SAFETY: `platform::Device` is a transparent wrapper around a live device, whose name
        // is set before it is added.
        let name = unsafe { (*raw(device)).name };
        // SAFETY: That is a C string that lives as long as the device.
        let name = unsafe { CStr::from_char_ptr(name) };
        // SAFETY: The device is live, and its platform data is set before it is added.
        let data = unsafe { (*raw(device)).dev.platform_data };
        if data.is_null() {
            let node = Node::of(device.as_ref()).filter(|node| node.is_compatible(SIMPLE));
            return Ok(Self::from_node(device, node.ok_or(ENODEV)?));
        }
        // `driver_override` can bind any device, so the name has to vouch for the data's type.
        if name == SIMPLE {
            // SAFETY: This is the platform data of devices with that name.
            let data = unsafe { &*data.cast::<bindings::simplefb_platform_data>() };
            let memory = device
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
                orientation: Orientation::Unknown,
                from_efi: false,
            })
        } else if name == COREBOOT {
            let memory = device.resource_by_index(0).ok_or(ENODEV)?;
            // SAFETY: The platform data of devices with that name is an entry of coreboot's table.
            let entry = unsafe { read_coreboot_entry(data.cast()) };
            Ok(Self::from_coreboot(
                device,
                &entry,
                memory.start(),
                memory.size(),
            ))
        } else if name == EFI || name == VESA {
            // SAFETY: This is the platform data of devices with those names.
            let info = unsafe { &*data.cast() };
            Ok(Self::from_display_info(device, info, name == EFI))
        } else {
            Err(ENODEV)
        }
    }

    /// A missing property reads as a value that no framebuffer can have.
    fn from_node(device: &'a platform::Device<Bound>, node: &'a Node) -> Self {
        let in_reg = || {
            let memory = device.resource_by_index(0)?;
            let is_memory = memory.flags().contains(Flags::IORESOURCE_MEM);
            is_memory.then(|| (memory.start(), memory.size()))
        };
        let (start, size) = node.memory_region().or_else(in_reg).unwrap_or_default();
        let description = Description {
            width: node.number(c"width").unwrap_or(0),
            height: node.number(c"height").unwrap_or(0),
            // Zero would stand for rows with no padding.
            stride: node.number(c"stride").unwrap_or(1),
            pixels: Pixels::Named(node.text(c"format").unwrap_or(c"")),
            size,
        };
        Self {
            device,
            start,
            description,
            edid: &[],
            orientation: Orientation::Unknown,
            from_efi: false,
        }
    }

    fn from_display_info(
        device: &'a platform::Device<Bound>,
        info: &'a bindings::sysfb_display_info,
        from_efi: bool,
    ) -> Self {
        let screen = &info.screen;
        let bits = |shift, count| Bits { shift, count };
        // SAFETY: This only reads `screen`.
        let start = unsafe { bindings::ochre_screen_info_lfb_base(screen) };
        // SAFETY: So does this.
        let size = unsafe { bindings::ochre_screen_info_lfb_size(screen) };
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
            orientation: Orientation::Unknown,
            from_efi,
        }
    }

    fn from_coreboot(
        device: &'a platform::Device<Bound>,
        entry: &bindings::lb_framebuffer,
        start: u64,
        size: u64,
    ) -> Self {
        let bits = |shift, count| Bits { shift, count };
        let description = Description {
            width: entry.x_resolution,
            height: entry.y_resolution,
            stride: entry.bytes_per_line,
            pixels: Pixels::Masks {
                depth: entry.bits_per_pixel.into(),
                red: bits(entry.red_mask_pos, entry.red_mask_size),
                green: bits(entry.green_mask_pos, entry.green_mask_size),
                blue: bits(entry.blue_mask_pos, entry.blue_mask_size),
                reserved: bits(entry.reserved_mask_pos, entry.reserved_mask_size),
            },
            size,
        };
        let is_given = entry.size as usize > offset_of!(bindings::lb_framebuffer, orientation);
        let orientation = match is_given.then_some(entry.orientation.into()) {
            Some(bindings::LB_FRAMEBUFFER_ORIENTATION_NORMAL) => Orientation::Normal,
            Some(bindings::LB_FRAMEBUFFER_ORIENTATION_BOTTOM_UP) => Orientation::BottomUp,
            Some(bindings::LB_FRAMEBUFFER_ORIENTATION_LEFT_UP) => Orientation::LeftUp,
            Some(bindings::LB_FRAMEBUFFER_ORIENTATION_RIGHT_UP) => Orientation::RightUp,
            _ => Orientation::Unknown,
        };
        Self {
            device,
            start,
            description,
            edid: &[],
            orientation,
            from_efi: false,
        }
    }

    pub(crate) fn orientation(&self) -> Orientation {
        self.orientation
    }

    /// The attributes in UEFI's memory map, if one of its entries covers the first `size` bytes.
    pub(crate) fn efi_attributes(&self, size: usize) -> Option<u64> {
        let entry = self.from_efi.then(|| efi_entry(self.start)).flatten()?;
        let length = entry.num_pages.checked_mul(1 << bindings::EFI_PAGE_SHIFT)?;
        let fits = self.start.checked_add(size as u64)? <= entry.phys_addr.checked_add(length)?;
        fits.then_some(entry.attribute)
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
    pub(crate) fn claim(&self, size: usize, caching: Caching, name: &'static CStr) -> Result<Vram> {
        let length = u64::try_from(size)?;
        if length > self.description.size {
            return Err(EINVAL);
        }
        // SAFETY: By the type invariant, the range is the bound device's video memory.
        let vram = unsafe { Vram::map(self.device.as_ref(), self.start, size, caching, name) }?;
        // SAFETY: The device is bound, so the aperture is released when it is unbound.
        to_result(unsafe {
            bindings::ochre_devm_aperture_acquire(raw(self.device), self.start, length)
        })?;
        Ok(vram)
    }
}

fn raw(device: &platform::Device<Bound>) -> *mut bindings::platform_device {
    core::ptr::from_ref(device).cast_mut().cast()
}
