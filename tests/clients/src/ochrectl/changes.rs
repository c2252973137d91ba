// SPDX-License-Identifier: GPL-2.0

//! `ochrectl status`, `grant`, `revoke`, `move` and `reclaim`.

use guest::{Card, Outcome, case};
use harness::Test;
use serde_json::{Value, json};

use super::{Painter, expect_off, expect_painted, fails, holders, ochrectl, status, succeeds};

pub fn tests() -> Vec<Test> {
    vec![
        case!(status_shows_heads_modes_and_the_tree).once(),
        case!(grant_and_revoke).once(),
        case!(move_leaves_the_picture_up).once(),
        case!(a_refused_change_changes_nothing).once(),
        case!(reclaim_takes_back_everything).once(),
    ]
}

fn status_shows_heads_modes_and_the_tree() -> Outcome {
    let mut painter = Painter::showing(1, "kiosk", 1)?;
    let sublessee: u32 = painter.ask("sublease").parse()?;
    let status = status();
    let is_proxy = harness::machine().driver == harness::Driver::Proxy;
    assert_eq!(status["backend"], if is_proxy { "proxy" } else { "virtio" });
    let head = &status["heads"][1];
    assert_eq!(
        (&head["name"], &head["connected"]),
        (&json!("Virtual-2"), &json!(true))
    );
    assert_eq!(
        (&head["mode"]["width"], &head["mode"]["height"]),
        (&json!(1024), &json!(768))
    );
    assert_eq!(head["modes"][0], "1024x768");
    let program = &status["programs"][0];
    assert_eq!(program["run_pid"], painter.program.pid());
    let lessee = &program["lessee"];
    let leases = status["leases"].as_array().expect("leases").iter();
    let tree: Value = leases
        .map(|lease| json!([lease["lessee"], lease["lessor"], lease["outputs"]]))
        .collect();
    assert_eq!(
        tree,
        json!([
            [lessee, 0, ["Virtual-2"]],
            [sublessee, lessee, ["Virtual-2"]]
        ])
    );

    let text = succeeds(&mut ochrectl("status"));
    let branch = format!(
        "\n  lessee {lessee}, kiosk: Virtual-2 [exclusive sublease keep-lessor notify]\n    lessee {sublessee}, "
    );
    assert!(
        text.contains("Virtual-2: connected, 1024x768@") && text.contains(&branch),
        "{text}"
    );
    Ok(())
}

fn grant_and_revoke() -> Outcome {
    let mut painter = Painter::showing(0, "wall", 1)?;
    let granted = succeeds(&mut ochrectl("grant --output Virtual-2 --to wall"));
    assert!(granted.ends_with(": Virtual-1, Virtual-2\n"), "{granted}");
    assert_eq!(painter.paint(2), "Virtual-1,Virtual-2");
    expect_painted(0, 2)?;
    expect_painted(1, 2)?;

    succeeds(&mut ochrectl("revoke --output Virtual-1"));
    assert_eq!(painter.paint(3), "Virtual-2");
    expect_painted(1, 3)?;
    expect_off(0)?;

    // A program keeps its place with no output, and with the card closed.
    succeeds(&mut ochrectl("revoke --output Virtual-2"));
    assert_eq!(painter.ask("outputs"), "");
    painter.ask("close");
    succeeds(&mut ochrectl(&format!(
        "grant --output Virtual-1 --to {}",
        painter.program.pid()
    )));
    assert_eq!(painter.open(), "Virtual-1");
    painter.paint(4);
    expect_painted(0, 4)
}

fn move_leaves_the_picture_up() -> Outcome {
    let mut taker = Painter::showing(0, "taker", 1)?;
    let mut giver = Painter::showing(1, "giver", 2)?;
    succeeds(&mut ochrectl("move --output Virtual-2 --to taker"));
    assert_eq!(giver.ask("outputs"), "");
    giver.finish()?;
    assert_eq!(holders(), json!(["taker", "taker"]));
    assert!(status()["heads"][1]["mode"].is_object());
    expect_painted(1, 2)?;
    assert_eq!(taker.paint(3), "Virtual-1,Virtual-2");
    expect_painted(1, 3)
}

fn a_refused_change_changes_nothing() -> Outcome {
    let mut first = Painter::showing(0, "twin", 1)?;
    let _second = Painter::on("Virtual-2", "twin")?;
    succeeds(&mut ochrectl("revoke --output Virtual-2"));
    let before = status();
    let pid = &before["programs"][1]["pid"];
    for (arguments, cause) in [
        (
            format!("grant -o Virtual-2,Virtual-1 --to {pid}"),
            "Virtual-1 is held by twin",
        ),
        (
            format!("move -o Virtual-1 -o Virtual-2 --to {pid}"),
            "no program holds Virtual-2",
        ),
        (
            "revoke -o Virtual-1,Virtual-3".into(),
            r#"no output "Virtual-3""#,
        ),
        (
            "move -o Virtual-1 --to nobody".into(),
            r#"no program "nobody""#,
        ),
        ("move -o Virtual-1 --to twin".into(), "give a process id"),
    ] {
        fails(&mut ochrectl(&arguments), 1, cause);
    }
    assert_eq!(status(), before);
    assert_eq!(first.ask("outputs"), "Virtual-1");
    expect_painted(0, 1)
}

fn reclaim_takes_back_everything() -> Outcome {
    let mut painter = Painter::showing(0, "hung", 1)?;
    succeeds(&mut ochrectl("reclaim"));
    assert_eq!(painter.ask("outputs"), "");
    assert_eq!(holders(), json!([null, null]));
    expect_off(0)?;
    succeeds(&mut ochrectl("grant --output Virtual-1 --to hung"));
    assert_eq!(painter.paint(2), "Virtual-1");
    expect_painted(0, 2)?;
    painter.finish()?;

    let lessor = Card::open();
    let lease = lessor.create_lease(&lessor.heads()[1].objects())?;
    assert_eq!(status()["leases"][0]["outputs"], json!(["Virtual-2"]));
    succeeds(&mut ochrectl("reclaim"));
    assert!(lease.leased()?.is_empty());
    Ok(())
}
