// SPDX-License-Identifier: GPL-2.0

//! The two sides of each comparison. A side is set up anew for each piece of work, so that the
//! other's turn is only seconds away.

use guest::uapi::{SET_MONITOR, SET_MOUNT, SetMonitor, SetMount};
use guest::{Node, Outcome, process, with};
use harness::{Driver, Machine, driver, machine, wait_until};

use crate::table::Sample;
use crate::{frames, recording};

type Run<'a> = &'a dyn Fn() -> Outcome<Vec<Sample>>;

#[derive(Clone, Copy)]
pub struct Column {
    pub name: &'static str,
    /// Whether the host can see the work's pixels as they were drawn.
    is_visible: bool,
    around: fn(Run) -> Outcome<Vec<Sample>>,
}

impl Column {
    const fn visible(name: &'static str, around: fn(Run) -> Outcome<Vec<Sample>>) -> Self {
        Self {
            name,
            is_visible: true,
            around,
        }
    }

    const fn unseen(name: &'static str, around: fn(Run) -> Outcome<Vec<Sample>>) -> Self {
        Self {
            name,
            is_visible: false,
            around,
        }
    }

    pub fn measure(&self, work: Run, checks_pixels: bool) -> Outcome<Vec<Sample>> {
        (self.around)(&|| {
            let samples = work()?;
            if checks_pixels && self.is_visible {
                frames::check_pixels()?;
            }
            Ok(samples)
        })
    }
}

fn c_module() -> &'static str {
    let machine = Machine {
        driver: Driver::Upstream,
        ..machine().clone()
    };
    machine.module().expect("a module")
}

pub fn c_driver() -> Column {
    Column::visible(c_module(), |work| with_module(c_module(), &[], work))
}

pub const OCHRE: Column = Column::visible("ochre", |work| with_module("ochre", &[], work));
pub const WITH_OVERLAYS: Column =
    Column::visible("ochre", |work| with_module("ochre", &["overlays=2"], work));
pub const WITH_CAMERA: Column =
    Column::visible("ochre", |work| with_module("ochre", &["capture=1"], work));
pub const VKMS: Column = Column::unseen("vkms", |work| {
    with_module("vkms", &["enable_overlay=1"], work)
});
pub const SIDEWAYS: Column = Column::unseen("90 degrees", |work| turned(90, work));
pub const UPSIDE_DOWN: Column = Column::unseen("180 degrees", |work| turned(180, work));

/// These have their own way to get the work's frames.
pub const MEMCPY: Column = Column::unseen("memcpy", |_| recording::copies());
pub const WRITEBACK: Column =
    Column::unseen("vkms", |_| with_module("vkms", &[], &recording::writeback));

pub const PROXY: Column = Column::visible("proxy", |work| {
    with_module(c_module(), &[], &|| {
        let control = guest::proxy::Control::open()?;
        control.attach(Node::first())?;
        let samples = work()?;
        drop(control);
        unload("ochre").map(|()| samples)
    })
});

pub const VIRTUAL_MONITOR: Column = Column::unseen("monitor", |work| {
    process::run("modprobe", &["--first-time", "ochre", "virtio=0"])?;
    let (name, (width, height)) = (guest::seat::field("bench"), machine().size);
    let monitor = with!(SetMonitor {
        name,
        width,
        height,
        refresh_hz: 60
    });
    SET_MONITOR.call(std::fs::File::open("/dev/ochre-monitors")?, monitor)?;
    let samples = work()?;
    unload("ochre").map(|()| samples)
});

fn turned(degrees: u32, work: Run) -> Outcome<Vec<Sample>> {
    with_module("ochre", &[], &|| {
        SET_MOUNT.call(Node::first().open(), with!(SetMount { degrees }))?;
        driver::bind_console(false)?;
        work()
    })
}

fn with_module(module: &str, params: &[&str], work: Run) -> Outcome<Vec<Sample>> {
    process::run("modprobe", &[&["--first-time", module], params].concat())?;
    wait_until("the card", || Ok(!Node::all().is_empty()))?;
    // The console would draw between measurements.
    driver::bind_console(false)?;
    let samples = work()?;
    unload(module).map(|()| samples)
}

fn unload(module: &str) -> Outcome {
    // `virtio_gpu` warns if it goes while the console's last frame is on its way to the host.
    std::thread::sleep(std::time::Duration::from_millis(750));
    // The last reference can be dropped from a work queue.
    Ok(wait_until("the module to unload", || {
        Ok(process::run("rmmod", &[module]).is_ok())
    })?)
}
