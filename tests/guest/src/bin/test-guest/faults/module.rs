// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading.

use harness::driver;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(unloads_and_loads)
            .on(|m| m.device.survives_reset())
            .everywhere(),
        case!(stays_while_anything_of_it_is_held).once(),
        case!(a_parameter_turns_the_bus_off),
        case!(a_hundred_rounds_leak_nothing)
            .once()
            .slow()
            .limit(600),
        test(
            "faults/module/a_hundred_rounds_on_other_backends",
            a_hundred_rounds_leak_nothing,
        )
        .on(|m| m.device != Device::Virtio)
        .soak()
        .limit(600),
    ]
}

fn unloads_and_loads() -> Outcome {
    Lit::first(600)?;
    driver::unload()?;
    assert_eq!(Node::all(), []);
    assert_eq!(node::read("/proc/fb"), "");
    driver::load(&machine().params)?;
    assert_eq!(Node::all().len() as u32, machine().cards);
    let (_card, lit) = Lit::first(601)?;
    lit.expect()
}

fn stays_while_anything_of_it_is_held() -> Outcome {
    type Holder = fn(Card, u32) -> Result<Box<dyn Send>>;
    let holders: [Holder; 3] = [
        |card, _| Ok(Box::new(card)),
        |card, handle| Ok(Box::new(card.map(handle, 4096)?)),
        |card, handle| Ok(Box::new(card.export(handle)?)),
    ];
    driver::bind_console(false)?;
    for (number, hold) in holders.into_iter().enumerate() {
        let card = Node::first().open_render();
        let handle = card.create_buffer(4096)?;
        let _held = hold(card, handle)?;
        assert!(
            process::run("rmmod", &["ochre"]).is_err(),
            "holder {number}"
        );
    }
    Ok(driver::unload()?)
}

fn a_parameter_turns_the_bus_off() -> Outcome {
    let backend = Card::open().backend();
    // The firmware's framebuffer, if it is still there, is no stand-in.
    let mut off = vec![format!("{backend:?}=0").to_lowercase(), "firmware=0".into()];
    off.dedup();
    driver::reload(&format!("{} {}", machine().params, off.join(" ")))?;
    assert_eq!(Node::all(), []);
    Ok(())
}

fn a_hundred_rounds_leak_nothing() -> Outcome {
    let rounds = |count| {
        (0..count).try_for_each(|seed| {
            driver::reload(&machine().params)?;
            Lit::first(seed).map(drop)
        })
    };
    rounds(5)?;
    // One page a round would come to 400 KiB.
    without_growth(400, || rounds(100))?;
    let (_card, lit) = Lit::first(602)?;
    lit.expect()
}
