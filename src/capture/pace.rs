// SPDX-License-Identifier: GPL-2.0

//! When frames are taken, and what they are numbered.

use kernel::time::{Delta, NSEC_PER_SEC};

/// Frames per second.
const USUAL_RATES: [u32; 14] = [144, 120, 90, 60, 50, 30, 25, 24, 20, 15, 10, 5, 2, 1];
/// That of a camera which follows no monitor's rate.
pub(super) const FASTEST_RATE: u32 = 60;
pub(super) const DEFAULT_RATE: u32 = 30;

/// The pause after a frame that took too long, in which others get the processor.
const BREATHER: Delta = Delta::from_millis(1);

/// The rates on offer, from the `fastest` down.
pub(super) fn rates(fastest: u32) -> impl Iterator<Item = u32> {
    let slower = USUAL_RATES.into_iter().filter(move |rate| *rate < fastest);
    core::iter::once(fastest).chain(slower)
}

/// The rate nearest to a frame in `numerator / denominator` seconds. A zero asks for the default.
pub(crate) fn nearest_rate(numerator: u32, denominator: u32, fastest: u32) -> u32 {
    if numerator == 0 || denominator == 0 {
        return DEFAULT_RATE.min(fastest);
    }
    let distance =
        |rate: &u32| (u64::from(*rate) * u64::from(numerator)).abs_diff(denominator.into());
    rates(fastest).min_by_key(distance).unwrap_or(fastest)
}

fn period(rate: u32) -> Delta {
    Delta::from_nanos(
        NSEC_PER_SEC
            .checked_div(rate.into())
            .unwrap_or(NSEC_PER_SEC),
    )
}

/// The clock of a stream. Times are on the monotonic clock.
pub(crate) struct Pace {
    due: Delta,
    /// Counting begins with the first frame that finds a buffer.
    last_sequence: Option<u32>,
}

impl Pace {
    pub(crate) fn new(now: Delta) -> Self {
        Self {
            due: now,
            last_sequence: None,
        }
    }

    /// The number of the frame that is due.
    pub(crate) fn sequence(&self) -> u32 {
        self.last_sequence.map_or(0, |last| last.wrapping_add(1))
    }

    /// A new picture may bring the next frame forward by up to one period, so the rate holds in
    /// the long run. Before that, this returns how long there is to wait.
    pub(crate) fn too_early(&self, rate: u32, now: Delta) -> Option<Delta> {
        Some(self.due - period(rate) - now).filter(|pause| *pause > Delta::ZERO)
    }

    /// Moves on to the next frame, and returns the time until that is due. A frame that was not
    /// delivered leaves a gap in the numbers. Lost time is not made up for.
    pub(crate) fn advance(&mut self, delivered: bool, rate: u32, now: Delta) -> Delta {
        if delivered || self.last_sequence.is_some() {
            self.last_sequence = Some(self.sequence());
        }
        self.due = (self.due + period(rate)).max(now + BREATHER);
        self.due - now
    }
}
