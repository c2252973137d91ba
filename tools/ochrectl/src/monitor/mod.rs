// SPDX-License-Identifier: GPL-2.0
//! `ochrectl monitor`: monitors that need no hardware, each with a camera.

mod edid;
mod kernel;
mod program;
mod stored;

use std::ffi::OsString;
use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::cli::{Cli, MonitorAction, MonitorSettings};
use crate::mode::Mode;
use crate::node::{DRM_CLASS, Node, names_in};
use crate::seat::udev;
use crate::uapi::{MAX_MONITORS, MONITOR_REPLACE, MONITOR_WHILE_OPEN, SEAT_NAME_LEN};
use crate::{print, system, user};
use kernel::{Control, Plugged};

/// All that it takes to plug a monitor in.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
struct Monitor {
    name: String,
    mode: Mode,
    user: u32,
    /// It is kept, since stored seats and desktops go by the name of the head's output.
    head: u32,
    #[serde(default)]
    hdr: bool,
    /// In place of the one that is generated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    edid: Option<Vec<u8>>,
}

fn check_name(name: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    ensure!(
        (1..SEAT_NAME_LEN as usize).contains(&name.len()) && name.chars().all(is_allowed),
        "{name:?}: a monitor's name has 1 to {} letters, digits, '-' and '_'",
        SEAT_NAME_LEN - 1
    );
    Ok(())
}

impl Monitor {
    fn check(&self) -> Result<()> {
        check_name(&self.name)?;
        ensure!(
            self.head < MAX_MONITORS,
            "{}: there is no head {}",
            self.name,
            self.head
        );
        let checked = self.edid.as_deref().map_or(Ok(()), edid::check);
        checked.with_context(|| format!("the EDID of {}", self.name))
    }

    fn edid(&self) -> Vec<u8> {
        let generated = || edid::generate(&self.name, self.mode, self.hdr);
        self.edid.clone().unwrap_or_else(generated)
    }

    /// The kernel has its EDID, which tells how it was made.
    fn of(plugged: &Plugged) -> Result<Self> {
        let (name, mode) = (plugged.name.clone(), plugged.mode);
        let card = Node::with_output(&plugged.output)?;
        let edid = card.output_bytes(&plugged.output, "edid")?;
        let [is_sdr, is_hdr] = [false, true].map(|hdr| edid == edid::generate(&name, mode, hdr));
        Ok(Self {
            hdr: is_hdr,
            edid: (!is_hdr && !is_sdr && !edid.is_empty()).then_some(edid),
            name,
            mode,
            user: plugged.user,
            head: plugged.head,
        })
    }

    fn apply(&mut self, settings: &MonitorSettings) -> Result<()> {
        if let Some(path) = &settings.edid {
            let edid = edid::read(path)?;
            if settings.mode.is_none() {
                self.mode = edid::preferred_mode(&edid)?;
            }
            (self.edid, self.hdr) = (Some(edid), false);
        }
        if settings.hdr || settings.sdr {
            (self.edid, self.hdr) = (None, settings.hdr);
        }
        if let Some(mode) = &settings.mode {
            self.mode = mode.parse()?;
        }
        if let Some(user) = &settings.user {
            self.user = user::id_of(user)?;
        }
        Ok(())
    }
}

/// Replaces the names of monitors by those of their outputs.
pub fn resolve(outputs: &mut [String]) {
    let monitors = kernel::list().unwrap_or_default();
    for name in outputs {
        if let Some(monitor) = monitors.iter().find(|it| it.name == name.trim()) {
            name.clone_from(&monitor.output);
        }
    }
}

/// The name of the monitor on an output, or else the output's.
pub fn name_of(output: &str) -> String {
    let mut monitors = kernel::list().unwrap_or_default().into_iter();
    let found = monitors.find(|it| it.output == output);
    found.map_or_else(|| output.into(), |monitor| monitor.name)
}

/// The camera of a virtual monitor, or else the one that `capture=1` gives an output.
pub fn camera_of(card: &Node, output: &str) -> Option<PathBuf> {
    let mut monitors = kernel::list().unwrap_or_default().into_iter();
    let own = monitors.find(|it| it.output == output).map(|it| it.camera);
    let mut cameras = card.cameras().into_iter();
    own.or_else(|| Some(cameras.find(|(label, _)| label == output)?.1))
}

/// Returns the exit status.
pub fn perform(cli: &Cli, action: &MonitorAction) -> Result<u8> {
    ensure!(
        matches!(action, MonitorAction::List) || rustix::process::geteuid().is_root(),
        "only root may change monitors"
    );
    match action {
        MonitorAction::Add {
            name,
            settings,
            command,
        } if !command.is_empty() => {
            return add_for_program(name, settings, command);
        }
        MonitorAction::Add { name, settings, .. } => add(name, settings, 0).map(drop),
        MonitorAction::Set { name, settings } => set(name, settings),
        MonitorAction::Remove { name, persist } => remove(name, *persist),
        MonitorAction::Restore => restore(),
        MonitorAction::List => Ok(()),
    }?;
    print(cli, &Monitors::read()?).map(|()| 0)
}

