//! Gathering readings whose clocks differ by seconds into snapshots.

use crate::{formats::tables::DateOrder, metering::Snapshot};

/// By default a snapshot spans less than this. Meters' clocks are kept closer, and loads move on.
const LONGEST_SPAN_S: f64 = 60.0;

/// One row's moment.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    /// Its meter or sensor, numbered from 0.
    pub series: u32,
    /// Which spelling its time has.
    pub written: u32,
    pub time_s: f64,
}

/// The instants of a table's rows.
pub(crate) struct Times {
    pub entries: Vec<Entry>,
    /// The spellings of the times.
    pub labels: Vec<Box<str>>,
    /// The rows that have a start and an end, with the time between these.
    pub lengths_s: Vec<(u32, f64)>,
    /// Whether the times are more than names.
    pub has_times: bool,
    /// Whether they are those of a clock, and not numbers that may only count the snapshots.
    pub is_dated: bool,
    /// The order of day and month as given or shown, and whether the times lack their day for want of it.
    pub date_order: Option<DateOrder>,
    pub lacks_date_order: bool,
    /// Whether they are in a zone or have offsets, and so are not disturbed when the clocks change.
    pub has_zone: bool,
    pub align_s: Option<f64>,
}

/// A table's rows, sorted into snapshots.
pub(crate) struct Timeline {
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

impl Times {
    /// Whether a row of times without a zone is at an hour at which clocks change, or just after it.
    pub fn may_follow_change(&self, row: usize) -> bool {
        let hour = self.entries[row].time_s.rem_euclid(super::DAY_S) / 3600.0;
        !(super::daylight::STEADY_HOURS.start + 1.0..super::daylight::STEADY_HOURS.end)
            .contains(&hour)
    }

    pub fn into_timeline(self) -> Timeline {
        align(self)
    }
}

/// A snapshot starts at the earliest time that is not yet placed. It takes the later ones within the span,
/// and ends early where a series comes again. Its time and label are those of its median row.
fn align(Times { entries, labels, has_times, is_dated, align_s, .. }: Times) -> Timeline {
    let span_s = align_s.filter(|_| has_times).or((!is_dated).then_some(0.0));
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
            label: labels[median.written as usize].to_string(),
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
pub(crate) fn median(values: &mut [f64]) -> f64 {
    match values.len() {
        0 => f64::NAN,
        count => *values.select_nth_unstable_by((count - 1) / 2, f64::total_cmp).1,
    }
}
