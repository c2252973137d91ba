// SPDX-License-Identifier: GPL-2.0

//! The life of a V4L2 file handle, on a node with nothing behind it.

use super::fixture::size;
use crate::{
    driver::lifecycle::{Hook, Hook::*, HookLog},
    kapi::v4l2::{
        file::{Added, Handle, StandIn},
        Buffers, Encoding, Format, Node, Registration, Source,
    },
};
use kernel::{
    faux,
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::Delta,
};

#[derive(Default)]
struct Record {
    log: HookLog,
    failing: Option<Hook>,
}

/// It serves as the source, and as each file's state, whose end it logs.
#[derive(Clone)]
struct Witness(Arc<Mutex<Record>>);

struct State(Witness);

impl Drop for State {
    fn drop(&mut self) {
        let _ = self.0.run(PostClose);
    }
}

impl Witness {
    fn run(&self, hook: Hook) -> Result {
        let mut record = self.0.lock();
        if record.failing == Some(hook) {
            return Err(ENOSPC);
        }
        record.log.record(hook);
        Ok(())
    }
}

impl Source for Witness {
    type Module = crate::LocalModule;
    type File = State;
    type Stream = ();

    const DRIVER: &'static CStr = c"ochre-kunit";
    const MAX_BUFFER_BYTES: usize = 0;

    fn open(&self) -> Result<State> {
        self.run(Open).map(|()| State(self.clone()))
    }

    fn firstopen(&self) -> Result {
        self.run(FirstOpen)
    }

    fn lastclose(&self) {
        let _ = self.run(LastClose);
    }

    fn natural_format(&self, encoding: Encoding) -> Format {
        Format {
            encoding,
            size: size(2, 2),
        }
    }

    fn format(&self) -> Format {
        self.natural_format(Encoding::Yuyv)
    }

    fn set_format(&self, _: Format) {}

    fn rates(&self) -> impl Iterator<Item = u32> {
        core::iter::once(1)
    }

    fn rate(&self) -> u32 {
        1
    }

    fn set_interval(&self, _: u32, _: u32) {}

    fn start(&self) -> Result {
        Err(ENODEV)
    }

    fn tick(&self, (): &mut (), _: &Buffers) -> Delta {
        Delta::from_secs(1)
    }
}

struct Bench {
    registration: Option<Registration<Witness>>,
    node: Arc<Node<Witness>>,
    witness: Witness,
    _parent: faux::Registration,
}

impl Bench {
    fn new() -> Result<Self> {
        let parent = faux::Registration::new(c"ochre-kunit", None)?;
        let witness = Witness(Arc::pin_init(new_mutex!(Record::default()), GFP_KERNEL)?);
        let registration = Registration::new(parent.as_ref().as_ref(), c"test", witness.clone())?;
        Ok(Self {
            node: registration.node().clone(),
            registration: Some(registration),
            witness,
            _parent: parent,
        })
    }

    fn open<'a>(&self, file: &'a mut StandIn) -> Result<Added<'a, Witness>> {
        Node::open(self.node.as_arc_borrow(), file.slot())
    }

    /// Whether exactly these hooks have run since the last look.
    fn ran(&self, hooks: &[Hook]) -> bool {
        let log = core::mem::take(&mut self.witness.0.lock().log);
        let same = log.recent().eq(hooks.iter().copied());
        same
    }
}

#[kunit_tests(ochre_video_files)]
mod tests {
    use super::*;

    #[test]
    fn only_a_singular_file_is_first_or_last() -> Result {
        let (bench, mut one, mut other) = (Bench::new()?, StandIn::new(), StandIn::new());
        let first = bench.open(&mut one)?;
        assert!(first.is_singular() && bench.ran(&[Open, FirstOpen]));
        let second = bench.open(&mut other)?;
        assert!(!first.is_singular() && !second.is_singular() && bench.ran(&[Open]));
        first.close();
        assert!(second.is_singular() && bench.ran(&[PostClose]));
        second.close();
        assert!(bench.ran(&[PostClose, LastClose]));
        assert!(!one.has_handle() && !other.has_handle());
        Ok(())
    }

    #[test]
    fn a_handle_is_listed_only_between_add_and_del() -> Result {
        let (bench, mut one, mut other) = (Bench::new()?, StandIn::new(), StandIn::new());
        let observer = bench.open(&mut one)?;
        let handle = Handle::init(bench.node.as_arc_borrow(), bench.witness.open()?)?;
        assert!(observer.is_singular());
        let added = handle.add(other.slot());
        assert!(!observer.is_singular());
        let handle = added.del();
        assert!(observer.is_singular() && bench.ran(&[Open, FirstOpen, Open]));
        drop(handle.add(other.slot()));
        assert!(observer.is_singular() && !other.has_handle() && bench.ran(&[PostClose]));
        Ok(())
    }

    #[test]
    fn a_failed_open_unwinds() -> Result {
        let (bench, mut file) = (Bench::new()?, StandIn::new());
        for (failing, hooks) in [(Open, &[][..]), (FirstOpen, &[Open, PostClose])] {
            bench.witness.0.lock().failing = Some(failing);
            assert_eq!(bench.open(&mut file).err(), Some(ENOSPC));
            assert!(bench.ran(hooks) && !file.has_handle());
        }
        bench.witness.0.lock().failing = None;
        assert!(bench.open(&mut file)?.is_singular());
        Ok(())
    }

    #[test]
    fn a_file_outlives_its_registration() -> Result {
        let (mut bench, mut file) = (Bench::new()?, StandIn::new());
        let added = bench.open(&mut file)?;
        drop(bench.registration.take());
        assert!(bench.ran(&[Open, FirstOpen]));
        added.close();
        assert!(bench.ran(&[PostClose, LastClose]));
        Ok(())
    }
}
