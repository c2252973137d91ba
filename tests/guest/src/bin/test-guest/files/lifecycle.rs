// SPDX-License-Identifier: GPL-2.0

//! The five hooks, and the file operations.

use std::thread;

use guest::fence::ManualFence;
use rustix::fs::{self, OFlags};

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(hooks_run_in_order),
        case!(a_lease_is_a_handle_too).once(),
        case!(a_file_closes_with_its_last_reference).once(),
        case!(a_failed_open_leaves_nothing).once(),
        case!(closing_with_events_pending).with_sw_sync(),
        case!(the_next_user_inherits_nothing),
        case!(ten_thousand_opens_from_eight_threads).once(),
        case!(read_and_poll).once(),
        case!(set_version_and_get_unique),
        case!(the_example_runs_in_64_and_32_bits),
    ]
}

fn counts(node: Node) -> [u64; 5] {
    ["open", "firstopen", "preclose", "postclose", "lastclose"].map(|hook| node.hook_count(hook))
}

fn counts_since(node: Node, before: [u64; 5]) -> [u64; 5] {
    let now = counts(node);
    std::array::from_fn(|hook| now[hook] - before[hook])
}

/// The node of each open handle, all of which must be this process's.
fn handles(node: Node) -> Vec<String> {
    let pid = format!("pid={}", std::process::id());
    let describe = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        assert!(words[0].starts_with("client=") && words[2] == pid, "{line}");
        words[1].trim_start_matches("node=").to_owned()
    };
    let mut nodes: Vec<_> = node
        .debugfs("ochre_handles")
        .lines()
        .map(describe)
        .collect();
    nodes.sort();
    nodes
}

fn census(card: &Card) -> Outcome<(u64, bool)> {
    Ok((
        card.param(uapi::PARAM_OPEN_HANDLES)?,
        card.param(uapi::PARAM_IS_SINGULAR)? == 1,
    ))
}

fn hooks_run_in_order() -> Outcome {
    let node = Node::first();
    assert!(handles(node).is_empty(), "the console is no user");
    let before = counts(node);
    let render = node.open_bystander();
    assert_eq!(census(&render)?, (1, true));
    let primary = node.open();
    assert_eq!(
        (census(&render)?, census(&primary)?),
        ((2, false), (2, false))
    );
    let other = if virtio(machine()) {
        "render"
    } else {
        "primary"
    };
    assert_eq!(handles(node), ["primary", other]);
    drop(render);
    assert_eq!(census(&primary)?, (1, true));
    drop(primary);
    let order = [
        "open",
        "firstopen",
        "open",
        "preclose",
        "postclose",
        "preclose",
        "postclose",
        "lastclose",
    ];
    assert_eq!(node.recent_hooks(8), order);
    assert_eq!(counts_since(node, before), [2, 1, 2, 2, 1]);
    assert!(handles(node).is_empty());
    Ok(())
}

fn a_lease_is_a_handle_too() -> Outcome {
    let node = Node::first();
    let before = counts(node);
    let owner = node.open();
    let lease = owner.create_lease(&owner.heads()[0].objects())?;
    assert_eq!(handles(node), ["primary", "primary"]);
    drop(owner);
    assert_eq!(census(&lease)?, (1, true));
    assert_eq!(counts_since(node, before), [2, 1, 1, 1, 0]);
    drop(lease);
    assert_eq!(counts_since(node, before), [2, 1, 2, 2, 1]);
    Ok(())
}

fn a_file_closes_with_its_last_reference() -> Outcome {
    let node = Node::first();
    let before = counts(node);
    let card = node.open();
    let copy = Card::from(rustix::io::dup(&card)?);
    drop(card);
    assert_eq!(census(&copy)?, (1, true));
    assert_eq!(counts_since(node, before), [1, 1, 0, 0, 0]);
    drop(copy);
    assert_eq!(counts_since(node, before), [1, 1, 1, 1, 1]);
    Ok(())
}

fn a_failed_open_leaves_nothing() -> Outcome {
    let node = Node::first();
    let before = counts(node);
    refused!(
        fs::open(
            node.primary_path(),
            OFlags::RDWR | OFlags::EXCL,
            fs::Mode::empty()
        ),
        BUSY
    );
    assert_eq!(counts(node), before);
    assert_eq!(census(&node.open())?, (1, true));
    Ok(())
}

fn closing_with_events_pending() -> Outcome {
    let node = Node::first();
    let console = Console::clear_to(4);
    let before = counts(node);
    let (card, lit) = Lit::first(130)?;
    let (head, next) = (lit.head, lit.frame(&card, 131).1);
    card.queue_vblank(&head, 0, 1)?;
    card.queue_vblank(&head, 5, 2)?;
    card.queue_sequence(&head, 100_000, 3)?;
    card.dirty(lit.framebuffer.id, &[])?;
    let rendered = ManualFence::new()?;
    let commit = card
        .commit()
        .flip(&head, &next)
        .in_fence(&head, &rendered.fd);
    let shown =
        commit.send_with_out_fence(&head, DRM_MODE_ATOMIC_NONBLOCK | DRM_MODE_PAGE_FLIP_EVENT)?;
    drop((lit, next));
    thread::scope(|scope| {
        scope.spawn(move || drop(card));
        linger();
        rendered.signal()
    })?;
    assert_eq!(counts_since(node, before), [1, 1, 1, 1, 1]);
    assert!(
        readable(&shown, patience()),
        "the out-fence outlives the file"
    );
    console.expect()?;

    let (card, mut lit) = Lit::first(132)?;
    card.wait_vblank(&head, 6)?;
    assert_eq!(card.event_within(Duration::ZERO), None);
    lit.advance(&card, 133)
}

