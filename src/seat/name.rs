// SPDX-License-Identifier: GPL-2.0

//! The names of seats.

use crate::kapi::{drm::refuse, uapi};
use kernel::{fmt, prelude::*, str::CString};

/// A name as the ioctls have it.
pub(crate) type Field = [u8; uapi::DRM_OCHRE_SEAT_NAME_LEN as usize];

/// A name that logind allows, and that is safe in sysfs and in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Name(Field);

impl Name {
    /// The seat of the hardware's own card.
    pub(crate) const FIRST: Self = {
        let mut field = [0; size_of::<Field>()];
        [field[0], field[1], field[2], field[3], field[4]] = *b"seat0";
        Self(field)
    };

    pub(crate) fn parse(field: Field) -> Result<Self> {
        let is_allowed = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        let length = field.iter().take_while(is_allowed).count();
        if (1..field.len()).contains(&length) && field.iter().skip(length).all(|byte| *byte == 0) {
            Ok(Self(field))
        } else {
            Err(refuse!(
                Driver,
                EINVAL,
                "a name has 1 to {} letters, digits, '-' and '_', and then zeroes",
                field.len() - 1
            ))
        }
    }

    pub(crate) fn field(self) -> Field {
        self.0
    }

    /// The name of the seat's parent device, on the hardware that sysfs calls `hardware`.
    ///
    /// libdrm tells platform devices apart by what follows the last colon of their alias.
    pub(crate) fn of_parent(self, hardware: &CStr) -> Result<CString> {
        let mut plain = KVec::new();
        for byte in hardware.to_bytes() {
            plain.push(if *byte == b':' { b'_' } else { *byte }, GFP_KERNEL)?;
        }
        let plain = core::str::from_utf8(&plain)?;
        CString::try_from_fmt(fmt!("ochre-{plain}-{}", self))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.0.split(|byte| *byte == 0).next().unwrap_or(&[]);
        out.write_str(core::str::from_utf8(text).unwrap_or(""))
    }
}
