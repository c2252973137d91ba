// SPDX-License-Identifier: GPL-2.0
//! A mode, as people write it.

use std::fmt::{self, Display, Formatter};
use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use serde::{Deserialize, Serialize};

const SIDES: RangeInclusive<u32> = 64..=8192;
const RATES: RangeInclusive<u32> = 10..=1000;
const USUAL_RATE: u32 = 60;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(into = "String", try_from = "String")]
pub struct Mode {
    pub width: u32,
    pub height: u32,
    pub rate: u32,
}

impl Mode {
    pub const USUAL: Self = Self {
        width: 1920,
        height: 1080,
        rate: USUAL_RATE,
    };

    pub fn checked(self) -> Result<Self> {
        ensure!(
            SIDES.contains(&self.width) && SIDES.contains(&self.height),
            "{self}: each side must have {} to {} pixels",
            SIDES.start(),
            SIDES.end()
        );
        ensure!(
            RATES.contains(&self.rate),
            "{self}: the rate must be from {} to {} Hz",
            RATES.start(),
            RATES.end()
        );
        Ok(self)
    }
}

impl FromStr for Mode {
    type Err = Error;

    /// A rate such as 59.94 is rounded.
    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let plain = text.to_lowercase();
            let (size, rate) = plain.split_once('@').unwrap_or((&plain, "60"));
            let (width, height) = size.split_once(['x', '×'])?;
            let rate: f64 = rate.trim().trim_end_matches("hz").trim().parse().ok()?;
            Some(Self {
                width: width.trim().parse().ok()?,
                height: height.trim().parse().ok()?,
                rate: rate.round() as u32,
            })
        };
        let mode = parse().with_context(|| format!("{text:?} is no mode like 1920x1080@60"));
        mode?.checked()
    }
}

impl Display for Mode {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{}x{}@{}", self.width, self.height, self.rate)
    }
}

impl From<Mode> for String {
    fn from(mode: Mode) -> Self {
        mode.to_string()
    }
}

impl TryFrom<String> for Mode {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modes_are_read_as_people_write_them() {
        for text in ["1920x1080", "1920X1080@60", " 1920 × 1080 @ 59.94 Hz"] {
            assert_eq!(text.parse::<Mode>().ok(), Some(Mode::USUAL), "{text}");
        }
        for text in [
            "",
            "1920",
            "63x64",
            "8193x64",
            "64x64@9",
            "64x64@nan",
            "64x64@1e9",
            "-64x64",
        ] {
            assert!(text.parse::<Mode>().is_err(), "{text}");
        }
    }
}
