//! Gathering readings whose clocks differ by seconds into snapshots.

use crate::metering::Snapshot;

/// By default a snapshot spans less than this. Meters' clocks are kept closer, and loads move on.
const LONGEST_SPAN_S: f64 = 60.0;

/// One row's moment.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// Its meter or sensor, numbered from 0.
    pub series: u32,
    /// Which spelling its time has.
    pub written: u32,
    pub time_s: f64,
}

/// A table's rows, placed in time.
pub(super) struct Timeline {
    /// In order of time, with their labels and times, and as yet without readings.
    pub snapshots: Vec<Snapshot>,
    /// Each row's snapshot.
    pub snapshot_of: Vec<u32>,
    /// Each row's own time.
    pub entries: Vec<Entry>,
    /// For each series, the median time between its rows, and how many such steps it has.
    pub steps_s: Vec<(f64, usize)>,
    /// Whether the times are those of a clock, and not numbers that may only count the snapshots.
    pub is_dated: bool,
}

/// A snapshot starts at the earliest time that is not yet placed. It takes the later ones within the span,
/// and ends early where a series comes again. Its time and label are those of its median row.
pub(super) fn align<'a>(
    entries: Vec<Entry>,
    span_s: Option<f64>,
    (has_times, is_dated): (bool, bool),
    text: impl Fn(u32) -> &'a str,
) -> Timeline {
    let entry = |row: &u32| entries[*row as usize];
    let mut order: Vec<u32> = (0..entries.len() as u32).collect();
    order.sort_by(|a, b| entry(a).time_s.total_cmp(&entry(b).time_s));
    let series = entries.iter().map(|entry| entry.series as usize + 1).max().unwrap_or(0);
    let steps_s = median_steps(order.iter().map(entry), series);
    let span_s = span_s.unwrap_or_else(|| {
        let halves = steps_s.iter().filter(|step| step.1 > 0).map(|step| step.0 / 2.0);
        halves.fold(LONGEST_SPAN_S, f64::min).next_down()
    });

    let mut snapshot_of = vec![0; entries.len()];
    let mut starts = Vec::new();
    let mut latest = vec![f64::NEG_INFINITY; series];
    let (mut start_s, mut placed) = (f64::NEG_INFINITY, 0);
    for rows in order.chunk_by(|a, b| entry(a).time_s == entry(b).time_s) {
        let time_s = entry(&rows[0]).time_s;
        if time_s - start_s > span_s
            || rows.iter().any(|row| latest[entry(row).series as usize] >= start_s)
        {
            start_s = time_s;
            starts.push(placed);
        }
        for row in rows {
            latest[entry(row).series as usize] = time_s;
            snapshot_of[*row as usize] = starts.len() as u32 - 1;
        }
        placed += rows.len();
    }
    starts.push(placed);
    let snapshot = |bounds: &[usize]| {
        let median = entry(&order[(bounds[0] + bounds[1] - 1) / 2]);
        Snapshot {
            label: text(median.written).to_owned(),
            time_s: has_times.then_some(median.time_s),
            ..Snapshot::default()
        }
    };
    let snapshots = starts.windows(2).map(snapshot).collect();
    Timeline { snapshots, snapshot_of, entries, steps_s, is_dated }
}

fn median_steps(in_order: impl Iterator<Item = Entry>, series: usize) -> Vec<(f64, usize)> {
    let (mut latest, mut steps) = (vec![f64::NAN; series], vec![Vec::new(); series]);
    for entry in in_order {
        let step =
            entry.time_s - std::mem::replace(&mut latest[entry.series as usize], entry.time_s);
        if step > 0.0 {
            steps[entry.series as usize].push(step);
        }
    }
    steps.iter_mut().map(|steps| (median(steps), steps.len())).collect()
}

/// The lower median, or NaN of nothing.
pub(super) fn median(values: &mut [f64]) -> f64 {
    match values.len() {
        0 => f64::NAN,
        count => *values.select_nth_unstable_by((count - 1) / 2, f64::total_cmp).1,
    }
}
