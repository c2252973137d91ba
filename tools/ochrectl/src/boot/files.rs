// SPDX-License-Identifier: GPL-2.0
//! Changing configuration files so that a failure or a crash leaves none half written.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

pub fn read(path: &str) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        text => text
            .map(Some)
            .with_context(|| format!("cannot read {path}")),
    }
}

/// Returns whether it was there.
pub fn remove(path: &str) -> Result<bool> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        outcome => outcome
            .map(|()| true)
            .with_context(|| format!("cannot remove {path}")),
    }
}

fn write(path: &str, text: &str) -> Result<()> {
    let replace = || -> io::Result<()> {
        let dir = Path::new(path).parent().ok_or(ErrorKind::InvalidInput)?;
        fs::create_dir_all(dir)?;
        let mut file = NamedTempFile::new_in(dir)?;
        file.write_all(text.as_bytes())?;
        file.as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    };
    replace().with_context(|| format!("cannot write {path}"))
}

/// Gives each path its text, and then runs `apply`. After a failure, the files are as they were,
/// and have been applied again.
pub fn write_all_or_none(files: &[(&str, &str)], apply: impl Fn() -> Result<()>) -> Result<()> {
    let before = files.iter().map(|&(path, _)| Ok((path, read(path)?)));
    let before = before.collect::<Result<Vec<_>>>()?;
    let written = files.iter().try_for_each(|(path, text)| write(path, text));
    let was_applied = written.is_ok();
    let Err(error) = written.and_then(|()| apply()) else {
        return Ok(());
    };
    for (path, text) in before {
        if read(path)? != text {
            match text {
                Some(text) => write(path, &text),
                None => remove(path).map(drop),
            }
            .with_context(|| format!("{error:#}"))?;
        }
    }
    if was_applied {
        // It may have got part of the way. If it fails again, the first error says why.
        let _ = apply();
    }
    Err(error.context("the settings are left as they were"))
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn a_failure_restores_the_files_and_applies_them_again() -> Result<()> {
        let dir = tempfile::tempdir()?;
        let [old, new] = ["old", "new"].map(|name| format!("{}/{name}", dir.path().display()));
        fs::write(&old, "before")?;
        let applied = RefCell::new(Vec::new());
        let outcome = write_all_or_none(&[(&old, "after"), (&new, "after")], || {
            applied.borrow_mut().push((read(&old)?, read(&new)?));
            anyhow::bail!("no space")
        });
        assert!(format!("{:#}", outcome.unwrap_err()).ends_with("no space"));
        let text = |text: &str| Some(text.to_owned());
        assert_eq!(
            applied.into_inner(),
            [(text("after"), text("after")), (text("before"), None)]
        );
        assert_eq!(fs::read_dir(&dir)?.count(), 1);
        Ok(())
    }
}
