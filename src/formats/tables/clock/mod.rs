//! From the times in a table's rows to instants: the order of day and month, zones and daylight saving.

mod align;
mod columns;
mod daylight;
pub(super) mod stamp;

use jiff::{
    SignedDuration,
    civil::{Date, DateTime, date},
};
use rustc_hash::FxHashMap;

use self::{
    align::Entry,
    daylight::Placed,
    stamp::{Day, Stamp},
};
pub(super) use self::{
    align::{Timeline, Times, median},
    columns::{
        DATE, Edge, TIME, TimeColumns, bare_date, is_time, numbered_day, split_range, time_of_day,
    },
};
use super::{DateOrder, Dialect, cell::quote};
use crate::error::{Error, Result};

const EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);
pub(super) const DAY_S: f64 = 86_400.0;

/// A spreadsheet's day 0, and its days of the years 2000 to 2099.
const SPREADSHEET_EPOCH: DateTime = date(1899, 12, 30).at(0, 0, 0, 0);
const SPREADSHEET_DAYS: std::ops::Range<f64> = 36_526.0..73_051.0;

/// A plain number above this is Unix time (after 1973), and one below it counts snapshots or seconds.
const LEAST_UNIX_TIME_S: f64 = 1e8;

const LONG_DAY: &str =
    "is of a day with more than 24 hours, as when the clocks go back; give the option `time_zone`";

/// Gathers the time of each row of one or more files, and then places them all.
///
/// Each row belongs to a *series*, which is one meter, register or sensor of one file.
pub(super) struct Clock<'a> {
    dialect: &'a Dialect,
    /// What each file is called in messages.
    formats: Vec<String>,
    /// The current file's times, and the last two that it gave.
    index: FxHashMap<Box<str>, u32>,
    recent: [Option<u32>; 2],
    written: Vec<Written>,
    /// Whether some file's times are given an offset that they do not spell out.
    has_implied_offset: bool,
    /// Each row's series, and its time as an index into `written`.
    rows: Vec<(u32, u32)>,
    /// The rows that have a start and an end, with these.
    bounds: Vec<(u32, [u32; 2])>,
}

/// A distinct spelling of a time, with its file and the first line that has it.
struct Written {
    text: Box<str>,
    stamp: Stamp,
    file: u32,
    line: u32,
    /// Whether its seconds have passed since midnight, whatever the clocks show on a day when they change.
    is_elapsed: bool,
}

/// The earlier and the later instant that a time may be, in seconds. They differ when clocks go back.
type Candidates = [f64; 2];

impl<'a> Clock<'a> {
    pub fn new(dialect: &'a Dialect) -> Result<Self> {
        if let Some(seconds) =
            dialect.align_s.filter(|seconds| !(seconds.is_finite() && *seconds >= 0.0))
        {
            return Err(Error::option(
                "align_s",
                format!("it is {seconds}, and must be finite and not negative"),
            ));
        }
        Ok(Self {
            dialect,
            formats: Vec::new(),
            index: FxHashMap::default(),
            recent: [None; 2],
            written: Vec::new(),
            has_implied_offset: false,
            rows: Vec::new(),
            bounds: Vec::new(),
        })
    }

    /// Goes on to a file, which comes before its times.
    pub fn open(&mut self, format: &str) {
        self.formats.push(format.to_owned());
        (self.index, self.recent) = Default::default();
    }

    /// The number of a time as written, which is at `offset` unless it has its own. The error is the cause.
    pub fn enter(
        &mut self,
        text: &str,
        line: u32,
        is_beside_date: bool,
        offset: Option<i32>,
    ) -> Result<u32, String> {
        let mut recent = self.recent.into_iter().flatten();
        if let Some(index) = recent.find(|&index| *self.written[index as usize].text == *text) {
            return Ok(index);
        }
        let index = match self.index.get(text) {
            Some(&index) => index,
            None => {
                let stamp = stamp::parse(text).filter(|stamp| match stamp {
                    Stamp::Clock { .. } => true,
                    Stamp::Number(number) => !is_beside_date || *number > LEAST_UNIX_TIME_S,
                    Stamp::Name(_) => !is_beside_date,
                });
                let example = if is_beside_date {
                    "10:00 beside a date"
                } else {
                    "2026-06-01T10:00:00+02:00"
                };
                let mut stamp = stamp.ok_or_else(|| {
                    format!("expected a time such as {example}, and found {}", quote(text))
                })?;
                if let Stamp::Clock { offset: own @ None, .. } = &mut stamp {
                    *own = offset;
                }
                self.has_implied_offset |= offset.is_some();
                self.index.insert(text.into(), self.written.len() as u32);
                let file = self.formats.len() as u32 - 1;
                self.written.push(Written {
                    text: text.into(),
                    stamp,
                    file,
                    line,
                    is_elapsed: false,
                });
                self.written.len() as u32 - 1
            }
        };
        self.recent = [Some(index), self.recent[0]];
        Ok(index)
    }

