//! The hour that comes twice when the clocks go back, and the one that is skipped when they go forward.

use jiff::{
    SignedDuration,
    civil::{DateTime, Weekday},
    tz::{self, AmbiguousOffset, TimeZone},
};
use rustc_hash::FxHashSet;

use super::{Candidates, Clock, DAY_S, EPOCH, Written, align::Entry, civil, stamp::Stamp};
use crate::{error::Result, formats::tables::DateOrder};

const HOUR_S: f64 = 3600.0;

/// No zone's clocks go back between these hours of the day.
pub(super) const STEADY_HOURS: std::ops::Range<f64> = 4.0..22.0;

const SKIPPED: &str = "is skipped when that zone's clocks go forward; if the meters keep standard time all \
    year, give its offset as the option `time_zone`";

fn local_time(local_s: f64) -> Option<DateTime> {
    EPOCH.checked_add(SignedDuration::from_secs(local_s.floor() as i64)).ok()
}

fn offsets(zone: &TimeZone, local_s: f64) -> Option<AmbiguousOffset> {
    Some(zone.to_ambiguous_timestamp(local_time(local_s)?).offset())
}

/// A local time in a zone.
pub(super) struct Placed {
    pub candidates: Candidates,
    /// The instant of a change of the clocks, if the time is what they show just as they change. Meters
    /// write that as the end of the interval before.
    pub change_s: Option<f64>,
    pub is_skipped: bool,
}

impl From<f64> for Placed {
    fn from(time_s: f64) -> Self {
        Self { candidates: [time_s; 2], change_s: None, is_skipped: false }
    }
}

/// The error is the cause.
pub(super) fn in_zone(local_s: f64, zone: &TimeZone) -> Result<Placed, &'static str> {
    use AmbiguousOffset::{Fold, Gap, Unambiguous};
    let instant = |offset: tz::Offset| local_s - f64::from(offset.seconds());
    let both = offsets(zone, local_s).zip(offsets(zone, local_s - 1.0));
    Ok(match both.ok_or("is not in the calendar")? {
        (Unambiguous { offset }, Fold { before, .. }) => {
            Placed { change_s: Some(instant(before)), ..instant(offset).into() }
        }
        (Unambiguous { offset }, _) => instant(offset).into(),
        (Fold { before, after }, _) => {
            Placed { candidates: [before, after].map(instant), ..0.0.into() }
        }
        (Gap { .. }, Unambiguous { offset }) => {
            Placed { is_skipped: true, ..instant(offset).into() }
        }
        (Gap { .. }, _) => return Err(SKIPPED),
    })
}

/// The instant at which so many seconds of a local day have passed. The error is the cause.
pub(super) fn after_midnight(
    midnight_s: f64,
    elapsed_s: f64,
    zone: &TimeZone,
) -> Result<Placed, &'static str> {
    let [start, end] = [midnight_s, midnight_s + DAY_S]
        .map(|local_s| in_zone(local_s, zone).map(|placed| placed.candidates[0]));
    let time_s = start? + elapsed_s;
    if time_s > end? {
        return Err(
            "lies past the end of its day in that zone; if the meters keep standard time all \
            year, give its offset as the option `time_zone`",
        );
    }
    Ok(time_s.into())
}

/// What the clocks show at a time that counts from midnight, if they have changed since.
pub(super) fn label_after_change(stamp: Stamp, placed: &Placed, zone: &TimeZone) -> Option<String> {
    let Stamp::Clock { seconds, offset: None, .. } = stamp else { return None };
    let [midnight, time] = [seconds, 0.0]
        .map(|ago_s| jiff::Timestamp::from_second((placed.candidates[0] - ago_s) as i64).ok());
    let time = time?.to_zoned_datetime(zone.clone());
    (time.offset() != zone.to_offset(midnight?))
        .then(|| time.strftime("%Y-%m-%d %H:%M%:z").to_string())
}

