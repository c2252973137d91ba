// SPDX-License-Identifier: GPL-2.0

//! The commands of the README and the manual, for tests that run them as they stand there.

pub const README: &str = include_str!("../../../../README.md");
pub const OCHRECTL: &str = concat!(
    include_str!("../../../../Documentation/signs.rst"),
    "\n",
    include_str!("../../../../Documentation/ochrectl.rst")
);
pub const SEATS: &str = concat!(
    include_str!("../../../../Documentation/two-logins.rst"),
    "\n",
    include_str!("../../../../Documentation/seats.rst")
);

/// The lines of the page's first indented block that has `words`, without comments and `sudo`.
#[track_caller]
pub fn block<const LINES: usize>(page: &'static str, words: &str) -> [&'static str; LINES] {
    let is_it = |text: &&str| text.starts_with("  ") && text.contains(words);
    let block = page.split("\n\n").find(is_it).expect("such an example");
    let lines = block.lines().map(|line| {
        let line = line.split(" #").next().unwrap_or_default();
        line.trim()
            .trim_start_matches("sudo ")
            .trim_end_matches(" &")
    });
    Vec::from_iter(lines).try_into().expect("as many lines")
}
