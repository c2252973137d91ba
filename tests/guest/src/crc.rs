// SPDX-License-Identifier: GPL-2.0

//! A CRTC's frame CRCs, from debugfs.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use anyhow::anyhow;

use crate::{Head, Node, Outcome, readable};

/// While this lives, the driver computes a CRC for each frame.
pub struct Crcs(BufReader<File>);

impl Crcs {
    pub fn open(node: Node, head: &Head) -> Outcome<Self> {
        let folder = format!("/sys/kernel/debug/dri/{}/crtc-{}/crc", node.0, head.index);
        std::fs::write(format!("{folder}/control"), "auto")?;
        Ok(Self(BufReader::new(File::open(format!("{folder}/data"))?)))
    }

    /// The number and the CRC of the next frame.
    pub fn read(&mut self) -> Outcome<(u32, u32)> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        // The kernel ends each line with a NUL after the newline.
        let mut words = line
            .trim_start_matches('\0')
            .split_whitespace()
            .map(|word| u32::from_str_radix(word.trim_start_matches("0x"), 16));
        match (words.next(), words.next()) {
            (Some(frame), Some(crc)) => Ok((frame?, crc?)),
            _ => Err(anyhow!("{line:?} is no CRC entry"))?,
        }
    }

    /// Waits for an entry, and takes those that come with it.
    pub fn next_burst(&mut self) -> Outcome {
        self.read()?;
        while readable(self.0.get_ref(), Duration::from_millis(5)) {
            self.read()?;
        }
        Ok(())
    }

    /// The CRC of the first frame after `frame`.
    pub fn after(&mut self, frame: u32) -> Outcome<u32> {
        loop {
            let (number, crc) = self.read()?;
            if number > frame {
                return Ok(crc);
            }
        }
    }
}
