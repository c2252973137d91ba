// SPDX-License-Identifier: GPL-2.0

//! Each head as a V4L2 camera.

pub(crate) mod pace;
mod recorder;
pub(crate) mod yuyv;

use super::{
    display::{compose::Composer, Head, ModeListener},
    stats::Stats,
    Device, NAME,
};
use crate::kapi::{
    drm::kms::Size,
    v4l2::{Buffers, Encoding, Format, Node, Registration, Source, Stamp},
};
use kernel::{
    prelude::*,
    str::CString,
    sync::{aref::ARef, new_mutex, Arc, Mutex},
    time::{ClockSource, Delta, Monotonic},
};
use pace::Pace;
use recorder::Recorder;

/// The nodes of a device. Dropping this unplugs them.
pub(super) struct Cameras {
    _nodes: KVec<Registration<Camera>>,
}

impl Cameras {
    /// Gives each head a node, if the module was asked to.
    pub(super) fn new(device: &Device) -> Result<Self> {
        let mut nodes = KVec::new();
        let wanted = crate::parameters::capture.value();
        for head in device.heads.iter().filter(|_| wanted) {
            let name = CString::try_from_fmt(fmt!("Ochre head {}", head.index()))?;
            let camera = Camera::new(device, head)?;
            let node = Registration::new(device.drm().parent(), &name, camera)?;
            head.set_listener(node.node().clone());
            nodes.push(node, GFP_KERNEL)?;
        }
        Ok(Self { _nodes: nodes })
    }
}

impl ModeListener for Node<Camera> {
    fn resized(&self) {
        self.announce_source_change();
    }
}

/// What V4L2 keeps from one open to the next.
struct Settings {
    format: Format,
    rate: u32,
}

struct Camera {
    device: ARef<Device>,
    head: usize,
    settings: Pin<KBox<Mutex<Settings>>>,
    /// `Some` while a file is open.
    composer: Pin<KBox<Mutex<Option<Composer>>>>,
}

/// An open file, as counted in debugfs.
struct Viewer(Arc<Stats>);

impl Drop for Viewer {
    fn drop(&mut self) {
        self.0.capture_files.subtract(1);
    }
}

struct Stream {
    recorder: Recorder,
    pace: Pace,
}

fn now() -> Delta {
    Delta::from_nanos(Monotonic::ktime_get())
}

impl Camera {
    fn new(device: &Device, head: &Head) -> Result<Self> {
        let settings = Settings {
            format: Format {
                encoding: Encoding::Xbgr32,
                size: head.nominal_size(),
            },
            rate: pace::DEFAULT_RATE,
        };
        Ok(Self {
            device: device.into(),
            head: head.index(),
            settings: KBox::pin_init(new_mutex!(settings), GFP_KERNEL)?,
            composer: KBox::pin_init(new_mutex!(None), GFP_KERNEL)?,
        })
    }
}

impl Source for Camera {
    type Module = crate::LocalModule;
    type File = Viewer;
    type Stream = Stream;

    const DRIVER: &'static CStr = NAME;
    const RATES: &'static [u32] = &pace::RATES;
    /// Three frames of the largest mode.
    const MAX_BUFFER_BYTES: usize = 768 << 20;

    fn open(&self) -> Result<Viewer> {
        let stats = &self.device.hardware.stats;
        stats.capture_files.add(1);
        Ok(Viewer(stats.clone()))
    }

    /// The format must not change while a file is open, so it is updated on the first open.
    fn firstopen(&self) -> Result {
        *self.composer.lock() = Some(Composer::new()?);
        self.set_format(self.natural_format(self.format().encoding));
        Ok(())
    }

    fn lastclose(&self) {
        *self.composer.lock() = None;
    }

    fn natural_format(&self, encoding: Encoding) -> Format {
        let head = self.device.head(self.head);
        let size = head.map_or(self.format().size, Head::nominal_size);
        let width = match encoding {
            Encoding::Xbgr32 => size.width,
            Encoding::Yuyv => size.width.saturating_add(1) & !1,
        };
        Format {
            encoding,
            size: Size { width, ..size },
        }
    }

    fn format(&self) -> Format {
        self.settings.lock().format
    }

    fn set_format(&self, format: Format) {
        self.settings.lock().format = format;
    }

    fn rate(&self) -> u32 {
        self.settings.lock().rate
    }

    fn set_interval(&self, numerator: u32, denominator: u32) {
        self.settings.lock().rate = pace::nearest_rate(numerator, denominator);
    }

    fn start(&self) -> Result<Stream> {
        Ok(Stream {
            recorder: Recorder::new(self.format())?,
            pace: Pace::new(now()),
        })
    }

    fn tick(&self, stream: &mut Stream, buffers: &Buffers) -> Delta {
        let stamp = Stamp {
            sequence: stream.pace.sequence(),
            time: now(),
        };
        let delivered = buffers.fill(stamp, |frame| {
            let mut composer = self.composer.lock();
            let head = self.device.head(self.head).ok_or(ENODEV)?;
            let composer = (*composer).as_mut().ok_or(ENODEV)?;
            stream.recorder.record(head, composer, frame)
        });
        let stats = &self.device.hardware.stats;
        stats.captured_frames.add(delivered.into());
        stats.dropped_frames.add((!delivered).into());
        stream.pace.advance(delivered, self.rate(), now())
    }
}
