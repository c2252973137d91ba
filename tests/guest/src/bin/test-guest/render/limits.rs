// SPDX-License-Identifier: GPL-2.0

//! Each limit: the most that is allowed works, and one more is refused.

use rustix::process::{Resource, Rlimit, setrlimit};

use super::*;

pub fn tests() -> Vec<Test> {
    // They take long, and a host with blobs adds nothing to them.
    let long = |test: Test| {
        test.on(|m| ochre(m) && !m.device.has_venus())
            .soak()
            .limit(1800)
    };
    vec![
        case!(commands).on(ochre),
        case!(handles).on(ochre),
        case!(syncobjs).on(ochre),
        case!(dependencies).on(ochre).with_sw_sync(),
        case!(the_size_of_a_resource).on(ochre),
        case!(the_size_of_a_blob).on(ochre_with_blobs),
        long(case!(contexts_of_a_device)),
        long(case!(resources_of_a_file)),
    ]
}

const GIB: u32 = 1 << 30;
const MOST_COMMANDS: u32 = 4 << 20;

fn allow_many_files() -> Result<()> {
    let (current, maximum) = (Some(10_000), Some(10_000));
    setrlimit(Resource::Nofile, Rlimit { current, maximum })
}

fn commands() -> Outcome {
    let card = client();
    let texture = card.texture(SMALL)?;
    // The driver sends them in parts, so the last command has to be put together from two.
    for bytes in [(32 << 10) + 40, (1 << 20) + 40, MOST_COMMANDS] {
        let last = virgl::clear(&texture, bytes);
        let commands = [vec![0; bytes as usize / 4 - last.len()], last].concat();
        card.submission(&commands).send()?;
        expect_colour(&card, &texture, bytes)?;
    }
    // EINVAL and not EFAULT shows that nothing was read.
    for size in [MOST_COMMANDS + 1, u32::MAX] {
        refused!(
            card.submission(&[]).altered(|call| call.size = size).send(),
            INVAL
        );
    }
    Ok(())
}

fn handles() -> Outcome {
    let card = client();
    let most = match machine().kernel {
        Kernel::Debug => 2000,
        _ => 16_384,
    };
    let handles = (0..=most)
        .map(|_| card.create_buffer(1))
        .collect::<Result<Vec<_>>>()?;
    let nothing = card.submission(&virgl::NOTHING);
    refused!(nothing.using(&handles).send(), INVAL);
    refused!(
        nothing
            .altered(|call| call.num_bo_handles = u32::MAX)
            .send(),
        INVAL
    );
    nothing.using(&handles[1..]).send()?;
    Ok(card.wait_idle(handles[most])?)
}

fn syncobjs() -> Outcome {
    let card = client();
    let points = (0..=1024).map(|_| {
        Ok(with!(SyncPoint {
            handle: card.create_syncobj()?
        }))
    });
    let points = points.collect::<Result<Vec<_>>>()?;
    let nothing = card.submission(&virgl::NOTHING);
    nothing.signalling(&points[..1]).send()?;
    nothing.signalling(&points[1..]).send()?;
    nothing
        .waiting_for(&points[1..])
        .signalling(&points[1..])
        .finish()?;
    refused!(nothing.signalling(&points).send(), INVAL);
    refused!(nothing.waiting_for(&points).send(), INVAL);
    refused!(
        nothing
            .altered(|call| call.num_in_syncobjs = u32::MAX)
            .send(),
        INVAL
    );
    refused!(
        nothing
            .altered(|call| call.num_out_syncobjs = u32::MAX)
            .send(),
        INVAL
    );
    Ok(())
}

fn dependencies() -> Outcome {
    let card = client();
    let gates = [(); 4].map(|()| ManualFence::new().expect("a fence"));
    let pair = |index: usize| fence::merge(&gates[index].fd, &gates[index + 1].fd);
    let handle = card.create_syncobj()?;
    card.fill_syncobj(handle, &fence::merge(&pair(0)?, &pair(2)?)?)?;
    let inputs = [with!(SyncPoint { handle }); 1024];
    let most = card.submission(&virgl::NOTHING).waiting_for(&inputs);
    refused!(most.after(&gates[0].fd).send(), INVAL);
    let done = most.fenced()?;
    for gate in &gates {
        expect_pending(&done);
        gate.signal()?;
    }
    Ok(fence::outcome(&done)?)
}

