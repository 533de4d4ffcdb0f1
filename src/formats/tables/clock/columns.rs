//! The columns that say when a row was read, and over which interval.

use std::borrow::Cow;

use super::{
    Clock, LEAST_UNIX_TIME_S,
    stamp::{self, Stamp},
};
use crate::{
    error::Result,
    formats::tables::{
        cell::key,
        table::{Row, Table},
    },
};

/// Names of the column with the time, in order of preference.
pub(crate) const TIME: [&str; 16] = [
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
pub(crate) const DATE: [&str; 3] = ["date", "read_date", "reading_date"];

/// What the words in a column's name say, one bit each.
const START: u8 = 1;
const END: u8 = 2;
const OF_DAY: u8 = 4;
const OF_CLOCK: u8 = 8;
const WORDS: [(u8, &str); 5] = [
    (
        START,
        "start starting begin beginning beginn from van von début debut du inicio desde fra från alku",
    ),
    (END, "end ending ende stop to until tot bis eind fin au à hasta til till loppu"),
    (OF_DAY, "date day datum dag tag fecha jour dato data"),
    (
        OF_CLOCK,
        "time timestamp stamp tijd tijdstip zeit uhrzeit zeitstempel zeitpunkt heure horodate hora hour messzeitpunkt clock ts aika",
    ),
    (
        0,
        "read reading and of at de interval intervall period zeitraum local utc gmt settlement usage energy consumption measurement sample",
    ),
];

/// No name of a time has more letters.
const LONGEST_NAME: usize = 48;

/// A time and a lone start or end that lie further apart do not bound one reading's interval.
const LONGEST_INTERVAL_S: f64 = 3600.0;

/// Which end of its interval a row's time marks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Edge {
    Start,
    End,
    Unsaid,
}

/// The column of a time, with that of its date if that stands apart.
#[derive(Clone, Copy, PartialEq)]
struct Source {
    time: usize,
    date: Option<usize>,
}

/// Reads the time of a row into a [`Clock`].
pub(crate) struct TimeColumns {
    stamp: Source,
    pub edge: Edge,
    /// The interval's start and end. They are equal if one cell holds both.
    bounds: Option<[Source; 2]>,
    /// The offset of times that have none, where a name says `UTC`.
    offset: Option<i32>,
}

/// What a name such as `Read Date and End Time` or `Van (datum)` says, if it consists of words for times.
fn role(name: &str) -> Option<u8> {
    let spell = |key: String| {
        let mut spelt = vec![None; key.len().min(LONGEST_NAME) + 1];
        spelt[0] = Some(0);
        for start in 0..spelt.len() {
            let Some(said) = spelt[start] else { continue };
            for (meaning, words) in WORDS {
                for word in words.split(' ').filter(|word| key[start..].starts_with(word)) {
                    if let Some(end) = spelt.get_mut(start + word.len()) {
                        end.get_or_insert(said | meaning);
                    }
                }
            }
        }
        spelt
            .get(key.len())
            .copied()?
            .filter(|said| !key.is_empty() && said & (START | END) != START | END)
    };
    spell(key(name)).or_else(|| spell(key(name.split(['(', '[']).next()?)))
}

/// Whether a column's name is that of a time or a date.
pub(crate) fn is_time(name: &str) -> bool {
    role(name).is_some_and(|said| said != 0)
}

/// The seconds since midnight of a time without a date or an offset.
pub(crate) fn time_of_day(text: &str) -> Option<f64> {
    match is_time_of_day(text).then(|| stamp::parse(text))? {
        Some(Stamp::Clock { day: None, seconds, offset: None }) => Some(seconds),
        _ => None,
    }
}

fn is_time_of_day(text: &str) -> bool {
    text.bytes().take(3).any(|byte| byte == b':')
}

/// The two times of `10:00 - 10:15`. Without spaces, only a short step between times of day is no offset.
pub(crate) fn split_range(text: &str) -> Option<[&str; 2]> {
    let spaced = [" - ", "–", " to "].iter().find_map(|mark| text.split_once(mark));
    let (start, end) = spaced.or_else(|| {
        let (start, end) = text.split_once('-')?;
        let step = (time_of_day(end)? - time_of_day(start)?).rem_euclid(super::DAY_S);
        (step <= LONGEST_INTERVAL_S).then_some((start, end))
    })?;
    (start.contains(':') && end.contains(':')).then(|| [start.trim(), end.trim()])
}

