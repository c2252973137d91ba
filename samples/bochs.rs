// SPDX-License-Identifier: GPL-2.0

//! A whole display driver on Ochre's abstractions, for QEMU's standard VGA.
//!
//! Clients draw in system memory, and each commit copies the rows that changed to video memory.
//! `Documentation/writing-a-driver.rst` walks through this file.

#![deny(unsafe_code)]

#[path = "../rust/mod.rs"]
#[allow(unsafe_code, dead_code, unused_imports, unused_macros)]
mod kapi;

use core::ops::Range;
use kapi::{
    drm::{
        self,
        gem::Mapping,
        ioctl::Table,
        kms::{
            self, CommitMode, ConnectorType, CrtcState, HeadConfig, ModeRange, Modes, PlaneConfig,
            Size, Timing,
        },
        refuse, DriverInfo, Interface,
    },
    memory::Drawable,
    vram::Vram,
};
use kernel::{device::Core, io::Io, pci, prelude::*};

kernel::module_pci_driver! {
    type: BochsPci,
    name: "ochre_sample",
    authors: ["The Ochre contributors"],
    description: "Sample display driver for Bochs VGA",
    license: "GPL",
    imports_ns: ["DMA_BUF"],
}

const NAME: &CStr = c"ochre_sample";
const VRAM_BAR: u32 = 0;
const REGISTER_BAR: u32 = 2;
const REGISTER_BYTES: usize = 0x1000;

// From QEMU's "standard VGA" specification.
const VGA_ATTRIBUTE_INDEX: usize = 0x400;
const VGA_MISC_OUTPUT: usize = 0x402;
const VGA_INPUT_STATUS: usize = 0x41a;
const DISPI_XRES: usize = 0x502;
const DISPI_YRES: usize = 0x504;
const DISPI_BPP: usize = 0x506;
const DISPI_ENABLE: usize = 0x508;
const COLOR_PORTS: u8 = 0x01;
const VIDEO_ENABLED: u8 = 0x20;
const ENABLED_AND_LINEAR: u16 = 0x41;

const XRGB8888: u32 = u32::from_le_bytes(*b"XR24");
const PIXEL_BYTES: usize = 4;
const LARGEST: Size = Size::new(4096, 4096);

const INFO: DriverInfo = DriverInfo {
    name: NAME,
    desc: c"Sample driver for Bochs VGA",
    version: [1, 0, 0],
    render_node: false,
};
const INTERFACE: &Interface<Bochs> = &Interface::new(INFO, &Table::new(&[]));

/// The data of one DRM device. Both mappings end when the PCI device is unbound, and using them
/// fails from then on, so files that stay open can do no harm.
struct Bochs {
    registers: pci::DevresBar<REGISTER_BYTES>,
    vram: Vram,
}

type Device = drm::Device<Bochs>;

/// What a commit changes.
struct Update {
    /// The size of the mode. Without one, the screen is off.
    size: Option<Size>,
    modeset: bool,
    picture: Option<Picture>,
}

/// The rows of a framebuffer that have to be copied.
struct Picture {
    mapping: Mapping,
    offset: usize,
    pitch: usize,
    rows: Range<usize>,
}

impl Bochs {
    fn set_mode(&self, size: Option<Size>) -> Result {
        let registers = self.registers.try_access().ok_or(ENODEV)?;
        if let Some(Size { width, height }) = size {
            registers.write16(0, DISPI_ENABLE);
            registers.write16(8 * PIXEL_BYTES as u16, DISPI_BPP);
            registers.write16(width, DISPI_XRES);
            registers.write16(height, DISPI_YRES);
            registers.write16(ENABLED_AND_LINEAR, DISPI_ENABLE);
        }
        // Reading the status makes the attribute port expect an index, which has the video bit.
        registers.write8(COLOR_PORTS, VGA_MISC_OUTPUT);
        registers.read8(VGA_INPUT_STATUS);
        registers.write8(size.map_or(0, |_| VIDEO_ENABLED), VGA_ATTRIBUTE_INDEX);
        Ok(())
    }

    fn show(&self, update: Update) -> Result {
        if update.modeset {
            self.set_mode(update.size)?;
        }
        let (Some(size), Some(picture)) = (update.size, update.picture) else {
            return Ok(());
        };
        let (access, length) = (
            picture.mapping.begin_read(),
            usize::from(size.width) * PIXEL_BYTES,
        );
        for y in picture.rows {
            let from = picture.offset + y * picture.pitch;
            self.vram
                .draw(&mut |sink| sink.copy(y * length, access.source(), from, length))?;
        }
        Ok(())
    }
}

