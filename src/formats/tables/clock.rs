//! From the times in a table's rows to instants: the order of day and month, zones and daylight saving.

use jiff::{
    SignedDuration,
    civil::{Date, DateTime, Weekday, date},
    tz::{AmbiguousOffset, TimeZone},
};
use rustc_hash::FxHashMap;

use super::{
    DateOrder, Dialect,
    align::{self, Entry, Timeline},
    cell::{key, quote},
    stamp::{self, Day, Stamp},
    table::{Row, Table},
};
use crate::error::{Error, Result};

/// Names of the column with the time, in order of preference.
pub(super) const TIME: [&str; 16] = [
    "time",
    "timestamp",
    "date_time",
    "time_utc",
    "timestamp_utc",
    "date_time_utc",
    "local_time",
    "read_time",
    "reading_time",
    "interval_end",
    "end_time",
    "end",
    "interval_start",
    "start_time",
    "start",
    "snapshot",
];

/// Names of a column with the date, where it stands apart.
pub(super) const DATE: [&str; 3] = ["date", "read_date", "reading_date"];

const EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);
const DAY_S: f64 = 86_400.0;

/// A spreadsheet's day 0, and its days of the years 2000 to 2099.
const SPREADSHEET_EPOCH: DateTime = date(1899, 12, 30).at(0, 0, 0, 0);
const SPREADSHEET_DAYS: std::ops::Range<f64> = 36_526.0..73_051.0;

/// A plain number above this is Unix time (after 1973), and one below it counts snapshots or seconds.
const LEAST_UNIX_TIME_S: f64 = 1e8;

/// Gathers the time of each row, and then sorts the rows into snapshots.
///
/// Each row belongs to a *series*, which is one meter or sensor.
pub(super) struct Clock<'a> {
    table: &'a Table<'a>,
    dialect: &'a Dialect,
    time: usize,
    date: Option<usize>,
    index: FxHashMap<Box<str>, u32>,
    written: Vec<Written>,
    /// Each row's series, and its time as an index into `written`.
    rows: Vec<(u32, u32)>,
}

/// A distinct spelling of a time, with the first line that has it.
struct Written {
    text: Box<str>,
    stamp: Stamp,
    line: u32,
}

/// The earlier and the later instant that a time may be, in seconds. They differ when clocks go back.
type Candidates = [f64; 2];

impl<'a> Clock<'a> {
    pub fn new(table: &'a Table<'a>, dialect: &'a Dialect) -> Result<Self> {
        let (time, date) = match (table.column(&TIME)?, table.column(&DATE)?) {
            (Some(time), date) => (time, date),
            (None, date) => (date.ok_or_else(|| table.missing("time"))?, None),
        };
        if let Some(seconds) =
            dialect.align_s.filter(|seconds| !(seconds.is_finite() && *seconds >= 0.0))
        {
            return Err(Error::option(
                "align_s",
                format!("it is {seconds}, and must be finite and not negative"),
            ));
        }
        Ok(Self {
            table,
            dialect,
            time,
            date,
            index: FxHashMap::default(),
            written: Vec::new(),
            rows: Vec::new(),
        })
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.date.into_iter().chain([self.time])
    }

    pub fn push(&mut self, row: &Row<'_>, series: u32) -> Result<()> {
        let (time, joined) = (row.filled(self.time)?, &mut String::new());
        let is_time_of_day = || time.find(':').is_some_and(|colon| colon <= 2);
        let text = match self.date {
            Some(date) if is_time_of_day() => {
                *joined = format!("{} {time}", row.filled(date)?);
                joined
            }
            _ => time,
        };
        let last = self
            .rows
            .last()
            .map(|row| row.1)
            .filter(|&last| *self.written[last as usize].text == *text);
        let index = match last.or_else(|| self.index.get(text).copied()) {
            Some(index) => index,
            None => {
                let stamp = stamp::parse(text).filter(|stamp| match stamp {
                    Stamp::Clock { .. } => true,
                    Stamp::Number(number) => self.date.is_none() || *number > LEAST_UNIX_TIME_S,
                    Stamp::Name(_) => self.date.is_none(),
                });
                let stamp = stamp.ok_or_else(|| {
                    let example = if self.date.is_some() {
                        "10:00 beside a date"
                    } else {
                        "2026-06-01T10:00:00+02:00"
                    };
                    row.cell_error(
                        self.time,
                        format!("expected a time such as {example}, and found {}", quote(text)),
                    )
                })?;
                self.index.insert(text.into(), self.written.len() as u32);
                self.written.push(Written { text: text.into(), stamp, line: row.line });
                self.written.len() as u32 - 1
            }
        };
        self.rows.push((series, index));
        Ok(())
    }

