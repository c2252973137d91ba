// SPDX-License-Identifier: GPL-2.0

//! Logging in to a desktop, and choosing its wallpaper.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::anyhow;
use guest::{Failure, Outcome, Picture, paint};
use harness::machine;

use super::{input, scene};
use crate::ochrectl::succeeds;
use crate::program::{command, save_png};

/// What one test leaves for the next: whose session was started, and the wallpaper's seed.
const STARTED: &str = "/run/desktop-started";
const SEED: &str = "/run/desktop-seed";
const RUNTIME_DIR: &str = "/run/user/1000";
const START_LIMIT: Duration = Duration::from_secs(600);
/// By how much the wallpaper is larger than the screen, which may grow.
const MARGIN: u32 = 128;

const AUTOMATIC_LOGIN: &str = "[daemon]\nAutomaticLoginEnable=true\nAutomaticLogin=user\n";
/// Nothing may dim, lock or scale the picture.
const GNOME_SETTINGS: &str = "
[org/gnome/desktop/screensaver]
lock-enabled=false
[org/gnome/desktop/session]
idle-delay=uint32 0
[org/gnome/settings-daemon/plugins/power]
sleep-inactive-ac-type='nothing'
[org/gnome/desktop/background]
picture-options='centered'
";
/// The journal's id for "GNOME Shell started".
const SHELL_STARTED: &str = "MESSAGE_ID=f3ea493c22934e26811cd62abe8e203a";

#[derive(Clone, Copy, PartialEq)]
pub enum Desktop {
    Gnome,
    Kwin,
}

impl Desktop {
    /// Its name in `/usr/share/wayland-sessions`.
    pub fn session(self) -> &'static str {
        match self {
            Self::Gnome => "gnome",
            Self::Kwin => "kwin",
        }
    }

    pub fn bar_height(self) -> u32 {
        match self {
            Self::Gnome => 32,
            Self::Kwin => 0,
        }
    }

    fn compositor(self) -> &'static str {
        match self {
            Self::Gnome => "gnome-shell",
            Self::Kwin => "kwin_wayland",
        }
    }

    /// Runs `check` on the idle desktop, whose compositor must last through it.
    pub fn with_session(self, check: fn(Self) -> Outcome) -> Outcome {
        let outcome = self.reach().and_then(|()| {
            let process = self.process();
            check(self)?;
            if process.is_none() || self.process() != process {
                Err(anyhow!("{} has ended", self.compositor()))?;
            }
            Ok(())
        });
        outcome.map_err(with_journal)
    }

    pub(crate) fn process(self) -> Option<Vec<u8>> {
        let mut pgrep = command("pgrep --uid user --exact");
        let found = pgrep.arg(self.compositor()).output().ok()?;
        found.status.success().then_some(found.stdout)
    }

    fn reach(self) -> Outcome {
        if fs::read_to_string(STARTED).is_ok_and(|started| started == self.session()) {
            return scene::expect(self, machine().size);
        }
        log_out()?;
        fs::write(STARTED, self.session())?;
        self.log_in()?;
        self.leave_overview()
    }

    /// GNOME opens on its overview.
    pub fn leave_overview(self) -> Outcome {
        scene::expect_within(START_LIMIT, self, machine().size, || input::press("esc"))
    }

    fn log_in(self) -> Outcome {
        fs::write("/etc/gdm3/daemon.conf", AUTOMATIC_LOGIN)?;
        choose_session(1000, self.session());
        match self {
            Self::Gnome => start_gnome(&self.new_wallpaper()?),
            Self::Kwin => {
                succeeds(&mut command("systemctl start gdm"));
                let socket = format!("{RUNTIME_DIR}/wayland-0");
                wait_for_start(|| Ok(fs::exists(&socket)?))?;
                self.change_wallpaper()
            }
        }
    }

    /// Both desktops put its middle in the middle of the screen.
    pub fn wallpaper(self) -> Outcome<Picture> {
        let (width, height) = machine().size;
        let seed = fs::read_to_string(SEED)?.parse()?;
        Ok(paint::pattern((width + MARGIN, height + MARGIN), seed))
    }

    /// Makes the next wallpaper, and returns its path.
    fn new_wallpaper(self) -> Outcome<String> {
        let seed = fs::read_to_string(SEED).map_or(Ok(0), |last| last.parse::<u32>())? + 1;
        fs::write(SEED, seed.to_string())?;
        let image = format!("/var/tmp/wallpaper-{seed}.png");
        save_png(&self.wallpaper()?, Path::new(&image))?;
        Ok(image)
    }

    pub fn change_wallpaper(self) -> Outcome {
        let image = self.new_wallpaper()?;
        let line = match self {
            Self::Gnome => {
                format!("gsettings set org.gnome.desktop.background picture-uri file://{image}")
            }
            // KWin leaves the wallpaper to a client, and stacks a new one on the old.
            Self::Kwin => format!("systemd-run --user swaybg --mode center --image {image}"),
        };
        succeeds(&mut as_user(&line));
        Ok(())
    }
}

pub fn with_journal(failure: Failure) -> Failure {
    let journal = succeeds(&mut command("journalctl --quiet --output=cat --lines=25"));
    Failure(anyhow!("{:#}\nthe journal ends:\n{journal}", failure.0))
}

pub(crate) fn as_user(line: &str) -> Command {
    as_login("user", RUNTIME_DIR, line)
}

pub fn as_login(name: &str, runtime_dir: &str, line: &str) -> Command {
    let mut command = command(&format!(
        "setpriv --reuid {name} --regid {name} --init-groups {line}"
    ));
    let home = format!("/home/{name}");
    command
        .current_dir(&home)
        .env("HOME", home)
        .env("XDG_RUNTIME_DIR", runtime_dir);
    command
}

/// Sets the session that GDM starts for a user.
pub fn choose_session(uid: u32, session: &str) {
    let user = format!("org.freedesktop.Accounts /org/freedesktop/Accounts/User{uid}");
    succeeds(&mut command(&format!(
        "busctl --timeout=300 call {user} org.freedesktop.Accounts.User SetSession s {session}"
    )));
}

/// How often GNOME Shell has started as a session. A greeter logs no such message.
fn shell_starts() -> usize {
    let mut journal = command("journalctl --quiet --output=cat");
    succeeds(journal.arg(SHELL_STARTED)).lines().count()
}

/// The wallpaper is set first: a change during its start can leave GNOME Shell half started.
fn start_gnome(wallpaper: &str) -> Outcome {
    let settings = format!("{GNOME_SETTINGS}picture-uri='file://{wallpaper}'\n");
    fs::create_dir_all("/tmp/settings")?;
    fs::write("/tmp/settings/all", settings)?;
    succeeds(&mut as_user("mkdir -p /home/user/.config/dconf"));
    succeeds(&mut as_user(
        "dconf compile /home/user/.config/dconf/user /tmp/settings",
    ));
    let before = shell_starts();
    succeeds(&mut command("systemctl start gdm"));
    wait_for_start(|| Ok(shell_starts() != before))
}

pub fn wait_for_start(started: impl Fn() -> harness::Result<bool>) -> Outcome {
    Ok(harness::poll(START_LIMIT, "the session to start", || {
        std::thread::sleep(Duration::from_secs(3));
        Ok(started()?.then_some(()))
    })?)
}

fn log_out() -> Outcome {
    if fs::exists(STARTED)? {
        succeeds(&mut command("systemctl stop gdm user-1000.slice"));
    }
    Ok(())
}
