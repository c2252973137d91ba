// SPDX-License-Identifier: GPL-2.0

//! The ways in which hosts differ, as read from their sources.

/// Where a transfer finds its first pixel.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Offset {
    AsGiven,
    PlusCorner,
    Dropped,
}

/// Which command with resource 0 hides the cursor.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hides {
    Either,
    /// A move just moves it.
    Update,
    /// An update fails an assertion, and leaves it visible.
    Move,
}

/// Whose answers a needless command gets.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    Qemu,
    QemuVirgl,
    VhostUserGpu,
    Rutabaga,
}

#[derive(Clone, Copy)]
pub(crate) struct Profile {
    pub(crate) name: &'static str,
    pub(crate) on_qemu: bool,
    pub(crate) has_3d: bool,
    pub(crate) scanouts: usize,
    pub(crate) dialect: Dialect,
    pub(crate) offset: Offset,
    pub(crate) assumes_xrgb: bool,
    /// A flush ignores its rectangle, and is too slow to have twice in a frame.
    pub(crate) presents_whole: bool,
    /// It shows the whole resource, whatever part `SET_SCANOUT` names.
    pub(crate) ignores_crop: bool,
    pub(crate) serves_cursor: bool,
    pub(crate) hides: Hides,
}

pub(crate) const QEMU: Profile = Profile {
    name: "QEMU",
    on_qemu: true,
    has_3d: false,
    scanouts: 1,
    dialect: Dialect::Qemu,
    offset: Offset::AsGiven,
    assumes_xrgb: false,
    presents_whole: false,
    ignores_crop: false,
    serves_cursor: true,
    hides: Hides::Either,
};

pub(crate) const QEMU_VIRGL: Profile = Profile {
    name: "QEMU with virgl",
    has_3d: true,
    dialect: Dialect::QemuVirgl,
    assumes_xrgb: true,
    presents_whole: true,
    ..QEMU
};

pub(crate) const VHOST_USER_GPU: Profile = Profile {
    name: "vhost-user-gpu",
    dialect: Dialect::VhostUserGpu,
    assumes_xrgb: true,
    hides: Hides::Move,
    ..QEMU
};

pub(crate) const CROSVM: Profile = Profile {
    name: "crosvm",
    on_qemu: false,
    dialect: Dialect::Rutabaga,
    offset: Offset::PlusCorner,
    assumes_xrgb: true,
    presents_whole: true,
    ignores_crop: true,
    hides: Hides::Update,
    ..QEMU
};

pub(crate) const LIBKRUN: Profile = Profile {
    name: "libkrun",
    has_3d: true,
    offset: Offset::Dropped,
    assumes_xrgb: false,
    serves_cursor: false,
    ..CROSVM
};

pub(crate) const VHOST_DEVICE_GPU: Profile = Profile {
    name: "vhost-device-gpu",
    on_qemu: true,
    has_3d: true,
    offset: Offset::AsGiven,
    hides: Hides::Move,
    ..CROSVM
};

/// It answers just as QEMU does, on a transport of its own.
pub(crate) const STRANGER: Profile = Profile {
    name: "a stranger",
    on_qemu: false,
    ..QEMU
};

/// Strangers that each differ from QEMU in one way.
pub(crate) const ONE_DIFFERENCE: [Profile; 8] = [
    Profile {
        name: "adds the corner",
        offset: Offset::PlusCorner,
        ..STRANGER
    },
    Profile {
        name: "drops the offset",
        offset: Offset::Dropped,
        ..STRANGER
    },
    Profile {
        name: "assumes XRGB",
        assumes_xrgb: true,
        ..STRANGER
    },
    Profile {
        name: "presents the whole",
        presents_whole: true,
        ..STRANGER
    },
    Profile {
        name: "ignores the crop",
        ignores_crop: true,
        ..STRANGER
    },
    Profile {
        name: "has no cursor",
        serves_cursor: false,
        ..STRANGER
    },
    Profile {
        name: "hides by update",
        hides: Hides::Update,
        ..STRANGER
    },
    Profile {
        name: "hides by move",
        hides: Hides::Move,
        ..STRANGER
    },
];
