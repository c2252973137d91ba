// SPDX-License-Identifier: GPL-2.0
//! The command line.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{ArgAction, ArgGroup, Args, Parser, Subcommand, ValueHint};

/// Runs unmodified programs on leased outputs of an Ochre display device.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example: ochrectl run --output Virtual-2 -- kmscube"
)]
pub struct Cli {
    /// The card, as card0 or a path [default: the one with the output, or else Ochre's first]
    #[arg(
        short,
        long,
        global = true,
        value_name = "NODE",
        env = "OCHRECTL_DEVICE",
        value_parser = PathBufValueParser::new().map(card_path)
    )]
    pub device: Option<PathBuf>,
    /// Where the owner's socket is [default: /run/ochrectl]
    #[arg(long, global = true, value_name = "DIR", env = "OCHRECTL_RUNTIME_DIR", value_hint = ValueHint::DirPath)]
    pub runtime_dir: Option<PathBuf>,
    /// Print results and errors as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub action: Action,
}

/// A card can be given by the kernel's name for it, as in sysfs and in `ochrectl@card0`.
fn card_path(given: PathBuf) -> PathBuf {
    let index = given.to_str().and_then(|name| name.strip_prefix("card"));
    match index.is_some_and(|index| index.parse::<u32>().is_ok()) {
        true => Path::new("/dev/dri").join(given),
        false => given,
    }
}

#[derive(Subcommand)]
pub enum Action {
    /// Show outputs, modes, programs, the lease tree and the driver of the next boot
    Status,
    /// Say what Ochre can do on this machine, what stands in the way, and how to mend it
    Doctor,
    /// Run a program on a lease of some outputs
    Run(Run),
    /// Give free outputs to a running program
    Grant {
        #[command(flatten)]
        outputs: Outputs,
        #[command(flatten)]
        to: Recipient,
    },
    /// Take outputs from their programs and turn them off
    Revoke {
        #[command(flatten)]
        outputs: Outputs,
    },
    /// Pass outputs to another program, leaving the picture up
    Move {
        #[command(flatten)]
        outputs: Outputs,
        #[command(flatten)]
        to: Recipient,
    },
    /// Revoke every lease on the device, whoever made it (root only)
    Reclaim,
    /// Own the device and lease its outputs on request
    Serve(Serve),
    /// Start the unit that owns the card with these outputs, as a stored sign does (root only)
    StartOwner {
        #[command(flatten)]
        outputs: Outputs,
    },
    /// Turn, scale or inset an output for a desktop or the console
    #[command(subcommand)]
    Output(OutputAction),
    /// Save what an output shows as a PNG file
    Screenshot {
        #[command(flatten)]
        output: Output,
        /// The file to write, or - for standard output
        file: PathBuf,
    },
    /// Give outputs and input devices to logins of their own
    #[command(subcommand)]
    Seat(SeatAction),
    /// Add and remove monitors that need no hardware, each with a camera
    #[command(subcommand)]
    Monitor(MonitorAction),
    /// Hand display hardware from its present driver to Ochre (root only)
    TakeOver {
        /// Its name in sysfs, such as efi-framebuffer.0 or virtio0 [default: all that Ochre can drive]
        hardware: Option<String>,
    },
    /// Hand display hardware back to the driver it had (root only)
    HandBack {
        /// Its name in sysfs [default: all that Ochre drives]
        hardware: Option<String>,
    },
    /// Make Ochre the display driver from the next boot on (root only)
    Enable {
        /// Names in sysfs, such as efi-framebuffer.0 or virtio0 [default: all that Ochre can drive]
        hardware: Vec<String>,
    },
    /// Undo `enable`, from the next boot on (root only)
    Disable,
    /// Bring the next boot in step with the installed modules; packages run this (root only)
    #[command(hide = true)]
    Refresh {
        /// The kernel that has just been installed, with its initramfs
        #[arg(long, value_name = "RELEASE")]
        kernel: Option<String>,
    },
    /// Give new hardware the driver that `enable` chose for it; udev runs this
    #[command(hide = true)]
    Assign {
        /// Its name in sysfs
        hardware: String,
        /// The addresses that are Ochre's [default: all]
        chosen: Vec<String>,
    },
}

#[derive(Subcommand)]
pub enum OutputAction {
    /// Mount an output until Ochre is unloaded; what is not given stays (root only)
    Set {
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        mounting: Mounting,
    },
    /// Show an output's picture as it is again (root only)
    Reset {
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Args)]
pub struct Output {
    /// An output, such as Virtual-1
    #[arg(short = 'o', long = "output", value_name = "OUTPUT")]
    pub name: String,
}

#[derive(Args)]
pub struct Mounting {
    /// Turn the picture clockwise; 90 and 270 make the monitor a portrait one
    #[arg(long, value_name = "DEGREES", value_parser = ["0", "90", "180", "270"])]
    pub rotate: Option<String>,
    /// Offer only this size, which is scaled if the hardware cannot show it
    #[arg(long, value_name = "WxH")]
    pub mode: Option<String>,
    /// Leave black pixels at the monitor's edges: one number, or LEFT,RIGHT,TOP,BOTTOM
    #[arg(long, value_name = "PIXELS")]
    pub margins: Option<String>,
}

