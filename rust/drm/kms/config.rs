// SPDX-License-Identifier: GPL-2.0

//! How a driver describes its hardware.

use super::PlaneType;
use crate::kapi::bindings;

/// The most overlay planes that a head can have.
pub(crate) const MAX_OVERLAYS: usize = 4;
pub(crate) const MAX_PLANES_PER_HEAD: usize = MAX_OVERLAYS + 2;

/// The size that clients are told to make their cursors.
pub(crate) const CURSOR_SIZE: Size = Size::new(64, 64);

/// A width and a height, in pixels.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) width: u16,
    pub(crate) height: u16,
}

impl Size {
    pub(crate) const fn new(width: u16, height: u16) -> Self {
        Self { width, height }
    }
}

/// The pixels that stay black at each edge of a screen.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Margins {
    pub(crate) left: u16,
    pub(crate) right: u16,
    pub(crate) top: u16,
    pub(crate) bottom: u16,
}

/// The sizes of the modes that hardware can show.
#[derive(Clone, Copy)]
pub(crate) struct ModeRange {
    pub(crate) smallest: Size,
    pub(crate) largest: Size,
    /// The low bits that no width may have.
    pub(crate) width_mask: u16,
    pub(crate) max_pixels: usize,
}

impl ModeRange {
    /// Every size from `smallest` to `largest`.
    pub(crate) const fn between(smallest: Size, largest: Size) -> Self {
        Self {
            smallest,
            largest,
            width_mask: 0,
            max_pixels: usize::MAX,
        }
    }

    pub(crate) fn contains(&self, size: Size) -> bool {
        (self.smallest.width..=self.largest.width).contains(&size.width)
            && (self.smallest.height..=self.largest.height).contains(&size.height)
            && size.width & self.width_mask == 0
            && usize::from(size.width) * usize::from(size.height) <= self.max_pixels
    }
}

/// The kind of a connector, which also names it: `Virtual-1` or `HDMI-A-1`, say.
#[derive(Clone, Copy)]
#[repr(u32)]
#[allow(dead_code, reason = "a driver uses only those of its hardware")]
pub(crate) enum ConnectorType {
    Unknown = bindings::DRM_MODE_CONNECTOR_Unknown,
    Vga = bindings::DRM_MODE_CONNECTOR_VGA,
    Lvds = bindings::DRM_MODE_CONNECTOR_LVDS,
    Din = bindings::DRM_MODE_CONNECTOR_9PinDIN,
    DisplayPort = bindings::DRM_MODE_CONNECTOR_DisplayPort,
    Hdmi = bindings::DRM_MODE_CONNECTOR_HDMIA,
    Virtual = bindings::DRM_MODE_CONNECTOR_VIRTUAL,
    Dsi = bindings::DRM_MODE_CONNECTOR_DSI,
    Spi = bindings::DRM_MODE_CONNECTOR_SPI,
    Usb = bindings::DRM_MODE_CONNECTOR_USB,
}

/// Which side of a built-in panel is at the top of its case.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(i32)]
pub(crate) enum Orientation {
    Unknown = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_UNKNOWN,
    Normal = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_NORMAL,
    BottomUp = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_BOTTOM_UP,
    LeftUp = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_LEFT_UP,
    RightUp = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_RIGHT_UP,
}

/// A screen of one size, which may be built in.
#[derive(Clone, Copy)]
pub(crate) struct Panel {
    pub(crate) size: Size,
    /// What firmware says. `video=` and the kernel's quirks take precedence.
    pub(crate) orientation: Orientation,
}

/// What a plane can do.
#[derive(Clone, Copy)]
pub(crate) struct PlaneConfig {
    /// Codes of `drm_fourcc.h`.
    pub(crate) formats: &'static [u32],
    /// The largest factors of scaling. Beyond them, a commit gives `ERANGE`.
    pub(crate) max_upscale: u16,
    pub(crate) max_downscale: u8,
    /// Whether it has the property `rotation`, with every turn and reflection.
    pub(crate) rotates: bool,
    /// Whether it has `alpha`, every `pixel blend mode`, and a `zpos` that clients can change.
    pub(crate) blends: bool,
    /// Whether it has `COLOR_ENCODING` and `COLOR_RANGE`.
    pub(crate) converts_yuv: bool,
    /// Whether it has a hotspot, as the cursor planes of virtual machines do.
    pub(crate) has_hotspot: bool,
}

impl PlaneConfig {
    /// A plane that shows `formats` as they are.
    pub(crate) const fn new(formats: &'static [u32]) -> Self {
        Self {
            formats,
            max_upscale: 1,
            max_downscale: 1,
            rotates: false,
            blends: false,
            converts_yuv: false,
            has_hotspot: false,
        }
    }
}

/// What a head can do.
#[derive(Clone, Copy)]
pub(crate) struct HeadConfig {
    pub(crate) connector_type: ConnectorType,
    pub(crate) panel: Option<Panel>,
    /// Whether desktops should leave it alone.
    pub(crate) non_desktop: bool,
    pub(crate) modes: ModeRange,
    /// Whether the CRTC has a gamma table of [`GAMMA_SIZE`](super::GAMMA_SIZE) entries.
    pub(crate) has_gamma: bool,
    /// Whether the CRTC has a colour matrix.
    pub(crate) has_ctm: bool,
    /// Whether the connector has `HDR_OUTPUT_METADATA` and `Colorspace`. They change no pixel.
    pub(crate) has_hdr: bool,
    /// Whether the connector has the four margin properties.
    pub(crate) has_margins: bool,
    /// Whether the connector has `hotplug_mode_update`, `suggested X` and `suggested Y`, with which
    /// desktops follow a host's windows.
    pub(crate) follows_host: bool,
    pub(crate) primary: PlaneConfig,
    pub(crate) overlays: [Option<PlaneConfig>; MAX_OVERLAYS],
    pub(crate) cursor: Option<PlaneConfig>,
}

impl HeadConfig {
    /// A head with one plane, and no colour correction.
    pub(crate) const fn new(
        connector_type: ConnectorType,
        modes: ModeRange,
        primary: PlaneConfig,
    ) -> Self {
        Self {
            connector_type,
            panel: None,
            non_desktop: false,
            modes,
            has_gamma: false,
            has_ctm: false,
            has_hdr: false,
            has_margins: false,
            follows_host: false,
            primary,
            overlays: [None; MAX_OVERLAYS],
            cursor: None,
        }
    }

    /// From the bottom up.
    pub(crate) fn planes(&self) -> impl Iterator<Item = (PlaneType, PlaneConfig)> + '_ {
        let overlays = self.overlays.iter().flatten();
        Iterator::chain(
            [(PlaneType::Primary, self.primary)].into_iter(),
            overlays.map(|plane| (PlaneType::Overlay, *plane)),
        )
        .chain(self.cursor.map(|plane| (PlaneType::Cursor, plane)))
    }
}

/// What a device can do.
pub(crate) struct Config<'a> {
    /// Up to [`MAX_HEADS`](super::MAX_HEADS), with up to [`MAX_PLANES`](super::MAX_PLANES) in all.
    /// A device with none does no mode setting.
    pub(crate) heads: &'a [HeadConfig],
    pub(crate) max_framebuffer: Size,
    /// The colour depth that needs no conversion.
    pub(crate) preferred_depth: u32,
}