impl drm::Driver for Bochs {
    type File = ();
    type Framebuffer = ();
}

impl kms::KmsDriver for Bochs {
    type Update = Update;

    fn list_modes(_: &Device, _head: usize, modes: &mut Modes<'_>) {
        modes.add_standard(LARGEST);
        modes.add_preferred(Timing {
            size: Size::new(1024, 768),
            refresh_hz: 60,
        });
    }

    fn check(_: &Device, state: &CrtcState<'_, Self>) -> Result {
        let Some(size) = state.size else {
            return Ok(());
        };
        let (width, height) = (u32::from(size.width), u32::from(size.height));
        let fills_the_screen = state.all_planes().any(|plane| {
            plane.framebuffer.is_some()
                && plane.properties.position == (0, 0)
                && plane.properties.source == [0, 0, width << 16, height << 16]
        });
        if !fills_the_screen {
            return Err(refuse!(Atomic, EINVAL, "the plane has to fill the screen"));
        }
        Ok(())
    }

    fn prepare(_: &Device, state: &CrtcState<'_, Self>, _: CommitMode) -> Result<Update> {
        let mut update = Update {
            size: state.size,
            modeset: state.modeset,
            picture: None,
        };
        let (Some(size), Some(plane)) = (state.size, state.planes().next()) else {
            return Ok(update);
        };
        let framebuffer = plane.framebuffer.ok_or(EINVAL)?;
        let (buffer, layout) = (framebuffer.buffers().next(), framebuffer.layout());

        // The client's damage may lie anywhere, and does not count after a mode set.
        let row = |y: i32| y.clamp(0, size.height.into()) as usize;
        let clips = plane.damage.filter(|_| !state.modeset).unwrap_or(&[]);
        let top = clips.iter().map(|clip| clip.y1).min().unwrap_or(0);
        let bottom = clips.iter().map(|clip| clip.y2).max().unwrap_or(i32::MAX);
        update.picture = Some(Picture {
            mapping: Mapping::new(buffer.ok_or(EINVAL)?, None)?,
            offset: layout.offsets[0] as usize,
            pitch: layout.pitches[0] as usize,
            rows: row(top)..row(bottom),
        });
        Ok(update)
    }

    fn commit(device: &Device, _head: usize, update: Update, _: CommitMode) {
        // This fails only once the hardware has gone, when there is no screen to update.
        let _ = device.show(update);
    }
}

struct BochsPci;

impl pci::Driver for BochsPci {
    type IdInfo = ();
    /// Dropping the registration unplugs the DRM device.
    type Data<'bound> = drm::Registration<Bochs>;

    const ID_TABLE: pci::IdTable<()> =
        &kernel::device_id::IdArray::new_without_index([kapi::pci::device_id(0x1234, 0x1111)]);

    fn probe<'bound>(
        pci: &'bound pci::Device<Core<'_>>,
        _: Option<&'bound ()>,
    ) -> impl PinInit<Self::Data<'bound>, Error> + 'bound {
        probe(pci)
    }
}

fn probe(pci: &pci::Device<Core<'_>>) -> Result<drm::Registration<Bochs>> {
    kapi::pci::enable(pci)?;
    let registers = pci.iomap_region_sized::<REGISTER_BYTES>(REGISTER_BAR, NAME)?;
    kapi::pci::evict_firmware(pci, NAME)?;
    let bochs = Bochs {
        registers: registers.into_devres()?,
        vram: kapi::pci::map_vram(pci, VRAM_BAR, NAME)?,
    };

    let modes = ModeRange {
        // The adapter rounds widths down to a multiple of 8.
        width_mask: 7,
        max_pixels: bochs.vram.size() / PIXEL_BYTES,
        ..ModeRange::between(Size::new(64, 64), LARGEST)
    };
    let plane = PlaneConfig::new(&[XRGB8888]);
    let config = kms::Config {
        heads: &[HeadConfig::new(ConnectorType::Virtual, modes, plane)],
        max_framebuffer: LARGEST,
        preferred_depth: 24,
    };
    let data: Result<Bochs> = Ok(bochs);
    drm::Registration::with_console(Device::new(pci.as_ref(), INTERFACE, &config, data)?)
}
