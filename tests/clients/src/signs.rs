// SPDX-License-Identifier: GPL-2.0

//! Three stored signs under systemd, and then the next boot; `tools/test/signs` runs both.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use guest::{Outcome, Picture, paint, test};
use harness::{Test, host, machine, wait_until};

use crate::login::desktop::with_journal;
use crate::ochrectl::examples::{self, OCHRECTL};
use crate::ochrectl::{expect_off, fails, service, status, succeeds};
use crate::program::{command, load_png, patiently, save_png, wallpaper};

/// What the next boot finds in `/etc`.
const KEPT: &str = "/share";
/// The name has what systemd would expand.
const FILES: &str = "/etc/signs 100% $HOME";
const USER: u32 = 1000;
const QML: &str = r#"import QtQuick
Window { visible: true; Image { source: "1.png"; smooth: false } }
"#;

pub fn tests() -> Vec<Test> {
    let case = |name, check: fn() -> Outcome| {
        let test = test(format!("signs/{name}"), move || {
            check().map_err(with_journal)
        });
        let test = test.in_desktop_image().everywhere().limit(900);
        test.on(|m| m.heads == 3 && Path::new(KEPT).join("signs").exists())
    };
    vec![
        case("first/three_are_stored", three_are_stored),
        case("rebooted/they_are_back", expect_all),
        case("rebooted/each_outlasts_its_crash", each_outlasts_its_crash),
        case("rebooted/they_outlast_the_owner", they_outlast_the_owner),
        case("rebooted/a_monitor_is_unplugged", a_monitor_is_unplugged),
        case("rebooted/one_is_removed", one_is_removed),
    ]
}

/// What a sign's program shows.
fn image(head: u32) -> Picture {
    match head {
        0 => paint::pattern((machine().size.1, machine().size.0), 0),
        _ => wallpaper(head),
    }
}

fn on_monitor(head: u32) -> Picture {
    paint::turn(&image(head), if head == 0 { 90 } else { 0 })
}

fn unit(head: u32) -> String {
    format!("ochre-sign-Virtual-{}", head + 1)
}

fn expect_all() -> Outcome {
    (0..3).try_for_each(|head| patiently(|| host::expect_screen(head, &on_monitor(head))))
}

/// The program on a head, once it has its lease.
fn pid(head: u32) -> Option<u64> {
    let (status, output) = (status(), format!("Virtual-{}", head + 1));
    let mut programs = status["programs"].as_array()?.iter();
    let program = programs.find(|it| it["outputs"][0] == output && !it["lessee"].is_null());
    program?["pid"].as_u64()
}

/// The framebuffer on a head's primary plane, which comes before its cursor in the kernel's list.
fn framebuffer(head: u32) -> harness::Result<u32> {
    let state = fs::read_to_string("/sys/kernel/debug/dri/0/state")?;
    let mut ids = state.lines().filter_map(|line| line.strip_prefix("\tfb="));
    Ok(ids.nth(2 * head as usize).expect("a plane").parse()?)
}

/// Runs `work`, during which `heads` must show their pictures at every look.
fn keeping(heads: &[u32], work: impl FnOnce() -> Outcome + Send) -> Outcome {
    let (pictures, is_done) = ([0, 1, 2].map(on_monitor), AtomicBool::new(false));
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            is_done.store(true, Ordering::Relaxed);
            outcome
        });
        loop {
            let is_last = is_done.load(Ordering::Relaxed);
            for &head in heads {
                let difference = host::screen(head)?.difference(&pictures[head as usize]);
                assert_eq!(difference, None, "head {head}");
            }
            if is_last {
                return worker.join().and_then(|outcome| outcome).expect("the work");
            }
        }
    })
}

