// SPDX-License-Identifier: GPL-2.0

//! Clients that share textures, wait for one another and leave, in a seeded order.

use super::{
    super::fixture::Random,
    bench::{foreign_work, outcome, Bench, Work, ENDLESS},
};
use crate::{
    driver::{backend::virtio::render::Context, display::renderer::RenderFile},
    kapi::fence::Fence,
};
use kernel::{prelude::*, sync::Arc};

const STEPS: usize = 150;

struct Clients<'a> {
    bench: &'a Bench,
    random: Random,
    contexts: [Arc<Context>; 3],
    fences: KVec<Fence>,
}

impl Clients<'_> {
    fn submit(&mut self, client: usize, resource: u32) -> Result {
        // Half of the time, it waits for an earlier fence.
        let earlier = self.random.below(2 * self.fences.len());
        let work = Work {
            resource,
            ring: [None, Some(0), Some(1)][self.random.below(3)],
            after: self.fences.get(earlier..=earlier).unwrap_or_default(),
            ..Work::default()
        };
        let fence = work.submit(&self.contexts[client])?;
        Ok(self.fences.push(fence, GFP_KERNEL)?)
    }

    /// Two clients, which may be the same, use a new texture. The second may keep it.
    fn share_texture(&mut self) -> Result {
        let [first, second] = [(); 2].map(|()| self.random.below(self.contexts.len()));
        self.bench.with_texture(|buffer, resource| {
            self.contexts[first].open_buffer(buffer)?;
            self.submit(first, resource)?;
            self.contexts[second].open_buffer(buffer)?;
            self.contexts[first].close_buffer(buffer);
            self.submit(second, resource)?;
            if !self.random.one_in(4) {
                self.contexts[second].close_buffer(buffer);
            }
            Ok(())
        })
    }

    fn step(&mut self) -> Result {
        let client = self.random.below(self.contexts.len());
        match self.random.below(8) {
            0 => self.contexts[client] = self.bench.context()?,
            1 | 2 => self.share_texture()?,
            3 => self.submit(client, 0)?,
            // There may be none, since the thread runs when it does.
            _ => _ = self.bench.host.finish(self.random.below(self.bench.held())),
        }
        Ok(())
    }
}

/// Whether every fence ended well, the host never complained, and nothing was left.
pub(super) fn run(seed: u64) -> Result<bool> {
    let bench = Bench::new(ENDLESS)?;
    bench.host.state.lock().queue_size = 8 << (seed % 3);
    bench.hold_fences();
    let mut foreign = foreign_work()?;
    let mut clients = Clients {
        bench: &bench,
        random: Random(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        contexts: [bench.context()?, bench.context()?, bench.context()?],
        fences: KVec::from_elem(foreign.fence().clone(), 1, GFP_KERNEL)?,
    };
    for step in 0..STEPS {
        if step == STEPS / 3 {
            foreign.signal(Ok(()));
        }
        clients.step()?;
    }
    bench.finish_all();
    // Work is cancelled if its client leaves while it waits.
    let ended_well = |fence| matches!(outcome(fence), Some(Ok(()) | Err(ECANCELED)));
    let all_ended = clients.fences.iter().all(ended_well);
    drop(clients);
    Ok(all_ended && bench.ends_empty() && bench.complaints() == 0)
}
