// SPDX-License-Identifier: GPL-2.0

//! When frames are taken, and what they are numbered.

use kernel::time::{Delta, NSEC_PER_SEC};

/// Frames per second.
pub(super) const RATES: [u32; 11] = [60, 50, 30, 25, 24, 20, 15, 10, 5, 2, 1];
pub(super) const DEFAULT_RATE: u32 = 30;

/// The pause after a frame that took too long, in which others get the processor.
const BREATHER: Delta = Delta::from_millis(1);

/// The rate nearest to a frame in `numerator / denominator` seconds. A zero asks for the default.
pub(crate) fn nearest_rate(numerator: u32, denominator: u32) -> u32 {
    if numerator == 0 || denominator == 0 {
        return DEFAULT_RATE;
    }
    let distance =
        |rate: &u32| (u64::from(*rate) * u64::from(numerator)).abs_diff(denominator.into());
    RATES
        .into_iter()
        .min_by_key(distance)
        .unwrap_or(DEFAULT_RATE)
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

    /// Moves on to the next frame, and returns the time until that is due. A frame that was not
    /// delivered leaves a gap in the numbers. Lost time is not made up for.
    pub(crate) fn advance(&mut self, delivered: bool, rate: u32, now: Delta) -> Delta {
        if delivered || self.last_sequence.is_some() {
            self.last_sequence = Some(self.sequence());
        }
        let period = NSEC_PER_SEC
            .checked_div(rate.into())
            .unwrap_or(NSEC_PER_SEC);
        self.due = (self.due + Delta::from_nanos(period)).max(now + BREATHER);
        self.due - now
    }
}
