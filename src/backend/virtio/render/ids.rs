// SPDX-License-Identifier: GPL-2.0

//! The numbers by which the host knows contexts and resources.
//!
//! Each seat has its own block of ids, so that no seat can use up another's.

use crate::driver::{backend::virtio::stats::Stats, stats::Counter};
use crate::kapi::drm::refuse;
use kernel::{
    id_pool::IdPool,
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};

/// One of 32 blocks of ids. A removed seat keeps its block while any of the ids is in use.
struct Block {
    taken: Arc<Mutex<u32>>,
    index: u32,
}

impl Block {
    fn new(taken: Arc<Mutex<u32>>) -> Result<Self> {
        let mut mask = taken.lock();
        let index = mask.trailing_ones();
        *mask |= 1u32
            .checked_shl(index)
            .ok_or_else(|| refuse!(Driver, ENOSPC, "former seats have all the host's ids"))?;
        drop(mask);
        Ok(Self { taken, index })
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        *self.taken.lock() &= !(1 << self.index);
    }
}

#[pin_data]
pub(super) struct Ids {
    /// The first id of the first block.
    first: u32,
    count: usize,
    block: Block,
    stats: Arc<Stats>,
    in_use: fn(&Stats) -> &Counter,
    #[pin]
    pool: Mutex<IdPool>,
}

impl Ids {
    pub(super) fn new(
        first: u32,
        count: usize,
        stats: Arc<Stats>,
        in_use: fn(&Stats) -> &Counter,
    ) -> Result<Arc<Self>> {
        let block = Block::new(Arc::pin_init(new_mutex!(0), GFP_KERNEL)?)?;
        Self::in_block(block, first, count, stats, in_use)
    }

    /// Makes a pool of the same size in another block, for a further seat.
    pub(super) fn further(&self) -> Result<Arc<Self>> {
        let (block, stats) = (Block::new(self.block.taken.clone())?, self.stats.clone());
        Self::in_block(block, self.first, self.count, stats, self.in_use)
    }

    fn in_block(
        block: Block,
        first: u32,
        count: usize,
        stats: Arc<Stats>,
        in_use: fn(&Stats) -> &Counter,
    ) -> Result<Arc<Self>> {
        let pool = IdPool::with_capacity(count, GFP_KERNEL)?;
        Arc::pin_init(
            pin_init!(Self { first, count, block, stats, in_use, pool <- new_mutex!(pool) }),
            GFP_KERNEL,
        )
    }
}

/// A number that no one else is given until this is dropped.
pub(super) struct Id {
    ids: Arc<Ids>,
    index: usize,
}

impl Id {
    pub(super) fn new(ids: &Arc<Ids>) -> Result<Self> {
        let index = ids
            .pool
            .lock()
            .find_unused_id(0)
            .map(|unused| unused.acquire());
        let index = index.ok_or_else(|| refuse!(Driver, ENOSPC, "the host has no id left"))?;
        (ids.in_use)(&ids.stats).add(1);
        Ok(Self {
            ids: ids.clone(),
            index,
        })
    }

    pub(super) fn get(&self) -> u32 {
        self.ids.first + self.ids.block.index * self.ids.count as u32 + self.index as u32
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        self.ids.pool.lock().release_id(self.index);
        (self.ids.in_use)(&self.ids.stats).subtract(1);
    }
}
