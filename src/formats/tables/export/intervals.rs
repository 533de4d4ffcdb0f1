//! Over how long each value is counted: as its row says, or as the times around it show.

use rustc_hash::FxHashMap;

use super::collect::{Collected, Series};
use crate::{
    error::Result,
    formats::tables::clock::{Edge, Times, median},
};

/// The intervals that meters are set to, in minutes.
const USUAL_INTERVALS_MIN: [f64; 12] =
    [1.0, 2.0, 3.0, 5.0, 6.0, 10.0, 15.0, 20.0, 30.0, 60.0, 120.0, 1440.0];

/// A step within this share of a usual interval is that interval, stamped by an unsteady clock. It is less
/// than half the distance between any two of them.
pub(super) const CLOCK_SLACK: f64 = 0.09;

/// So many equal steps in a row are the meter's interval. With one row in ten lost, chance gives six double
/// steps once in a million rows.
const LEAST_RUN: usize = 6;

/// A stated length without a unit is in the one that brings it within this factor of the time between rows.
const UNIT_FACTOR: f64 = 7.0;

const HOUR_S: f64 = 3600.0;

fn usual_intervals_s() -> impl Iterator<Item = f64> {
    USUAL_INTERVALS_MIN.iter().map(|minutes| minutes * 60.0)
}

pub(super) fn is_about(length_s: f64, other_s: f64) -> bool {
    (length_s - other_s).abs() <= CLOCK_SLACK * other_s
}

pub(super) fn usual_interval(step_s: f64) -> f64 {
    usual_intervals_s().find(|&usual| is_about(step_s, usual)).unwrap_or(step_s)
}

/// The usual interval that ends a minute or a second after a written end such as 00:14, or else the length.
fn with_last_moment(length_s: f64) -> f64 {
    let within = |lacking_s: f64| {
        usual_intervals_s().find(|usual| (0.0..=1.0).contains(&(usual - lacking_s - length_s)))
    };
    within(0.0).or_else(|| within(60.0)).unwrap_or(length_s)
}

/// The median time between the rows of a series, or NaN.
fn step_s(series: &Series, times: &Times) -> f64 {
    let mut instants: Vec<_> =
        series.rows.iter().map(|&row| times.entries[row as usize].time_s).collect();
    instants.sort_by(f64::total_cmp);
    let steps = instants.windows(2).map(|pair| pair[1] - pair[0]);
    usual_interval(median(&mut steps.filter(|step| *step > 0.0).collect::<Vec<_>>()))
}

