// SPDX-License-Identifier: GPL-2.0

//! The callbacks of the virtio bus, and the life of a device's queues between them.

use super::{queue::Ring, Device, Driver, Queue, QUEUES};
use crate::kapi::bindings;
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    mem::offset_of,
    ptr::{null_mut, NonNull},
};
use kernel::{
    driver::{DriverLayout, RegistrationOps},
    error::{from_result, to_result},
    prelude::*,
    sync::Arc,
    types::Opaque,
};

/// What `virtio_device::priv` points to, from the start of probe to the end of remove.
///
/// # Invariants
///
/// `device` is bound. Only probe and remove write `driver`, while configuration changes are
/// turned off and `config_work` is idle.
#[repr(C)]
struct Binding<T> {
    config_work: Opaque<bindings::work_struct>,
    device: *mut bindings::virtio_device,
    queues: [Arc<Queue>; QUEUES],
    driver: UnsafeCell<Option<T>>,
}

impl<T: Driver> Binding<T> {
    /// # Safety
    ///
    /// `device` is bound to `T` throughout `'a`, or is being probed and has its `priv` set.
    unsafe fn of<'a>(device: *mut bindings::virtio_device) -> &'a Self {
        // SAFETY: By the contract.
        unsafe { &*(*device).priv_.cast() }
    }

    fn device(&self) -> &Device<T> {
        // SAFETY: `Device` is transparent, and probe checked its invariants.
        unsafe { &*self.device.cast() }
    }

    fn driver(&self) -> Result<&T> {
        // SAFETY: By the type invariant, no write overlaps with the callbacks that come here.
        unsafe { &*self.driver.get() }.as_ref().ok_or(ENODEV)
    }

    /// # Safety
    ///
    /// The device has finished feature negotiation, and has no queues.
    unsafe fn start(&self) -> Result {
        let mut rings = [null_mut(); QUEUES];
        let mut info = T::QUEUE_NAMES.map(|name| bindings::virtqueue_info {
            name: name.as_char_ptr(),
            callback: Some(Self::interrupt),
            ctx: false,
        });
        // SAFETY: By the contract. Both arrays have `QUEUES` entries, and the names are static.
        to_result(unsafe {
            bindings::ochre_virtio_find_vqs(
                self.device,
                QUEUES as u32,
                rings.as_mut_ptr(),
                info.as_mut_ptr(),
            )
        })?;
        // SAFETY: The queues are set up, and the device has not been declared ready yet.
        unsafe { bindings::ochre_virtio_device_ready(self.device) };
        for (queue, ring) in self.queues.iter().zip(rings) {
            // SAFETY: The ring is new, and `stop()` takes it back before deleting it.
            *queue.ring.lock() = NonNull::new(ring).map(|ring| unsafe { Ring::new(ring) });
        }
        Ok(())
    }

    /// Resets the device, and deletes its queues if it has any.
    fn stop(&self) {
        let rings = self.queues.each_ref().map(|queue| queue.ring.lock().take());
        self.queues.iter().for_each(|queue| queue.signal().raise());
        let running = rings.iter().any(Option::is_some);
        // SAFETY: The device is bound, and no one can reach its rings any more. After the reset
        // it neither touches them nor interrupts. Every transport has `del_vqs`.
        unsafe {
            bindings::virtio_reset_device(self.device);
            rings.into_iter().flatten().for_each(|ring| ring.drain());
            if let (true, Some(delete)) = (running, (*(*self.device).config).del_vqs) {
                delete(self.device);
            }
        }
    }

    fn finish_config_work(&self) {
        // SAFETY: Probe initialised the work.
        unsafe { bindings::flush_work(self.config_work.get()) };
    }

    /// # Safety
    ///
    /// `ring` was set up by [`Binding::start`].
    unsafe extern "C" fn interrupt(ring: *mut bindings::virtqueue) {
        // SAFETY: The binding outlives the rings.
        let (this, index) = unsafe { (Self::of((*ring).vdev), (*ring).index) };
        if let Some(queue) = this.queues.get(index as usize) {
            queue.signal().raise();
        }
    }

    /// # Safety
    ///
    /// `work` is the `config_work` of a binding.
    unsafe extern "C" fn config_work(work: *mut bindings::work_struct) {
        // SAFETY: It is the first field, and remove waits for it before freeing the binding.
        let this = unsafe { &*work.cast::<Self>() };
        if let Ok(driver) = this.driver() {
            driver.config_changed(this.device());
        }
    }
}

/// Registers a [`Driver`] with the virtio bus.
pub(crate) struct Adapter<T>(PhantomData<T>);

