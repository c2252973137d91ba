// SPDX-License-Identifier: GPL-2.0
//! `ochrectl screenshot`: what an output shows, as a PNG file.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::Errno;

use crate::card::{Card, Kind};
use crate::cli::Cli;
use crate::client::Client;
use crate::mount::needs_ochre;
use crate::node::{Node, is_ochre};
use crate::protocol::{Reply, Request};
use crate::uapi;

const PIXEL: usize = size_of::<u32>();

/// Rows of XRGB8888.
pub struct Picture {
    pub width: u32,
    pub height: u32,
    pixels: Vec<u8>,
}

impl Picture {
    pub fn of(card: &Card, head: usize, output: &str) -> Result<Self> {
        ensure!(card.kind() == Kind::Ochre, needs_ochre(output));
        let mut pixels = Vec::new();
        // The mode can change between two calls.
        loop {
            let (width, height) = match uapi::get_picture(card, head, &mut pixels) {
                Ok((0, _)) => bail!("{output} is off"),
                Err(Errno::ACCESS) => bail!(
                    "only root, and the user whose `ochrectl run` holds {output}, may read it"
                ),
                size => size.with_context(|| format!("cannot read what {output} shows"))?,
            };
            let (room, needed) = (pixels.len(), width as usize * height as usize * PIXEL);
            pixels.resize(needed, 0);
            if needed <= room {
                return Ok(Self {
                    width,
                    height,
                    pixels,
                });
            }
        }
    }

    /// The pixels as a file, to pass to another process.
    pub fn to_file(&self) -> Result<File> {
        let mut file = File::from(memfd_create("picture", MemfdFlags::CLOEXEC)?);
        file.write_all(&self.pixels)?;
        file.rewind()?;
        Ok(file)
    }

    fn from_owner(owner: &Client, output: String) -> Result<Self> {
        let answer = owner.ask(&Request::Screenshot { output })?;
        let (Reply::Picture { width, height }, Some(file)) = answer else {
            bail!("the owner sent no picture");
        };
        let mut pixels = Vec::new();
        File::from(file).read_to_end(&mut pixels)?;
        Ok(Self {
            width,
            height,
            pixels,
        })
    }

    fn to_png(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, self.width, self.height);
        encoder.set_color(png::ColorType::Rgb);
        let pixels = self.pixels.chunks_exact(PIXEL);
        let rgb = Vec::from_iter(pixels.flat_map(|pixel| [pixel[2], pixel[1], pixel[0]]));
        let mut writer = encoder.write_header()?;
        writer.write_image_data(&rgb)?;
        writer.finish()?;
        Ok(bytes)
    }
}

/// Only a primary node can be the master's, as it is for the user of an idle card.
fn open(node: &Node) -> Result<Card> {
    match rustix::process::geteuid().is_root() {
        true => Card::open_for_seats(node),
        false => Card::open(node),
    }
}

pub fn save(cli: &Cli, output: &String, file: &Path) -> Result<()> {
    let node = Node::with_outputs(cli, std::slice::from_ref(output))?;
    let (head, output) = node.find_head(output)?;
    ensure!(is_ochre(&node.name), needs_ochre(&output));
    // The owner knows whose program has the output.
    let owner = match rustix::process::geteuid().is_root() {
        true => None,
        false => Client::connect(&node)?,
    };
    let picture = match owner {
        Some(owner) => Picture::from_owner(&owner, output)?,
        None => Picture::of(&open(&node)?, head, &output)?,
    };
    let png = picture.to_png()?;
    match file.to_str() {
        Some("-") => io::stdout().write_all(&png),
        _ => fs::write(file, png),
    }
    .with_context(|| format!("cannot write {}", file.display()))
}
