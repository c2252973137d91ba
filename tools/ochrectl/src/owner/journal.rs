// SPDX-License-Identifier: GPL-2.0
//! The file from which an owner's successor learns who holds what.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::entry::Entry;

/// An owner of a later version reads this too, so a new field needs a default.
#[derive(Deserialize, Serialize)]
pub struct Record<E> {
    #[serde(flatten)]
    pub entry: E,
    /// The name and the CRTC of each.
    pub outputs: Vec<(String, u32)>,
}

pub struct Journal {
    path: PathBuf,
    written: Option<Vec<u8>>,
}

impl Journal {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            written: None,
        }
    }

    /// Only this user's own is believed.
    pub fn read(&self) -> Vec<Record<Entry>> {
        let user = rustix::process::geteuid().as_raw();
        let is_own = |file: &File| file.metadata().is_ok_and(|it| it.uid() == user);
        let file = File::open(&self.path).ok().filter(is_own);
        let records = file.and_then(|file| serde_json::from_reader(io::BufReader::new(file)).ok());
        records.unwrap_or_default()
    }

    /// Without the file, programs lose only the owner after this one, so a failure is just reported.
    pub fn write(&mut self, records: &[Record<&Entry>]) {
        let bytes = serde_json::to_vec(records).ok();
        if bytes == self.written {
            return;
        }
        let replace = || -> io::Result<()> {
            let (dir, bytes) = self
                .path
                .parent()
                .zip(bytes.as_ref())
                .ok_or(io::ErrorKind::Other)?;
            let mut file = NamedTempFile::new_in(dir)?;
            file.write_all(bytes)?;
            Ok(file.persist(&self.path).map(drop)?)
        };
        if records.is_empty() {
            let _ = fs::remove_file(&self.path);
        } else if let Err(error) = replace() {
            crate::warn(&format!("cannot write {}: {error}", self.path.display()));
        }
        self.written = bytes;
    }
}
