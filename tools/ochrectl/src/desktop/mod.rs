// SPDX-License-Identifier: GPL-2.0
//! Asking the desktop that this program runs in for a lease.

mod randr;
mod wayland;

use std::env;
use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

/// With these, a program would open a window in place of the card.
pub const VARIABLES: [&str; 3] = ["WAYLAND_DISPLAY", "WAYLAND_SOCKET", "DISPLAY"];
const TIMEOUT: Duration = Duration::from_secs(30);

/// The desktop takes its outputs back when this is dropped.
pub struct Lease {
    pub file: OwnedFd,
    _connection: Box<dyn Send>,
}

#[derive(Clone, Copy)]
pub enum Desktop {
    Wayland,
    X11,
}

impl Desktop {
    pub fn current() -> Option<Self> {
        let value = |name| env::var_os(name).filter(|value| !value.is_empty());
        if value("WAYLAND_DISPLAY").is_some() {
            return Some(Self::Wayland);
        }
        // A server on another machine would give up its output, and could not send the file.
        let display = value("DISPLAY")?.into_string().ok()?;
        (display.starts_with(':') || display.starts_with("unix:")).then_some(Self::X11)
    }

    /// The outer error is a desktop that hangs, after which this process has a second thread and
    /// can only exit. The inner one is a refusal.
    pub fn ask_for(self, outputs: &[String]) -> Result<Result<Lease>> {
        let (sender, receiver) = mpsc::channel();
        let outputs = outputs.to_vec();
        let asker = thread::spawn(move || {
            let _ = sender.send(match self {
                Self::Wayland => wayland::lease(&outputs),
                Self::X11 => randr::lease(&outputs),
            });
        });
        let answer = receiver
            .recv_timeout(TIMEOUT)
            .map_err(|_| anyhow!("{} does not answer", self.name()))?;
        let _ = asker.join();
        Ok(answer.with_context(|| format!("{} gives no lease", self.name())))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Wayland => "the Wayland compositor",
            Self::X11 => "the X server",
        }
    }
}

/// Picks each of the `wanted` outputs once from those on offer.
fn choose<'a, T>(offers: &'a [(String, T)], wanted: &[String]) -> Result<Vec<&'a (String, T)>> {
    let is_named = |name: &str, output: &str| name.eq_ignore_ascii_case(output.trim());
    let is_missing = |output: &&String| !offers.iter().any(|(name, _)| is_named(name, output));
    if let Some(missing) = wanted.iter().find(is_missing) {
        let names: Vec<_> = offers.iter().map(|(name, _)| name.as_str()).collect();
        return Err(match names[..] {
            [] => anyhow!("it offers no output; most offer only free, non-desktop ones"),
            _ => anyhow!("it offers {}, but not {missing:?}", names.join(", ")),
        });
    }
    let is_wanted = |offer: &&(String, T)| wanted.iter().any(|output| is_named(&offer.0, output));
    Ok(offers.iter().filter(is_wanted).collect())
}
