// SPDX-License-Identifier: GPL-2.0

//! Tries every cell of the tables in `Documentation/permissions.rst`.

use std::os::fd::OwnedFd;

use guest::process::Unprivileged;
use guest::virtgpu::{self, virgl};

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        test("files/permissions/as_root", || check_own("As root", true)).once(),
        test("files/permissions/as_an_ordinary_user", || {
            check_own("As an ordinary user", false)
        })
        .once(),
        test("files/permissions/render/as_anyone", || {
            [true, false]
                .into_iter()
                .try_for_each(|root| check_table("The virtgpu ioctls", &VIRTGPU, root))
        })
        .on(crate::render::ochre_with_blobs)
        .everywhere()
        .slow(),
    ]
}

const MANUAL: &str = include_str!("../../../../../../Documentation/permissions.rst");
const CALLERS: [&str; 6] = ["master", "former", "lessee", "auth", "unauth", "render"];

/// A caller, and valid arguments for everything that it will try.
struct Stage {
    caller: Card,
    /// The master and a lessee of it, unless the caller is that master.
    _others: (Option<Card>, Lease),
    head: Head,
    handle: u32,
    name: u32,
    dma_buf: OwnedFd,
    lessee_id: u32,
}

type Attempt = fn(&Stage) -> Result<()>;

const ATTEMPTS: [(&str, Attempt); 24] = [
    ("GET_PARAM", |s| s.caller.param(uapi::PARAM_HEADS).map(drop)),
    ("GEM_CREATE", |s| s.caller.create_buffer(4096).map(drop)),
    ("GEM_MMAP_OFFSET", |s| {
        s.caller.mmap_offset(s.handle).map(drop)
    }),
    ("RECLAIM", |s| s.caller.reclaim()),
    ("CHANGE_LEASE", |s| {
        s.caller.change_lease(s.lessee_id, &[], 0)
    }),
    ("ADD_SEAT", |s| {
        s.caller.add_seat("seat1", 0)?;
        s.caller.remove_seat("seat1")
    }),
    ("MOVE_HEADS", |s| s.caller.move_heads(1, seat::FIRST)),
    ("REMOVE_SEAT", |s| {
        // Without the right to add one, it is refused before the name is looked up.
        let _ = s.caller.add_seat("seat1", 0);
        s.caller.remove_seat("seat1")
    }),
    ("LIST_SEATS", |s| s.caller.list_seats(&mut []).map(drop)),
    ("MUTE_CONSOLE", |s| s.caller.mute_console(&[])),
    ("ADOPT_LESSOR", |s| {
        uapi::ADOPT_LESSOR
            .call(&s.caller, Default::default())
            .map(drop)
    }),
    ("SET_MOUNT", |s| {
        let request = with!(uapi::SetMount {
            flags: uapi::MOUNT_TEMPORARY
        });
        uapi::SET_MOUNT.call(&s.caller, request).map(drop)
    }),
    ("GET_MOUNT", |s| {
        uapi::GET_MOUNT
            .call(&s.caller, Default::default())
            .map(drop)
    }),
    ("GET_PICTURE", |s| {
        // SAFETY: there is no room, so the kernel writes no pixel.
        unsafe { uapi::GET_PICTURE.call(&s.caller, Default::default()) }.map(drop)
    }),
    ("GEM_FLINK", |s| s.caller.flink(s.handle).map(drop)),
    ("GEM_OPEN", |s| s.caller.open_name(s.name).map(drop)),
    ("GEM_CLOSE", |s| s.caller.close_buffer(s.handle)),
    ("PRIME_HANDLE_TO_FD", |s| {
        s.caller.export(s.handle).map(drop)
    }),
    ("PRIME_FD_TO_HANDLE", |s| {
        s.caller.import(&s.dma_buf).map(drop)
    }),
    ("CREATE_DUMB", |s| {
        s.caller.create_dumb((8, 8), 32).map(drop)
    }),
    ("SETCRTC", |s| s.caller.disable_crtc(&s.head)),
    ("CREATE_LEASE", |s| {
        s.caller.create_lease(&s.head.objects()).map(drop)
    }),
    ("SET_MASTER", |s| s.caller.set_master()),
    ("DROP_MASTER", |s| s.caller.drop_master()),
];

/// Ochre's own cards do not have these. The tests of proxies and of monitors try them.
const ON_OTHER_NODES: [&str; 6] = [
    "ADD_CARD",
    "ATTACH",
    "LIST_HEADS",
    "SET_MONITOR",
    "REMOVE_MONITOR",
    "LIST_MONITORS",
];

