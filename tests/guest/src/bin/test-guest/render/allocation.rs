// SPDX-License-Identifier: GPL-2.0

//! Every allocation of each 3D ioctl fails in turn.

use std::cell::{Cell, RefCell};

use super::display::Rendered;
use super::*;
use crate::faults::allocation::{in_probe, sweep};

pub fn tests() -> Vec<Test> {
    let debug = |test: Test| {
        test.on(|m| ochre(m) && m.kernel == Kernel::Debug)
            .limit(300)
    };
    let with_blobs = |test| debug(test).on(|m| ochre_with_blobs(m) && m.kernel == Kernel::Debug);
    vec![
        debug(case!(in_a_new_context)),
        debug(case!(in_resource_creation)),
        debug(case!(in_sharing)),
        debug(case!(in_a_submission)),
        debug(case!(in_transfers)),
        debug(case!(in_a_flip)),
        debug(test("render/allocation/in_probe", in_probe)),
        with_blobs(case!(in_blob_creation)),
        with_blobs(case!(in_mapping_a_blob)),
    ]
}

/// What a file holds, once the host is back to that many contexts and resources.
fn holdings(card: &Card, objects: [u64; 2]) -> (u64, Vec<String>) {
    expect_host_objects(objects).expect("no new object");
    let memory = node::field(&card.fdinfo(), "drm-total-memory");
    (memory, node::names_in("/proc/self/fd"))
}

fn in_a_new_context() -> Outcome {
    let card = RefCell::new(client());
    let settings = [
        [CONTEXT_NUM_RINGS, 2],
        [CONTEXT_DEBUG_NAME, c"test".as_ptr() as u64],
    ];
    let state = || holdings(&card.borrow(), [0, 0]);
    let read_capset = || {
        let mut version = [0; 4];
        card.borrow()
            .capset(CAPSET_VIRGL2, 2, &mut version)
            .map(|()| version[0])
    };
    sweep(read_capset, state, |version| {
        assert_eq!(version, 2);
        Ok(())
    })?;
    sweep(
        || card.borrow().init_context(&settings),
        state,
        |()| expect_to_render(&card.replace(client())),
    )
}

fn in_resource_creation() -> Outcome {
    let card = client();
    card.init_context(&[])?;
    let state = || holdings(&card, [1, 0]);
    sweep(
        || card.texture((32, 32)),
        state,
        |texture| {
            card.fill(&texture, 7)?;
            expect_colour(&card, &texture, 7)?;
            Ok(card.close_buffer(texture.handle)?)
        },
    )?;
    // This kind also gets a fence.
    let query = virgl::buffer(8, virgl::BIND_CUSTOM);
    sweep(
        || card.create_resource(query),
        state,
        |made| Ok(card.close_buffer(made.handle)?),
    )
}

fn in_sharing() -> Outcome {
    let (maker, taker) = (Card::open(), client());
    let texture = maker.texture(SMALL)?;
    let dma_buf = maker.export(texture.handle)?;
    taker.init_context(&[])?;
    sweep(
        || taker.import(&dma_buf),
        || holdings(&taker, [2, 1]),
        |handle| {
            let imported = Texture { handle, ..texture };
            maker.fill(&texture, 0)?;
            taker.fill(&imported, 8)?;
            expect_colour(&maker, &texture, 8)?;
            Ok(taker.close_buffer(handle)?)
        },
    )?;

    // A dumb buffer may keep a resource that could not be attached, so each try gets a new one.
    let dumb = Cell::new(maker.create_dumb((32, 32), 32)?.handle);
    let state = || {
        maker.close_buffer(dumb.get()).expect("close");
        dumb.set(maker.create_dumb((32, 32), 32).expect("a buffer").handle);
        holdings(&maker, [2, 1])
    };
    sweep(
        || maker.resource_info(dumb.get()),
        state,
        |info| {
            let promoted = Texture {
                handle: info.bo_handle,
                id: info.res_handle,
                size: (32, 32),
                ..texture
            };
            maker.fill(&promoted, 9)?;
            expect_colour(&maker, &promoted, 9)
        },
    )
}

