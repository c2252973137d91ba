// SPDX-License-Identifier: GPL-2.0

//! As much of a VNC client (RFC 6143) as it takes to watch, resize and type at one head of QEMU's.

use std::cell::Cell;
use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use harness::{Picture, Result};

const RAW: i32 = 0;
const EXTENDED_DESKTOP_SIZE: i32 = -308;
const CURSOR_WITH_ALPHA: i32 = -314;

const SET_PIXEL_FORMAT: u8 = 0;
const SET_ENCODINGS: u8 = 2;
const UPDATE_REQUEST: u8 = 3;
const KEY_EVENT: u8 = 4;
const CUT_TEXT: u8 = 6;
const SET_DESKTOP_SIZE: u8 = 251;

const FRAMEBUFFER_UPDATE: u8 = 0;
const BELL: u8 = 2;

/// Any input, even an empty clipboard, brings an idle server back to its full rate.
const WAKE: [u8; 8] = [CUT_TEXT, 0, 0, 0, 0, 0, 0, 0];
/// The period of that rate.
const REFRESH: Duration = Duration::from_millis(30);

/// How long to wait for an update before asking again; a change of size voids a request.
const RETRY: Duration = Duration::from_millis(250);
const TRIES: u32 = 240;
/// When a head gets a new surface, QEMU drops the update that it is encoding, and takes it for sent.
/// So a viewer that keeps looking asks for everything this often. That still shows only what was
/// flushed, as it comes from the server's own copy.
const WHOLE_INTERVAL: Duration = Duration::from_secs(1);

/// What the server has sent so far.
#[derive(Default)]
struct Seen {
    screen: Picture,
    /// Whether pixels have come since the last change of size.
    painted: bool,
    cursor: Picture,
    hotspot: (u32, u32),
    /// Counts the updates that held pixels.
    updates: u64,
    /// Counts those that changed any.
    changes: u64,
    /// Counts the answers to our requests for a size.
    resizes: u64,
    failure: Option<String>,
}

#[derive(Default)]
struct Shared {
    seen: Mutex<Seen>,
    changed: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Viewer {
    socket: UnixStream,
    shared: Arc<Shared>,
    last_whole: Cell<Instant>,
}

fn bytes<const N: usize>(from: &mut impl Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn short(from: &mut impl Read) -> Result<u32> {
    Ok(u16::from_be_bytes(bytes(from)?).into())
}

fn skip(from: &mut impl Read, count: u32) -> Result {
    Ok(from.read_exact(&mut vec![0; count as usize])?)
}

fn pixels(from: &mut impl Read, width: u32, height: u32) -> Result<Picture> {
    let mut bytes = vec![0; width as usize * height as usize * 4];
    from.read_exact(&mut bytes)?;
    Picture::from_bytes(width, height, &bytes)
}

impl Viewer {
    /// Shakes hands on `socket`, and keeps up with the server on another thread.
    pub fn new(mut socket: UnixStream) -> Result<Self> {
        let mut from = BufReader::new(socket.try_clone()?);
        skip(&mut from, 12)?;
        socket.write_all(b"RFB 003.008\n")?;
        let [security_types] = bytes(&mut from)?;
        skip(&mut from, security_types.into())?;
        // No security, then a shared session.
        socket.write_all(&[1])?;
        ensure!(bytes(&mut from)? == [0; 4], "the VNC server refused us");
        socket.write_all(&[1])?;
        let screen = Picture::filled(short(&mut from)?, short(&mut from)?, 0);
        skip(&mut from, 16)?;
        let name_length = u32::from_be_bytes(bytes(&mut from)?);
        skip(&mut from, name_length)?;

        let xrgb8888 = [32, 24, 0, 1, 0, 255, 0, 255, 0, 255, 16, 8, 0, 0, 0, 0];
        socket.write_all(&[&[SET_PIXEL_FORMAT, 0, 0, 0][..], &xrgb8888].concat())?;
        let encodings = [RAW, EXTENDED_DESKTOP_SIZE, CURSOR_WITH_ALPHA].map(i32::to_be_bytes);
        socket.write_all(&[&[SET_ENCODINGS, 0, 0, 3], encodings.as_flattened()].concat())?;

        let shared = Arc::new(Shared::default());
        shared.lock().screen = screen;
        let reader = Arc::clone(&shared);
        thread::spawn(move || {
            let failure = loop {
                match read_message(&mut from, &reader) {
                    Ok(()) => reader.changed.notify_all(),
                    Err(error) => break error,
                }
            };
            reader.lock().failure = Some(format!("{failure:#}"));
            reader.changed.notify_all();
        });
        Ok(Self {
            socket,
            shared,
            last_whole: Cell::new(Instant::now()),
        })
    }

    fn send(&self, message: &[u8]) -> Result {
        (&self.socket)
            .write_all(message)
            .context("the VNC server has gone")
    }

    /// Sends `message` until the server's answers make `done` true.
    fn ask(&self, message: &[u8], done: impl Fn(&Seen) -> bool) -> Result<MutexGuard<'_, Seen>> {
        for _ in 0..TRIES {
            self.send(message)?;
            let waiting = |seen: &mut Seen| !done(seen) && seen.failure.is_none();
            let waited = self
                .shared
                .changed
                .wait_timeout_while(self.shared.lock(), RETRY, waiting);
            let (seen, _) = waited.unwrap_or_else(PoisonError::into_inner);
            if let Some(failure) = &seen.failure {
                bail!("VNC: {failure}");
            }
            if done(&seen) {
                return Ok(seen);
            }
        }
        bail!("the VNC server does not answer")
    }

    /// Waits for the server's next refresh.
    fn refresh(&self) -> Result<MutexGuard<'_, Seen>> {
        // Demanding one pixel forces an answer, which brings all else that has changed.
        let (mut size, before) = ((1, 1), self.shared.lock().updates);
        if self.last_whole.get().elapsed() > WHOLE_INTERVAL {
            self.last_whole.set(Instant::now());
            size = self.shared.lock().screen.size();
        }
        self.ask(&update_request(size, false), |seen| {
            seen.updates > before && seen.painted
        })
    }

