// SPDX-License-Identifier: GPL-2.0

//! The Raspberry Pi's one head.
//!
//! A frame is composed in the hidden half of the firmware's buffer, and shown by panning there.
//! Where the firmware has no room for two frames, or cannot pan, it is composed in view.

use super::mailbox::{self, Frames, Mailbox, PIXEL};
use crate::driver::display::{
    backend::{composed_head, Backend, Completion},
    compose::{Canvas, Composer},
    damage::Damage,
    frame::{Frame, PlaneMask},
    monitor::Monitor,
    rect::Rect,
};
use crate::kapi::{
    drm::{
        kms::{ConnectorType, HeadConfig, ModeRange, PanicScreen, Size},
        DrmDevice,
    },
    memory::{Drawable, Sink},
};
use kernel::{
    prelude::*,
    time::{Delta, Instant, Monotonic},
};

const SMALLEST: Size = Size::new(64, 64);
/// The firmware cuts larger sizes down to this.
const LARGEST: Size = Size::new(3840, 2560);
/// A monitor has had a vsync within this time, even at 24 Hz.
const LONGEST_REFRESH: Delta = Delta::from_millis(50);

/// One of the frames.
struct Half<'a> {
    frames: &'a Frames,
    is_lower: bool,
}

impl Half<'_> {
    fn first_row(&self) -> u16 {
        u16::from(self.is_lower) * self.frames.size.height
    }

    fn origin(&self) -> usize {
        usize::from(self.first_row()) * self.frames.pitch
    }

    fn compose(&self, composer: &mut Composer, frame: &Frame, rects: &[Rect]) -> Result {
        let canvas = Canvas {
            memory: self,
            pitch: self.frames.pitch,
            packing: self.frames.packing,
        };
        composer.compose(frame, PlaneMask::ALL, rects, &canvas)
    }
}

impl Drawable for Half<'_> {
    fn draw(&self, draw: &mut dyn FnMut(Sink<'_>) -> Result) -> Result {
        let memory = &self.frames.memory;
        memory.draw(&mut |sink| draw(sink.skip(self.origin())?))
    }
}

/// A mode that is being shown.
struct Screen {
    frames: Frames,
    shows_lower: bool,
    /// Where the hidden frame differs from the shown one.
    stale: Damage,
    /// When the last pan was requested, if the monitor may still be showing the other frame.
    panned_at: Option<Instant<Monotonic>>,
}

impl Screen {
    fn shown(&self) -> Half<'_> {
        Half {
            frames: &self.frames,
            is_lower: self.shows_lower,
        }
    }
}

pub(crate) struct PiHead<M: Mailbox> {
    mailbox: M,
    composer: Composer,
    modes: ModeRange,
    /// The size that the firmware chose for the monitor.
    boot_size: Size,
    screen: Option<Screen>,
    /// Whether the display has been changed from what the firmware set up at boot.
    is_changed: bool,
    can_pan: bool,
    has_vsync: bool,
}

impl<M: Mailbox> PiHead<M> {
    /// Fails, having changed nothing, if the firmware cannot show a frame.
    pub(crate) fn new(mailbox: M) -> Result<Self> {
        let memory = mailbox.memory();
        let modes = ModeRange {
            smallest: SMALLEST,
            largest: LARGEST,
            width_mask: 0,
            // The firmware needs some of its memory itself, and does not say how much.
            max_pixels: usize::try_from(memory.end - memory.start)? / 4 * 3 / PIXEL,
        };
        let boot_size = modes.nearest(mailbox::current_size(&mailbox)?);
        if !modes.contains(boot_size) {
            return Err(ENODEV);
        }
        mailbox::test(&mailbox, boot_size)?;
        Ok(Self {
            mailbox,
            composer: Composer::new()?,
            modes,
            boot_size,
            screen: None,
            is_changed: false,
            can_pan: true,
            has_vsync: true,
        })
    }

    pub(super) fn mailbox(&self) -> &M {
        &self.mailbox
    }

    fn is_showing(&self, size: Size) -> bool {
        let screen = self.screen.as_ref();
        screen.is_some_and(|screen| screen.frames.size == size)
    }

