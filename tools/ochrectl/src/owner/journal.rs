// SPDX-License-Identifier: GPL-2.0
//! The file from which an owner's successor learns who holds what.

use std::fs::{self, File};
use std::io::{self, Write};
use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::entry::Entry;
use crate::card::Head;

/// An owner of a later version reads this too, so a new field needs a default.
#[derive(Deserialize, Serialize)]
pub struct Record<E> {
    #[serde(flatten)]
    pub entry: E,
    pub heads: Vec<HeadRecord>,
}

/// A leased head's wiring cannot be read back, nor the margins that it had at first.
#[derive(Deserialize, Serialize)]
pub struct HeadRecord {
    pub name: String,
    connector: NonZeroU32,
    crtc: NonZeroU32,
    planes: Vec<NonZeroU32>,
    margins: Vec<(NonZeroU32, u64)>,
}

impl From<&Head> for HeadRecord {
    fn from(head: &Head) -> Self {
        Self {
            name: head.name.clone(),
            connector: head.connector.into(),
            crtc: head.crtc.into(),
            planes: head.planes.iter().map(|&id| id.into()).collect(),
            margins: head
                .margins
                .iter()
                .map(|&(id, value)| (id.into(), value))
                .collect(),
        }
    }
}

impl From<HeadRecord> for Head {
    fn from(record: HeadRecord) -> Self {
        Self {
            name: record.name,
            connector: record.connector.into(),
            crtc: record.crtc.into(),
            planes: record.planes.into_iter().map(Into::into).collect(),
            margins: record
                .margins
                .into_iter()
                .map(|(id, value)| (id.into(), value))
                .collect(),
        }
    }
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