    /// The same for the moment at which so many seconds of a day have passed, as numbered intervals give it.
    pub fn enter_elapsed(
        &mut self,
        date: &str,
        elapsed_s: f64,
        line: u32,
        offset: Option<i32>,
    ) -> Result<u32, String> {
        let text = format!("{date} {}", hours_and_minutes(elapsed_s));
        if let Some(&index) = self.index.get(text.as_str()) {
            return Ok(index);
        }
        let Some(Stamp::Clock { day: day @ Some(_), .. }) = stamp::parse(&format!("{date} 00:00"))
        else {
            return Err(format!("expected a date such as 2026-06-01, and found {}", quote(date)));
        };
        self.has_implied_offset |= offset.is_some();
        self.index.insert(text.as_str().into(), self.written.len() as u32);
        let (stamp, file) =
            (Stamp::Clock { day, seconds: elapsed_s, offset }, self.formats.len() as u32 - 1);
        self.written.push(Written { text: text.into(), stamp, file, line, is_elapsed: true });
        Ok(self.written.len() as u32 - 1)
    }

    /// Adds a row with a time, and perhaps a start and an end, that have been entered.
    pub fn push(&mut self, series: u32, (time, bounds): (u32, Option<[u32; 2]>)) {
        self.bounds.extend(bounds.map(|bounds| (self.rows.len() as u32, bounds)));
        self.rows.push((series, time));
    }

    /// Places the rows in time. There must be one.
    pub fn finish(mut self) -> Result<Times> {
        self.read_day_numbers();
        let first = &self.written[0];
        let kind = |written: &Written| match written.stamp {
            Stamp::Number(_) => "a number",
            Stamp::Name(_) => "a name",
            Stamp::Clock { day: None, .. } => "a time without a date",
            Stamp::Clock { .. } => "a date",
        };
        if let Some(odd) = self.written.iter().find(|written| kind(written) != kind(first)) {
            let cause = format!(
                "is {}, and that of {} is {}",
                kind(odd),
                self.place(first, odd),
                kind(first)
            );
            return Err(self.error(odd, cause));
        }
        let zone = self.dialect.zone()?;
        let order = self.date_order(zone.is_some() || self.has_implied_offset)?;
        let placed = self.candidates(zone.as_ref(), order)?;
        let mut entries: Vec<_> = (self.rows.iter())
            .map(|&(series, written)| Entry {
                series,
                written,
                time_s: placed[written as usize].candidates[0],
            })
            .collect();
        self.settle_changes(&placed, &mut entries)?;
        self.check_midnight(&entries)?;

        for (written, placed) in
            self.written.iter_mut().zip(&placed).filter(|both| both.0.is_elapsed)
        {
            let label = zone
                .as_ref()
                .and_then(|zone| daylight::label_after_change(written.stamp, placed, zone));
            if let Some(label) = label {
                written.text = label.into();
            }
        }

        // Where the clocks go back, an interval is the shortest that its bounds allow.
        let length_s = |[start, end]: [u32; 2]| {
            let (start, end) = (&placed[start as usize], &placed[end as usize]);
            let ends = end.candidates.into_iter().chain(end.change_s);
            let lengths = ends.flat_map(|end| start.candidates.map(|start| end - start));
            lengths
                .filter(|length| *length > 0.0)
                .reduce(f64::min)
                .unwrap_or(end.candidates[0] - start.candidates[0])
        };
        let first = &self.written[0];
        let is_open = |written: &Written| matches!(written.stamp, Stamp::Clock { day: Some(day), .. } if day.order_is_open);
        Ok(Times {
            entries,
            lengths_s: self.bounds.iter().map(|&(row, bounds)| (row, length_s(bounds))).collect(),
            has_times: !matches!(first.stamp, Stamp::Name(_)),
            is_dated: match first.stamp {
                Stamp::Clock { .. } => true,
                Stamp::Number(number) => number > LEAST_UNIX_TIME_S,
                Stamp::Name(_) => false,
            },
            date_order: order,
            lacks_date_order: order.is_none() && self.written.iter().any(is_open),
            has_zone: zone.is_some() || matches!(first.stamp, Stamp::Clock { offset: Some(_), .. }),
            align_s: self.dialect.align_s,
            labels: self.written.into_iter().map(|written| written.text).collect(),
        })
    }