fn the_size_of_a_resource() -> Outcome {
    let card = client();
    let create = |size| {
        card.create_resource(ResourceCreate {
            size,
            ..virgl::texture(SMALL, virgl::FORMAT_BGRX)
        })
    };
    // The machine has no more memory than that.
    refused!(create(u32::MAX), NOMEM);
    let available = system::meminfo("MemAvailable") << 10;
    refused!(create(available as u32 + (16 << 20)), NOMEM);
    // QEMU takes memory in at most 16384 pieces, so whether it can use this one is left to chance.
    without_growth(8192, || {
        let large = create(GIB + 4096)?;
        assert_eq!(card.resource_info(large.handle)?.size, GIB + 4096);
        Ok(card.close_buffer(large.handle)?)
    })?;
    expect_to_render(&card)
}

fn the_size_of_a_blob() -> Outcome {
    let card = venus::client()?;
    let (heap, largest) = (3 * u64::from(GIB), 256 * u64::from(GIB));
    for size in [0, largest + 1, u64::MAX] {
        refused!(venus::host_blob(&card, size), INVAL, "{size} bytes");
        refused!(
            card.blob_resource(BLOB_MEM_GUEST, 0, size),
            INVAL,
            "{size} bytes"
        );
    }
    refused!(card.blob_resource(BLOB_MEM_GUEST, 0, largest), NOMEM);
    let handle = venus::host_blob(&card, largest)?.bo_handle;
    assert_eq!(card.resource_info(handle)?.size, u32::MAX);
    refused!(card.map_resource(handle, 4096), NOSPC);

    let handle = venus::host_blob(&card, heap)?.bo_handle;
    card.map_resource(handle, heap)?[heap as usize - 1] = 42;
    assert_eq!(
        Mapping::new(card.export(handle)?, heap - 4096, 4096)?[4095],
        42
    );
    let cmd_size = MOST_COMMANDS + 4;
    let wordy = with!(CreateBlob {
        blob_mem: BLOB_MEM_HOST3D,
        size: 4096,
        cmd_size
    });
    refused!(RESOURCE_CREATE_BLOB.call(&card, wordy), INVAL);
    Ok(())
}

fn contexts_of_a_device() -> Outcome {
    allow_many_files()?;
    expect_host_objects([0, 0])?;
    let path = Node::first().render_path();
    let mut clients = Vec::new();
    for _ in 0..1024 {
        let card = Card::open_path(&path)?;
        card.submission(&[]).finish()?;
        clients.push(card);
    }
    let late = client();
    refused!(late.init_context(&[]), NOSPC);
    refused!(late.texture(SMALL), NOSPC);
    refused!(late.submission(&[]).send(), NOSPC);
    clients.pop();
    expect_host_objects([1023, 0])?;
    expect_to_render(&late)?;
    drop((clients, late));
    expect_host_objects([0, 0])
}

fn resources_of_a_file() -> Outcome {
    let (card, other) = (client(), client());
    let tiny = virgl::buffer(1, virgl::BIND_VERTEX_BUFFER);
    let foreign = other.create_resource(tiny)?;
    let handles = (0..1 << 16).map(|_| Ok(card.create_resource(tiny)?.handle));
    let mut handles = handles.collect::<Result<Vec<_>>>()?;
    refused!(card.create_resource(tiny), NOSPC);
    refused!(share(&foreign, &other, &card), NOSPC);
    expect_to_render(&other)?;
    card.close_buffer(handles.pop().expect("a handle"))?;
    expect_to_render(&card)?;
    // QEMU searches a list from its newest resource on.
    for handle in handles.into_iter().rev() {
        card.close_buffer(handle)?;
    }
    card.submission(&[]).finish()?;
    expect_host_objects([2, 1])
}
