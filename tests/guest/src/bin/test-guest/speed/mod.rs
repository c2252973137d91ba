// SPDX-License-Identifier: GPL-2.0

//! The driver does little work, and skips none that it must do.

mod counts;
mod damage;
mod hosts;

pub fn tests() -> impl Iterator<Item = harness::Test> {
    [counts::tests(), damage::tests(), hosts::tests()]
        .into_iter()
        .flatten()
}
