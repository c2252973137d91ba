// SPDX-License-Identifier: GPL-2.0

//! A proxy's place in sysfs.
//!
//! libdrm takes two cards with one parent for one device, and Mesa picks a PCI GPU's driver by the
//! parent's ids. So a proxy of a PCI GPU gets a parent that libdrm takes for another PCI device
//! with the same ids: its bus's name begins with `pci`, and its address is in an unused domain.

use super::Native;
use crate::kapi::{bindings, platform::Child, raw_device};
use core::ptr::{null, NonNull};
use kernel::{
    device::Device,
    error::to_result,
    prelude::*,
    str::as_char_ptr_in_const_context,
    sync::{aref::ARef, Arc},
};

/// The files of the hardware that a parent links to.
const PCI_IDS: [&CStr; 5] = [
    c"vendor",
    c"device",
    c"subsystem_vendor",
    c"subsystem_device",
    c"revision",
];

const BUS: &bindings::bus_type = &bindings::bus_type {
    name: as_char_ptr_in_const_context(c"pci-ochre"),
    #[cfg(CONFIG_PCI)]
    uevent: Some(add_address),
    // SAFETY: Every other field is a flag or is optional.
    ..unsafe { core::mem::zeroed() }
};

/// The bus of the parents that pass for PCI devices.
///
/// # Invariants
///
/// The pointer is that of a static bus, which is registered.
pub(crate) struct Bus(*const bindings::bus_type);

// SAFETY: The driver core locks the bus, which belongs to no thread.
unsafe impl Send for Bus {}
// SAFETY: As above.
unsafe impl Sync for Bus {}

impl Bus {
    pub(crate) fn register() -> Result<Self> {
        let bus = core::ptr::from_ref(BUS);
        // SAFETY: The bus is static. The core refuses a second one of the same name.
        to_result(unsafe { bindings::bus_register(bus) }).map(|()| Self(bus))
    }
}

impl Drop for Bus {
    fn drop(&mut self) {
        // SAFETY: It is registered, and each of its devices held a reference to `self`.
        unsafe { bindings::bus_unregister(self.0) };
    }
}

/// # Safety
///
/// Called by the driver core, for a device that [`Alias::new`] made.
#[cfg(CONFIG_PCI)]
unsafe extern "C" fn add_address(
    device: *const bindings::device,
    environment: *mut bindings::kobj_uevent_env,
) -> c_int {
    // SAFETY: The device is live, and its parent is constant.
    let parent = unsafe { (*device).parent };
    let hardware = parent.wrapping_byte_sub(core::mem::offset_of!(bindings::pci_dev, dev));
    // SAFETY: The parent is a PCI device, which its child keeps alive.
    let address = unsafe { bindings::ochre_pci_dev_id(hardware.cast()) };
    // SAFETY: As above.
    let domain = unsafe { bindings::ochre_pci_domain_nr(hardware.cast()) } as u32;
    // SAFETY: The device is live, and its id is constant.
    let domain = 0xf000 | ((domain & 0xff) << 4) | (unsafe { (*device).id } & 0xf);
    let [bus, slot] = address.to_be_bytes().map(u32::from);
    let format = c"PCI_SLOT_NAME=%04x:%02x:%02x.%u".as_char_ptr();
    // SAFETY: The format takes four unsigned integers.
    unsafe { bindings::add_uevent_var(environment, format, domain, bus, slot >> 3, slot & 7) }
}

/// A device on the [`Bus`]. Dropping this removes it.
///
/// # Invariants
///
/// The device has been added, and this owns a reference to it.
struct Alias {
    device: NonNull<bindings::device>,
    _bus: Arc<Bus>,
}

// SAFETY: Any thread may remove a device.
unsafe impl Send for Alias {}

