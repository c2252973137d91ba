// SPDX-License-Identifier: GPL-2.0

//! `DEVICE=simplefb`: in a boot loader's place, points QEMU's `ramfb` at memory and describes that.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, ensure};
use harness::Result;

/// QEMU's qtest server, which reads and writes the machine's addresses.
pub const SOCKET: &str = "qtest";

/// Within the RAM, and above all that QEMU loads.
const START: u64 = 0x9000_0000;
/// The fw_cfg DMA register of the `virt` machine.
const FW_CFG_DMA: u64 = 0x0902_0010;
const FILE_DIRECTORY: u16 = 0x19;
const FILE_ENTRY: usize = 64;
const SELECT: u32 = 0x08;
const READ: u32 = 0x02;
const WRITE: u32 = 0x10;

/// Rows are padded, as they often are.
fn stride(width: u32) -> u32 {
    (width * 4 + 1).next_multiple_of(64)
}

/// The source of the overlay for `virt`'s device tree.
pub fn overlay((width, height): (u32, u32)) -> String {
    let size = (stride(width) * height).next_multiple_of(2 << 20);
    let values = [
        ("START", START),
        ("SIZE", size.into()),
        ("WIDTH", width.into()),
        ("HEIGHT", height.into()),
        ("STRIDE", stride(width).into()),
    ];
    let source = include_str!("simplefb.dtso").to_owned();
    values.iter().fold(source, |source, (name, value)| {
        source.replace(name, &value.to_string())
    })
}

struct Bus(BufReader<UnixStream>);

impl Bus {
    fn ask(&mut self, command: &str) -> Result<String> {
        writeln!(self.0.get_mut(), "{command}")?;
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let answer = line.trim().strip_prefix("OK");
        Ok(answer
            .with_context(|| format!("qtest: {line}"))?
            .trim()
            .into())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result {
        let digits: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        self.ask(&format!(
            "write {address} {} 0x{}",
            bytes.len(),
            digits.concat()
        ))
        .map(drop)
    }

    fn read(&mut self, address: u64, length: usize) -> Result<Vec<u8>> {
        let answer = self.ask(&format!("read {address} {length}"))?;
        let pairs = answer.as_bytes().chunks(2).skip(1);
        pairs
            .map(|pair| Ok(u8::from_str_radix(std::str::from_utf8(pair)?, 16)?))
            .collect()
    }

    /// Reads or writes a file by way of the frame's memory, which is left black.
    fn transfer(&mut self, file: u16, direction: u32, bytes: &[u8]) -> Result<Vec<u8>> {
        let control = (u32::from(file) << 16) | SELECT | direction;
        let (length, data) = (bytes.len() as u32, START + 16);
        let request = [
            &control.to_be_bytes()[..],
            &length.to_be_bytes(),
            &data.to_be_bytes(),
            bytes,
        ]
        .concat();
        self.write(START, &request)?;
        self.write(FW_CFG_DMA, &START.to_be_bytes())?;
        let outcome = self.read(START, request.len())?;
        ensure!(outcome.starts_with(&[0; 4]), "QEMU refused file {file}");
        self.write(START, &vec![0; request.len()])?;
        Ok(outcome[16..].into())
    }
}

/// Starts the scanout, in a machine that has yet to run.
pub fn light(qtest: UnixStream, (width, height): (u32, u32)) -> Result {
    let mut bus = Bus(BufReader::new(qtest));
    let directory = bus.transfer(FILE_DIRECTORY, READ, &[0; 4 + 32 * FILE_ENTRY])?;
    // After their count, each entry has a size, a number, two spare bytes and a name.
    let mut entries = directory[4..].chunks_exact(FILE_ENTRY);
    let entry = entries.find(|entry| entry[8..].starts_with(b"etc/ramfb\0"));
    let entry = entry.context("QEMU has no ramfb")?;
    let fields = [
        u32::from_le_bytes(*b"XR24"),
        0,
        width,
        height,
        stride(width),
    ];
    let settings = [
        &START.to_be_bytes(),
        fields.map(u32::to_be_bytes).as_flattened(),
    ]
    .concat();
    bus.transfer(u16::from_be_bytes([entry[4], entry[5]]), WRITE, &settings)
        .map(drop)
}
