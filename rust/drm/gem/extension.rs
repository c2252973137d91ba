// SPDX-License-Identifier: GPL-2.0

//! What a driver knows of a buffer besides its pages.

use super::{prime, DmaBufOperations, DumbShape, Object};
use crate::kapi::shared_memory::SharedRange;
use core::any::Any;
use kernel::prelude::*;

/// The driver's data for one buffer. It is dropped with the buffer.
pub(crate) trait Extension: Send + Sync {
    fn as_any(&self) -> &dyn Any;

    /// Whether the device has the only copy, so that the buffer's own pages mean nothing.
    fn is_in_device(&self) -> bool;

    /// What user space maps of such a buffer. This may sleep.
    fn device_memory(&self) -> Result<&SharedRange>;

    /// The operations of the buffer's dma-buf, or `None` for the core's default.
    fn dma_buf_operations(&self) -> Option<DmaBufOperations>;

    /// The name by which other devices know the buffer, for operations that ask for one.
    fn uuid(&self) -> Result<[u8; 16]>;
}

impl Object {
    /// The buffer that this one was imported from, if another of the driver's devices has it.
    pub(crate) fn original(&self) -> &Self {
        let Some(buffer) = self.imported() else {
            return self;
        };
        // SAFETY: An import keeps its dma-buf alive.
        unsafe { prime::exported(buffer) }.unwrap_or(self)
    }

    pub(crate) fn dumb_shape(&self) -> Option<DumbShape> {
        self.dumb_shape.copy()
    }

    pub(crate) fn extension<E: Extension + 'static>(&self) -> Option<&E> {
        self.extension.as_ref()?.as_any().downcast_ref()
    }

    pub(in crate::kapi) fn uuid(&self) -> Result<[u8; 16]> {
        self.extension.as_ref().ok_or(ENODEV)?.uuid()
    }

    /// Gives `EEXIST` if the buffer has one.
    pub(crate) fn extend(&self, extension: impl Extension + 'static) -> Result {
        let extension = KBox::new(extension, GFP_KERNEL_ACCOUNT)?;
        let is_first = self.extension.populate(extension);
        is_first.then_some(()).ok_or(EEXIST)
    }

    /// Whether one of the driver's devices has the only copy.
    pub(crate) fn is_in_device(&self) -> bool {
        self.original().in_device().is_some()
    }

    pub(super) fn in_device(&self) -> Option<&dyn Extension> {
        let extension = &**self.extension.as_ref()?;
        extension.is_in_device().then_some(extension)
    }
}