    /// How many updates have changed the picture.
    pub fn changes(&self) -> u64 {
        self.shared.lock().changes
    }

    /// Takes updates until there have been more than `changes`. Returns `false` at the deadline.
    pub fn await_change(&self, changes: u64, deadline: Instant) -> Result<bool> {
        let size = self.shared.lock().screen.size();
        while self.changes() <= changes {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                return Ok(false);
            };
            self.send(&update_request(size, true))?;
            let _ = self
                .shared
                .changed
                .wait_timeout_while(self.shared.lock(), left.min(REFRESH), |seen| {
                    seen.changes <= changes
                })
                .map(drop);
        }
        Ok(true)
    }

    /// Presses and releases a key of Latin-1, whose key symbols are its code points.
    pub fn press(&self, key: char) -> Result {
        let event = |down| [[KEY_EVENT, down, 0, 0], u32::from(key).to_be_bytes()];
        self.send([event(1), event(0)].as_flattened().as_flattened())
    }

    /// The screen after the server's next refresh.
    pub fn screen(&self) -> Result<Picture> {
        Ok(self.refresh()?.screen.clone())
    }

    /// The cursor's image and hotspot.
    pub fn cursor(&self) -> Result<(Picture, (u32, u32))> {
        let seen = self.refresh()?;
        Ok((seen.cursor.clone(), seen.hotspot))
    }

    /// Tells the server that the window has this size.
    pub fn resize(&self, (width, height): (u32, u32)) -> Result {
        let side = |side| {
            u16::try_from(side)
                .map(u16::to_be_bytes)
                .context("VNC sizes have 16 bits")
        };
        let size = [side(width)?, side(height)?].concat();
        let one_screen = [&[1, 0][..], &[0; 8], &size, &[0; 4]].concat();
        let before = self.shared.lock().resizes;
        let message = [&[SET_DESKTOP_SIZE, 0][..], &size, &one_screen].concat();
        self.ask(&message, |seen| seen.resizes > before).map(drop)
    }
}

/// Asks for the top left `size` of the screen or, if `incremental`, for what changes in it.
fn update_request(size: (u32, u32), incremental: bool) -> Vec<u8> {
    let sides = [size.0, size.1].map(|side| (side as u16).to_be_bytes());
    let start = [UPDATE_REQUEST, incremental.into(), 0, 0, 0, 0];
    [&WAKE[..], &start, sides.as_flattened()].concat()
}

fn read_message(from: &mut impl Read, shared: &Shared) -> Result {
    match bytes(from)? {
        [FRAMEBUFFER_UPDATE] => skip(from, 1)?,
        [BELL] => return Ok(()),
        [other] => bail!("unexpected message {other}"),
    }
    let rectangles = short(from)?;
    let mut seen = shared.lock();
    let (mut has_pixels, mut has_changed) = (false, false);
    for _ in 0..rectangles {
        let (x, y, width, height) = (short(from)?, short(from)?, short(from)?, short(from)?);
        match i32::from_be_bytes(bytes(from)?) {
            RAW => {
                has_changed |= paste(&mut seen.screen, x, y, &pixels(from, width, height)?);
                has_pixels = true;
            }
            EXTENDED_DESKTOP_SIZE => {
                let [screens, ..] = bytes::<4>(from)?;
                skip(from, u32::from(screens) * 16)?;
                // Here x is the reason, and 1 stands for our own request.
                seen.resizes += u64::from(x == 1);
                if seen.screen.size() != (width, height) {
                    seen.screen = Picture::filled(width, height, 0);
                    seen.painted = false;
                }
            }
            CURSOR_WITH_ALPHA => {
                ensure!(
                    i32::from_be_bytes(bytes(from)?) == RAW,
                    "the cursor is not raw"
                );
                seen.cursor = pixels(from, width, height)?;
                seen.hotspot = (x, y);
            }
            other => bail!("unexpected encoding {other}"),
        }
    }
    seen.painted |= has_pixels;
    seen.updates += u64::from(has_pixels);
    seen.changes += u64::from(has_changed);
    Ok(())
}

/// Copies the colours of `part` to `(x, y)`, as far as they fit: QEMU rounds widths up to 16.
/// Returns whether any was different.
pub fn paste(screen: &mut Picture, x: u32, y: u32, part: &Picture) -> bool {
    let mut has_changed = false;
    for row in 0..part.height.min(screen.height.saturating_sub(y)) {
        for column in 0..part.width.min(screen.width.saturating_sub(x)) {
            let colour = part.at(column, row) & 0xff_ffff;
            has_changed |= screen.at(x + column, y + row) != colour;
            screen.set(x + column, y + row, colour);
        }
    }
    has_changed
}
