//! A row for each meter and day, with a column for each interval.

use super::{
    naming::Naming,
    rows::{free_columns, note_unused},
    timing::{Duration, slot_length_s},
};
use crate::{
    error::Result,
    formats::tables::{
        cell::is_missing,
        clock::{DAY_S, Edge, TimeColumns, bare_date, hours_and_minutes, split_range, time_of_day},
        export::{
            collect::{Collector, When},
            header::{self, Meaning},
            meters::MeterColumns,
        },
        table::Table,
    },
};

/// The fewest columns named by times that make a table one of days.
const LEAST_SLOTS: usize = 3;

/// The unit of values that have none.
const USUAL_UNIT: &str = "kWh";

/// The column of one interval of the day.
pub(super) struct Slot {
    column: usize,
    /// Its time in seconds since midnight.
    time_s: f64,
    length_s: f64,
    edge: Edge,
    /// Whether its time comes from its number, and so is the time that has passed.
    is_numbered: bool,
    /// The rest of its name, such as `kWh`.
    name: String,
}

/// The time in a name such as `00:30`, `kWh 12:30 AM` or `00:00 - 00:30`: the start if it has one, the time
/// or the end, and the rest of the name.
pub(super) fn time_in(name: &str) -> Option<(Option<f64>, f64, String)> {
    let first = name[..name.find(':')?].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    let digits = name.rfind(':')? + 1;
    let last = digits + name[digits..].bytes().take_while(u8::is_ascii_digit).count();
    let after = name[last..].trim_start().get(..2).map(str::to_ascii_lowercase);
    let last = if matches!(after.as_deref(), Some("am" | "pm")) {
        name.len() - name[last..].trim_start().len() + 2
    } else {
        last
    };
    let (time, rest) = (&name[first..last], format!("{} {}", &name[..first], &name[last..]));
    if name[..first].contains(|c: char| c.is_ascii_digit())
        && name[..first].matches(['-', '.', '/']).count() > 1
    {
        return None;
    }
    match split_range(time) {
        Some([start, end]) => Some((Some(time_of_day(start)?), time_of_day(end)?, rest)),
        None => Some((None, time_of_day(time)?, rest)),
    }
}

/// The columns of a day's intervals, if the table has them.
pub(super) fn slots(table: &Table<'_>, times: &TimeColumns) -> Option<Vec<Slot>> {
    let mut rows = table.rows();
    if !times.is_date_alone(&rows.next().ok()??) {
        return None;
    }
    timed(table).or_else(|| numbered(table))
}

fn timed(table: &Table<'_>) -> Option<Vec<Slot>> {
    let mut slots = Vec::<Slot>::new();
    for (column, name) in table.names.iter().enumerate() {
        let Some((start_s, mut time_s, rest)) = time_in(name) else { continue };
        let name = format!("{} {}", rest.trim(), table.units[column]).trim().to_owned();
        // Midnight after other times ends the day.
        if time_s == 0.0 && (start_s.is_some() || slots.iter().any(|slot| slot.name == name)) {
            time_s = DAY_S;
        }
        let length_s = start_s.map_or(f64::NAN, |start_s| time_s - start_s);
        slots.push(Slot { column, time_s, length_s, edge: Edge::End, is_numbered: false, name });
    }
    let mut times: Vec<_> = slots.iter().map(|slot| slot.time_s).collect();
    times.sort_by(f64::total_cmp);
    times.dedup();
    let step_s = times
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .reduce(f64::min)
        .filter(|_| times.len() >= LEAST_SLOTS)?;
    for slot in &mut slots {
        // An end such as 00:29 is the interval's last minute.
        if slot.length_s > 0.0 && slot.length_s + 60.0 >= step_s {
            slot.time_s += (step_s - slot.length_s).max(0.0);
        }
        (slot.length_s, slot.edge) =
            (step_s, if times[0] == 0.0 { Edge::Start } else { Edge::End });
    }
    Some(slots)
}