fn the_next_user_inherits_nothing() -> Outcome {
    let console = Console::clear_to(5);
    let (card, lit) = Lit::first(134)?;
    let head = lit.head;
    let (image, buffer) = cursor_image(&card, (64, 64), 135);
    card.set_cursor(&head, &buffer, (7, 9))?;
    card.move_cursor(&head, (50, 60))?;
    expect_cursor(&head, &lit.picture, &image, (50, 60))?;
    card.set_gamma(&head, &inverting_ramps())?;
    // CLOSEFB asks for the picture to stay, but not past the last user.
    ioctl::CLOSEFB.call(
        &card,
        with!(drm_mode_closefb {
            fb_id: lit.framebuffer.id
        }),
    )?;
    drop((card, lit, buffer));
    console.expect()?;

    let (card, lit) = Lit::first(136)?;
    assert_eq!(card.property(head.crtc, "GAMMA_LUT")?, 0);
    for (name, value) in card.properties(head.cursor)? {
        if ["FB_ID", "CRTC_", "SRC_", "HOTSPOT_"]
            .iter()
            .any(|start| name.starts_with(start))
        {
            assert_eq!(value, 0, "the cursor's {name}");
        }
    }
    expect_no_cursor(&head, &lit.picture)?;
    card.set_cursor(
        &head,
        &card.framebuffer_of(&image, Format::Argb8888),
        (0, 0),
    )?;
    expect_cursor(&head, &lit.picture, &image, (0, 0))
}

fn ten_thousand_opens_from_eight_threads() -> Outcome {
    let node = Node::first();
    let paths = [node.primary_path(), node.render_path()];
    let churn = |each: usize| {
        thread::scope(|scope| {
            for path in paths.iter().cycle().take(8) {
                scope.spawn(move || {
                    for _ in 0..each {
                        let card = Card::open_path(path).expect("open");
                        let open = card.param(uapi::PARAM_OPEN_HANDLES).expect("GET_PARAM");
                        assert!((1..=8).contains(&open), "{open} handles");
                    }
                });
            }
        });
        Ok(())
    };
    // The slab caches grow to hold what waits for RCU, which on a busy host is a lot.
    let is_debug = machine().kernel == Kernel::Debug;
    if !is_debug {
        churn(1250)?;
    }
    // kmemleak sees a single leak, and each open takes it twenty times as long.
    let each = if is_debug { 125 } else { 1250 };
    let before = counts(node);
    // Leaking as little as 64 bytes a time would come to 625 KiB.
    without_growth(500, || churn(each))?;
    let [open, firstopen, preclose, postclose, lastclose] = counts_since(node, before);
    assert_eq!([open, preclose, postclose], [8 * each as u64; 3]);
    assert!(
        firstopen >= 1 && firstopen == lastclose,
        "{firstopen} firstopen, {lastclose} lastclose"
    );
    assert!(handles(node).is_empty());
    Ok(())
}

fn read_and_poll() -> Outcome {
    let (card, lit) = Lit::first(137)?;
    let mut bytes = [0; 128];
    card.queue_vblank(&lit.head, 2, 0)?;
    assert_eq!(rustix::io::read(&card, &mut bytes)?, 32, "a blocking read");

    fs::fcntl_setfl(&card, OFlags::NONBLOCK)?;
    assert!(!readable(&card, Duration::ZERO));
    refused!(rustix::io::read(&card, &mut bytes), AGAIN);
    card.queue_vblank(&lit.head, 1, 0)?;
    card.queue_vblank(&lit.head, 1, 0)?;
    card.wait_vblank(&lit.head, 2)?;
    assert!(readable(&card, Duration::ZERO));
    assert_eq!(
        rustix::io::read(&card, &mut bytes[..31])?,
        0,
        "no part of an event"
    );
    assert_eq!(rustix::io::read(&card, &mut bytes)?, 64);
    Ok(())
}

fn set_version_and_get_unique() -> Outcome {
    let card = Card::open();
    let (major, minor, _) = card.version()?.number;
    let set = |drm_di_minor, drm_dd_major| {
        let request = drm_set_version {
            drm_di_major: 1,
            drm_di_minor,
            drm_dd_major,
            drm_dd_minor: 0,
        };
        ioctl::SET_VERSION.call(&card, request)
    };
    assert_eq!(card.unique()?, "");
    let reply = set(4, major)?;
    assert_eq!((reply.drm_dd_major, reply.drm_dd_minor), (major, minor));
    let parent = Node::first().sysfs().join("device").canonicalize()?;
    let unique = card.unique()?;
    assert!(
        parent.ends_with(unique.trim_start_matches("pci:")),
        "{unique} for {parent:?}"
    );
    assert_ne!(unique, "");
    refused!(set(99, major), INVAL);
    refused!(set(4, major + 1), INVAL);
    Ok(())
}

fn the_example_runs_in_64_and_32_bits() -> Outcome {
    let size = 5000u64.next_multiple_of(page_size());
    for (program, bits) in [("ochre-example", 64), ("ochre-example32", 32)] {
        let expected = format!(
            "ochre, uAPI 4, {} heads, {bits}-bit client\n\
             buffer of {size} bytes mapped\n\
             lessee 1 holds 0 objects, then 4\n\
             lessee 1 closed\n",
            machine().heads
        );
        assert_eq!(process::run(program, &["/dev/dri/card0"])?, expected);
    }
    Ok(())
}