    /// Sorts the rows into snapshots.
    pub fn finish(mut self) -> Result<Timeline> {
        self.read_day_numbers();
        let Some(first) = self.written.first() else {
            return Err(self.table.header_error("there are no rows below the header"));
        };
        let kind = |written: &Written| match written.stamp {
            Stamp::Number(_) => "a number",
            Stamp::Name(_) => "a name",
            Stamp::Clock { day: None, .. } => "a time without a date",
            Stamp::Clock { .. } => "a date",
        };
        if let Some(odd) = self.written.iter().find(|written| kind(written) != kind(first)) {
            let cause =
                format!("is {}, and that of line {} is {}", kind(odd), first.line, kind(first));
            return Err(self.error(odd, cause));
        }
        let candidates = self.candidates()?;
        let mut entries: Vec<_> = (self.rows.iter())
            .map(|&(series, written)| Entry {
                series,
                written,
                time_s: candidates[written as usize][0],
            })
            .collect();
        self.settle_repeated_hours(&candidates, &mut entries)?;
        self.check_midnight(&entries)?;

        let is_dated = match first.stamp {
            Stamp::Clock { .. } => true,
            Stamp::Number(number) => number > LEAST_UNIX_TIME_S,
            Stamp::Name(_) => false,
        };
        let has_times = !matches!(first.stamp, Stamp::Name(_));
        let span_s = self.dialect.align_s.filter(|_| has_times).or((!is_dated).then_some(0.0));
        Ok(align::align(entries, span_s, (has_times, is_dated), |written| {
            &self.written[written as usize].text
        }))
    }

    /// A spreadsheet writes a time that has lost its format as days since 1900, such as `46174.41667`.
    /// Seconds are not written with so many decimals.
    fn read_day_numbers(&mut self) {
        let as_date = |written: &Written| {
            let Stamp::Number(days) = written.stamp else { return None };
            let seconds = Some(days).filter(|days| SPREADSHEET_DAYS.contains(days))? * DAY_S;
            let time = SPREADSHEET_EPOCH
                .checked_add(SignedDuration::from_secs(seconds.round() as i64))
                .ok()?;
            let day =
                Day { year: time.year(), parts: [time.month(), time.day()], order_is_open: false };
            Some(Stamp::Clock { day: Some(day), seconds: seconds.round() % DAY_S, offset: None })
        };
        let has_long_fraction = |written: &Written| {
            written.text.split_once(['.', ',']).is_some_and(|parts| parts.1.len() > 3)
        };
        if let Some(dates) = self.written.iter().map(as_date).collect::<Option<Vec<_>>>()
            && self.written.iter().any(has_long_fraction)
        {
            self.written.iter_mut().zip(dates).for_each(|(written, date)| written.stamp = date);
        }
    }

    fn error(&self, written: &Written, cause: impl std::fmt::Display) -> Error {
        self.table.error(written.line, format!("the time {} {cause}", quote(&written.text)))
    }