const VIRTGPU: [(&str, Attempt); 11] = [
    ("MAP", |s| s.caller.map_resource(s.handle, 4096).map(drop)),
    ("EXECBUFFER", |s| {
        s.caller.submission(&virgl::NOTHING).finish()
    }),
    ("GETPARAM", |s| {
        s.caller.host_param(virtgpu::PARAM_3D_FEATURES).map(drop)
    }),
    ("RESOURCE_CREATE", |s| s.caller.texture((8, 8)).map(drop)),
    ("RESOURCE_INFO", |s| {
        s.caller.resource_info(s.handle).map(drop)
    }),
    ("TRANSFER_FROM_HOST", |s| {
        s.transfer(virtgpu::TRANSFER_FROM_HOST)
    }),
    ("TRANSFER_TO_HOST", |s| {
        s.transfer(virtgpu::TRANSFER_TO_HOST)
    }),
    ("WAIT", |s| s.caller.wait_idle(s.handle)),
    ("GET_CAPS", |s| {
        s.caller.capset(virtgpu::CAPSET_VIRGL, 1, &mut [0; 4])
    }),
    ("RESOURCE_CREATE_BLOB", |s| {
        s.caller
            .blob_resource(virtgpu::BLOB_MEM_GUEST, 0, 4096)
            .map(drop)
    }),
    ("CONTEXT_INIT", |s| s.caller.init_context(&[])),
];

impl Stage {
    fn transfer(&self, direction: ioctl::Request<virtgpu::Transfer>) -> Result<()> {
        let pixel = with!(virtgpu::Transfer {
            bo_handle: self.handle,
            extent: [1; 3]
        });
        direction.call(&self.caller, pixel).map(drop)
    }
}

/// Every file is opened by an ordinary user, since root's are authenticated from the start.
fn stage(kind: &str, node: Node, head: Head) -> Outcome<Stage> {
    let _user = Unprivileged::with_access_to(node)?;
    let former = node.open();
    former.drop_master()?;
    let master = node.open();
    // A dumb buffer will do for a resource, and leaves the master without a context.
    let handle = master.create_dumb((32, 32), 32)?.handle;
    let (name, dma_buf) = (master.flink(handle)?, master.export(handle)?);
    let bystander = master.create_lease(&[])?;
    let (caller, master) = match kind {
        "master" => (master, None),
        "former" => (former, Some(master)),
        "lessee" => (master.create_lease(&head.objects())?.card, Some(master)),
        "render" => (node.open_render(), Some(master)),
        _ => {
            let client = node.open();
            if kind == "auth" {
                master.authenticate(&client)?;
            }
            (client, Some(master))
        }
    };
    let (handle, lessee_id) = (caller.import(&dma_buf)?, bystander.id);
    Ok(Stage {
        caller,
        _others: (master, bystander),
        head,
        handle,
        name,
        dma_buf,
        lessee_id,
    })
}

/// The rows of the table under a heading, its own heading first.
fn table(heading: &str) -> Vec<Vec<&'static str>> {
    let (_, section) = MANUAL
        .split_once(&format!("\n{heading}\n"))
        .expect("the heading");
    let is_rule = |line: &&str| line.starts_with("==") && line.contains(' ');
    let lines = section
        .lines()
        .skip_while(|line| !is_rule(line))
        .take_while(|line| !line.is_empty());
    lines
        .filter(|line| !is_rule(line))
        .map(|line| line.split_whitespace().collect())
        .collect()
}

fn check_own(heading: &str, root: bool) -> Outcome {
    let tried = ATTEMPTS.map(|attempt| attempt.0);
    for (name, ..) in uapi::REQUESTS {
        assert!(
            tried.contains(name) || ON_OTHER_NODES.contains(name),
            "{name}"
        );
    }
    check_table(heading, &ATTEMPTS, root)
}

fn check_table(heading: &str, attempts: &[(&str, Attempt)], root: bool) -> Outcome {
    let rows = table(heading);
    assert_eq!(rows[0][1..], CALLERS);
    assert_eq!(
        rows[1..].iter().map(|row| row[0]).collect::<Vec<_>>(),
        attempts.iter().map(|attempt| attempt.0).collect::<Vec<_>>()
    );

    let node = Node::first();
    let _keeps_the_console_away = node.open_render();
    let head = node.open().heads()[0];
    let mut wrong = Vec::new();
    for ((name, attempt), row) in attempts.iter().zip(&rows[1..]) {
        assert_eq!(row.len(), 1 + CALLERS.len(), "the row of {name}");
        for (kind, &documented) in CALLERS.iter().zip(&row[1..]) {
            let stage = stage(kind, node, head)?;
            let _user = (!root)
                .then(|| Unprivileged::with_access_to(node))
                .transpose()?;
            let seen = match attempt(&stage) {
                Ok(()) => "ok".into(),
                Err(Errno::ACCESS) => "EACCES".into(),
                Err(Errno::BUSY) => "EBUSY".into(),
                Err(Errno::INVAL) => "EINVAL".into(),
                Err(Errno::NOENT) => "ENOENT".into(),
                Err(other) => other.to_string(),
            };
            if seen != documented {
                wrong.push(format!("{name} as {kind}: {seen}, not {documented}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    Ok(())
}
