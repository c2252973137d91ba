// SPDX-License-Identifier: GPL-2.0

//! The commands of a 2D display, gathered for one notification.

use super::{super::channel::Messages, *};

/// Commands that are sent together.
pub(crate) struct Batch {
    messages: Messages,
    /// How many of the messages are this batch's. The rest are old ones, to be written over.
    used: usize,
    flags: Flags,
}

impl Batch {
    pub(crate) fn new() -> Self {
        Self::with_flags(GFP_KERNEL)
    }

    pub(crate) fn with_flags(flags: Flags) -> Self {
        Self {
            messages: KVec::new(),
            used: 0,
            flags,
        }
    }

    /// A batch that reuses the memory of answered messages, since flips are much alike.
    pub(crate) fn reusing(messages: Messages) -> Self {
        Self {
            messages,
            ..Self::new()
        }
    }

    /// The messages, of which the last is answered only when all are done.
    pub(crate) fn finish(self) -> Messages {
        let mut messages = self.finish_unfenced();
        let last = messages
            .last_mut()
            .filter(|message| !message.reply.is_empty());
        if let Some(last) = last {
            ask_for_fence(last, None);
        }
        messages
    }

    /// The messages, for a host that has finished each when it answers.
    pub(crate) fn finish_unfenced(mut self) -> Messages {
        self.messages.truncate(self.used);
        self.messages
    }

    /// Adds a command, in an old message if one is left.
    pub(crate) fn push(&mut self, request: Request<impl IntoBytes + Immutable>) -> Result {
        self.push_with(request, |_| Ok(KVec::new()))
    }

    /// `payload` makes the command's payload, and may use the memory of the old one.
    fn push_with(
        &mut self,
        request: Request<impl IntoBytes + Immutable>,
        payload: impl FnOnce(KVec<KVec<u8>>) -> Result<KVec<KVec<u8>>>,
    ) -> Result {
        if self.used == self.messages.len() {
            let message = KBox::new(Message::default(), self.flags)?;
            self.messages.push(message, self.flags)?;
        }
        let message = self.messages.get_mut(self.used).ok_or(EINVAL)?;
        request.write(message, self.flags)?;
        message.payload = payload(core::mem::take(&mut message.payload))?;
        self.used += 1;
        Ok(())
    }

    pub(crate) fn attach(&mut self, resource: u32, backing: &Mapping) -> Result {
        let count = backing.segment_count().ok_or(EINVAL)?;
        self.attach_segments(resource, count, backing.segments())
    }

    /// Attaches `count` pieces of memory, each an address and a length.
    pub(crate) fn attach_segments(
        &mut self,
        resource: u32,
        count: usize,
        segments: impl Iterator<Item = (u64, u32)>,
    ) -> Result {
        let (request, flags) = (attach(resource, count.try_into()?), self.flags);
        self.push_with(request, |old| write_entries(old, count, segments, flags))
    }
}