#[derive(Subcommand)]
pub enum SeatAction {
    /// Make a seat with a card of its own, or give one more input devices (root only)
    Add {
        /// Its name in logind, such as seat1
        seat: String,
        #[command(flatten)]
        devices: SeatDevices,
    },
    /// Show each seat's cards, outputs and input devices, now and at boot
    List,
    /// Pass outputs or input devices to another seat (root only)
    Move {
        #[command(flatten)]
        devices: SeatDevices,
        /// The seat that gets them
        #[arg(long, value_name = "SEAT")]
        to: String,
    },
    /// End a seat, and give all that it had to seat0 (root only)
    Remove {
        /// Its name
        seat: String,
        /// Store the seats as they then are, for each boot
        #[arg(long)]
        persist: bool,
        #[command(flatten)]
        consent: Consent,
    },
    /// Read the stored seats and show them, or name the line that is wrong
    Check {
        /// The file to read [default: /etc/ochre/seats.conf]
        file: Option<PathBuf>,
    },
    /// Make the stored seats now, and at each boot (root only)
    Restore {
        /// Only if the device has had no seats yet; udev passes this
        #[arg(long, hide = true)]
        new_card: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Args)]
#[group(skip)]
#[command(group = ArgGroup::new("devices").required(true).multiple(true))]
pub struct SeatDevices {
    /// An output, such as Virtual-2; repeat it or use commas for several
    #[arg(
        short = 'o',
        long = "output",
        value_name = "OUTPUT",
        value_delimiter = ',',
        group = "devices"
    )]
    pub outputs: Vec<String>,
    /// An input device, such as /dev/input/event3, or its port; repeat it for several
    #[arg(long = "input", value_name = "DEVICE", group = "devices")]
    pub inputs: Vec<PathBuf>,
    /// The keyboard or mouse that is used next; repeat it for several
    #[arg(long, action = ArgAction::Count, group = "devices")]
    pub identify: u8,
    /// Store the seats as they then are, for each boot
    #[arg(long, group = "devices")]
    pub persist: bool,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args, Default)]
pub struct Consent {
    /// On another driver's card, restart the display manager if need be, without asking
    #[arg(long)]
    pub restart_desktop: bool,
    /// Wait for the programs of the desktop to close the card
    #[arg(long, hide = true)]
    pub desktop_has_stopped: bool,
}

#[derive(Subcommand)]
pub enum MonitorAction {
    /// Plug a virtual monitor in (root only)
    Add {
        /// Its name, such as tablet
        name: String,
        #[command(flatten)]
        settings: MonitorSettings,
        /// Keep it only while this program runs
        #[arg(value_name = "PROGRAM", last = true)]
        command: Vec<OsString>,
    },
    /// Change a virtual monitor (root only)
    Set {
        /// Its name
        name: String,
        #[command(flatten)]
        settings: MonitorSettings,
    },
    /// Show each virtual monitor with its output and camera
    List,
    /// Unplug a virtual monitor (root only)
    Remove {
        /// Its name
        name: String,
        /// Do not bring it back at boot
        #[arg(long)]
        persist: bool,
    },
    /// Plug the stored monitors in (root only)
    Restore,
}

#[derive(Args)]
pub struct MonitorSettings {
    /// Its size and rate [default: 1920x1080@60, or that of the EDID]
    #[arg(long, value_name = "WxH@HZ")]
    pub mode: Option<String>,
    /// A real monitor's EDID, in place of one that is made for it
    #[arg(long, value_name = "FILE", conflicts_with_all = ["hdr", "sdr"])]
    pub edid: Option<PathBuf>,
    /// Tell desktops that it can show HDR
    #[arg(long, conflicts_with = "sdr")]
    pub hdr: bool,
    /// Tell them that it cannot, as is the default
    #[arg(long)]
    pub sdr: bool,
    /// Who may open its camera, by name or number [default: whoever has called sudo]
    #[arg(long)]
    pub user: Option<String>,
    /// Store it, for each boot
    #[arg(long)]
    pub persist: bool,
}

#[derive(Args)]
pub struct Outputs {
    /// An output, such as Virtual-1; repeat it or use commas for several
    #[arg(
        short = 'o',
        long = "output",
        value_name = "OUTPUT",
        required = true,
        value_delimiter = ','
    )]
    pub names: Vec<String>,
}

#[derive(Args)]
pub struct Recipient {
    /// The program's name, its process id or that of its `ochrectl run`
    #[arg(long = "to", value_name = "PROGRAM")]
    pub name: String,
}

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    pub outputs: Outputs,
    /// What to call the program in other commands [default: its file name]
    #[arg(long)]
    pub name: Option<String>,
    /// Refuse input devices that the program asks libseat for
    #[arg(long)]
    pub no_input: bool,
    /// Give it this input device, such as /dev/input/event3, and no other; repeat it for several
    #[arg(long = "input", value_name = "DEVICE", conflicts_with = "no_input")]
    pub inputs: Vec<PathBuf>,
    #[command(flatten)]
    pub mounting: Mounting,
    /// Start once the outputs have monitors
    #[arg(long)]
    pub wait: bool,
    /// Keep its last picture this long, for its next start [default: 10 in a systemd service, else 0]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(..=3600))]
    pub linger: Option<u32>,
    /// Have systemd run it now, at each boot and after each exit (root only)
    #[arg(long)]
    pub persist: bool,
    /// Whom the stored program runs as [default: whoever has called sudo, or a user of its own]
    #[arg(long, requires = "persist")]
    pub user: Option<String>,
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true, num_args = 1.., value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct Serve {
    /// Also serve members of this group (a name or a number)
    #[arg(long)]
    pub group: Option<String>,
    /// Exit when the last program has ended, and log nothing once started
    #[arg(long)]
    pub until_idle: bool,
}
