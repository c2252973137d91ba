// SPDX-License-Identifier: GPL-2.0

//! The callbacks of the virtio bus, and the life of a device's queues between them.

use super::{
    queue::{RawQueue, Ring},
    Device, Driver, Queue, QUEUES,
};
use crate::kapi::{bindings, work::system_queue};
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
        // SAFETY: The device is live, and only probe and remove write the field.
        let binding = unsafe { (*device).priv_ };
        // SAFETY: Probe has pointed it to the binding, which stays until the end of remove.
        unsafe { &*binding.cast() }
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
        // SAFETY: The device is ready for queues and has none. Both arrays have `QUEUES` entries,
        // and the names are static.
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
            *queue.ring.lock() = NonNull::new(ring).map(|ring| unsafe { RawQueue::new(ring) });
        }
        Ok(())
    }

    /// Resets the device, and deletes its queues if it has any.
    fn stop(&self) {
        let rings = self.queues.each_ref().map(|queue| queue.ring.lock().take());
        self.queues
            .iter()
            .for_each(|queue| queue.wait_queue().wake_all());
        let running = rings.iter().any(Option::is_some);
        // SAFETY: It had rings only if it has queues, and no one can reach them any more.
        unsafe { self.device().reset(running) };
        for ring in rings.into_iter().flatten() {
            // SAFETY: The device has just been reset.
            unsafe { ring.drain() };
        }
        if let (true, Some(delete)) = (running, self.device().operations().del_vqs) {
            // SAFETY: The device has queues, which are empty, and no `RawQueue` points to them.
            unsafe { delete(self.device) };
        }
    }

    /// Takes the device from its driver for good. Configuration changes are turned off.
    fn halt(&self) {
        self.finish_config_work();
        self.driver().into_iter().for_each(T::unbinding);
        self.stop();
    }

    fn finish_config_work(&self) {
        // SAFETY: Probe initialised the work.
        unsafe { bindings::flush_work(self.config_work.get()) };
    }

    /// # Safety
    ///
    /// `ring` was set up by [`Binding::start`].
    unsafe extern "C" fn interrupt(ring: *mut bindings::virtqueue) {
        // SAFETY: The ring is live while it can interrupt, and its device is constant.
        let device = unsafe { (*ring).vdev };
        // SAFETY: So is its index.
        let index = unsafe { (*ring).index };
        // SAFETY: The binding is set up before the rings, and outlives them.
        let this = unsafe { Self::of(device) };
        if let Some(queue) = this.queues.get(index as usize) {
            queue.wait_queue().wake_all();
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
            // SAFETY: `Device` is transparent, and the device is live. Nothing that rests on its
            // invariants is used before they have been checked.
            let checked = unsafe { &*device.cast::<Device<T>>() };
            let operations = checked.operations();
            let has_config = operations.get.is_some() && operations.set.is_some();
            if !checked.has_feature(bindings::VIRTIO_F_VERSION_1) || !has_config {
                return Err(ENODEV);
            }
            checked.allow_long_segments();
            let queue = || Queue::new();
            let binding = Binding::<T> {
                config_work: Opaque::uninit(),
                device,
                queues: [queue()?, queue()?],
                driver: UnsafeCell::new(None),
            };
            let raw = KBox::into_raw(KBox::new(binding, GFP_KERNEL)?);
            // SAFETY: The binding stays where it is until `remove()` frees it.
            let binding = unsafe { &*raw };
            let work = binding.config_work.get();
            // SAFETY: The work is unused, and is the first field, as its function expects.
            unsafe { bindings::ochre_init_config_work(work, Some(Binding::<T>::config_work)) };
            // SAFETY: The field belongs to the driver that is probing.
            unsafe { (*device).priv_ = raw.cast() };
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
        // SAFETY: The device has a binding, which is freed only after this borrow's last use.
        let binding = unsafe { Binding::<T>::of(device) };
        // Until its reset, the device may read any memory that the driver has told it of.
        binding.halt();
        // SAFETY: The work is idle and cannot be queued again. The power callbacks run only while
        // the tasks that could unbind the device are frozen.
        drop(unsafe { (*binding.driver.get()).take() });
        // SAFETY: The device is live, and no interrupt or callback reads the field any more.
        let raw = core::mem::replace(unsafe { &mut (*device).priv_ }, null_mut());
        // SAFETY: Probe got the pointer from a box, and nothing else has it now.
        drop(unsafe { KBox::<Binding<T>>::from_raw(raw.cast()) });
    }

    /// The bus's own shutdown would reset the device under its interrupt handler and its clients.
    ///
    /// # Safety
    ///
    /// Called by the bus, as `virtio_driver::shutdown`.
    unsafe extern "C" fn shutdown(device: *mut bindings::virtio_device) {
        // SAFETY: The device is bound.
        unsafe { bindings::virtio_config_driver_disable(device) };
        // SAFETY: The device's lock keeps it bound.
        unsafe { Binding::<T>::of(device) }.halt();
    }

    /// # Safety
    ///
    /// Called by the bus, as `virtio_driver::config_changed`. This is interrupt context.
    unsafe extern "C" fn config_changed(device: *mut bindings::virtio_device) {
        // SAFETY: The bus reports changes only between probe and remove.
        let binding = unsafe { Binding::<T>::of(device) };
        // SAFETY: Probe initialised the work, and remove waits for it.
        unsafe { bindings::ochre_queue_work(system_queue(), binding.config_work.get()) };
    }

    /// # Safety
    ///
    /// Called by the bus, as `virtio_driver::freeze`.
    unsafe extern "C" fn freeze(device: *mut bindings::virtio_device) -> c_int {
        // SAFETY: The device is bound.
        let binding = unsafe { Binding::<T>::of(device) };
        from_result(|| {
            binding.driver()?.freeze(binding.device())?;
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
            binding.driver()?.restore();
            Ok(0)
        })
    }

    /// The bus has no power callbacks, so the core calls these. They are a child's, so they run
    /// before the transport's `freeze()` and after its `restore()`, and also without either.
    const POWER: &'static bindings::dev_pm_ops = &bindings::dev_pm_ops {
        suspend: Some(Self::suspend),
        freeze: Some(Self::suspend),
        poweroff: Some(Self::suspend),
        resume: Some(Self::resume),
        thaw: Some(Self::resume),
        restore: Some(Self::resume),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// `base` is the device within a virtio device that is bound to `T` throughout `'a`.
    unsafe fn binding_of<'a>(base: *mut bindings::device) -> &'a Binding<T> {
        let device = base.wrapping_byte_sub(offset_of!(bindings::virtio_device, dev));
        // SAFETY: That is the virtio device, which is bound.
        unsafe { Binding::of(device.cast()) }
    }

    /// # Safety
    ///
    /// Called by the core, as one of [`Self::POWER`].
    unsafe extern "C" fn suspend(base: *mut bindings::device) -> c_int {
        // SAFETY: The core holds the device's lock, which keeps it bound.
        let binding = unsafe { Self::binding_of(base) };
        // SAFETY: The device is bound. Each call is undone below, or by `resume()`.
        unsafe { bindings::virtio_config_driver_disable(binding.device) };
        binding.finish_config_work();
        let suspended = binding.driver().and_then(T::suspend);
        if suspended.is_err() {
            // SAFETY: This undoes the call above.
            unsafe { bindings::virtio_config_driver_enable(binding.device) };
        }
        from_result(|| suspended.map(|()| 0))
    }

    /// # Safety
    ///
    /// Called by the core, as one of [`Self::POWER`], after [`Self::suspend`] succeeded.
    unsafe extern "C" fn resume(base: *mut bindings::device) -> c_int {
        // SAFETY: The core holds the device's lock, which keeps it bound.
        let binding = unsafe { Self::binding_of(base) };
        let resumed = binding.driver().and_then(T::resume);
        // SAFETY: The device is bound, and this undoes the call in `suspend()`.
        unsafe { bindings::virtio_config_driver_enable(binding.device) };
        from_result(|| resumed.map(|()| 0))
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
        {
            // SAFETY: The struct is zeroed, and nothing else uses it before it is registered.
            let driver = unsafe { &mut *driver.get() };
            driver.driver.name = name.as_char_ptr();
            driver.driver.pm = Self::POWER;
            driver.id_table = Self::IDS.as_ptr();
            let features = T::features();
            driver.feature_table = features.as_ptr();
            driver.feature_table_size = u32::try_from(features.len())?;
            driver.probe = Some(Self::probe);
            driver.remove = Some(Self::remove);
            driver.shutdown = Some(Self::shutdown);
            driver.config_changed = Some(Self::config_changed);
            driver.freeze = Some(Self::freeze);
            driver.restore = Some(Self::restore);
        }
        // SAFETY: The tables are static, and the caller keeps the driver pinned until it is
        // unregistered.
        to_result(unsafe { bindings::__register_virtio_driver(driver.get(), module.as_ptr()) })
    }

    unsafe fn unregister(driver: &Opaque<Self::DriverType>) {
        // SAFETY: The caller promises that the driver is registered.
        unsafe { bindings::unregister_virtio_driver(driver.get()) };
    }
}
