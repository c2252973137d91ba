// SPDX-License-Identifier: GPL-2.0
//! What the owner and its clients say to each other: one JSON value a packet.
//!
//! A `run` outlives an upgrade of the owner, so the requests that it makes later must not change.

use serde::{Deserialize, Serialize};

use crate::mount::Mount;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    List,
    /// Makes the connection a program, which holds `outputs` until the connection ends.
    Register(Registration),
    /// Makes the connection the program that its process had under the last owner.
    Resume,
    Describe,
    /// Asks an owner that was started on demand to exit, and leave its programs to the caller.
    StepAside,
    Screenshot {
        output: String,
    },
    /// Tells the process id of this connection's program.
    Started {
        pid: i32,
    },
    /// Asks for a new file of the card for this connection's program.
    Open,
    /// The same for a compositor, to which outputs that come and go must look like hotplugs.
    OpenWithHotplug,
    Grant {
        outputs: Vec<String>,
        to: String,
    },
    Revoke {
        outputs: Vec<String>,
    },
    Move {
        outputs: Vec<String>,
        to: String,
    },
    Reclaim,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    /// The request was carried out, and these programs now run.
    Programs(Vec<Program>),
    Owner(Description),
    /// The packet carries a file of the card.
    Opened,
    /// The packet carries a file with the pixels.
    Picture {
        width: u32,
        height: u32,
    },
    /// No answer, but a notice: this connection's program has lost its last output, or has one again.
    HasOutputs(bool),
    Error(String),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Registration {
    pub name: String,
    pub outputs: Vec<String>,
    #[serde(default)]
    pub mount: Mount,
    /// How many seconds the last picture stays once the program has ended.
    #[serde(default)]
    pub linger: u32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Description {
    /// Whether a `run` has started the owner, which then exits with the last program.
    pub is_on_demand: bool,
    /// Whether programs keep their outputs when the owner exits. Plain leases end with it.
    pub leases_outlive_it: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Program {
    pub name: String,
    /// The program's process, once it has started.
    pub pid: Option<i32>,
    /// The `ochrectl run` that supervises it.
    pub run_pid: i32,
    pub uid: u32,
    pub outputs: Vec<String>,
    /// The lease that holds the outputs, while the program has the card open.
    pub lessee: Option<u32>,
    /// Whether that lease has the term HOTPLUG.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hotplug: bool,
    /// Whether it has the term KEEP_PICTURE.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lingers: bool,
}

pub const MAX_NAME_BYTES: usize = 64;
pub const MAX_LINGER_SECONDS: u32 = 3600;

pub fn check_name(name: &str) -> anyhow::Result<()> {
    anyhow::ensure!(
        (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control),
        "a program's name must be 1 to {MAX_NAME_BYTES} bytes of printable text"
    );
    Ok(())
}