    fn candidates(&self) -> Result<Vec<Candidates>> {
        let says_utc = self.columns().any(|column| {
            [&self.table.names[column], &self.table.units[column]]
                .iter()
                .any(|name| key(name).ends_with("utc"))
        });
        let zone = if says_utc { Some(TimeZone::UTC) } else { self.dialect.zone()? };
        let order = self.date_order(zone.is_some())?;
        let has_offset =
            |written: &&Written| matches!(written.stamp, Stamp::Clock { offset: Some(_), .. });
        let with_offset = self.written.iter().find(has_offset);
        if zone.is_none() && with_offset.is_none() {
            self.check_for_repeated_hour(order)?;
        }
        // Names are in the order of their numbers if they differ in nothing else, and else in that of the file.
        let letters = |written: &Written| written.text.replace(|c: char| c.is_ascii_digit(), "");
        let are_numbered = (self.written.iter()).all(|written| {
            matches!(written.stamp, Stamp::Name(Some(_)))
                && letters(written) == letters(&self.written[0])
        });

        let of = |(index, written): (usize, &Written)| {
            let (day, seconds, offset) = match written.stamp {
                Stamp::Number(number) => return Ok([number; 2]),
                Stamp::Name(number) => {
                    return Ok(
                        [number.filter(|_| are_numbered).map_or(index as f64, |n| n as f64); 2],
                    );
                }
                Stamp::Clock { day, seconds, offset } => (day, seconds, offset),
            };
            // Without a date, or with one that cannot be told, seconds count from that day's midnight.
            let day = day.filter(|day| !day.order_is_open || order.is_some());
            let date = day
                .map(|day| {
                    civil(day, order).ok_or_else(|| self.error(written, "is not in the calendar"))
                })
                .transpose()?;
            let local =
                date.map_or(0.0, |date| date.duration_since(EPOCH.date()).as_secs_f64()) + seconds;
            match (offset, &zone, with_offset) {
                (Some(offset), ..) => Ok([local - f64::from(offset); 2]),
                (None, Some(zone), _) if date.is_some() => self.in_zone(written, local, zone),
                (None, _, Some(other)) => Err(self.error(written, format!(
                    "has no offset from UTC, and that of line {} has one; give the option `time_zone`", other.line))),
                _ => Ok([local; 2]),
            }
        };
        self.written.iter().enumerate().map(of).collect()
    }

    fn in_zone(&self, written: &Written, local_s: f64, zone: &TimeZone) -> Result<Candidates> {
        let local = EPOCH.checked_add(SignedDuration::from_secs(local_s.floor() as i64));
        let local = local.map_err(|_| self.error(written, "is not in the calendar"))?;
        let offsets = match zone.to_ambiguous_timestamp(local).offset() {
            AmbiguousOffset::Unambiguous { offset } => [offset; 2],
            AmbiguousOffset::Fold { before, after } => [before, after],
            AmbiguousOffset::Gap { .. } => {
                return Err(self.error(
                    written,
                    "is skipped when that zone's clocks go forward; if the meters keep \
                    standard time all year, give its offset as the option `time_zone`",
                ));
            }
        };
        Ok(offsets.map(|offset| local_s - f64::from(offset.seconds())))
    }

    /// The caller's order, or that of a date that shows it. It stays open for a file of one day.
    fn date_order(&self, has_zone: bool) -> Result<Option<DateOrder>> {
        let days = || {
            self.written.iter().filter_map(|written| match written.stamp {
                Stamp::Clock { day, .. } => Some((written, day?)),
                _ => None,
            })
        };
        let open = || days().filter(|(_, day)| day.order_is_open);
        let shown = open().find_map(|(_, day)| match day.parts {
            [13..=31, _] => Some(DateOrder::DayFirst),
            [_, 13..=31] => Some(DateOrder::MonthFirst),
            _ => None,
        });
        match (self.dialect.date_order.or(shown), open().next()) {
            (None, Some((written, first))) if has_zone || days().any(|(_, day)| day != first) => {
                Err(self.error(
                    written,
                    "may have the day or the month first, and no other date shows which; give the \
                 option `date_order`",
                ))
            }
            (order, _) => Ok(order),
        }
    }

