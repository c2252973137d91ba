// SPDX-License-Identifier: GPL-2.0

//! `ochrectl monitor`: its commands, the cameras, and desktops that extend to a monitor.

mod cameras;
mod commands;
mod desktops;

use guest::camera::Camera;
use guest::{Card, Format, Framebuffer, Head, Node, Outcome, Picture, mode_size, paint};
use harness::{Driver, Test, driver, machine};
use serde_json::Value;

use crate::ochrectl::{ochrectl, succeeds};

pub fn tests() -> Vec<Test> {
    let all = [commands::tests(), cameras::tests(), desktops::tests()];
    all.into_iter().flatten().collect()
}

fn monitor(arguments: &str) -> String {
    succeeds(&mut ochrectl(&format!("monitor {arguments}")))
}

fn listed() -> Vec<Value> {
    let list: Value = serde_json::from_str(&monitor("list --json")).expect("JSON");
    list["monitors"].as_array().expect("monitors").clone()
}

/// The card that has the monitors.
fn card_node() -> Node {
    let card = listed()[0]["card"].as_str().expect("a card").to_owned();
    Node(
        card.trim_start_matches("/dev/dri/card")
            .parse()
            .expect("a number"),
    )
}

fn camera(name: &str) -> guest::Result<Camera> {
    Camera::open_path(format!("/dev/v4l/by-id/ochre-{name}"))
}

/// Leaves no monitor, and not their card, to the next test.
struct Tidy;

impl Drop for Tidy {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all("/dev/v4l/by-id");
        if machine().driver == Driver::Ochre {
            driver::disturb();
        } else {
            let _ = guest::process::run("rmmod", &["ochre"]);
        }
    }
}

/// A master that shows a pattern on one monitor.
struct Shown {
    card: Card,
    head: Head,
    picture: Picture,
    framebuffer: Framebuffer,
}

impl Shown {
    fn new(node: Node, head: usize, seed: u32) -> Outcome<Self> {
        let card = node.open();
        let head = card.heads()[head];
        let mode = card.preferred_mode(&head);
        let picture = paint::pattern(mode_size(&mode), seed);
        let framebuffer = card.framebuffer_of(&picture, Format::Xrgb8888);
        card.show(&head, &mode, &framebuffer)?;
        Ok(Self {
            card,
            head,
            picture,
            framebuffer,
        })
    }

    #[track_caller]
    fn expect_in(&self, camera: &Camera) -> Outcome {
        let seen = camera.stream()?.frame()?.picture();
        assert_eq!(seen.difference(&self.picture), None);
        Ok(())
    }
}