/// Settles the lengths that rows state. Where intervals differ, or other rows mark their ends, it moves the
/// rows that mark their starts to their ends, and says so.
pub(super) fn settle(collected: &mut Collected, times: &mut Times) -> Result<bool> {
    let Collected { files, series, lines, lengths_s } = collected;
    let is_needed =
        |one: &Series| one.registers.has_bare_lengths || one.registers.edge == Edge::Start;
    let steps_s: Vec<_> = if series.iter().any(is_needed) {
        series.iter().map(|one| step_s(one, times)).collect()
    } else {
        Vec::new()
    };
    let usual_s =
        median(&mut steps_s.iter().copied().filter(|step| !step.is_nan()).collect::<Vec<_>>());
    for (one, &own_s) in
        series.iter().zip(&steps_s).filter(|(one, _)| one.registers.has_bare_lengths)
    {
        let stated =
            one.rows.iter().map(|&row| lengths_s[row as usize]).filter(|length| !length.is_nan());
        let ratio =
            if own_s.is_nan() { usual_s } else { own_s } / median(&mut stated.collect::<Vec<_>>());
        let unit_s = [1.0, 60.0, HOUR_S]
            .into_iter()
            .find(|unit| (1.0 / UNIT_FACTOR..UNIT_FACTOR).contains(&(ratio / unit)));
        one.rows.iter().for_each(|&row| lengths_s[row as usize] *= unit_s.unwrap_or(f64::NAN));
    }

    let mut before_s = vec![f64::NAN; series.len()];
    for &(row, written_s) in times.lengths_s.iter().filter(|_| times.is_dated) {
        let entry = &mut times.entries[row as usize];
        let (registers, before_s) =
            (&series[entry.series as usize].registers, &mut before_s[entry.series as usize]);
        let mut length_s = with_last_moment(written_s);
        if registers.edge == Edge::End {
            entry.time_s += length_s - written_s;
        }
        // Without a zone, the interval in which the clocks go forward seems an hour longer than the one before.
        if !times.has_zone
            && length_s == *before_s + HOUR_S
            && times.may_follow_change(row as usize)
        {
            length_s = *before_s;
        }
        if length_s <= 0.0 {
            return Err(files[registers.file]
                .error(Some(lines[row as usize]), "its interval ends before it starts"));
        }
        (lengths_s[row as usize], *before_s) = (length_s, length_s);
    }

    let has = |edge: Edge| series.iter().any(|one| one.registers.edge == edge);
    let stated_s = |one: &Series| lengths_s[one.rows[0] as usize];
    let intervals_s: Vec<_> = (series.iter().zip(&steps_s))
        .map(|(one, &step_s)| {
            [stated_s(one), step_s, usual_s]
                .into_iter()
                .find(|length| !length.is_nan())
                .unwrap_or(0.0)
        })
        .collect();
    let differ = intervals_s.iter().any(|&length_s| !is_about(length_s, intervals_s[0]));
    if !(times.is_dated && has(Edge::Start) && (differ || has(Edge::End))) {
        return Ok(false);
    }
    let mut labels: FxHashMap<_, _> =
        times.entries.iter().map(|entry| (entry.time_s.to_bits(), entry.written)).collect();
    for (one, interval_s) in
        series.iter().zip(intervals_s).filter(|(one, _)| one.registers.edge == Edge::Start)
    {
        for &row in &one.rows {
            let length_s = Some(lengths_s[row as usize])
                .filter(|length| !length.is_nan())
                .unwrap_or(interval_s);
            let entry = &mut times.entries[row as usize];
            entry.time_s += length_s;
            entry.written = *labels.entry(entry.time_s.to_bits()).or_insert_with(|| {
                times.labels.push(
                    format!("{} + {} min", times.labels[entry.written as usize], length_s / 60.0)
                        .into(),
                );
                times.labels.len() as u32 - 1
            });
        }
    }
    Ok(true)
}

/// The meter's interval during each of the steps between its rows, starting from its `usual_s`.
///
/// A long step alone is a gap, and a long run of them is a new interval. A short run could be either, and
/// is NaN.
pub(super) fn during_steps(steps_s: &[f64], usual_s: f64) -> Vec<f64> {
    let steps_s: Vec<_> = steps_s.iter().map(|&step_s| usual_interval(step_s)).collect();
    let mut intervals_s = Vec::with_capacity(steps_s.len());
    // The interval in force, and for how many steps it has been seen.
    let (mut current_s, mut seen) = (usual_s, 0);
    for run in steps_s.chunk_by(|a, b| a == b) {
        let (step_s, is_at_edge) =
            (run[0], intervals_s.is_empty() || intervals_s.len() + run.len() == steps_s.len());
        let is_usual = usual_intervals_s().any(|usual| usual == step_s);
        let is_change = match is_about(step_s, current_s) {
            true => false,
            false if is_about(step_s, usual_s) && seen < LEAST_RUN => true,
            false => is_usual && run.len() >= if step_s < current_s { 2 } else { LEAST_RUN },
        };
        if is_change {
            (current_s, seen) = (step_s, 0);
        }
        let is_own = is_about(step_s, current_s);
        seen += if is_own { run.len() } else { 0 };
        let is_doubtful = !is_own && is_usual && run.len() >= if is_at_edge { 2 } else { 3 };
        intervals_s.extend(run.iter().map(|_| if is_doubtful { f64::NAN } else { current_s }));
    }
    intervals_s
}
