// SPDX-License-Identifier: GPL-2.0
//! Turning, scaling and insetting an output, and `ochrectl output`.

use std::fmt::{self, Display, Formatter};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::card::{Card, Kind};
use crate::cli::{Cli, Mounting, OutputAction};
use crate::mode::Mode;
use crate::node::{Node, is_ochre};
use crate::{print, uapi};

/// What is left out stays as the output has it.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Mount {
    /// In degrees, clockwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    rotate: Option<u32>,
    /// The width and the height.
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<[u32; 2]>,
    /// Left, right, top and bottom.
    #[serde(skip_serializing_if = "Option::is_none")]
    margins: Option<[u32; 4]>,
}

pub fn needs_ochre(output: &str) -> String {
    format!(
        "another driver has {output}, and Ochre mounts and reads only the outputs that it drives"
    )
}

fn parse_size(text: &str) -> Result<[u32; 2]> {
    ensure!(
        !text.contains('@'),
        "{text:?}: the rate is the monitor's, so give only a size, such as 1280x720"
    );
    let mode: Mode = text.parse()?;
    Ok([mode.width, mode.height])
}

fn parse_margins(text: &str) -> Result<[u32; 4]> {
    let numbers: Result<Vec<u32>, _> = text.split(',').map(|it| it.trim().parse()).collect();
    match numbers.as_deref() {
        Ok(&[all]) => Ok([all; 4]),
        Ok(&[left, right, top, bottom]) => Ok([left, right, top, bottom]),
        _ => bail!("{text:?}: margins are one number of pixels, or four: LEFT,RIGHT,TOP,BOTTOM"),
    }
}

impl Mount {
    const PLAIN: Self = Self {
        rotate: Some(0),
        mode: Some([0; 2]),
        margins: Some([0; 4]),
    };

    pub fn parse(options: &Mounting) -> Result<Self> {
        Ok(Self {
            rotate: options.rotate.as_deref().map(str::parse).transpose()?,
            mode: options.mode.as_deref().map(parse_size).transpose()?,
            margins: options.margins.as_deref().map(parse_margins).transpose()?,
        })
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The mount that is in force, without the parts that change nothing.
    pub fn of(card: &Card, head: usize) -> Result<Self, Errno> {
        Self::read(card, head, uapi::MOUNT_TEMPORARY)
    }

    fn read(card: &Card, head: usize, flags: u32) -> Result<Self, Errno> {
        let found = uapi::get_mount(card, head, flags)?;
        Ok(Self {
            rotate: Some(found.degrees).filter(|it| *it != 0),
            mode: Some([found.width, found.height]).filter(|it| *it != [0; 2]),
            margins: Some([found.left, found.right, found.top, found.bottom])
                .filter(|it| *it != [0; 4]),
        })
    }

    /// Refuses what would not fit the output, and changes nothing.
    pub fn check(&self, card: &Card, head: usize, output: &str) -> Result<()> {
        self.apply(card, head, output, uapi::MOUNT_TEST_ONLY)
    }

    /// Mounts an output for as long as `card` is open. An empty mount ends that early.
    pub fn lend(&self, card: &Card, head: usize, output: &str) -> Result<()> {
        self.apply(card, head, output, uapi::MOUNT_TEMPORARY)
    }

    fn apply(&self, card: &Card, head: usize, output: &str, flags: u32) -> Result<()> {
        ensure!(card.kind() == Kind::Ochre, needs_ochre(output));
        let set = |own: Self| {
            let [width, height] = self.mode.or(own.mode).unwrap_or_default();
            let [left, right, top, bottom] = self.margins.or(own.margins).unwrap_or_default();
            let request = uapi::SetMount {
                head: head as u32,
                flags,
                degrees: self.rotate.or(own.rotate).unwrap_or(0),
                width,
                height,
                left,
                right,
                top,
                bottom,
                pad: 0,
            };
            uapi::set_mount(card, request)
        };
        let explain = |error| match error {
            Errno::RANGE => anyhow!("a margin reaches the middle of the monitor"),
            Errno::BUSY => anyhow!("it is leased, or shows a 3D picture that cannot be read back"),
            _ if !card.can_change_leases() => anyhow!("Ochre lacks CONFIG_DRM_OCHRE_LEASES"),
            _ => error.into(),
        };
        let outcome = Self::read(card, head, 0).and_then(set).map_err(explain);
        outcome.with_context(|| format!("cannot mount {output}"))
    }

    /// The options that ask for it.
    pub fn arguments(&self) -> Vec<String> {
        let margins = |edges: [u32; 4]| edges.map(|edge| edge.to_string()).join(",");
        let options = [
            ("--rotate", self.rotate.map(|degrees| degrees.to_string())),
            ("--mode", self.mode.map(|[w, h]| format!("{w}x{h}"))),
            ("--margins", self.margins.map(margins)),
        ];
        let given = options.into_iter();
        let given = given.filter_map(|(option, value)| Some([option.to_owned(), value?]));
        given.flatten().collect()
    }
}

impl Display for Mount {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self.is_empty() {
            true => write!(out, "not mounted"),
            false => write!(out, "mounted with {}", self.arguments().join(" ")),
        }
    }
}

#[derive(Serialize)]
struct Mounted {
    output: String,
    mount: Mount,
}

impl Display for Mounted {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "{}: {}", self.output, self.mount)
    }
}

pub fn perform(cli: &Cli, action: &OutputAction) -> Result<()> {
    let (output, mount) = match action {
        OutputAction::Set { output, mounting } => (output, Mount::parse(mounting)?),
        OutputAction::Reset { output } => (output, Mount::PLAIN),
    };
    ensure!(!mount.is_empty(), "give --rotate, --mode or --margins");
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root may mount an output; `ochrectl run` takes the same options for one program"
    );
    let node = Node::with_outputs(cli, std::slice::from_ref(&output.name))?;
    let (head, output) = node.find_head(&output.name)?;
    ensure!(is_ochre(&node.name), needs_ochre(&output));
    let card = Card::open_for_seats(&node)?;
    // The console could not start again on a new framebuffer.
    if let [user, ..] = &node.fbdev_users()[..] {
        bail!("{user} has the console's /dev/fb open; end that program first");
    }
    mount.apply(&card, head, &output, 0)?;
    let mount = Mount::of(&card, head)?;
    print(cli, &Mounted { output, mount })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_margins_are_read_as_people_write_them() {
        assert_eq!(parse_size(" 1280 × 720").ok(), Some([1280, 720]));
        assert_eq!(parse_margins("40").ok(), Some([40; 4]));
        assert_eq!(parse_margins("1, 2, 3, 4").ok(), Some([1, 2, 3, 4]));
        for text in ["", "1,2", "-1", "1,2,3,4,5", "4%"] {
            assert!(parse_margins(text).is_err(), "{text}");
        }
        assert!(parse_size("1280x720@30").is_err() && parse_size("0x0").is_err());
    }
}
