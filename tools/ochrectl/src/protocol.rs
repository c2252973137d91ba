// SPDX-License-Identifier: GPL-2.0
//! What the owner and its clients say to each other: one JSON value a packet.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    List,
    /// Makes the connection a program, which holds `outputs` until the connection ends.
    Register {
        name: String,
        outputs: Vec<String>,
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
    /// The packet carries a file.
    Opened {
        /// Whether the file keeps its outputs if the owner crashes.
        outlives_owner: bool,
    },
    /// No answer, but a notice: this connection's program has lost its last output, or has one again.
    HasOutputs(bool),
    Error(String),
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
}

pub const MAX_NAME_BYTES: usize = 64;
