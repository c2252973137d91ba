// SPDX-License-Identifier: GPL-2.0

//! What a proxy adds to a call of the native driver.

use guest::virtgpu::{self, GETPARAM};
use guest::{Node, Outcome};

use crate::instructions;
use crate::table::Sample;

/// The native driver's cheapest ioctl. A proxy treats every call of a renderer like it.
pub fn render_calls() -> Outcome<Vec<Sample>> {
    let (card, mut value) = (Node::first().open_render(), 0u64);
    let request = virtgpu::GetParam {
        param: virtgpu::PARAM_3D_FEATURES,
        value: (&raw mut value) as u64,
    };
    // SAFETY: the kernel writes one number to `value`, which outlives the calls.
    let call = || Ok(unsafe { GETPARAM.call(&card, request) }.map(drop)?);
    Ok(vec![(
        "instructions",
        instructions::count_each(2000, call)?,
    )])
}
