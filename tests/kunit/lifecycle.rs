// SPDX-License-Identifier: GPL-2.0

//! The state machine behind the file hooks.

use super::fixture::Random;
use crate::{
    driver::lifecycle::{Hook, Hook::*, HookLog},
    kapi::open_files::{OpenFile, OpenFiles},
};
use core::cell::RefCell;
use kernel::{prelude::*, sync::Arc};

struct Files {
    open_files: Pin<KBox<OpenFiles<u32>>>,
    log: RefCell<HookLog>,
}

impl Files {
    fn new() -> Result<Self> {
        Ok(Self {
            open_files: KBox::pin_init(OpenFiles::new(), GFP_KERNEL)?,
            log: RefCell::default(),
        })
    }

    fn record(&self, hook: Hook) {
        if let Ok(mut log) = self.log.try_borrow_mut() {
            log.record(hook);
        }
    }

    fn open(&self, state: Result<u32>) -> Result<Arc<OpenFile<u32>>> {
        self.open_files.open(
            || state.inspect(|_| self.record(Open)),
            || self.record(FirstOpen),
        )
    }

    fn close(&self, handle: Arc<OpenFile<u32>>) {
        self.open_files.close(
            handle,
            |_| self.record(PostClose),
            || self.record(LastClose),
        );
    }

    /// Whether exactly these hooks have run since the last look.
    fn ran(&self, hooks: &[Hook]) -> bool {
        self.log.try_borrow_mut().is_ok_and(|mut log| {
            core::mem::take(&mut *log)
                .recent()
                .eq(hooks.iter().copied())
        })
    }
}

#[kunit_tests(ochre_lifecycle)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_open_leaves_no_trace() -> Result {
        let files = Files::new()?;
        assert_eq!(files.open(Err(EBUSY)).err(), Some(EBUSY));
        assert!(files.ran(&[]));
        assert_eq!(files.open_files.count(), 0);
        let handle = files.open(Ok(1))?;
        assert!(files.ran(&[Open, FirstOpen]));
        files.close(handle);
        Ok(())
    }

    #[test]
    fn a_list_leaves_the_files_of_another_alone() -> Result {
        let (ours, theirs) = (Files::new()?, Files::new()?);
        let (own, foreign) = (ours.open(Ok(1))?, theirs.open(Ok(2))?);
        ours.close(foreign.clone());
        assert!(ours.ran(&[Open, FirstOpen]));
        assert_eq!((ours.open_files.count(), theirs.open_files.count()), (1, 1));
        ours.close(own);
        theirs.close(foreign);
        Ok(())
    }

    #[test]
    fn a_second_close_runs_no_hook() -> Result {
        let files = Files::new()?;
        let (first, second) = (files.open(Ok(1))?, files.open(Ok(2))?);
        files.close(first.clone());
        files.close(first);
        assert!(files.ran(&[Open, FirstOpen, Open, PostClose]));
        files.close(second);
        Ok(())
    }

    #[test]
    fn unplugging_is_a_last_close_only_while_files_are_open() -> Result {
        let files = Files::new()?;
        files.open_files.unplug(|| files.record(LastClose));
        assert!(files.ran(&[]));
        let handle = files.open(Ok(1))?;
        files.open_files.unplug(|| files.record(LastClose));
        files.close(handle);
        assert!(files.ran(&[Open, FirstOpen, LastClose, PostClose, LastClose]));
        Ok(())
    }

    #[test]
    fn first_and_last_follow_the_count_in_any_order() -> Result {
        let (files, mut random, mut open) = (Files::new()?, Random(0x0c4e), KVec::new());
        for state in 0..2000 {
            if open.is_empty() || (open.len() < 4 && random.one_in(2)) {
                open.push(files.open(Ok(state))?, GFP_KERNEL)?;
                assert!(files.ran(if open.len() == 1 {
                    &[Open, FirstOpen]
                } else {
                    &[Open]
                }));
            } else {
                files.close(open.remove(random.below(open.len()))?);
                assert!(files.ran(if open.is_empty() {
                    &[PostClose, LastClose]
                } else {
                    &[PostClose]
                }));
            }
            assert_eq!(files.open_files.count(), open.len());
            let mut expected = open.iter().map(|handle| ***handle);
            files
                .open_files
                .for_each(|state| assert_eq!(Some(*state), expected.next()));
            assert_eq!(expected.next(), None);
        }
        Ok(())
    }
}
