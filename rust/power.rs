// SPDX-License-Identifier: GPL-2.0

//! System sleep callbacks for the `kernel` crate's bus drivers.
//!
//! ```
//! use crate::kapi::power::WithPower;
//! use kernel::{driver::Registration, platform};
//!
//! /// Registers a platform driver whose data implements `Power`.
//! type Sleeping<T> = Registration<WithPower<platform::Adapter<T>>>;
//! ```

use super::bindings;
use core::marker::PhantomData;
use kernel::{
    device::{BoundInternal, Device},
    driver::{DriverLayout, RegistrationOps},
    error::from_result,
    prelude::*,
    types::Opaque,
};

/// What a bound device does around suspend and hibernation.
pub(crate) trait Power: Sync {
    /// Stops using the hardware, which may then lose its state.
    fn suspend(&self) -> Result;

    /// Undoes a successful [`Power::suspend`].
    fn resume(&self) -> Result;
}

/// The bus adapter `A`, with its driver data's [`Power`] hooked up.
pub(crate) struct WithPower<A>(PhantomData<A>);

// SAFETY: The layout is that of `A`.
unsafe impl<A: DriverLayout> DriverLayout for WithPower<A> {
    type DriverType = A::DriverType;
    type DriverData<'bound> = A::DriverData<'bound>;
    const DEVICE_DRIVER_OFFSET: usize = A::DEVICE_DRIVER_OFFSET;
}

impl<A: DriverLayout> WithPower<A>
where
    for<'bound> A::DriverData<'bound>: Power,
{
    const OPERATIONS: &'static bindings::dev_pm_ops = &bindings::dev_pm_ops {
        suspend: Some(Self::callback::<false>),
        freeze: Some(Self::callback::<false>),
        poweroff: Some(Self::callback::<false>),
        resume: Some(Self::callback::<true>),
        thaw: Some(Self::callback::<true>),
        restore: Some(Self::callback::<true>),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// `device` is locked, and bound to a driver that was registered through this adapter.
    unsafe extern "C" fn callback<const WAKING: bool>(device: *mut bindings::device) -> c_int {
        // SAFETY: `Device` is transparent, and the device lock keeps the device bound.
        let device = unsafe { &*device.cast::<Device<BoundInternal>>() };
        // SAFETY: The lock keeps probe and remove out, so the driver data is set, and is of the
        // type that `A` stores.
        let data = unsafe { device.drvdata_borrow::<A::DriverData<'_>>() };
        from_result(|| {
            if WAKING {
                data.resume()
            } else {
                data.suspend()
            }
            .map(|()| 0)
        })
    }
}

// SAFETY: Registration and unregistration are those of `A`.
unsafe impl<A: RegistrationOps> RegistrationOps for WithPower<A>
where
    for<'bound> A::DriverData<'bound>: Power,
{
    unsafe fn register(
        driver: &Opaque<Self::DriverType>,
        name: &'static CStr,
        module: &'static ThisModule,
    ) -> Result {
        let base = driver.get().wrapping_byte_add(A::DEVICE_DRIVER_OFFSET);
        // SAFETY: `DriverLayout` promises a `device_driver` at this offset, and nothing else uses
        // it before it is registered.
        unsafe { (*base.cast::<bindings::device_driver>()).pm = Self::OPERATIONS };
        // SAFETY: The caller keeps the driver pinned until it is unregistered.
        unsafe { A::register(driver, name, module) }
    }

    unsafe fn unregister(driver: &Opaque<Self::DriverType>) {
        // SAFETY: The caller has registered the driver, which `register()` left to `A`.
        unsafe { A::unregister(driver) }
    }
}
