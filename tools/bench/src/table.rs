// SPDX-License-Identifier: GPL-2.0

//! Collects samples, and prints their medians and their ratios.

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

/// Half the width of the 95% confidence interval for the mean of `values`, by Student's t.
fn margin(values: &[f64]) -> Option<f64> {
    /// By degrees of freedom, from 1. The last is on the safe side for any more.
    const T: [f64; 11] = [
        12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.20,
    ];
    let t = T[values.len().checked_sub(2)?.min(T.len() - 1)];
    let (count, mean) = (values.len() as f64, mean(values));
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    Some(t * (squares / (count - 1.0) / count).sqrt())
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

impl Row {
    /// The geometric mean of the rounds' ratios, and its confidence interval if they differ.
    ///
    /// The two values of a round are seconds apart, so a drift in the host's speed cancels out.
    fn ratio(&self) -> String {
        let [theirs, ours] = &self.values;
        let rounds = ours.iter().zip(theirs);
        let logs: Vec<_> = rounds.map(|(ours, theirs)| (ours / theirs).ln()).collect();
        let (middle, margin) = (mean(&logs), margin(&logs).unwrap_or(0.0));
        if !middle.exp().is_finite() {
            return "n/a".into();
        }
        let [low, high] = [middle - margin, middle + margin].map(|log| number(log.exp()));
        if low == high || margin.is_nan() {
            number(middle.exp())
        } else {
            format!("{} ({low}..{high})", number(middle.exp()))
        }
    }

    fn cells(&self) -> [String; 4] {
        let summary = |values| median(values).map_or("n/a".into(), number);
        [
            format!("{}: {}", self.work, self.quantity),
            summary(&self.values[0]),
            summary(&self.values[1]),
            self.ratio(),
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
        let header = ["median", self.drivers[0], self.drivers[1], "ratio (95%)"].map(String::from);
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

    fn cells(theirs: &[f64], ours: &[f64]) -> [String; 4] {
        let row = Row {
            work: "flip",
            quantity: "µs",
            values: [theirs.into(), ours.into()],
        };
        row.cells()
    }

    /// The logarithms to base 2 are -2, -1 and 0, whose interval is -1 ± 4.30 / √3.
    #[test]
    fn a_row_has_medians_and_the_interval_of_its_ratio() {
        assert_eq!(
            cells(&[4000.0, 2000.0, 9000.0], &[1000.0, 1000.0, 9000.0]),
            ["flip: µs", "4000", "1000", "0.500 (0.0895..2.79)"]
        );
    }

    #[test]
    fn a_drift_between_rounds_cancels_out() {
        let row = cells(&[10.0, 20.0, 40.0, 80.0], &[9.0, 18.0, 36.0, 72.0]);
        assert_eq!(row[1..], ["30.0", "27.0", "0.900"]);
    }

    #[test]
    fn one_round_has_no_interval() {
        assert_eq!(cells(&[2.0], &[1.0])[3], "0.500");
    }

    #[test]
    fn there_is_no_ratio_to_nothing() {
        assert_eq!(cells(&[], &[5.0])[1..], ["n/a", "5.00", "n/a"]);
        assert_eq!(cells(&[0.0], &[5.0])[1..], ["0", "5.00", "n/a"]);
        assert_eq!(cells(&[0.0; 2], &[0.0; 2])[3], "n/a");
        assert_eq!(cells(&[1.0; 2], &[0.0; 2])[3], "0");
    }
}