fn three_are_stored() -> Outcome {
    service::install("/etc/systemd/system")?;
    fs::create_dir(FILES)?;
    std::env::set_current_dir(FILES)?;
    (0..3).try_for_each(|head| save_png(&image(head), format!("{head}.png").as_ref()))?;
    fs::write("menu.qml", QML)?;
    succeeds(&mut command(
        "ffmpeg -loglevel error -i 0.png -c:v png ad.mkv",
    ));
    // mpv then leaves the pixels as they are, and needs no OpenGL from an emulated CPU.
    fs::create_dir_all("/etc/mpv")?;
    fs::write("/etc/mpv/mpv.conf", "vo=drm\nosd-level=0\nno-audio\n")?;
    fs::write("/etc/sudoers.d/user", "user ALL=NOPASSWD: ALL\n")?;
    let sudo = |line: &str| {
        command(&format!(
            "setpriv --reuid {USER} --regid {USER} --init-groups sudo {line}"
        ))
    };

    let missing = "ochrectl run --output Virtual-1 --persist -- no-such-player";
    fails(&mut sudo(missing), 127, "cannot run \"no-such-player\"");
    for (option, cause) in [
        ("--margins 5000", "reaches the middle"),
        ("--name=", "1 to 64 bytes"),
        ("--input /none", "/none"),
    ] {
        let line = format!("ochrectl run --output Virtual-1 --persist {option} -- true");
        fails(&mut sudo(&line), 125, cause);
    }
    assert!(!fs::exists(format!(
        "/etc/systemd/system/{}.service",
        unit(0)
    ))?);
    let [mpv, qt, sdl] = examples::block(OCHRECTL, "--persist");
    succeeds(&mut sudo(mpv));
    succeeds(&mut sudo(qt));
    // Root itself has no ordinary user to lend it.
    let said = succeeds(command(&sdl.replace(" news.mkv", "")).arg(format!("{FILES}/2.png")));
    assert!(said.contains("a user of its own"), "{said}");
    expect_all()?;
    let user_of =
        |head| fs::metadata(format!("/proc/{}", pid(head).expect("a program"))).map(|it| it.uid());
    assert_eq!([user_of(0)?, user_of(1)?], [USER; 2]);
    assert_ne!(user_of(2)?, 0);

    let [_, screenshot] = examples::block(OCHRECTL, "ochrectl screenshot");
    succeeds(&mut sudo(screenshot));
    assert_eq!(load_png(&fs::read("out.png")?)?.difference(&image(0)), None);
    let copy = format!(
        "cp -a --parents /etc/systemd/system/{{ochre-sign,ochrectl@}}* /etc/systemd/system/*/ochre-sign* /etc/mpv /etc/signs* {KEPT}"
    );
    succeeds(command("bash -c").arg(copy));
    Ok(())
}

fn each_outlasts_its_crash() -> Outcome {
    for head in 0..3 {
        let (mut pids, picture) = ([0, 1, 2].map(pid), on_monitor(head));
        let crashed = pids[head as usize].expect("a program");
        keeping(&[(head + 1) % 3, (head + 2) % 3], || {
            succeeds(&mut command(&format!("kill -KILL {crashed}")));
            wait_until("its end", || Ok(pid(head) != Some(crashed)))?;
            let last = framebuffer(head)?;
            assert_ne!(last, 0);
            // What the next one draws first is its own affair: mpv starts with a black frame.
            patiently(|| {
                wait_until("the next one to draw", || {
                    let (seen, now) = (host::screen(head)?, framebuffer(head)?);
                    assert!(now != 0 && (now != last || seen.difference(&picture).is_none()));
                    Ok(now != last)
                })
            })?;
            patiently(|| host::expect_screen(head, &picture))
        })?;
        pids[head as usize] = Some(pid(head).expect("a program"));
        assert_eq!([0, 1, 2].map(pid), pids);
    }
    Ok(())
}

fn they_outlast_the_owner() -> Outcome {
    let pids = [0, 1, 2].map(pid);
    for order in ["restart", "kill --signal=KILL"] {
        let owner = status()["owner_pid"].clone();
        keeping(&[0, 1, 2], || {
            succeeds(&mut command(&format!("systemctl {order} ochrectl@card0")));
            patiently(|| {
                wait_until("the next owner", || {
                    let now = status()["owner_pid"].clone();
                    Ok(!now.is_null() && now != owner)
                })
            })
        })?;
        assert_eq!([0, 1, 2].map(pid), pids);
    }
    expect_all()
}

fn a_monitor_is_unplugged() -> Outcome {
    let (others, is_connected) = ([0, 2].map(pid), || {
        status()["heads"][1]["connected"] == true
    });
    let replug = |while_unplugged: fn() -> Outcome| {
        host::disconnect(1)?;
        wait_until("the monitor to go", || Ok(!is_connected()))?;
        keeping(&[0, 2], while_unplugged)?;
        host::connect(1)?;
        expect_all()
    };
    replug(|| Ok(()))?;
    // A sign that starts with no monitor waits for it.
    replug(|| {
        succeeds(&mut command(&format!("systemctl restart {}", unit(1))));
        let log = || succeeds(&mut command(&format!("journalctl --unit {}", unit(1))));
        patiently(|| {
            wait_until("it to wait", || {
                Ok(log().contains("waiting: Virtual-2 is not"))
            })
        })
    })?;
    patiently(|| wait_until("its program", || Ok(pid(1).is_some())))?;
    assert_eq!([0, 2].map(pid), others);
    Ok(())
}

fn one_is_removed() -> Outcome {
    let path = format!("/etc/systemd/system/{}.service", unit(2));
    let text = fs::read_to_string(&path)?;
    let remove = text
        .lines()
        .find_map(|line| line.strip_prefix("# To remove it:"));
    succeeds(command("sh -c").arg(remove.expect("a way to remove it")));
    assert!(!fs::exists(path)?);
    harness::with_patience(3, || expect_off(2))?;
    keeping(&[0, 1], || Ok(()))
}
