// SPDX-License-Identifier: GPL-2.0

//! What the 3D commands do to a host's contexts.
//!
//! A submission is two words: a label, and a resource that its context must have, or 0.

use super::model::{word, Model, Verdict};
use crate::{driver::backend::virtio::protocol::*, kapi::virtio::Message};
use kernel::prelude::*;

const ERR_INVALID_CONTEXT_ID: u32 = 0x1204;

/// What every byte of a capset is.
pub(crate) const CAPSET_BYTE: u8 = 0x5a;

pub(super) fn is_3d(command: u32) -> bool {
    (Command::CreateContext as u32..=Command::UnmapBlob as u32).contains(&command)
        || [Command::GetCapsetInfo as u32, Command::GetCapset as u32].contains(&command)
}

#[derive(Default)]
pub(crate) struct Renderer {
    /// The id, the highest version and the size of each.
    pub(crate) capsets: &'static [[u32; 3]],
    pub(crate) contexts: KVec<u32>,
    /// Contexts, each with a resource that it may use.
    pub(crate) attachments: KVec<(u32, u32)>,
    /// The labels of the submissions that have run.
    pub(crate) labels: KVec<u32>,
    /// The replies to 3D commands are cut to this length.
    pub(crate) longest_reply: Option<usize>,
}

impl Renderer {
    pub(super) fn forget_resource(&mut self, id: u32) {
        self.attachments.retain(|(_, resource)| *resource != id);
    }

    fn run_in(&mut self, context: u32, command: u32, resource: u32, label: u32) -> Verdict {
        let is = |known: Command| command == known as u32;
        let full = |_| ERR_OUT_OF_MEMORY;
        if self.contexts.contains(&context) == is(Command::CreateContext) {
            return Err(ERR_INVALID_CONTEXT_ID);
        }
        let pair = (context, resource);
        let is_attached = self.attachments.contains(&pair);
        match () {
            () if is(Command::CreateContext) => {
                self.contexts.push(context, GFP_KERNEL).map_err(full)?
            }
            () if is(Command::DestroyContext) => {
                self.contexts.retain(|id| *id != context);
                self.attachments.retain(|(id, _)| *id != context);
            }
            () if is(Command::AttachResource) && !is_attached => {
                self.attachments.push(pair, GFP_KERNEL).map_err(full)?
            }
            () if is(Command::DetachResource) && is_attached => {
                self.attachments.retain(|other| *other != pair)
            }
            () if is(Command::Submit) && (is_attached || resource == 0) => {
                self.labels.push(label, GFP_KERNEL).map_err(full)?
            }
            () => return Err(ERR_INVALID_RESOURCE_ID),
        }
        Ok(())
    }
}

impl Model {
    /// Carries a 3D command out, and returns the type of its reply.
    pub(super) fn execute_3d(&mut self, message: &mut Message) -> u32 {
        self.check_fence(message);
        let [command, context] = [0, 4].map(|index| word(&message.request, index));
        let field = |index| word(&message.request, HEADER_SIZE / 4 + index);
        let submitted = |index| message.payload.first().map_or(0, |part| word(part, index));
        let is = |known: Command| command == known as u32;
        let answer = &mut message.reply[HEADER_SIZE..];
        let done = |()| OK_NODATA;
        let verdict = match () {
            () if is(Command::GetCapsetInfo) => {
                let info = self.renderer.capsets.get(field(0) as usize);
                info.map(|info| answer[..12].copy_from_slice(info.as_bytes()))
                    .map(|()| OK_CAPSET_INFO)
                    .ok_or(ERR_UNSPEC)
            }
            () if is(Command::GetCapset) => {
                answer.fill(CAPSET_BYTE);
                Ok(OK_CAPSET)
            }
            () if is(Command::Create3d) => self
                .create(field(0), field(2), field(4) as usize, field(5) as usize)
                .map(done),
            () if is(Command::Submit) => self
                .renderer
                .run_in(context, command, submitted(1), submitted(0))
                .map(done),
            () if is(Command::AttachResource) && self.resource(field(0)).is_err() => {
                Err(ERR_INVALID_RESOURCE_ID)
            }
            () => self
                .renderer
                .run_in(context, command, field(0), 0)
                .map(done),
        };
        self.complaints += usize::from(verdict.is_err());
        message
            .reply
            .truncate(self.renderer.longest_reply.unwrap_or(usize::MAX));
        verdict.unwrap_or_else(|refusal| refusal)
    }
}