impl Alias {
    /// # Safety
    ///
    /// `hardware` is a PCI device.
    unsafe fn new(bus: &Arc<Bus>, hardware: &Device, name: &CStr, id: u32) -> Result<Self> {
        /// # Safety
        ///
        /// `device` is from a box, and its last reference has gone.
        unsafe extern "C" fn release(device: *mut bindings::device) {
            // SAFETY: The caller vouches for that.
            drop(unsafe { KBox::from_raw(device) });
        }

        let raw = KBox::into_raw(KBox::<bindings::device>::init(
            pin_init::init_zeroed(),
            GFP_KERNEL,
        )?);
        // SAFETY: No one else knows of the device.
        let device = unsafe { &mut *raw };
        (device.parent, device.bus) = (raw_device(hardware), bus.0);
        device.id = id;
        device.release = Some(release);
        // SAFETY: The rest is zeroed, and the device stays in place until it is released.
        unsafe { bindings::device_initialize(raw) };
        // SAFETY: The format takes one C string, which the core copies.
        to_result(unsafe { bindings::dev_set_name(raw, c"%s".as_char_ptr(), name.as_char_ptr()) })
            // SAFETY: The device is initialised and named, and its bus is registered.
            .and_then(|()| to_result(unsafe { bindings::device_add(raw) }))
            // SAFETY: This gives up the only reference.
            .inspect_err(|_| unsafe { bindings::put_device(raw) })?;
        // INVARIANT: The result owns the first reference.
        let this = Self {
            device: NonNull::new(raw).ok_or(ENOMEM)?,
            _bus: bus.clone(),
        };
        let (own, target) = (kobject_of(this.device()), kobject_of(hardware));
        for file in PCI_IDS {
            // SAFETY: Both objects are live, and the name is a C string. The links go with the folder.
            to_result(unsafe {
                bindings::compat_only_sysfs_link_entry_to_kobj(
                    own,
                    target,
                    file.as_char_ptr(),
                    null(),
                )
            })?;
        }
        Ok(this)
    }

    fn device(&self) -> &Device {
        // SAFETY: By the type invariant, the device is live while `self` is borrowed.
        unsafe { Device::from_raw(self.device.as_ptr()) }
    }
}

impl Drop for Alias {
    fn drop(&mut self) {
        // SAFETY: The device has been added, and this gives up the reference that `self` owns.
        unsafe { bindings::device_unregister(self.device.as_ptr()) };
    }
}

fn kobject_of(device: &Device) -> *mut bindings::kobject {
    // SAFETY: The device is live.
    unsafe { &raw mut (*raw_device(device)).kobj }
}

enum Kind {
    Pci(Alias),
    Platform(Child),
}

/// A device below the hardware, with a link `native` to the native card. Dropping this removes it.
pub(crate) struct Parent {
    _link: Link,
    kind: Kind,
}

impl Parent {
    /// No other parent may have `name`, nor, on this hardware, `slot`, which is below 16.
    pub(crate) fn new(bus: &Arc<Bus>, native: &Native, name: &CStr, slot: u32) -> Result<Self> {
        let hardware = native.parent();
        // SAFETY: The device is live.
        let kind = match unsafe { bindings::ochre_dev_is_pci(raw_device(hardware)) } {
            // SAFETY: It is a PCI device.
            true => Kind::Pci(unsafe { Alias::new(bus, hardware, name, slot) }?),
            false => Kind::Platform(Child::new(hardware, name)?),
        };
        Ok(Self {
            _link: Link::new(kind.device(), c"native", native.node())?,
            kind,
        })
    }

    pub(super) fn device(&self) -> &Device {
        self.kind.device()
    }
}

impl Kind {
    fn device(&self) -> &Device {
        match self {
            Self::Pci(alias) => alias.device(),
            Self::Platform(child) => child.device(),
        }
    }
}

/// A link in a device's folder. It has to be dropped before that device is removed.
pub(crate) struct Link {
    device: ARef<Device>,
    name: &'static CStr,
}

impl Link {
    pub(crate) fn new(device: &Device, name: &'static CStr, target: &Device) -> Result<Self> {
        let (from, to) = (kobject_of(device), kobject_of(target));
        // SAFETY: Both objects are live, and the name is a C string.
        to_result(unsafe { bindings::sysfs_create_link(from, to, name.as_char_ptr()) })?;
        Ok(Self {
            device: device.into(),
            name,
        })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // SAFETY: The object is live, and the name is a C string.
        unsafe { bindings::sysfs_remove_link(kobject_of(&self.device), self.name.as_char_ptr()) };
    }
}
