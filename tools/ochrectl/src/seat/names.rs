// SPDX-License-Identifier: GPL-2.0
//! The names of seats and of input ports. Both go into udev rules, so only plain words pass.

use anyhow::{Context, Result, ensure};

use crate::uapi::SEAT_NAME_LEN;

pub const FIRST_SEAT: &str = "seat0";
const PREFIX: &str = "seat";
/// The longest name of a file, and so of a link in `/dev/input/by-path`.
const MAX_PORT_BYTES: usize = 255;

/// Follows logind's rule.
pub fn seat_name(word: &str) -> Result<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
    let most = SEAT_NAME_LEN as usize - PREFIX.len() - 1;
    let parts = word
        .split_at_checked(PREFIX.len())
        .filter(|(prefix, rest)| {
            prefix.eq_ignore_ascii_case(PREFIX)
                && (1..=most).contains(&rest.len())
                && rest.chars().all(is_plain)
        });
    let (_, rest) = parts.with_context(|| {
        format!(
            "{word:?} is not a seat's name: `{PREFIX}`, then 1 to {most} letters, digits, - or _"
        )
    })?;
    Ok(format!("{PREFIX}{rest}"))
}

/// Where an input device is plugged in, from udev's `ID_PATH` or a link in `/dev/input/by-path`.
/// All the interfaces of a USB device share a port, since one keyboard may have several.
pub fn port_in(word: &str) -> Result<String> {
    let path = word.strip_prefix("/dev/input/by-path/").unwrap_or(word);
    let path = ["-kbd", "-mouse", "-joystick", "-event"]
        .iter()
        .fold(path, |path, suffix| {
            path.strip_suffix(suffix).unwrap_or(path)
        });
    ensure!(
        path.len() <= MAX_PORT_BYTES,
        "a port has at most {MAX_PORT_BYTES} characters, and this one has {}",
        path.chars().count()
    );
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._:+@-".contains(c);
    ensure!(
        path.contains('-') && path.chars().all(is_plain),
        "{word:?} is not a port, such as pci-0000:00:14.0-usb-0:2; see /dev/input/by-path"
    );
    let path = path.replace("-usbv2-", "-usb-").replace("-usbv3-", "-usb-");
    Ok(match path.rsplit_once("-usb-") {
        Some((controller, place)) => {
            let place: Vec<_> = place.split(':').take(2).collect();
            format!("{controller}-usb-{}", place.join(":"))
        }
        None => path,
    })
}

pub fn is_usb(port: &str) -> bool {
    port.contains("-usb-")
}

/// The port itself, and then that of each hub on the way to the controller.
pub fn ports_above(port: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(port), |port| {
        Some(port.rsplit_once('.')?.0).filter(|hub| is_usb(hub))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_that_udev_would_interpret_are_refused() {
        for word in [
            "a b", "a\"", "*", "a|b", "$kernel", "%k", "a\nb", "a\\", "é",
        ] {
            assert!(seat_name(&format!("seat{word}")).is_err(), "{word}");
            assert!(port_in(&format!("pci-{word}")).is_err(), "{word}");
        }
        assert!(seat_name("seat").is_err() && seat_name("seaé").is_err());
        assert!(seat_name(&format!("seat{}", "x".repeat(27))).is_ok());
        assert!(seat_name(&format!("seat{}", "x".repeat(28))).is_err());
    }

    #[test]
    fn a_usb_device_has_one_port() -> Result<()> {
        for place in ["usb-0:2.4", "usb-0:2.4:1.0", "usbv2-0:2.4:1.1-event-mouse"] {
            let port = port_in(&format!("pci-0000:00:14.0-{place}"))?;
            assert_eq!(port, "pci-0000:00:14.0-usb-0:2.4");
        }
        Ok(())
    }
}