    /// A spreadsheet writes a time that has lost its format as days since 1900, such as `46174.41667`.
    /// Seconds are not written with so many decimals.
    fn read_day_numbers(&mut self) {
        let offset = self.has_implied_offset.then_some(0);
        let as_date = |written: &Written| {
            let Stamp::Number(days) = written.stamp else { return None };
            let time = spreadsheet_time(days)?;
            let day =
                Day { year: time.year(), parts: [time.month(), time.day()], order_is_open: false };
            Some(Stamp::Clock { day: Some(day), seconds: (days * DAY_S).round() % DAY_S, offset })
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
        let cause = format!("the time {} {cause}", quote(&written.text));
        Error::parse(&self.formats[written.file as usize], Some(written.line as usize), cause)
    }

    /// Where a time is, for a message about another.
    fn place(&self, written: &Written, other: &Written) -> String {
        let file = (written.file != other.file)
            .then(|| format!(" of {}", self.formats[written.file as usize]));
        format!("line {}{}", written.line, file.unwrap_or_default())
    }

    fn candidates(
        &self,
        zone: Option<&jiff::tz::TimeZone>,
        order: Option<DateOrder>,
    ) -> Result<Vec<Placed>> {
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
                Stamp::Number(number) => return Ok(number.into()),
                Stamp::Name(number) => {
                    return Ok(number
                        .filter(|_| are_numbered)
                        .map_or(index as f64, |n| n as f64)
                        .into());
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
            match (offset, zone, with_offset) {
                (None, Some(zone), _) if written.is_elapsed && date.is_some() => {
                    daylight::after_midnight(local - seconds, seconds, zone).map_err(|cause| self.error(written, cause))
                }
                _ if seconds > DAY_S => Err(self.error(written, LONG_DAY)),
                (Some(offset), ..) => Ok((local - f64::from(offset)).into()),
                (None, Some(zone), _) if date.is_some() => daylight::in_zone(local, zone).map_err(|cause| self.error(written, cause)),
                (None, _, Some(other)) => Err(self.error(written, format!(
                    "has no offset from UTC, and that of {} has one; give the option `time_zone`", self.place(other, written)))),
                _ => Ok(local.into()),
            }
        };
        self.written.iter().enumerate().map(of).collect()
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

/// The moment of a spreadsheet's day number, to the second, if it lies in this century.
fn spreadsheet_time(days: f64) -> Option<DateTime> {
    let seconds = Some(days).filter(|days| SPREADSHEET_DAYS.contains(days))? * DAY_S;
    SPREADSHEET_EPOCH.checked_add(SignedDuration::from_secs(seconds.round() as i64)).ok()
}

/// So many seconds as `hh:mm`.
pub(super) fn hours_and_minutes(seconds: f64) -> String {
    let minutes = (seconds / 60.0).round() as u32;
    format!("{:02}:{:02}", minutes / 60, minutes % 60)
}

fn civil(day: Day, order: Option<DateOrder>) -> Option<Date> {
    let [first, second] = day.parts;
    let is_swapped = day.order_is_open && order == Some(DateOrder::DayFirst);
    let (month, of_month) = if is_swapped { (second, first) } else { (first, second) };
    Date::new(day.year, month, of_month).ok()
}
