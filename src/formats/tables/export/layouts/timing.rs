//! The columns beside a row's time that say which interval it is of: its length, or its number in the day.

use crate::{
    error::Result,
    formats::tables::{
        DecimalMark,
        cell::{is_missing, key, quote},
        clock::{Clock, DAY_S, Edge, TimeColumns, time_of_day},
        export::{collect::When, header},
        table::{Row, Table, is_named},
    },
};

/// Names of a column that numbers the hours of a day, and of one that numbers its intervals.
const HOUR: [&str; 10] = [
    "hour",
    "hour_ending",
    "hour_end",
    "he",
    "hour_beginning",
    "hour_of_day",
    "hora",
    "heure",
    "stunde",
    "uur",
];
const PERIOD: [&str; 9] = [
    "period",
    "interval",
    "settlement_period",
    "trading_period",
    "period_number",
    "interval_number",
    "interval_no",
    "half_hour",
    "quarter_hour",
];

/// How many numbered intervals a day has.
const SLOTS_PER_DAY: [usize; 5] = [24, 48, 96, 144, 288];

/// The length of an interval, if a day has so many. The day on which the clocks go back has an hour more.
pub(super) fn slot_length_s(count: usize) -> Option<f64> {
    let usual =
        SLOTS_PER_DAY.into_iter().find(|&usual| [usual, usual + usual / 24].contains(&count))?;
    Some(DAY_S / usual as f64)
}

/// Reads when a row of one time was read.
pub(super) struct Timing<'a> {
    times: &'a TimeColumns,
    duration: Option<Duration>,
    numbering: Option<Numbering>,
}

impl<'a> Timing<'a> {
    /// Takes its columns out of the `free` ones. `interval_s` is the caller's.
    pub fn new(
        table: &Table<'_>,
        times: &'a TimeColumns,
        free: &mut Vec<usize>,
        interval_s: Option<f64>,
    ) -> Result<Self> {
        let duration = Duration::find(table, free);
        free.retain(|&column| duration.is_none_or(|duration| duration.column != column));
        let has_unit = duration.is_some_and(|duration| !duration.is_bare);
        let numbering = Numbering::find(table, times, free, has_unit, interval_s)?;
        free.retain(|&column| numbering.is_none_or(|numbering| numbering.column != column));
        Ok(Self {
            times,
            duration: duration.filter(|_| has_unit || numbering.is_none()),
            numbering,
        })
    }

    /// Whether a column is one that it may take.
    pub fn may_read(table: &Table<'_>, column: usize) -> bool {
        Numbering::is_name(&table.names[column]) || Duration::find(table, &[column]).is_some()
    }

    pub fn edge(&self) -> Edge {
        if self.numbering.is_some() { Edge::End } else { self.times.edge }
    }

    /// Whether the stated lengths lack their unit.
    pub fn has_bare_lengths(&self) -> bool {
        self.duration.is_some_and(|duration| duration.is_bare)
    }

    pub fn read(&self, clock: &mut Clock<'_>, row: &Row<'_>, mark: DecimalMark) -> Result<When> {
        let stated_s = self.duration.map_or(Ok(f64::NAN), |duration| duration.read(row, mark))?;
        let Some(numbering) = self.numbering else {
            return Ok(When {
                times: self.times.read(clock, row)?,
                length_s: stated_s,
                line: row.line,
            });
        };
        let length_s = if stated_s.is_nan() { numbering.length_s } else { stated_s };
        let elapsed_s = f64::from(number(row, numbering.column)? + 1 - numbering.first) * length_s;
        if elapsed_s.is_nan() {
            return Err(row.error("it does not say how long its interval is"));
        }
        let time = self.times.enter_elapsed(clock, row, elapsed_s)?;
        Ok(When { times: (time, None), length_s, line: row.line })
    }
}

/// The column that numbers the intervals of each date.
#[derive(Clone, Copy)]
struct Numbering {
    column: usize,
    /// The number of the interval after midnight.
    first: u32,
    length_s: f64,
}

fn number(row: &Row<'_>, column: usize) -> Result<u32> {
    let cell = row.cell(column);
    cell.parse::<u16>().map(u32::from).map_err(|_| {
        row.cell_error(
            column,
            format!("expected the number of an interval, and found {}", quote(cell)),
        )
    })
}

