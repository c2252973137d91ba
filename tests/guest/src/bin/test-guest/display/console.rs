// SPDX-License-Identifier: GPL-2.0

//! The fbdev console.

use std::fs::OpenOptions;
use std::os::unix::fs::FileExt;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(gives_way_to_a_client_and_returns).everywhere(),
        case!(fb0_shows_what_is_written),
    ]
}

fn gives_way_to_a_client_and_returns() -> Outcome {
    let red = Console::clear_to(1);
    red.expect()?;
    let (card, lit) = Lit::first(70)?;
    drop(red);
    let cyan = Console::clear_to(6);
    lit.expect_unchanged()?;
    drop((card, lit));
    cyan.expect()
}

fn fb0_shows_what_is_written() -> Outcome {
    let head = Card::open().heads()[0];
    let console = Console::clear_to(2);
    console.expect()?;
    let number = |name| {
        node::read(format!("/sys/class/graphics/fb0/{name}"))
            .trim()
            .parse::<u32>()
    };
    assert_eq!(number("bits_per_pixel")?, 32);
    let layout = Layout {
        pitch: number("stride")?,
        ..Layout::packed(machine().size, Format::Xrgb8888)
    };
    let device = OpenOptions::new().read(true).write(true).open("/dev/fb0")?;

    let mut picture = paint::pattern(layout.size, 71);
    let mut bytes = vec![0; layout.bytes() as usize];
    layout.draw(&mut bytes, &picture, Rect::of_size(layout.size));
    device.write_all_at(&bytes, 0)?;
    screen::expect(&head, &picture)?;

    let area = Rect::new((300, 200), (50, 40));
    paint::repaint(&mut picture, area, 72);
    let mut mapping = Mapping::new(&device, 0, layout.bytes())?;
    layout.draw(&mut mapping, &picture, area);
    screen::expect(&head, &picture)
}
