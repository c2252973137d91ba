// SPDX-License-Identifier: GPL-2.0

//! `CONTEXT_INIT`.

use super::{
    super::{
        context::{Settings, MAX_RINGS},
        protocol::NAME_SIZE,
    },
    at_most, user_slice, Call, Caller, Context,
};
use crate::kapi::{drm::refuse, uapi::virtgpu::*};
use kernel::prelude::*;

/// How many parameters there are. Each may be given once.
const PARAMETERS: usize = 4;

impl Call for drm_virtgpu_context_init {
    const ERROR_IN_2D: Error = EINVAL;

    fn serve(&mut self, _: &Caller, context: &Context) -> Result {
        if !context.renderer.features.context_init {
            return Err(refuse!(Driver, EINVAL, "the host has one kind of context"));
        }
        let count = at_most(self.num_params, PARAMETERS, "parameters")?;
        let mut list = <[drm_virtgpu_context_set_param; PARAMETERS]>::default();
        let list = &mut list[..count];
        user_slice(self.ctx_set_params, size_of_val(list))?
            .reader()
            .read_slice(list.as_mut_bytes())?;
        if context.state.lock().created.is_some() {
            return Err(refuse!(Driver, EEXIST, "the file has a context already"));
        }

        let (mut settings, mut name) = (Settings::default(), None);
        for (index, &drm_virtgpu_context_set_param { param, value }) in list.iter().enumerate() {
            let is_repeated = list[..index].iter().any(|earlier| earlier.param == param);
            let is_offered = || value < 64 && context.renderer.capset_mask() & (1 << value) != 0;
            match u32::try_from(param) {
                Ok(_) if is_repeated => {
                    return Err(refuse!(Driver, EINVAL, "parameter {param} is given twice"))
                }
                Ok(CONTEXT_PARAM_CAPSET_ID) if is_offered() => settings.capset = value as u32,
                Ok(CONTEXT_PARAM_NUM_RINGS) if value <= MAX_RINGS.into() => {
                    settings.rings = value as u32
                }
                Ok(CONTEXT_PARAM_POLL_RINGS_MASK) => settings.polled_rings = value,
                Ok(CONTEXT_PARAM_DEBUG_NAME) => name = Some(value),
                _ => {
                    return Err(refuse!(
                        Driver,
                        EINVAL,
                        "parameter {param} cannot be {value}"
                    ))
                }
            }
        }
        let missing_rings = settings.polled_rings.checked_shr(settings.rings);
        if missing_rings.unwrap_or(0) != 0 {
            return Err(refuse!(
                Driver,
                EINVAL,
                "a polled ring is not among the {}",
                settings.rings
            ));
        }
        // A longer name is cut short, so that the host still finds a NUL after it.
        let mut room = [0; NAME_SIZE];
        let name = name.map(|address| {
            user_slice(address, NAME_SIZE)?
                .reader()
                .strcpy_into_buf(&mut room)
        });
        context.init(settings, name.transpose()?)
    }
}
