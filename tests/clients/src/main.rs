// SPDX-License-Identifier: GPL-2.0

//! Guest tests of `ochrectl` and of real, unmodified clients.

mod by_name;
mod desktops;
mod kmscube;
mod login;
mod monitors;
mod ochrectl;
mod painter;
mod program;
mod recorders;
mod render;
mod seats;
mod signs;

use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [flag] if flag == painter::FLAG => painter::obey(),
        _ => harness::run(
            ochrectl::tests()
                .into_iter()
                .chain(desktops::tests())
                .chain(by_name::tests())
                .chain(login::tests())
                .chain(monitors::tests())
                .chain(recorders::tests())
                .chain(seats::tests())
                .chain(signs::tests())
                .chain(render::tests())
                .collect(),
        ),
    }
}
