// SPDX-License-Identifier: GPL-2.0
//! The owner's card, and what it does to a head between two holders.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use drm::buffer::DrmFourcc;
use drm::control::{Device as _, ModeTypeFlags, RawResourceHandle, crtc};

use super::wiring;
use crate::card::{Card, Head, find_outputs};
use crate::mount::Mount;
use crate::uapi;

/// Indices into [`Outputs::heads`].
pub type HeadSet = BTreeSet<usize>;

pub struct Outputs {
    pub card: Card,
    /// Unless the card has fixed heads, this has only the heads that a program holds or has held.
    pub heads: Vec<Head>,
}

impl Outputs {
    pub fn new(card: Card) -> Result<Self> {
        let heads = match card.has_fixed_heads() {
            true => card.heads()?,
            false => Vec::new(),
        };
        Ok(Self { card, heads })
    }

    pub fn each<'a>(&'a self, heads: &'a HeadSet) -> impl Iterator<Item = &'a Head> {
        heads.iter().map(|&head| &self.heads[head])
    }

    pub fn names(&self, heads: &HeadSet) -> Vec<String> {
        self.each(heads).map(|head| head.name.clone()).collect()
    }

    pub fn crtcs(&self, heads: &HeadSet) -> Vec<crtc::Handle> {
        self.each(heads).map(|head| head.crtc).collect()
    }

    pub fn objects(&self, heads: &HeadSet) -> Vec<RawResourceHandle> {
        self.each(heads).flat_map(Head::objects).collect()
    }

    /// The card's own name for each of `outputs`, with its head if that is known.
    pub fn find(&self, outputs: &[String]) -> Result<Vec<(String, Option<usize>)>> {
        let (names, _): (Vec<_>, Vec<_>) = wiring::outputs(&self.card)?.into_iter().unzip();
        let with_head = |index: usize| {
            let head = self.heads.iter().position(|it| it.name == names[index]);
            (names[index].clone(), head)
        };
        let named = find_outputs(&names, outputs)?;
        Ok(named.into_iter().map(with_head).collect())
    }

    /// The head of an output that no one holds. Where CRTCs are shared, it gets one that is not
    /// `taken`.
    pub fn wire(&mut self, output: &str, taken: &[crtc::Handle]) -> Result<usize> {
        let known = self.heads.iter().position(|head| head.name == output);
        if let Some(head) = known.filter(|_| self.card.has_fixed_heads()) {
            return Ok(head);
        }
        let mut all = wiring::outputs(&self.card)?.into_iter();
        let found = all.find(|(name, _)| name == output);
        let (_, connector) = found.with_context(|| format!("{output} has gone"))?;
        Ok(self.remember(wiring::wire(&self.card, connector, taken)?))
    }

    /// Takes `head` in place of what was known of its output.
    pub fn remember(&mut self, head: Head) -> usize {
        let known = self.heads.iter().position(|it| it.name == head.name);
        match known {
            Some(known) => self.heads[known] = head,
            None => self.heads.push(head),
        }
        known.unwrap_or(self.heads.len() - 1)
    }

    pub fn detach(&self, heads: &HeadSet) -> Result<()> {
        let mut shared = self.each(heads).filter(|_| !self.card.has_fixed_heads());
        shared.try_for_each(|head| {
            wiring::detach(&self.card, head)
                .with_context(|| format!("cannot take {} from the console", head.name))
        })
    }

    pub fn check_mount(&self, heads: &HeadSet, mount: &Mount) -> Result<()> {
        let check = |&head: &usize| mount.check(&self.card, head, &self.heads[head].name);
        heads
            .iter()
            .filter(|_| !mount.is_empty())
            .try_for_each(check)
    }

    pub fn mount(&self, heads: &HeadSet, mount: &Mount) -> Result<()> {
        if mount.is_empty() && !self.card.has_fixed_heads() {
            return Ok(());
        }
        let mount = |&head: &usize| mount.lend(&self.card, head, &self.heads[head].name);
        heads.iter().try_for_each(mount)
    }

    /// At worst, the last holder's cursor stays.
    pub fn clear_upper_planes(&self, heads: &HeadSet) {
        for head in self.each(heads) {
            let _ = match self.card.has_fixed_heads() {
                true => self.card.clear_upper_planes(head),
                false => wiring::clear_upper_planes(&self.card, head),
            };
        }
    }

    /// Turns the heads off, and gives them their own mounts back.
    pub fn turn_off(&self, heads: &HeadSet) {
        for head in self.each(heads) {
            let outcome = match self.card.has_fixed_heads() {
                true => self.card.turn_off(head),
                false => wiring::turn_off(&self.card, head),
            };
            if let Err(error) = outcome {
                crate::warn(&format!("cannot turn {} off: {error}", head.name));
            }
        }
        if let Err(error) = self.mount(heads, &Mount::default()) {
            crate::warn(&format!("{error:#}"));
        }
    }

    /// Lights the heads in their preferred modes, as far as that works, with a framebuffer that goes
    /// once it is replaced. Programs put back what they found when they end, and so find nothing to
    /// put in the place of their last picture.
    pub fn show_black(&self, heads: &HeadSet) {
        let card = &self.card;
        let show = |head: &Head| -> Result<()> {
            let connector = card.get_connector(head.connector, true)?;
            let modes = connector.modes().iter();
            let mode = modes.min_by_key(|it| !it.mode_type().contains(ModeTypeFlags::PREFERRED));
            let mode = *mode.context("it has no mode")?;
            let size = (mode.size().0.into(), mode.size().1.into());
            let buffer = card.create_dumb_buffer(size, DrmFourcc::Xrgb8888, 32)?;
            let framebuffer = card.add_framebuffer(&buffer, 24, 32);
            card.destroy_dumb_buffer(buffer)?;
            let (framebuffer, connectors) = (framebuffer?, [head.connector]);
            let shown = card.set_crtc(
                head.crtc,
                Some(framebuffer),
                (0, 0),
                &connectors,
                Some(mode),
            );
            uapi::close_framebuffer(card, framebuffer)
                .or_else(|_| card.destroy_framebuffer(framebuffer))?;
            Ok(shown?)
        };
        self.each(heads).for_each(|head| drop(show(head)));
    }
}
