// SPDX-License-Identifier: GPL-2.0

//! The connector's margin properties.

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(inset_the_picture_until_the_last_close),
        case!(a_cursor_stays_out_of_them),
        case!(leave_something_of_a_small_mode).once(),
    ]
}

fn set_margins(card: &Card, head: &Head, margins: [u32; 4]) -> Outcome {
    let edges = ["left", "right", "top", "bottom"].into_iter().zip(margins);
    let commit = edges.fold(card.commit(), |commit, (edge, pixels)| {
        commit.set(head.connector, &format!("{edge} margin"), pixels)
    });
    Ok(commit.apply()?)
}

pub fn inset(picture: &Picture, [left, right, top, bottom]: [u32; 4]) -> Picture {
    let size = (picture.width - left - right, picture.height - top - bottom);
    paint::stretch(picture, Rect::new((left, top), size), picture.size())
}

fn light(card: &Card, seed: u32) -> Outcome<Lit> {
    let head = card.heads()[0];
    Lit::in_mode(card, head, card.preferred_mode(&head), seed)
}

fn inset_the_picture_until_the_last_close() -> Outcome {
    const MARGINS: [u32; 4] = [40, 8, 100, 0];
    let card = Card::open();
    let mut lit = light(&card, 1)?;
    set_margins(&card, &lit.head, MARGINS)?;
    screen::expect(&lit.head, &inset(&lit.picture, MARGINS))?;
    let area = Rect::new((101, 53), (37, 90));
    lit.repaint(area, 2);
    card.dirty(lit.framebuffer.id, &[area])?;
    screen::expect(&lit.head, &inset(&lit.picture, MARGINS))?;
    set_margins(&card, &lit.head, [0; 4])?;
    lit.expect()?;

    set_margins(&card, &lit.head, MARGINS)?;
    drop((lit, card));
    light(&Card::open(), 3)?.expect()
}

fn a_cursor_stays_out_of_them() -> Outcome {
    let card = Card::open();
    let lit = light(&card, 4)?;
    set_margins(&card, &lit.head, [50; 4])?;
    let white = Picture::filled(64, 64, 0xffff_ffff);
    let cursor = card.framebuffer_of(&white, Format::Argb8888);
    card.commit()
        .cursor(&lit.head, &cursor, (-32, -32))
        .apply()?;
    host::wait_screen(0, "the cursor's corner, within the margins", |seen| {
        let is_lit = |(x, y)| seen.at(x, y) & 0xff_ffff != 0;
        let is_white = (50..70).all(|at| seen.at(at, at) & 0xff_ffff == 0xff_ffff);
        is_white && ![(49, 60), (60, 49), (49, 49)].into_iter().any(is_lit)
    })?;
    Ok(())
}

fn leave_something_of_a_small_mode() -> Outcome {
    let card = Card::open();
    let lit = Lit::in_mode(&card, card.heads()[0], custom_mode((64, 64)), 5)?;
    set_margins(&card, &lit.head, [100; 4])?;
    screen::expect(&lit.head, &inset(&lit.picture, [31; 4]))
}