impl Clock<'_> {
    /// Tells the two passes of a repeated hour apart by the order of each series' rows.
    pub(super) fn settle_changes(&self, placed: &[Placed], entries: &mut [Entry]) -> Result<()> {
        let is_repeated = |placed: &Placed| placed.candidates[0] != placed.candidates[1];
        if !placed.iter().any(|placed| is_repeated(placed) || placed.is_skipped) {
            return Ok(());
        }
        let mut rows: Vec<usize> = (0..entries.len()).collect();
        rows.sort_by_key(|&row| self.rows[row].0);
        for series in rows.chunk_by(|&a, &b| self.rows[a].0 == self.rows[b].0) {
            let own = || series.iter().map(|&row| &placed[self.rows[row].1 as usize]);
            let written = |index: usize| &self.written[self.rows[series[index]].1 as usize];
            // A meter that has both ends of the skipped hour does not change its clock.
            for (index, skipped) in
                own().enumerate().filter(|(_, placed)| placed.is_skipped).take(MOST_CHANGES)
            {
                if own().any(|other| !other.is_skipped && other.candidates == skipped.candidates) {
                    return Err(self.error(written(index), SKIPPED));
                }
            }
            let Some(repeated) = own().position(is_repeated) else { continue };
            let as_ends = own().map(|placed| {
                [placed.change_s.unwrap_or(placed.candidates[0]), placed.candidates[1]]
            });
            let times = only_ordered_choice(own().map(|placed| placed.candidates).collect())
                .or_else(|| only_ordered_choice(as_ends.collect()))
                .ok_or_else(|| {
                    self.error(
                        written(repeated),
                        "comes twice when the clocks go back, and the order of the rows does not show \
                        which is meant; export the times with their offset, or in UTC",
                    )
                })?;
            for (&row, time_s) in series.iter().zip(times) {
                entries[row].time_s = time_s;
            }
        }
        Ok(())
    }

    /// Without a zone, the two passes of the hour when clocks go back would be taken for two meters.
    pub(super) fn check_for_repeated_hour(&self, order: Option<DateOrder>) -> Result<()> {
        let orders = order.map_or([DateOrder::DayFirst, DateOrder::MonthFirst], |order| [order; 2]);
        let at_night = |written: &Written| match written.stamp {
            Stamp::Clock { day: Some(day), seconds, .. }
                if !STEADY_HOURS.contains(&(seconds / HOUR_S)) =>
            {
                orders.map(|order| {
                    Some(
                        civil(day, Some(order))?.duration_since(EPOCH.date()).as_secs_f64()
                            + seconds,
                    )
                })
            }
            _ => [None; 2],
        };
        if self.has_no_repeats()
            || !self.written.iter().any(|written| at_night(written) != [None; 2])
        {
            return Ok(());
        }
        let mut rows = self.rows.clone();
        rows.sort_unstable();
        let repeated: FxHashSet<_> =
            rows.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0].1).collect();
        let locals = |index: u32| at_night(&self.written[index as usize]).into_iter().flatten();
        let folds = Folds::around(repeated.iter().flat_map(|&index| locals(index)));
        let suspects: FxHashSet<_> = repeated
            .iter()
            .copied()
            .filter(|&index| locals(index).any(|local_s| folds.hold(local_s)))
            .collect();
        for series in rows.chunk_by(|a, b| a.0 == b.0) {
            let times = || series.chunk_by(|a, b| a == b).map(|same| (same[0].1, same.len()));
            let usual = times().filter(|time| !suspects.contains(&time.0)).map(|time| time.1).max();
            if let Some((index, _)) = times().find(|time| time.1 > usual.unwrap_or(1)) {
                return Err(self.error(
                    &self.written[index as usize],
                    "comes twice for one meter, as when the clocks go back; give the option `time_zone`",
                ));
            }
        }
        Ok(())
    }

    /// Whether each series meets the times in the order of their first mention, and so none twice.
    fn has_no_repeats(&self) -> bool {
        let mut next = Vec::new();
        self.rows.iter().all(|&(series, written)| {
            next.resize(next.len().max(series as usize + 1), 0);
            std::mem::replace(&mut next[series as usize], written + 1) <= written
        })
    }
}

/// How many skipped times of one series are checked: more than it can have years.
const MOST_CHANGES: usize = 200;

/// The spans of local time that come twice in some zone, sorted and apart from each other.
struct Folds(Vec<[f64; 2]>);

impl Folds {
    /// Those that the system's time zone database has between the first and the last of some local times.
    fn around(locals_s: impl Iterator<Item = f64>) -> Self {
        let range =
            locals_s.map(|local_s| [local_s; 2]).reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
        let mut folds = Vec::new();
        let Some([first_s, last_s]) = range else { return Self(folds) };
        let start = jiff::Timestamp::from_second((first_s - DAY_S) as i64).unwrap_or_default();
        for zone in tz::db().available().filter_map(|name| tz::db().get(name.as_str()).ok()) {
            let mut before = zone.to_offset(start);
            let changes = zone.following(start).take(MOST_CHANGES);
            for change in
                changes.take_while(|change| change.timestamp().as_second() as f64 <= last_s + DAY_S)
            {
                let local_s = |offset: tz::Offset| {
                    (change.timestamp().as_second() + i64::from(offset.seconds())) as f64
                };
                folds.extend(
                    (change.offset() < before).then(|| [local_s(change.offset()), local_s(before)]),
                );
                before = change.offset();
            }
        }
        folds.sort_by(|a, b| a[0].total_cmp(&b[0]));
        folds.dedup_by(|later, earlier| {
            let overlaps = later[0] <= earlier[1];
            earlier[1] = if overlaps { earlier[1].max(later[1]) } else { earlier[1] };
            overlaps
        });
        Self(folds)
    }

    /// Europe, North America and Australia count without a database too: their clocks go back on a Sunday
    /// in April, October or November, between one and four.
    fn hold(&self, local_s: f64) -> bool {
        let is_usual = local_time(local_s).is_some_and(|time| {
            time.weekday() == Weekday::Sunday
                && [4, 10, 11].contains(&time.month())
                && (1..4).contains(&time.hour())
        });
        let next = self.0.partition_point(|fold| fold[1] < local_s);
        is_usual || self.0.get(next).is_some_and(|fold| fold[0] <= local_s)
    }
}

/// The choice of one candidate each that rises or falls throughout, if there is exactly one.
fn only_ordered_choice(mut options: Vec<Candidates>) -> Option<Vec<f64>> {
    let forward = only_rising_choice(&options);
    options.reverse();
    match (forward, only_rising_choice(&options)) {
        (Some(times), None) => Some(times),
        (None, Some(times)) => Some(times.into_iter().rev().collect()),
        _ => None,
    }
}

/// The choice of one candidate each that rises throughout, if there is exactly one.
fn only_rising_choice(options: &[Candidates]) -> Option<Vec<f64>> {
    let mut floor = f64::NEG_INFINITY;
    let earliest = options.iter().map(|option| {
        floor = option.iter().copied().find(|&time| time > floor)?;
        Some(floor)
    });
    let earliest: Vec<f64> = earliest.collect::<Option<_>>()?;
    // Any other choice would let some time move to its later candidate alone.
    let next = earliest.iter().skip(1).chain([&f64::INFINITY]);
    let is_only = (options.iter().zip(&earliest).zip(next))
        .all(|((option, time), next)| option[1] == *time || option[1] >= *next);
    is_only.then_some(earliest)
}