    fn set_mode(&mut self, frame: &Frame, size: Size) -> Result {
        // Whatever the firmware answers, it may have freed the old frames.
        (self.screen, self.is_changed) = (None, true);
        let frames = match mailbox::allocate(&self.mailbox, size, self.can_pan) {
            Err(_) if self.can_pan => mailbox::allocate(&self.mailbox, size, false),
            frames => frames,
        }?;
        let mut screen = Screen {
            frames,
            shows_lower: false,
            stale: Damage::default(),
            panned_at: None,
        };
        screen.stale.add(Rect::whole(size));
        screen
            .shown()
            .compose(&mut self.composer, frame, screen.stale.rects())?;
        mailbox::set_blanked(&self.mailbox, false)?;
        self.screen = Some(screen);
        Ok(())
    }

    fn flip(&mut self, frame: &Frame, damage: &[Rect]) -> Result {
        self.wait_until_shown()?;
        let screen = self.screen.as_mut().ok_or(EINVAL)?;
        if !screen.frames.is_pair {
            return screen.shown().compose(&mut self.composer, frame, damage);
        }
        screen.stale.extend(damage.iter().copied());
        let hidden = Half {
            frames: &screen.frames,
            is_lower: !screen.shows_lower,
        };
        hidden.compose(&mut self.composer, frame, screen.stale.rects())?;
        let size = screen.frames.size;
        match mailbox::pan(&self.mailbox, hidden.first_row().into()) {
            Ok(true) => {
                (screen.shows_lower, screen.panned_at) = (hidden.is_lower, Some(Instant::now()));
                screen.stale.clear();
                screen.stale.extend(damage.iter().copied());
                Ok(())
            }
            // Either frame may be in view now.
            outcome => {
                self.can_pan = outcome.is_err();
                self.set_mode(frame, size)
            }
        }
    }

    fn turn_off(&mut self, off: &Frame) -> Result {
        // Not every firmware blanks, so off is also a black frame.
        if let Some(screen) = self.screen.take() {
            let whole = [Rect::whole(screen.frames.size)];
            screen.shown().compose(&mut self.composer, off, &whole)?;
        }
        self.is_changed = true;
        mailbox::set_blanked(&self.mailbox, true)
    }
}

impl<M: Mailbox> Backend for PiHead<M> {
    fn describe(&self, overlays: usize) -> HeadConfig {
        composed_head(ConnectorType::Virtual, self.modes, overlays)
    }

    fn monitor(&mut self) -> Result<Monitor> {
        Monitor::connected(Some(self.boot_size), &mailbox::edid(&self.mailbox)?)
    }

    fn prepare(&mut self, _: &DrmDevice, frame: &Frame) -> Result {
        let new_size = frame.size.filter(|size| !self.is_showing(*size));
        new_size.map_or(Ok(()), |size| mailbox::test(&self.mailbox, size))
    }

    fn present(&mut self, _: &DrmDevice, frame: &Frame, damage: &[Rect]) -> Result<Completion> {
        match frame.size {
            None => self.turn_off(frame),
            Some(size) if !self.is_showing(size) => self.set_mode(frame, size),
            Some(_) if damage.is_empty() => Ok(()),
            Some(_) => self.flip(frame, damage),
        }?;
        Ok(match &self.screen {
            Some(screen) if screen.panned_at.is_some() => Completion::Pending,
            _ => Completion::Shown,
        })
    }

    fn wait_until_shown(&mut self) -> Result {
        let screen = self.screen.as_mut();
        let panned_at = screen.and_then(|screen| screen.panned_at.take());
        if self.has_vsync && panned_at.is_some_and(|time| time.elapsed() < LONGEST_REFRESH) {
            self.has_vsync = mailbox::wait_for_vsync(&self.mailbox);
        }
        Ok(())
    }

    fn panic_screen(&self) -> Option<PanicScreen> {
        let shown = self.screen.as_ref()?.shown();
        Some(PanicScreen {
            memory: shown.frames.memory.clone(),
            origin: shown.origin(),
            pitch: shown.frames.pitch.try_into().ok()?,
            size: shown.frames.size,
            fourcc: shown.frames.packing.panic_fourcc(),
            flush: None,
        })
    }
}

impl<M: Mailbox> Drop for PiHead<M> {
    /// The next driver assumes that the current size is the monitor's, so restore the boot size.
    fn drop(&mut self) {
        if self.is_changed {
            self.can_pan = false;
            let _ = Frame::new().and_then(|black| self.set_mode(&black, self.boot_size));
        }
    }
}
