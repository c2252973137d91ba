// SPDX-License-Identifier: GPL-2.0

//! Collects samples, and prints their medians, spread and ratios.

use std::fmt::{self, Display, Formatter};

/// What was measured, with its unit, and the value in one round.
pub type Sample = (&'static str, f64);

pub struct Table {
    drivers: [&'static str; 2],
    rows: Vec<Row>,
}

struct Row {
    work: &'static str,
    quantity: &'static str,
    /// For each driver, a value per round.
    values: [Vec<f64>; 2],
}

pub fn median(values: &[f64]) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    Some((sorted.get(sorted.len() / 2)? + sorted[(sorted.len() - 1) / 2]) / 2.0)
}

/// Three significant digits, but every digit before the point.
fn number(value: f64) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 6.0) as usize;
    format!("{value:.decimals$}")
}

/// The median, then the lowest and highest value if they differ.
fn summary(values: &[f64]) -> String {
    let Some(middle) = median(values) else {
        return "n/a".into();
    };
    let [low, high] =
        [f64::min, f64::max].map(|pick| number(values.iter().copied().fold(middle, pick)));
    if low == high {
        low
    } else {
        format!("{} ({low}..{high})", number(middle))
    }
}

impl Row {
    fn cells(&self) -> [String; 4] {
        let [theirs, ours] = &self.values;
        let ratio = median(ours)
            .zip(median(theirs))
            .filter(|&(_, theirs)| theirs > 0.0);
        let ratio = ratio.map_or("n/a".into(), |(ours, theirs)| number(ours / theirs));
        [
            format!("{}: {}", self.work, self.quantity),
            summary(theirs),
            summary(ours),
            ratio,
        ]
    }
}

impl Table {
    pub fn new(drivers: [&'static str; 2]) -> Self {
        Self {
            drivers,
            rows: Vec::new(),
        }
    }

    pub fn add(&mut self, driver: usize, work: &'static str, samples: Vec<Sample>) {
        for (quantity, value) in samples {
            let known = self
                .rows
                .iter()
                .position(|row| (row.work, row.quantity) == (work, quantity));
            let index = known.unwrap_or_else(|| {
                let last = self.rows.iter().rposition(|row| row.work == work);
                let index = last.map_or(self.rows.len(), |last| last + 1);
                self.rows.insert(
                    index,
                    Row {
                        work,
                        quantity,
                        values: Default::default(),
                    },
                );
                index
            });
            self.rows[index].values[driver].push(value);
        }
    }
}

/// A reStructuredText table, which reads well on a terminal too.
impl Display for Table {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let header =
            ["median (range)", self.drivers[0], self.drivers[1], "ratio"].map(String::from);
        let rows: Vec<_> = self.rows.iter().map(Row::cells).collect();
        let width = |column: usize| {
            rows.iter()
                .chain([&header])
                .map(|row| row[column].chars().count())
                .max()
        };
        let widths: [usize; 4] = std::array::from_fn(|column| width(column).unwrap_or(0));
        let rule = widths.map(|width| "=".repeat(width));
        for row in [&rule, &header, &rule]
            .into_iter()
            .chain(&rows)
            .chain([&rule])
        {
            let cells: Vec<_> = row
                .iter()
                .zip(widths)
                .map(|(cell, width)| format!("{cell:width$}"))
                .collect();
            writeln!(out, "{}", cells.join("  ").trim_end())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_has_medians_ranges_and_their_ratio() {
        let values = [vec![4000.0, 1000.0, 90_000.0], vec![3.0, 1.0, 2.0, 8.0]];
        let row = Row {
            work: "flip",
            quantity: "µs",
            values,
        };
        assert_eq!(
            row.cells(),
            [
                "flip: µs",
                "4000 (1000..90000)",
                "2.50 (1.00..8.00)",
                "0.000625"
            ]
        );
    }

    #[test]
    fn there_is_no_ratio_to_nothing() {
        for (theirs, shown) in [(vec![], "n/a"), (vec![0.0], "0")] {
            let row = Row {
                work: "",
                quantity: "",
                values: [theirs, vec![5.0]],
            };
            assert_eq!(row.cells()[1..], [shown, "5.00", "n/a"]);
        }
    }
}