fn in_a_submission() -> Outcome {
    let card = client();
    card.init_context(&[[CONTEXT_NUM_RINGS, 1], [CONTEXT_POLL_RINGS_MASK, 1]])?;
    let texture = card.texture(SMALL)?;
    let (input, output) = (card.create_syncobj()?, card.create_syncobj()?);
    let gate = RefCell::new(ManualFence::new()?);
    let prepare = || {
        card.fill(&texture, 1)?;
        card.fill_syncobj(input, &gate.borrow().fd)
    };
    prepare()?;
    let (commands, handles) = (virgl::clear(&texture, 2), [texture.handle]);
    let inputs = [with!(SyncPoint {
        handle: input,
        flags: SYNCOBJ_RESET
    })];
    let outputs = [with!(SyncPoint {
        handle: output,
        point: 1
    })];
    let work = card.submission(&commands).using(&handles).on_ring(0);
    let work = work.waiting_for(&inputs).signalling(&outputs);
    let state = || {
        expect_colour(&card, &texture, 1).expect("no work done");
        let has_fence = [input, output].map(|handle| card.syncobj_fence(handle).is_ok());
        (
            holdings(&card, [1, 1]),
            has_fence,
            card.event_within(Duration::ZERO),
        )
    };
    sweep(
        || work.after(&gate.borrow().fd).fenced(),
        state,
        |done| {
            expect_pending(&done);
            gate.replace(ManualFence::new()?).signal()?;
            assert_eq!(card.next_event(), Event::FenceSignaled);
            expect_colour(&card, &texture, 2)?;
            Ok(prepare()?)
        },
    )
}

fn in_transfers() -> Outcome {
    let card = client();
    let texture = card.texture(SMALL)?;
    for direction in [TRANSFER_TO_HOST, TRANSFER_FROM_HOST] {
        let state = || {
            card.upload(&texture, &plain(SMALL, 1)).expect("an upload");
            card.fill(&texture, 2).expect("a fill");
            holdings(&card, [1, 1])
        };
        let colour = if direction.number() == TRANSFER_TO_HOST.number() {
            1
        } else {
            2
        };
        sweep(
            || direction.call(&card, texture.transfer(texture.whole())),
            state,
            |_| {
                card.wait_idle(texture.handle)?;
                assert_eq!(
                    card.pages(&texture)?.difference(&plain(SMALL, colour)),
                    None
                );
                expect_colour(&card, &texture, colour)
            },
        )?;
    }
    Ok(())
}

/// To a texture that the host shows, and to one that has to be read back for a gamma table.
fn in_a_flip() -> Outcome {
    let (card, shown) = Rendered::first(780)?;
    let (head, next) = (shown.head, card.texture(shown.texture.size)?);
    card.fill(&next, 0x20_4060)?;
    let framebuffer = card.framebuffer_on(&next, Format::Xrgb8888)?;
    let inverting: Vec<_> = (0..=255u16).rev().map(|level| [level * 0x101; 4]).collect();
    let flip = || card.commit().flip(&head, &framebuffer);
    for (commit, colour) in [
        (flip(), 0x20_4060),
        (
            flip().set_blob(head.crtc, "GAMMA_LUT", &inverting),
            !0x20_4060,
        ),
    ] {
        sweep(
            || commit.apply(),
            || shown.expect().expect("the old picture"),
            |()| {
                screen::expect(&head, &plain(next.size, colour))?;
                let back = card.commit().flip(&head, &shown.framebuffer);
                Ok(back.set(head.crtc, "GAMMA_LUT", 0u32).apply()?)
            },
        )?;
    }
    Ok(())
}

fn in_blob_creation() -> Outcome {
    let card = venus::client()?;
    for memory in [BLOB_MEM_GUEST, BLOB_MEM_HOST3D] {
        sweep(
            || card.blob_resource(memory, BLOB_MAPPABLE, 8192),
            || holdings(&card, [1, 0]),
            |blob| {
                card.map_resource(blob.bo_handle, 8192)?.fill(1);
                Ok(card.close_buffer(blob.bo_handle)?)
            },
        )?;
    }
    Ok(())
}

fn in_mapping_a_blob() -> Outcome {
    let card = venus::client()?;
    let handle = Cell::new(venus::host_blob(&card, 8192)?.bo_handle);
    // Whatever became of the last try, the blob has to map now. The next try gets a new one.
    let state = || {
        card.map_resource(handle.get(), 8192)
            .expect("a second try")
            .fill(1);
        card.close_buffer(handle.get()).expect("close");
        handle.set(venus::host_blob(&card, 8192).expect("a blob").bo_handle);
        holdings(&card, [1, 1])
    };
    sweep(
        || card.map_resource(handle.get(), 8192),
        state,
        |memory| {
            assert_eq!(memory[8191], 0);
            Ok(())
        },
    )
}
