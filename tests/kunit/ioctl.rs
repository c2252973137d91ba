// SPDX-License-Identifier: GPL-2.0

//! The table of private ioctls.

use crate::driver::ioctl::TABLE;
use kernel::prelude::*;

#[kunit_tests(ochre_ioctl)]
mod tests {
    use super::*;

    /// The commands are released ABI. The flags are those of `enum drm_ioctl_flags`.
    #[test]
    fn numbers_sizes_and_gates() {
        let (auth, master, root_only, render_allow) = (1, 2, 4, 32);
        let expected = [
            (0x20, 0xc010_6460, render_allow),
            (0x21, 0xc010_6461, auth | render_allow),
            (0x22, 0xc010_6462, auth | render_allow),
            (0x23, 0xc008_6463, root_only),
            (0x24, 0xc018_6464, master),
            (0x25, 0xc030_6465, root_only | render_allow),
            (0x26, 0xc028_6466, root_only | render_allow),
            (0x27, 0xc028_6467, root_only | render_allow),
            (0x28, 0xc010_6468, render_allow),
            (0x29, 0xc010_6469, 0),
            (0x2f, 0xc008_646f, 0),
            (0x30, 0xc028_6470, render_allow),
            (0x31, 0xc028_6471, render_allow),
            (0x32, 0xc020_6472, render_allow),
        ];
        assert!(TABLE.assigned().eq(expected));

        let virtgpu = crate::driver::backend::virtio::render::TABLE;
        let (theirs, ours) = (virtgpu.assigned().take(11), virtgpu.assigned().skip(11));
        let open_to_all = (0x01..=0x0b).map(|number| (number, render_allow));
        assert!(theirs
            .map(|(number, _, flags)| (number, flags))
            .eq(open_to_all));
        assert!(ours.eq(expected));
    }
}
