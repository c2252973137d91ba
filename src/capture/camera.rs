// SPDX-License-Identifier: GPL-2.0

//! A camera's settings, and its stream of frames.

use super::{
    pace::{self, Pace},
    recorder::Recorder,
    Audience, Screen,
};
use crate::driver::{display::Listener, stats::Stats, Device, NAME};
use crate::kapi::{
    drm::kms::{Size, Timing},
    v4l2::{Buffers, Encoding, Format, Node, Source, Stamp},
};
use kernel::{
    prelude::*,
    sync::{aref::ARef, new_mutex, Arc, Mutex},
    time::{ClockSource, Delta, Monotonic},
};

impl Listener for Node<Camera> {
    fn resized(&self) {
        self.announce_source_change();
    }

    fn changed(&self) {
        self.tick_soon();
    }
}

/// What V4L2 keeps from one open to the next.
#[derive(Clone, Copy)]
struct Settings {
    format: Format,
    rate: u32,
    /// The mode that a virtual monitor was made for.
    monitor: Option<Timing>,
}

/// The camera's own node, and the device whose head tells it of changes.
type Listening = (Arc<dyn Listener>, ARef<Device>);

pub(super) struct Camera {
    screen: Screen,
    audience: Audience,
    settings: Pin<KBox<Mutex<Settings>>>,
    /// It nests outside a head's locks.
    listening: Pin<KBox<Mutex<Option<Listening>>>>,
}

/// An open file, as counted in debugfs.
pub(super) struct Viewer(Arc<Stats>);

impl Drop for Viewer {
    fn drop(&mut self) {
        self.0.capture_files.subtract(1);
    }
}

pub(super) struct Stream {
    recorder: Recorder,
    pace: Pace,
    /// The head that is being watched.
    watched: (ARef<Device>, usize),
}

impl Stream {
    fn stop_watching(&self) {
        let (device, head) = &self.watched;
        device.head(*head).inspect(|head| head.stop_watching());
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stop_watching();
    }
}

fn now() -> Delta {
    Delta::from_nanos(Monotonic::ktime_get())
}

impl Camera {
    pub(super) fn new(screen: Screen, audience: Audience) -> Result<Self> {
        let settings = Settings {
            format: Format {
                encoding: Encoding::Xbgr32,
                size: Size::default(),
            },
            rate: pace::DEFAULT_RATE,
            monitor: None,
        };
        Ok(Self {
            screen,
            audience,
            settings: KBox::pin_init(new_mutex!(settings), GFP_KERNEL)?,
            listening: KBox::pin_init(new_mutex!(None), GFP_KERNEL)?,
        })
    }

    pub(super) fn follow(&self, monitor: Timing) {
        let mut settings = self.settings.lock();
        (settings.monitor, settings.rate) = (Some(monitor), monitor.refresh_hz.into());
    }

    fn tell(&self, device: &Device, listener: Option<Arc<dyn Listener>>) {
        let head = device.head(self.screen.head);
        head.inspect(|head| head.set_listener(listener));
    }

    pub(super) fn start_listening(&self, node: Arc<Node<Self>>) {
        let device = self.screen.holder();
        self.tell(&device, Some(node.clone()));
        *self.listening.lock() = Some((node, device));
    }

    /// The node and its camera hold each other until this is called.
    pub(super) fn stop_listening(&self) {
        if let Some((node, device)) = self.listening.lock().take() {
            let head = device.head(self.screen.head);
            head.inspect(|head| head.remove_listener(&node));
        }
    }

    /// The device that has the head now. The camera listens to it from here on.
    fn holder(&self) -> ARef<Device> {
        let holder = self.screen.holder();
        if let Some((node, known)) = &mut *self.listening.lock() {
            if !core::ptr::eq(&**known, &*holder) {
                self.tell(known, None);
                self.tell(&holder, Some(node.clone()));
                *known = holder.clone();
            }
        }
        holder
    }

    fn fastest_rate(&self) -> u32 {
        let monitor = self.settings.lock().monitor;
        monitor.map_or(pace::FASTEST_RATE, |monitor| monitor.refresh_hz.into())
    }

    /// Returns whether a frame was delivered.
    fn record(&self, stream: &mut Stream, buffers: &Buffers) -> Result<bool> {
        let holder = self.holder();
        if !core::ptr::eq(&*stream.watched.0, &*holder) {
            stream.stop_watching();
            stream.watched.0 = holder.clone();
        }
        let stamp = Stamp {
            sequence: stream.pace.sequence(),
            time: now(),
        };
        let (head, recorder) = (holder.head(self.screen.head), &mut stream.recorder);
        let filled = head.ok_or(ENODEV)?.watch(|frame, damage| {
            recorder.note(damage);
            let buffer = self.audience.may_see(frame).then(|| buffers.next());
            Ok(buffer
                .flatten()
                .map(|buffer| (recorder.copy(frame, &buffer), buffer)))
        })?;
        let Some((copied, buffer)) = filled else {
            return Ok(false);
        };
        // No flip waits for a conversion.
        let outcome = copied.and_then(|()| recorder.convert(&buffer));
        buffer.finish(stamp, outcome);
        Ok(true)
    }
}

impl Source for Camera {
    type Module = crate::LocalModule;
    type File = Viewer;
    type Stream = Stream;

    const DRIVER: &'static CStr = NAME;
    /// Three frames of the largest mode.
    const MAX_BUFFER_BYTES: usize = 768 << 20;

    fn open(&self) -> Result<Viewer> {
        self.audience.admits_caller().then_some(()).ok_or(EACCES)?;
        let stats = &self.screen.device.hardware.stats;
        stats.capture_files.add(1);
        Ok(Viewer(stats.clone()))
    }

    /// The format must not change while a file is open, so it is updated on the first open.
    fn firstopen(&self) -> Result {
        self.set_format(self.natural_format(self.format().encoding));
        Ok(())
    }

    fn lastclose(&self) {}

    fn natural_format(&self, encoding: Encoding) -> Format {
        let (holder, settings) = (self.holder(), *self.settings.lock());
        let size = holder
            .head(self.screen.head)
            .map(|head| match settings.monitor {
                Some(monitor) => head.lit_size().unwrap_or(monitor.size),
                None => head.nominal_size(),
            });
        Format::holding(encoding, size.unwrap_or(settings.format.size))
    }

    fn format(&self) -> Format {
        self.settings.lock().format
    }

    fn set_format(&self, format: Format) {
        self.settings.lock().format = format;
    }

    fn rates(&self) -> impl Iterator<Item = u32> {
        pace::rates(self.fastest_rate())
    }

    fn rate(&self) -> u32 {
        self.settings.lock().rate
    }

    fn set_interval(&self, numerator: u32, denominator: u32) {
        let rate = pace::nearest_rate(numerator, denominator, self.fastest_rate());
        self.settings.lock().rate = rate;
    }

    fn start(&self) -> Result<Stream> {
        let stream = Stream {
            recorder: Recorder::new(self.format())?,
            pace: Pace::new(now()),
            watched: (self.holder(), self.screen.head),
        };
        // A new recorder has to be told of everything.
        stream.stop_watching();
        Ok(stream)
    }

    fn tick(&self, stream: &mut Stream, buffers: &Buffers) -> Delta {
        if let Some(pause) = stream.pace.too_early(self.rate(), now()) {
            return pause;
        }
        let delivered = self.record(stream, buffers).unwrap_or(false);
        let stats = &self.screen.device.hardware.stats;
        stats.captured_frames.add(delivered.into());
        stats.dropped_frames.add((!delivered).into());
        stream.pace.advance(delivered, self.rate(), now())
    }
}
