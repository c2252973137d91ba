// SPDX-License-Identifier: GPL-2.0

//! A 3D host: QEMU with virglrenderer.

use std::process::Command;

use harness::Machine;

/// The device's options for Vulkan, which maps the host's memory into the guest.
pub const VENUS: &str = "blob=on,hostmem=4G,venus=on";

/// Mesa's warning when the render node is not a real one.
pub const NO_GPU_NOTICE: &str = "MESA-LOADER: failed to retrieve device information";

/// QEMU's errors for the two commands that Ochre sends only to detect QEMU.
const RECOGNITION: [&str; 2] = [
    "virtio_gpu_virgl_process_cmd: ctrl 0x103, error 0x1202",
    "virtio_gpu_virgl_process_cmd: ctrl 0x101, error 0x1203",
];

/// Leaves out those refusals where one follows the other. Either by itself is a fault.
pub fn without_recognition(lines: impl Iterator<Item = String>) -> impl Iterator<Item = String> {
    let mut lines = lines.peekable();
    std::iter::from_fn(move || {
        loop {
            let line = lines.next()?;
            if line != RECOGNITION[0] || lines.next_if(|next| next == RECOGNITION[1]).is_none() {
                return Some(line);
            }
        }
    })
}

/// Renders on the CPU, and copies each frame to where VNC finds it.
///
/// `egl-headless` is the only OpenGL display that allows VNC beside it. It insists on a render
/// node, but Mesa's software renderer takes any character device for one.
pub fn without_window(qemu: &mut Command) {
    qemu.args(["-display", "egl-headless,rendernode=/dev/null"])
        .env("GBM_ALWAYS_SOFTWARE", "1")
        .env("VK_LOADER_DRIVERS_SELECT", "lvp_icd*")
        // A benchmark's second driver would find the shaders of its first.
        .env("MESA_SHADER_CACHE_DISABLE", "true");
}

/// Renders with the desktop's OpenGL, into a window for each head.
pub fn with_windows(qemu: &mut Command) {
    qemu.args(["-display", "sdl,gl=on"]);
}

/// Kernel arguments that connect the further heads, for a machine with no VNC server to do it.
pub fn forced_heads(machine: &Machine) -> impl Iterator<Item = String> {
    let (width, height) = machine.size;
    (2..=machine.heads).map(move |head| format!("video=Virtual-{head}:{width}x{height}e"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_pair_of_refusals_is_left_out() {
        let [first, second] = RECOGNITION;
        let lines = [second, first, first, second, "other", first].map(String::from);
        let kept: Vec<_> = without_recognition(lines.into_iter()).collect();
        assert_eq!(kept, [second, first, "other", first]);
    }
}
