// SPDX-License-Identifier: GPL-2.0

//! Test failures that say where they arose, which a bare errno does not.

use std::panic::Location;

use harness::Test;

/// Any error, with the line of the `?` that raised it.
#[derive(Debug)]
pub struct Failure(pub anyhow::Error);

pub type Outcome<T = ()> = Result<T, Failure>;

impl<E: Into<anyhow::Error>> From<E> for Failure {
    #[track_caller]
    fn from(error: E) -> Self {
        Self(error.into().context(Location::caller()))
    }
}

/// A test of the harness, from a function that returns an [`Outcome`].
pub fn test(name: impl Into<String>, body: impl Fn() -> Outcome + 'static) -> Test {
    Test::new(name, move || {
        if harness::machine().driver == harness::Driver::Proxy {
            // This attaches the cards.
            crate::Node::all();
        }
        body().map_err(|failure| failure.0)
    })
}

/// A test named after its module and function.
#[macro_export]
macro_rules! case {
    ($function:ident) => {{
        let module = module_path!().split_once("::").map_or("", |(_, rest)| rest);
        let name = format!("{}/{}", module.replace("::", "/"), stringify!($function));
        $crate::test(name, $function)
    }};
}

/// Asserts that a call fails with this errno.
#[macro_export]
macro_rules! refused {
    ($call:expr, $errno:ident $(, $($note:tt)+)?) => {
        assert_eq!($call.map(drop), Err($crate::Errno::$errno) $(, $($note)+)?)
    };
}
