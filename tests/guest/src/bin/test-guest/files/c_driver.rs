// SPDX-License-Identifier: GPL-2.0

//! A card looks like that of the C driver.

use harness::driver;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(virtio_answers_as_virtio_gpu_does).once(),
        case!(only_virtio_has_virtgpu_ioctls).on(|m| !virtio(m)),
        case!(only_virtio_has_a_render_node),
    ]
}

const FBDEV_EMULATION: &str = "/sys/module/drm_kms_helper/parameters/fbdev_emulation";

// From `virtgpu_drm.h`: each ioctl's number, and the 32-bit words in its argument.
const MAP: (u32, usize) = (0x01, 4);
const EXECBUFFER: (u32, usize) = (0x02, 16);
const GETPARAM: (u32, usize) = (0x03, 4);
const RESOURCE_CREATE: (u32, usize) = (0x04, 14);
const RESOURCE_INFO: (u32, usize) = (0x05, 4);
const TRANSFER_FROM_HOST: (u32, usize) = (0x06, 11);
const TRANSFER_TO_HOST: (u32, usize) = (0x07, 11);
const WAIT: (u32, usize) = (0x08, 2);
const GET_CAPS: (u32, usize) = (0x09, 6);
const RESOURCE_CREATE_BLOB: (u32, usize) = (0x0a, 14);
const CONTEXT_INIT: (u32, usize) = (0x0b, 4);

/// Makes a call whose argument starts with `start`, and is zero from there on.
fn call(card: &Card, (number, words): (u32, usize), start: &[u32]) -> Result<Vec<u32>> {
    let mut argument = start.to_vec();
    argument.resize(words, 0);
    let number = ioctl::number(
        ioctl::IN | ioctl::OUT,
        b'd',
        DRM_COMMAND_BASE + number,
        4 * words,
    );
    // SAFETY: only GETPARAM writes through a pointer, and `param` gives it room.
    unsafe { ioctl::raw(card, number, argument.as_mut_ptr().cast()) }?;
    Ok(argument)
}

/// The value, and the word after it, which has to stay as it is.
fn param(card: &Card, number: u32) -> Result<[u32; 2]> {
    let mut value = [7; 2];
    let address = (&raw mut value) as u64;
    call(
        card,
        GETPARAM,
        &[number, 0, address as u32, (address >> 32) as u32],
    )
    .map(|_| value)
}

/// What the first card says to each virtgpu ioctl, apart from the numbers that it makes up.
fn answers() -> Outcome<Vec<String>> {
    let card = Node::first().open_render();
    let version = card.version()?;
    let mut said = vec![format!("{} {:?}", version.name, version.number)];
    said.extend((0..=10).map(|number| format!("param {number}: {:?}", param(&card, number))));
    let mut note = |ioctl, start: &[u32]| {
        let answer = call(&card, ioctl, start).map(drop);
        said.push(format!("{ioctl:?} {start:?}: {answer:?}"));
    };

    // A 2D texture in B8G8R8X8, 32 by 32, of 5000 bytes.
    let texture = [2, 2, 0, 32, 32, 1, 1, 0, 0, 0, 0, 0, 5000];
    let [first, second] = [(); 2].map(|()| call(&card, RESOURCE_CREATE, &texture));
    let (first, second) = (first?, second?);
    let (handle, resource) = (first[10], first[11]);
    assert!(resource != 0 && resource != second[11]);
    assert_eq!(
        call(&card, RESOURCE_INFO, &[handle])?,
        [
            handle,
            resource,
            5000u32.next_multiple_of(page_size() as u32),
            0
        ]
    );
    let offset = call(&card, MAP, &[0, 0, handle])?;
    let offset = u64::from(offset[0]) | (u64::from(offset[1]) << 32);
    Mapping::new(&card, offset, 8192)?[8191] = 42;
    assert_eq!(Mapping::new(&card, offset, 8192)?[8191], 42);

    for (word, value) in [(0, 3), (5, 2), (6, 2), (7, 2), (8, 2)] {
        let mut request = texture;
        request[word] = value;
        note(RESOURCE_CREATE, &request);
    }
    for handle in [handle, 999] {
        note(MAP, &[0, 0, handle]);
        note(RESOURCE_INFO, &[handle]);
        note(TRANSFER_TO_HOST, &[handle, 0, 0, 0, 32, 32, 1]);
        note(TRANSFER_FROM_HOST, &[handle, 0, 0, 0, 32, 32, 1]);
        note(WAIT, &[handle, 0]);
        note(WAIT, &[handle, 1]);
    }
    note(GETPARAM, &[1, 0, 0, 0]);
    note(EXECBUFFER, &[]);
    note(GET_CAPS, &[1, 0, 0, 0, 4]);
    note(RESOURCE_CREATE_BLOB, &[1, 0, 0, 0, 4096]);
    note(CONTEXT_INIT, &[]);
    Ok(said)
}

fn virtio_answers_as_virtio_gpu_does() -> Outcome {
    let ochre = answers()?;
    driver::unload()?;
    // It leaks a buffer, and warns, if the console's last drawing is still queued when it unloads.
    std::fs::write(FBDEV_EMULATION, "0")?;
    let loaded = process::run("modprobe", &["virtio_gpu"]);
    std::fs::write(FBDEV_EMULATION, "1")?;
    loaded?;
    assert!(!std::fs::exists("/dev/fb0")?);
    let upstream = answers();
    wait_until("virtio_gpu to unload", || {
        Ok(process::run("rmmod", &["virtio_gpu"]).is_ok())
    })?;
    assert_eq!(ochre, upstream?);
    assert_eq!(ochre[0], "virtio_gpu (0, 1, 0)");
    Ok(())
}

fn only_virtio_has_virtgpu_ioctls() -> Outcome {
    let card = Card::open();
    for number in 0x01..=0x0b {
        refused!(call(&card, (number, 16), &[1]), INVAL);
    }
    Ok(())
}

fn only_virtio_has_a_render_node() -> Outcome {
    let nodes = node::names_in(Node::first().sysfs().join("device/drm"));
    let has_render_node = nodes.iter().any(|name| name.starts_with("renderD"));
    assert_eq!(has_render_node, virtio(machine()));

    let (card, mut lit) = Lit::first(480)?;
    let kind = card.connector(lit.head.connector)?.kind.0;
    assert_eq!(
        kind == DRM_MODE_CONNECTOR_Unknown,
        machine().device.is_firmware()
    );
    assert_eq!(card.param(uapi::PARAM_HEADS)?, u64::from(machine().heads));
    lit.advance(&card, 481)
}