/// Columns such as `HH1` to `HH48`, which count from 0 or 1.
fn numbered(table: &Table<'_>) -> Option<Vec<Slot>> {
    let parts = table.names.iter().enumerate().filter_map(|(column, name)| {
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
        Some((stem, name[stem.len()..].parse::<usize>().ok()?, column))
    });
    let mut parts: Vec<_> = parts.collect();
    parts.sort_unstable();
    let mut slots = Vec::new();
    for run in parts
        .chunk_by(|a, b| a.0 == b.0 && a.1.checked_add(1) == Some(b.1))
        .filter(|run| run[0].1 <= 1)
    {
        let Some(length_s) = slot_length_s(run.len()) else { continue };
        slots.extend(run.iter().zip(1..).map(|(&(stem, _, column), number)| {
            // A stem such as `P` or `HH` only says that these are periods.
            let stem = if stem.trim_end_matches(|c: char| !c.is_alphanumeric()).len() > 2 {
                stem
            } else {
                ""
            };
            let name = format!("{stem} {}", table.units[column]).trim().to_owned();
            Slot {
                column,
                time_s: f64::from(number) * length_s,
                length_s,
                edge: Edge::End,
                is_numbered: true,
                name,
            }
        }));
    }
    Some(slots).filter(|slots| !slots.is_empty())
}

pub(super) fn read(
    collector: &mut Collector<'_>,
    table: &Table<'_>,
    times: &TimeColumns,
    mut meters: MeterColumns,
    slots: &[Slot],
) -> Result<()> {
    let columns = || slots.iter().map(|slot| slot.column);
    let mut free =
        free_columns(table, [times.time()].into_iter().chain(meters.columns()).chain(columns()));
    let duration = Duration::find(table, &free).filter(|duration| !duration.is_bare);
    let mut naming = Naming::new(table, &free, &meters, slots[0].edge)?;
    free.retain(|column| {
        !naming.columns.contains(column) && duration.is_none_or(|own| own.column != *column)
    });
    note_unused(collector, table, free);
    let numeric: Vec<_> = columns().chain(meters.figures()).collect();
    let mark = table.decimal_mark(&numeric, collector.export.dialect.decimal_mark)?;
    let general = super::general_name(collector, table, naming.has_units()).unwrap_or_default();
    let full_name = |slot: &Slot| match header::meaning(&slot.name, true) {
        Meaning::Reads(column) if !column.lacks_sign() || header::unit_in(&general).is_some() => {
            slot.name.clone()
        }
        _ => format!("{} {general}", slot.name).trim().to_owned(),
    };
    let names: Vec<_> = slots.iter().map(full_name).collect();

    let mut rows = table.rows();
    while let Some(row) = rows.next()? {
        let Some(meter) = meters.read(&row, mark, &mut collector.roster)? else { continue };
        let date = bare_date(row.filled(times.time())?);
        let stated_s = duration.map_or(Ok(f64::NAN), |duration| duration.read(&row, mark))?;
        // An empty cell is no row, as the hour that the clocks skip has such cells.
        for (slot, name) in
            slots.iter().zip(&names).filter(|(slot, _)| !is_missing(row.cell(slot.column)))
        {
            let Some(register) = naming.register(collector, &row, name, Some(USUAL_UNIT))? else {
                continue;
            };
            let time = if slot.is_numbered {
                times.enter_elapsed(&mut collector.clock, &row, slot.time_s)?
            } else {
                let text = format!("{date} {}", hours_and_minutes(slot.time_s));
                times.enter(&mut collector.clock, &row, times.time(), &text)?
            };
            let length_s = if stated_s.is_nan() { slot.length_s } else { stated_s };
            collector.add(
                meter,
                &register,
                When { times: (time, None), length_s, line: row.line },
                &[row.number(slot.column, mark)?],
            )?;
        }
    }
    Ok(())
}