impl<T: Driver> Adapter<T> {
    const IDS: &'static [bindings::virtio_device_id] = &[
        bindings::virtio_device_id {
            device: T::DEVICE_ID,
            vendor: u32::MAX,
        },
        bindings::virtio_device_id {
            device: 0,
            vendor: 0,
        },
    ];

    /// # Safety
    ///
    /// Called by the bus, as `virtio_driver::probe`.
    unsafe extern "C" fn probe(device: *mut bindings::virtio_device) -> c_int {
        from_result(|| {
            // SAFETY: The device is live, and so are its transport's operations.
            let usable = unsafe {
                bindings::ochre_virtio_test_bit(device, bindings::VIRTIO_F_VERSION_1)
                    && (*(*device).config).get.is_some()
                    && (*(*device).config).set.is_some()
            };
            if !usable {
                return Err(ENODEV);
            }
            // SAFETY: The device is live, and its invariants were checked above.
            unsafe { &*device.cast::<Device<T>>() }.allow_long_segments();
            let queue = || Arc::pin_init(Queue::new(), GFP_KERNEL);
            let binding = Binding::<T> {
                config_work: Opaque::uninit(),
                device,
                queues: [queue()?, queue()?],
                driver: UnsafeCell::new(None),
            };
            let raw = KBox::into_raw(KBox::new(binding, GFP_KERNEL)?);
            // SAFETY: The binding stays where it is until `remove()` frees it.
            let binding = unsafe {
                bindings::ochre_init_config_work(
                    (*raw).config_work.get(),
                    Some(Binding::<T>::config_work),
                );
                (*device).priv_ = raw.cast();
                &*raw
            };
            // SAFETY: The bus has negotiated the features.
            let probed = unsafe { binding.start() }
                .and_then(|()| T::probe(binding.device(), binding.queues.clone()));
            match probed {
                // SAFETY: Configuration changes are turned off until probe has returned.
                Ok(driver) => unsafe { *binding.driver.get() = Some(driver) },
                Err(error) => {
                    // SAFETY: The binding is set up, and is not used again.
                    unsafe { Self::remove(device) };
                    return Err(error);
                }
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// `device` has a binding, and its configuration changes are turned off.
    unsafe extern "C" fn remove(device: *mut bindings::virtio_device) {
        // SAFETY: By the contract.
        let binding = unsafe { Binding::<T>::of(device) };
        binding.finish_config_work();
        // Until its reset, the device may read any memory that the driver has told it of.
        binding.stop();
        // SAFETY: The work is idle and cannot be queued again. The power callbacks run only while
        // the tasks that could unbind the device are frozen.
        drop(unsafe { (*binding.driver.get()).take() });
        // SAFETY: No interrupt can reach the binding any more. It came from `KBox::into_raw()`.
        drop(unsafe {
            KBox::<Binding<T>>::from_raw(
                core::mem::replace(&mut (*device).priv_, null_mut()).cast(),
            )
        });
    }

    /// # Safety
    ///
    /// Called by the bus, as `virtio_driver::config_changed`. This is interrupt context.
    unsafe extern "C" fn config_changed(device: *mut bindings::virtio_device) {
        // SAFETY: The device is bound, so it has a binding with an initialised work.
        unsafe {
            bindings::ochre_queue_work(
                bindings::system_dfl_wq,
                Binding::<T>::of(device).config_work.get(),
            )
        };
    }

    /// # Safety
    ///
    /// Called by the bus, as `virtio_driver::freeze`.
    unsafe extern "C" fn freeze(device: *mut bindings::virtio_device) -> c_int {
        // SAFETY: The device is bound.
        let binding = unsafe { Binding::<T>::of(device) };
        from_result(|| {
            binding.finish_config_work();
            binding.driver()?.suspend()?;
            binding.stop();
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Called by the bus, as `virtio_driver::restore`.
    unsafe extern "C" fn restore(device: *mut bindings::virtio_device) -> c_int {
        // SAFETY: The device is bound.
        let binding = unsafe { Binding::<T>::of(device) };
        from_result(|| {
            // SAFETY: The bus has negotiated the features again, and `freeze()` deleted the queues.
            unsafe { binding.start() }?;
            binding.driver()?.resume().map(|()| 0)
        })
    }
}

// SAFETY: `virtio_driver` embeds a `device_driver` at that offset. The binding is kept in the
// device's `priv`, so no driver data is ever set.
unsafe impl<T: Driver> DriverLayout for Adapter<T> {
    type DriverType = bindings::virtio_driver;
    type DriverData<'bound> = ();
    const DEVICE_DRIVER_OFFSET: usize = offset_of!(bindings::virtio_driver, driver);
}

// SAFETY: `unregister()` undoes exactly what a successful `register()` did.
unsafe impl<T: Driver> RegistrationOps for Adapter<T> {
    unsafe fn register(
        driver: &Opaque<Self::DriverType>,
        name: &'static CStr,
        module: &'static ThisModule,
    ) -> Result {
        let driver = driver.get();
        // SAFETY: Nothing else uses the driver before it is registered, the tables are static,
        // and the caller keeps the driver pinned until it is unregistered.
        to_result(unsafe {
            (*driver).driver.name = name.as_char_ptr();
            (*driver).id_table = Self::IDS.as_ptr();
            (*driver).feature_table = T::FEATURES.as_ptr();
            (*driver).feature_table_size = u32::try_from(T::FEATURES.len())?;
            (*driver).probe = Some(Self::probe);
            (*driver).remove = Some(Self::remove);
            (*driver).config_changed = Some(Self::config_changed);
            (*driver).freeze = Some(Self::freeze);
            (*driver).restore = Some(Self::restore);
            bindings::__register_virtio_driver(driver, module.as_ptr())
        })
    }

    unsafe fn unregister(driver: &Opaque<Self::DriverType>) {
        // SAFETY: The caller promises that the driver is registered.
        unsafe { bindings::unregister_virtio_driver(driver.get()) };
    }
}
