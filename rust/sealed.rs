// SPDX-License-Identifier: GPL-2.0

//! Memory that the kernel writes, and that one process can read but can never change.
//!
//! Code that insists on user addresses can be given a checked copy of its input there.
//!
//! ```
//! use crate::kapi::sealed::Sealed;
//!
//! /// A user address at which the current process finds `number`, whatever its threads do.
//! fn publish(number: u32) -> Result<(Sealed<u32>, u64)> {
//!     let mut memory = Sealed::<u32>::new()?;
//!     *memory = number;
//!     let address = memory.address_of(&*memory);
//!     Ok((memory, address))
//! }
//! ```

use super::bindings;
use core::{
    ops::{Deref, DerefMut},
    ptr::{null_mut, NonNull},
};
use kernel::{
    error::{from_err_ptr, from_result, to_result},
    mm::Mm,
    module::this_module,
    page::PAGE_SIZE,
    prelude::*,
    sync::aref::ARef,
    types::ScopeGuard,
};

/// A `T`, and its mapping in the process that made it. The mapping lasts as long as that process.
///
/// # Invariants
///
/// `memory` is from `vmalloc_user()` and holds a `T`. `process` has it at `address`, sealed and
/// read-only.
pub(crate) struct Sealed<T> {
    memory: NonNull<T>,
    address: usize,
    process: ARef<Mm>,
}

// SAFETY: The memory is owned, and any thread may free it.
unsafe impl<T: Send> Send for Sealed<T> {}

/// Tells an address space from all others, for as long as it has a [`Sealed`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Process(usize);

impl Process {
    pub(crate) fn current() -> Self {
        Self(current!().mm().map_or(0, |mm| mm.as_raw().addr()))
    }
}

/// What [`map`] needs.
struct Source {
    memory: *mut c_void,
    /// The file that the mapping keeps open. One of ours would keep the module loaded.
    stand_in: *mut bindings::file,
}

const OPERATIONS: &bindings::file_operations = &bindings::file_operations {
    owner: this_module::<crate::LocalModule>().as_ptr(),
    mmap: Some(map),
    ..pin_init::zeroed()
};

/// # Safety
///
/// Called by `vm_mmap()` in [`Sealed::new`], the only one to have `file`.
unsafe extern "C" fn map(file: *mut bindings::file, area: *mut bindings::vm_area_struct) -> c_int {
    // SAFETY: The file is live, and the field is constant.
    let source = unsafe { (*file).private_data }.cast::<Source>();
    // SAFETY: It points to a `Source` further up this stack.
    let source = unsafe { &*source };
    from_result(|| {
        // SAFETY: The area is being set up, and the memory is from `vmalloc_user()`. The mapping
        // takes its own references to the pages.
        to_result(unsafe { bindings::remap_vmalloc_range(area, source.memory, 0) })?;
        // SAFETY: The area is being set up, so no one has seen it yet.
        unsafe { bindings::ochre_vm_flags_set_sealed(area) };
        // SAFETY: As above, and the area has a file. The stand-in is live.
        unsafe { bindings::vma_set_file(area, source.stand_in) };
        Ok(0)
    })
}

/// Closes `file`, unless it is an error, when the result is dropped.
///
/// # Safety
///
/// `file` is an error, or the caller gives up a reference to it.
unsafe fn own(file: *mut bindings::file) -> Result<impl Deref<Target = *mut bindings::file>> {
    // SAFETY: The guard owns the reference.
    let put = |file| unsafe { bindings::fput(file) };
    Ok(ScopeGuard::new_with_data(from_err_ptr(file)?, put))
}

impl<T: FromBytes + IntoBytes> Sealed<T> {
    /// Maps a zeroed `T` into the current process.
    pub(crate) fn new() -> Result<Self> {
        const { assert!(align_of::<T>() <= PAGE_SIZE) };
        let process = ARef::from(&**current!().mm().ok_or(EFAULT)?);
        let size = size_of::<T>().next_multiple_of(PAGE_SIZE);
        // SAFETY: This has no precondition.
        let memory = unsafe { bindings::ochre_vmalloc_user(size) };
        // INVARIANT: Zeroes are a `T`. The address is set before anyone else sees the result.
        let mut this = Self {
            memory: NonNull::new(memory.cast()).ok_or(ENOMEM)?,
            address: 0,
            process,
        };

        let name = c"sealed-arguments".as_char_ptr();
        // SAFETY: The name is a C string.
        let stand_in = unsafe { bindings::shmem_kernel_file_setup(name, 0, Default::default()) };
        // SAFETY: That is an error or a new reference.
        let stand_in = unsafe { own(stand_in) }?;
        let mut source = Source {
            memory,
            stand_in: *stand_in,
        };
        // A shared mapping of a file that is not writable can never be made writable.
        let (source, mode) = ((&raw mut source).cast(), bindings::O_RDONLY as c_int);
        // SAFETY: The operations are static, and the file is used only by the call below.
        let file = unsafe { bindings::anon_inode_getfile(name, OPERATIONS, source, mode) };
        // SAFETY: That is an error or a new reference.
        let file = unsafe { own(file) }?;
        let (access, kind) = (bindings::PROT_READ as usize, bindings::MAP_SHARED as usize);
        // SAFETY: The file is live, and the current task has an address space.
        let address = unsafe { bindings::vm_mmap(*file, 0, size, access, kind, 0) };
        this.address = from_err_ptr(null_mut::<c_void>().with_addr(address))?.addr();
        Ok(this)
    }

    pub(crate) fn process(&self) -> Process {
        Process(self.process.as_raw().addr())
    }

    pub(crate) fn has_outlived_process(&self) -> bool {
        self.process.mmget_not_zero().is_none()
    }

    /// Where the process has `part`, which is a part of this.
    pub(crate) fn address_of<P: ?Sized>(&self, part: &P) -> u64 {
        let offset = core::ptr::from_ref(part).addr();
        let offset = offset.wrapping_sub(self.memory.as_ptr().addr());
        self.address.wrapping_add(offset) as u64
    }
}

impl<T> Deref for Sealed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the type invariant, it is a `T`, which the process cannot write.
        unsafe { self.memory.as_ref() }
    }
}

impl<T> DerefMut for Sealed<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: As above. That the process may read it meanwhile changes nothing in it.
        unsafe { self.memory.as_mut() }
    }
}

impl<T> Drop for Sealed<T> {
    fn drop(&mut self) {
        // SAFETY: By the type invariant, the memory is ours to free.
        unsafe { bindings::vfree(self.memory.as_ptr().cast()) };
    }
}