impl Numbering {
    fn is_name(name: &str) -> bool {
        is_named(name, &HOUR) || is_named(name, &PERIOD)
    }

    fn find(
        table: &Table<'_>,
        times: &TimeColumns,
        free: &[usize],
        has_durations: bool,
        interval_s: Option<f64>,
    ) -> Result<Option<Self>> {
        let mut rows = table.rows();
        let Some(row) = rows.next()? else { return Ok(None) };
        let is_one =
            |column: &usize| Self::is_name(&table.names[*column]) && number(&row, *column).is_ok();
        let Some(column) = free.iter().copied().find(is_one) else { return Ok(None) };
        let (mut rows, mut first, mut last) = (table.rows(), 1, 0);
        while let Some(row) = rows.next()? {
            // A number beside a full time only repeats it.
            if !times.is_date_alone(&row) {
                return Ok(None);
            }
            let number = number(&row, column)?;
            (first, last) = (first.min(number), last.max(number));
        }
        let length_s = (is_named(&table.names[column], &HOUR).then_some(3600.0))
            .or(interval_s)
            .or(slot_length_s((last + 1 - first) as usize))
            .or(has_durations.then_some(f64::NAN));
        let length_s = length_s.ok_or_else(|| {
            table.header_error(format!(
                "the column {} counts up to {last}, which does not show how long an interval is; give the option `interval_s`",
                quote(&table.names[column])
            ))
        })?;
        Ok(Some(Self { column, first, length_s }))
    }
}

/// The column with the length of each row's interval.
#[derive(Clone, Copy)]
pub(super) struct Duration {
    pub column: usize,
    /// The seconds in its unit, if its name has one.
    unit_s: Option<f64>,
    /// Whether neither its name nor its cells have a unit.
    pub is_bare: bool,
}

/// The seconds of `00:15`, `PT15M` or `15 min`.
fn spelt_duration(cell: &str) -> Option<f64> {
    time_of_day(cell).or_else(|| {
        let span: jiff::SignedDuration = cell.parse().ok()?;
        Some(span.as_secs_f64())
    })
}

impl Duration {
    /// Finds a column such as `Interval length (min)` or `Duration`.
    pub fn find(table: &Table<'_>, free: &[usize]) -> Option<Self> {
        let mut rows = table.rows();
        let first = rows.next().ok()??;
        free.iter().find_map(|&column| {
            let name = key(&format!("{} {}", table.names[column], table.units[column]));
            let stems = [
                "intervallength",
                "intervalduration",
                "interval",
                "duration",
                "resolution",
                "resoluutio",
            ];
            let unit = stems.iter().find_map(|stem| name.strip_prefix(stem))?;
            let (cell, unit_s) = (first.cell(column), header::seconds_in(unit));
            let is_bare = unit_s.is_none() && spelt_duration(cell).is_none();
            // A plain `Interval` may number the intervals of a day, or give their times.
            let is_length = match name.as_str() {
                "interval" => !is_bare && !cell.contains(':'),
                _ => {
                    unit_s.is_some()
                        || (unit.is_empty()
                            && (!is_bare || cell.starts_with(|c: char| c.is_ascii_digit())))
                }
            };
            is_length.then_some(Self { column, unit_s, is_bare })
        })
    }

    /// A row's interval in seconds, or in the unit that the times are yet to show. NaN if it has none.
    pub fn read(self, row: &Row<'_>, mark: DecimalMark) -> Result<f64> {
        let cell = row.cell(self.column);
        let length = match self.unit_s {
            Some(unit_s) => row.number(self.column, mark)? * unit_s,
            None if self.is_bare || is_missing(cell) => row.number(self.column, mark)?,
            None => spelt_duration(cell).ok_or_else(|| {
                row.cell_error(
                    self.column,
                    format!("expected a duration such as 00:15, and found {}", quote(cell)),
                )
            })?,
        };
        if length <= 0.0 || length.is_infinite() {
            return Err(row.cell_error(self.column, "an interval must be positive"));
        }
        Ok(length)
    }
}