/// A date without the midnight that spreadsheets and data frames add to it. A day number is spelt out.
pub(crate) fn bare_date(cell: &str) -> Cow<'_, str> {
    let ends = [" 00:00", " 00:00:00", "T00:00:00", " 0:00"];
    let date = ends.iter().find_map(|end| cell.strip_suffix(end)).unwrap_or(cell);
    numbered_day(date).map_or(date.into(), Cow::Owned)
}

/// The date of a spreadsheet's whole day number, such as `46174`.
pub(crate) fn numbered_day(cell: &str) -> Option<String> {
    let days = cell.replacen(',', ".", 1).parse::<f64>().ok().filter(|days| days.fract() == 0.0)?;
    Some(super::spreadsheet_time(days)?.date().to_string())
}

impl Source {
    /// `time` with the row's date, which is put together in `joined` where it stands apart.
    fn text<'a>(self, row: &Row<'_>, time: &'a str, joined: &'a mut String) -> Result<&'a str> {
        match self.date {
            Some(date) if is_time_of_day(time) => {
                joined.extend([&*bare_date(row.filled(date)?), " ", time]);
                Ok(joined)
            }
            _ => Ok(time),
        }
    }

    fn parse(self, row: &Row<'_>) -> Option<Stamp> {
        stamp::parse(self.text(row, row.cell(self.time), &mut String::new()).ok()?)
    }
}

