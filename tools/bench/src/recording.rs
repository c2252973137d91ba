// SPDX-License-Identifier: GPL-2.0

//! What a camera adds to a flip, beside one `memcpy` of the screen.

use std::hint::black_box;

use guest::camera::Camera;
use guest::{Outcome, Rect};
use harness::machine;

use crate::frames::{COUNTED_STEPS, DAMAGE, Screen};
use crate::instructions;
use crate::table::Sample;

const ROWS: [&str; 2] = ["instructions, all changed", "instructions, 64x64 changed"];

pub fn copies() -> Outcome<Vec<Sample>> {
    let (width, height) = machine().size;
    let source = vec![1u8; 4 * width as usize * height as usize];
    let mut target = source.clone();
    let copy = || {
        black_box(&mut target).copy_from_slice(black_box(&source));
        Ok(())
    };
    let count = instructions::count_each(COUNTED_STEPS, copy)?;
    Ok(ROWS.map(|row| (row, count)).into())
}

pub fn frames() -> Outcome<Vec<Sample>> {
    let mut screen = Screen::first()?;
    let mut added = |damage: Option<Rect>| -> Outcome<f64> {
        let alone = instructions::count(COUNTED_STEPS, |steps| screen.flips(steps, damage))?;
        let camera = Camera::open(0)?;
        camera.set_rate(60)?;
        let stream = camera.stream()?;
        let recorded = instructions::count_each(COUNTED_STEPS, || {
            screen.flips(1, damage)?;
            Ok(stream.skip()?)
        })?;
        Ok(recorded - alone)
    };
    let counts = [added(None)?, added(Some(DAMAGE))?];
    Ok(ROWS.into_iter().zip(counts).collect())
}
