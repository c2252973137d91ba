// SPDX-License-Identifier: GPL-2.0
//! The monitors that come back at each boot, and the unit that brings them back.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::Monitor;
use crate::boot::{files, plain, trusted_program};

const FILE: &str = "/etc/ochre/monitors.json";
const UNIT: &str = "/etc/systemd/system/ochre-monitors.service";
const LINK: &str = "/etc/systemd/system/multi-user.target.wants/ochre-monitors.service";
const VERSION: u64 = 1;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    version: u64,
    monitors: Vec<Monitor>,
}

fn parse(bytes: &[u8]) -> Result<Vec<Monitor>> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u64,
    }
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    let Versioned { version } = serde_json::from_str(&text)?;
    ensure!(
        version == VERSION,
        "it is of version {version}, and this ochrectl reads {VERSION}"
    );
    let Stored { monitors, .. } = serde_json::from_str(&text)?;
    for (index, monitor) in monitors.iter().enumerate() {
        monitor.check()?;
        let is_twin = |other: &Monitor| other.name == monitor.name || other.head == monitor.head;
        let twin = monitors[..index].iter().find(|other| is_twin(other));
        ensure!(
            twin.is_none(),
            "{} has the name or the head of another",
            monitor.name
        );
    }
    Ok(monitors)
}

pub fn read() -> Result<Vec<Monitor>> {
    let parsed = files::read_bytes(FILE)?.map(|bytes| parse(&bytes).context(FILE));
    Ok(parsed.transpose()?.unwrap_or_default())
}

fn unit() -> Result<String> {
    let program = trusted_program()?;
    let program = program.to_string_lossy();
    Ok(format!(
        "# Written by `ochrectl monitor`, and removed with the last stored monitor.\n\
         [Unit]\nDescription=Plug in the stored virtual monitors\n\
         Before=display-manager.service\nConditionPathExists={0}\n\n\
         [Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart={0} monitor restore\n\n\
         [Install]\nWantedBy=multi-user.target\n",
        plain(&program)?
    ))
}

/// Stores `monitors`, and runs `change`. If that fails, the files are as they were.
pub fn write_with(monitors: Vec<Monitor>, change: impl FnOnce() -> Result<()>) -> Result<()> {
    let is_needed = !monitors.is_empty();
    let stored = Stored {
        version: VERSION,
        monitors,
    };
    let text = is_needed.then_some(serde_json::to_string_pretty(&stored)? + "\n");
    let unit = is_needed.then(unit).transpose()?;
    let former = [files::Former::of(FILE)?, files::Former::of(UNIT)?];
    let written = files::set(FILE, text).and_then(|()| files::set(UNIT, unit));
    if let Err(error) = written.and_then(|()| change()) {
        let undone = former.iter().try_for_each(files::Former::put_back);
        return undone.with_context(|| format!("{error:#}")).and(Err(error));
    }
    files::remove(LINK)?;
    let folder = |path: &'static str| Path::new(path).parent().unwrap_or(path.as_ref());
    if !is_needed {
        // This removes the folder only if it is empty.
        let _ = fs::remove_dir(folder(FILE));
        return Ok(());
    }
    let linked = fs::create_dir_all(folder(LINK)).and_then(|()| symlink(UNIT, LINK));
    linked.with_context(|| format!("cannot make {LINK}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = r#"{ "version": 1, "monitors": [
        { "name": "tablet", "mode": "2360x1640@60", "user": 1000, "head": 2, "hdr": true } ] }"#;

    #[test]
    fn the_file_is_read_as_editors_save_it() -> Result<()> {
        let clean = parse(VERSION_1.as_bytes())?;
        assert_eq!(
            (clean[0].mode.width, clean[0].head, clean[0].hdr),
            (2360, 2, true)
        );
        let windows = format!("\u{feff}{}", VERSION_1.replace('\n', "\r\n"));
        let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [windows.as_bytes(), &utf16] {
            assert_eq!(parse(bytes)?, clean);
        }
        for (from, to, cause) in [
            ("\"version\": 1", "\"version\": 2, \"new\": 0", "version 2"),
            ("2360", "23600", "each side"),
            ("\"hdr\"", "\"hrd\"", "line 2"),
            ("tablet", "a/b", "name"),
            ("\"head\": 2", "\"head\": 16", "head"),
        ] {
            let outcome = parse(VERSION_1.replace(from, to).as_bytes());
            assert!(
                outcome.is_err_and(|error| format!("{error:#}").contains(cause)),
                "{cause}"
            );
        }
        Ok(())
    }
}