fn add(name: &str, settings: &MonitorSettings, flags: u32) -> Result<Control> {
    check_name(name)?;
    let is_it = |entry: &String| {
        entry
            .split_once('-')
            .is_some_and(|it| it.1.eq_ignore_ascii_case(name))
    };
    ensure!(
        !names_in(DRM_CLASS).iter().any(is_it),
        "{name} is the name of an output"
    );
    let _lock = system::lock("monitors")?;
    let (plugged, stored) = (kernel::list()?, stored::read()?);
    ensure!(
        plugged.iter().all(|it| it.name != name),
        "{name} exists already; `ochrectl monitor set` changes it"
    );
    let is_free = |head: &u32| {
        plugged.iter().all(|it| it.head != *head)
            && stored.iter().all(|it| it.head != *head || it.name == name)
    };
    let former = stored.iter().filter(|it| it.name == name).map(|it| it.head);
    let head = former.chain(0..MAX_MONITORS).find(is_free);
    let mut monitor = Monitor {
        name: name.into(),
        mode: Mode::USUAL,
        user: user::caller(),
        head: head.with_context(|| format!("there can be at most {MAX_MONITORS} monitors"))?,
        hdr: false,
        edid: None,
    };
    monitor.apply(settings)?;
    let control = Control::open()?;
    let plug = || control.set(&monitor, flags);
    store_with(settings.persist, name, Some(&monitor), plug).map(|()| control)
}

fn add_for_program(name: &str, settings: &MonitorSettings, command: &[OsString]) -> Result<u8> {
    ensure!(
        !settings.persist,
        "a monitor that goes with a program cannot be stored"
    );
    let control = add(name, settings, MONITOR_WHILE_OPEN)?;
    let plugged = find(name)?;
    let status = program::run(command, &plugged);
    // Unless someone has removed it meanwhile, and made another of that name.
    if find(name).is_ok_and(|now| now.head == plugged.head) {
        control.remove(name)?;
    }
    status
}

/// Runs `change` and, with `--persist`, stores `monitor` under `name`, or forgets that name.
fn store_with(
    persist: bool,
    name: &str,
    monitor: Option<&Monitor>,
    change: impl FnOnce() -> Result<()>,
) -> Result<()> {
    if !persist {
        return change();
    }
    let mut monitors = stored::read()?;
    monitors.retain(|it| it.name != name);
    monitors.extend(monitor.cloned());
    monitors.sort_by_key(|it| it.head);
    stored::write_with(monitors, change)
}

fn find(name: &str) -> Result<Plugged> {
    let found = kernel::list()?.into_iter().find(|it| it.name == name);
    found.with_context(|| {
        format!("there is no monitor {name:?}; `ochrectl monitor list` lists them")
    })
}

fn set(name: &str, settings: &MonitorSettings) -> Result<()> {
    let _lock = system::lock("monitors")?;
    let mut monitor = Monitor::of(&find(name)?)?;
    monitor.apply(settings)?;
    let replace = || Control::open()?.set(&monitor, MONITOR_REPLACE);
    store_with(settings.persist, name, Some(&monitor), replace)
}

fn remove(name: &str, persist: bool) -> Result<()> {
    let _lock = system::lock("monitors")?;
    let is_stored = persist && stored::read()?.iter().any(|it| it.name == name);
    match find(name) {
        Ok(_) => store_with(is_stored, name, None, || Control::open()?.remove(name)),
        Err(_) if is_stored => store_with(true, name, None, || Ok(())),
        Err(error) => bail!(error),
    }
}

/// One monitor's failure does not keep the others from being plugged in.
fn restore() -> Result<()> {
    let _lock = system::lock("monitors")?;
    // The real cards come first, so that they and their outputs keep their names.
    udev::settle();
    let restore = |monitor: &Monitor| {
        let flags = find(&monitor.name).map_or(0, |_| MONITOR_REPLACE);
        Control::open()?.set(monitor, flags)
    };
    Vec::from_iter(stored::read()?.iter().map(restore))
        .into_iter()
        .collect()
}

#[derive(Serialize)]
struct Monitors {
    monitors: Vec<Plugged>,
    /// The names of those that come back at boot.
    stored: Vec<String>,
}

impl Monitors {
    fn read() -> Result<Self> {
        Ok(Self {
            monitors: kernel::list()?,
            stored: stored::read()?.into_iter().map(|it| it.name).collect(),
        })
    }
}

impl Display for Monitors {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        for Plugged {
            name,
            output,
            mode,
            user,
            camera,
            ..
        } in &self.monitors
        {
            let camera = camera.display();
            writeln!(
                out,
                "{name} ({output}): {mode}, camera {camera} for user {user}"
            )?;
        }
        match self.stored[..] {
            [] => Ok(()),
            _ => writeln!(out, "At boot: {}", self.stored.join(", ")),
        }
    }
}