impl TimeColumns {
    /// Finds the time, and with `reads_bounds` the interval's start and end. The first row shows which
    /// columns hold times.
    pub fn new(table: &Table<'_>, reads_bounds: bool) -> Result<Self> {
        let mut rows = table.rows();
        let first = rows.next().ok().flatten();
        let cell = |column: usize| first.as_ref().map_or("", |row| row.cell(column));
        let is_range = |column: usize| reads_bounds && split_range(cell(column)).is_some();
        let holds_time = |column: usize| match stamp::parse(cell(column)) {
            Some(Stamp::Number(number)) => {
                number > LEAST_UNIX_TIME_S || super::SPREADSHEET_DAYS.contains(&number)
            }
            stamp => matches!(stamp, Some(Stamp::Clock { .. })) || is_range(column),
        };
        let roles: Vec<_> = (table.names.iter().enumerate())
            .filter_map(|(column, name)| Some((column, role(name)?)))
            .filter(|&(column, said)| if said == 0 { is_range(column) } else { holds_time(column) })
            .collect();
        let find = |edge: u8, is_date: bool| {
            let fits = |said: u8| {
                said & (START | END) == edge && (said & (OF_DAY | OF_CLOCK) == OF_DAY) == is_date
            };
            roles.iter().find(|role| fits(role.1)).map(|role| role.0)
        };
        let day = table.column(&DATE)?.or(find(0, true));
        let with_date = |time: usize, edge: u8| {
            let others =
                find(START, true).or(find(END, true)).filter(|_| is_time_of_day(cell(time)));
            let own = find(edge, true).filter(|_| edge != 0);
            Source { time, date: own.or(day).or(others).filter(|&date| date != time) }
        };
        let source = |edge: u8| {
            Some(with_date(find(edge, false).or(find(edge, true).filter(|_| edge != 0))?, edge))
        };
        let edge_of = |column: usize| role(&table.names[column]).unwrap_or(0) & (START | END);
        let named = table.column(&TIME)?.map(|time| with_date(time, edge_of(time)));
        let by_day = day.map(|time| Source { time, date: None });
        let clocked =
            [0, END, START].into_iter().find_map(|edge| find(edge, false).and(source(edge)));
        // In an export, the only column of dates with times is the time, whatever its name is.
        let by_cells = || {
            let mut dated = (0..table.names.len()).filter(|&column| {
                cell(column).contains(':')
                    && matches!(stamp::parse(cell(column)), Some(Stamp::Clock { day: Some(_), .. }))
            });
            let time = dated.next().filter(|_| reads_bounds && dated.next().is_none())?;
            Some(Source { time, date: None })
        };
        let stamp = (named.or(clocked).or(by_day).or(source(END)).or(source(START)))
            .or_else(by_cells)
            .ok_or_else(|| table.missing("time"))?;

        let mut edge = edge_of(stamp.time);
        let parse = |source: Source| source.parse(first.as_ref()?);
        let are_close = |start, end| match (parse(start), parse(end)) {
            (
                Some(Stamp::Clock { day, seconds: start, .. }),
                Some(Stamp::Clock { day: same, seconds: end, .. }),
            ) => day == same && end > start && end - start <= LONGEST_INTERVAL_S,
            _ => false,
        };
        let bounds = match (source(START), source(END)) {
            _ if !reads_bounds => None,
            _ if is_range(stamp.time) => Some(([stamp; 2], END)),
            (Some(start), Some(end)) if parse(end) == parse(stamp) && edge != START => {
                Some(([start, end], END))
            }
            (Some(start), Some(end)) if parse(start) == parse(stamp) => Some(([start, end], START)),
            (Some(start), None) if are_close(start, stamp) => Some(([start, stamp], END)),
            (None, Some(end)) if are_close(stamp, end) => Some(([stamp, end], START)),
            _ => None,
        };
        edge = bounds.map_or(edge, |bounds| bounds.1);
        let says_utc = stamp.date.into_iter().chain([stamp.time]).any(|column| {
            [&table.names[column], &table.units[column]]
                .iter()
                .any(|name| key(name).ends_with("utc"))
        });
        Ok(Self {
            stamp,
            edge: [Edge::Unsaid, Edge::Start, Edge::End][usize::from(edge)],
            bounds: bounds.map(|bounds| bounds.0),
            offset: says_utc.then_some(0),
        })
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> + use<> {
        let sources = self.bounds.into_iter().flatten().chain([self.stamp]);
        sources.flat_map(|source| source.date.into_iter().chain([source.time]))
    }

    /// The column of the row's time, or in a row of a whole day that of its date.
    pub fn time(&self) -> usize {
        self.stamp.time
    }

    /// Whether a row has a date and no time of day.
    pub fn is_date_alone(&self, row: &Row<'_>) -> bool {
        let cell = bare_date(row.cell(self.time()));
        !cell.contains(':') && !cell.parse::<f64>().is_ok_and(|number| number > LEAST_UNIX_TIME_S)
    }

    /// Enters a time that belongs to a row, such as that of one of its cells.
    pub fn enter(
        &self,
        clock: &mut Clock<'_>,
        row: &Row<'_>,
        source: usize,
        text: &str,
    ) -> Result<u32> {
        (clock.enter(text, row.line, self.stamp.date.is_some(), self.offset))
            .map_err(|cause| row.cell_error(source, cause))
    }

    /// Enters the moment at which so many seconds of a row's date have passed.
    pub fn enter_elapsed(
        &self,
        clock: &mut Clock<'_>,
        row: &Row<'_>,
        elapsed_s: f64,
    ) -> Result<u32> {
        (clock.enter_elapsed(
            &bare_date(row.filled(self.time())?),
            elapsed_s,
            row.line,
            self.offset,
        ))
        .map_err(|cause| row.cell_error(self.time(), cause))
    }

    /// Enters a row's time, and returns it with the start and the end of its interval.
    pub fn read(&self, clock: &mut Clock<'_>, row: &Row<'_>) -> Result<(u32, Option<[u32; 2]>)> {
        let mut enter = |source: Source, time: &str| {
            self.enter(clock, row, source.time, source.text(row, time, &mut String::new())?)
        };
        let time = row.filled(self.stamp.time)?;
        let Some([start, end]) = self.bounds else { return Ok((enter(self.stamp, time)?, None)) };
        let [from, mut to] = match split_range(time).filter(|_| start == end) {
            Some(range) => range,
            None => [row.cell(start.time), row.cell(end.time)],
        };
        if start == end && from == to || from.is_empty() || to.is_empty() {
            return Ok((enter(self.stamp, time)?, None));
        }
        // An end without a date of its own is on the day of its start, where midnight is 24:00.
        let has_own_date = !is_time_of_day(to) || (end.date.is_some() && end.date != start.date);
        if !has_own_date && to.starts_with(['0', '1']) && time_of_day(to) == Some(0.0) {
            to = "24:00";
        }
        let date =
            from.split(':').next().unwrap_or("").trim_end_matches(|c: char| c.is_ascii_digit());
        let dated = (!has_own_date && end.date.is_none()).then(|| format!("{date}{to}"));
        let bounds = [enter(start, from)?, enter(end, dated.as_deref().unwrap_or(to))?];
        let stamp = if self.stamp == end { bounds[1] } else { enter(self.stamp, time)? };
        Ok((stamp, Some(bounds)))
    }
}
