// SPDX-License-Identifier: GPL-2.0
//! The text of a sign's systemd unit.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub struct Unit {
    /// Without `.service`.
    pub name: String,
    pub outputs: String,
    /// Without one, systemd makes up a user for the unit.
    pub user: Option<String>,
    pub groups: Vec<&'static str>,
    pub directory: PathBuf,
    /// The command that root runs first, and the sign's own.
    pub commands: [Vec<OsString>; 2],
}

/// One word of a command line, in which systemd expands nothing.
fn quote(word: &OsStr) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_./=:,@+".contains(byte);
    if !word.is_empty() && word.as_bytes().iter().all(is_plain) {
        return word.to_string_lossy().into_owned();
    }
    let mut quoted = String::from('"');
    let escape = |quoted: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(quoted, "\\x{byte:02x}");
        }
    };
    for chunk in word.as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '%' | '$' => quoted.extend([character; 2]),
                '"' | '\\' => quoted.extend(['\\', character]),
                _ if character.is_control() => {
                    escape(&mut quoted, character.to_string().as_bytes())
                }
                _ => quoted.push(character),
            }
        }
        escape(&mut quoted, chunk.invalid());
    }
    quoted + "\""
}

/// The value of a setting that systemd reads with no quoting.
fn verbatim(value: &OsStr) -> Result<String> {
    let is_safe = |text: &&str| !text.contains(char::is_control) && !text.ends_with([' ', '\\']);
    let text = value.to_str().filter(is_safe);
    let text = text.with_context(|| format!("a systemd unit cannot name {value:?}"))?;
    Ok(text.replace('%', "%%"))
}

impl Unit {
    pub fn path(&self) -> String {
        format!("/etc/systemd/system/{}.service", self.name)
    }

    pub fn text(&self) -> Result<String> {
        let line =
            |words: &Vec<OsString>| Vec::from_iter(words.iter().map(|it| quote(it))).join(" ");
        let [start_owner, run] = self.commands.each_ref().map(line);
        let user = match &self.user {
            Some(user) => format!("User={}", verbatim(user.as_ref())?),
            None => "DynamicUser=yes".into(),
        };
        let (name, path, outputs) = (&self.name, self.path(), verbatim(self.outputs.as_ref())?);
        let (groups, directory) = (
            self.groups.join(" "),
            verbatim(Path::as_os_str(&self.directory))?,
        );
        Ok(format!(
            "\
# Written by `ochrectl run --persist`.
# After an edit: systemctl daemon-reload && systemctl restart {name}
# To remove it:  systemctl disable --now {name} && rm {path}

[Unit]
Description=Sign on {outputs}
Documentation=man:ochrectl(1)
After=plymouth-quit-wait.service
StartLimitIntervalSec=0

[Service]
Type=exec
{user}
SupplementaryGroups={groups}
WorkingDirectory=-{directory}
RuntimeDirectory=%N
RuntimeDirectoryMode=0700
Environment=XDG_RUNTIME_DIR=%t/%N OCHRECTL_RUNTIME_DIR=%t/ochrectl
ExecStartPre=+{start_owner}
ExecStart={run}
Restart=always
RestartSec=1

[Install]
WantedBy=multi-user.target
"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_stay_text() {
        for (word, quoted) in [
            (&b"--loop=inf"[..], "--loop=inf"),
            (b"", r#""""#),
            (b";", r#"";""#),
            ("50% off é.mkv".as_bytes(), r#""50%% off é.mkv""#),
            (b"$HOME \"\\", r#""$$HOME \"\\""#),
            (b"a\nUser=root\xff", r#""a\x0aUser=root\xff""#),
        ] {
            assert_eq!(quote(OsStr::from_bytes(word)), quoted);
        }
        assert_eq!(verbatim("/a 5%".as_ref()).ok().as_deref(), Some("/a 5%%"));
        assert!(verbatim("/a\nUser=root".as_ref()).is_err() && verbatim("/a\\".as_ref()).is_err());
    }
}
