// SPDX-License-Identifier: GPL-2.0

//! Reading the host's replies.

use super::*;
use crate::kapi::drm::kms::Size;

pub(crate) const OK_NODATA: u32 = 0x1100;
pub(crate) const OK_DISPLAY_INFO: u32 = 0x1101;
pub(crate) const OK_CAPSET_INFO: u32 = 0x1102;
pub(crate) const OK_CAPSET: u32 = 0x1103;
pub(crate) const OK_EDID: u32 = 0x1104;
pub(crate) const OK_RESOURCE_UUID: u32 = 0x1105;
pub(crate) const OK_MAP_INFO: u32 = 0x1106;
pub(crate) const ERR_UNSPEC: u32 = 0x1200;
pub(crate) const ERR_OUT_OF_MEMORY: u32 = 0x1201;
pub(crate) const ERR_INVALID_SCANOUT_ID: u32 = 0x1202;
pub(crate) const ERR_INVALID_RESOURCE_ID: u32 = 0x1203;

/// The `T` at `offset`, or `EIO` if the reply is too short.
fn read_at<T: FromBytes>(reply: &[u8], offset: usize) -> Result<T> {
    let bytes = reply.get(offset..).ok_or(EIO)?;
    Ok(T::read_from_prefix(bytes).map_err(|_| EIO)?.0)
}

pub(crate) fn reply_type(reply: &[u8]) -> Result<u32> {
    read_at(reply, offset_of!(Header, type_))
}

/// What follows the header of a reply, which must be of the type `expected`.
pub(crate) fn body(reply: &[u8], expected: u32) -> Result<&[u8]> {
    match reply_type(reply)? {
        kind if kind == expected => reply.get(HEADER_SIZE..).ok_or(EIO),
        ERR_OUT_OF_MEMORY => Err(ENOMEM),
        _ => Err(EIO),
    }
}

/// A whole reply, which must be of the type `expected`.
pub(crate) fn parse<T: FromBytes>(reply: &[u8], expected: u32) -> Result<T> {
    body(reply, expected)?;
    read_at(reply, 0)
}

/// Checks that a reply reports success, of whatever type.
pub(crate) fn verdict(reply: &[u8]) -> Result {
    match reply_type(reply)? {
        kind @ OK_NODATA..ERR_UNSPEC => body(reply, kind).map(drop),
        _ => body(reply, OK_NODATA).map(drop),
    }
}

fn display(reply: &[u8], scanout: usize) -> Result<virtio_gpu_display_one> {
    let offset = scanout * size_of::<virtio_gpu_display_one>();
    read_at(body(reply, OK_DISPLAY_INFO)?, offset)
}

/// Where the host has put a scanout among the others.
pub(crate) fn display_position(reply: &[u8], scanout: usize) -> Result<(u32, u32)> {
    display(reply, scanout).map(|display| (display.r.x, display.r.y))
}

/// Whether a scanout is enabled, and its size if that is valid.
pub(crate) fn display_info(reply: &[u8], scanout: usize) -> Result<(bool, Option<Size>)> {
    let display = display(reply, scanout)?;
    let side = |pixels: u32| u16::try_from(pixels).ok().filter(|pixels| *pixels != 0);
    let size = side(display.r.width).zip(side(display.r.height));
    Ok((
        display.enabled != 0,
        size.map(|(width, height)| Size { width, height }),
    ))
}

pub(crate) fn edid(reply: &[u8]) -> Result<&[u8]> {
    body(reply, OK_EDID)?;
    let size: u32 = read_at(reply, offset_of!(virtio_gpu_resp_edid, size))?;
    let bytes = reply.get(offset_of!(virtio_gpu_resp_edid, edid)..);
    bytes
        .and_then(|bytes| bytes.get(..size as usize))
        .ok_or(EIO)
}