    /// Tells the two passes of a repeated hour apart by the order of each series' rows.
    fn settle_repeated_hours(
        &self,
        candidates: &[Candidates],
        entries: &mut [Entry],
    ) -> Result<()> {
        if candidates.iter().all(|[earlier, later]| earlier == later) {
            return Ok(());
        }
        let mut rows: Vec<usize> = (0..entries.len()).collect();
        rows.sort_by_key(|&row| self.rows[row].0);
        for series in rows.chunk_by(|&a, &b| self.rows[a].0 == self.rows[b].0) {
            let mut options: Vec<_> =
                series.iter().map(|&row| candidates[self.rows[row].1 as usize]).collect();
            let Some(repeated) = options.iter().position(|[earlier, later]| earlier != later)
            else {
                continue;
            };
            let forward = only_rising_choice(&options);
            options.reverse();
            let times = match (forward, only_rising_choice(&options)) {
                (Some(times), None) => times,
                (None, Some(times)) => times.into_iter().rev().collect(),
                _ => {
                    let written = &self.written[self.rows[series[repeated]].1 as usize];
                    return Err(self.error(
                        written,
                        "comes twice when the clocks go back, and the order of the rows does \
                        not show which is meant; export the times with their offset, or in \
                        UTC",
                    ));
                }
            };
            for (&row, time_s) in series.iter().zip(times) {
                entries[row].time_s = time_s;
            }
        }
        Ok(())
    }

    /// Without a zone, the two passes of the hour when clocks go back would be taken for two meters.
    fn check_for_repeated_hour(&self, order: Option<DateOrder>) -> Result<()> {
        let is_change_day =
            |date: Date| date.weekday() == Weekday::Sunday && [4, 10, 11].contains(&date.month());
        let orders = order.map_or([DateOrder::DayFirst, DateOrder::MonthFirst], |order| [order; 2]);
        let is_suspect = |written: &Written| match written.stamp {
            Stamp::Clock { day: Some(day), seconds, .. } => {
                (3600.0..4.0 * 3600.0).contains(&seconds)
                    && orders
                        .iter()
                        .any(|&order| civil(day, Some(order)).is_some_and(is_change_day))
            }
            _ => false,
        };
        if !self.written.iter().any(is_suspect) {
            return Ok(());
        }
        let mut rows = self.rows.clone();
        rows.sort_unstable();
        for series in rows.chunk_by(|a, b| a.0 == b.0) {
            let times = || {
                series
                    .chunk_by(|a, b| a == b)
                    .map(|same| (&self.written[same[0].1 as usize], same.len()))
            };
            let usual = times()
                .filter(|(written, _)| !is_suspect(written))
                .map(|(_, count)| count)
                .max()
                .unwrap_or(1);
            if let Some((written, _)) = times().find(|&(_, count)| count > usual) {
                return Err(self.error(written, "comes twice for one meter, as when the clocks go back; give the option `time_zone`"));
            }
        }
        Ok(())
    }

    /// Times without a date that pass midnight would be sorted into the wrong order.
    fn check_midnight(&self, entries: &[Entry]) -> Result<()> {
        if !matches!(self.written[0].stamp, Stamp::Clock { day: None, .. }) {
            return Ok(());
        }
        let mut latest = FxHashMap::default();
        for entry in entries {
            if latest
                .insert(entry.series, entry.time_s)
                .is_some_and(|before| before - entry.time_s > DAY_S / 2.0)
            {
                return Err(self.error(
                    &self.written[entry.written as usize],
                    "may be of the next day; add the dates",
                ));
            }
        }
        Ok(())
    }
}

fn civil(day: Day, order: Option<DateOrder>) -> Option<Date> {
    let [first, second] = day.parts;
    let is_swapped = day.order_is_open && order == Some(DateOrder::DayFirst);
    let (month, of_month) = if is_swapped { (second, first) } else { (first, second) };
    Date::new(day.year, month, of_month).ok()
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
