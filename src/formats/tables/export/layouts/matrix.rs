//! A row for each time, with a column for each meter.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::{
    rows::{free_columns, note_unused, unclear},
    timing::Timing,
};
use crate::{
    error::Result,
    formats::tables::{
        cell::Ids,
        clock::TimeColumns,
        export::{
            collect::{Collector, Register, Registers},
            header::{self, Meaning, NO_UNIT},
            meters::{MeterColumns, Roster},
        },
        table::Table,
    },
    id::Id,
};

/// Longer names are remarks.
const LONGEST_NAME: usize = 200;

/// The ways to cut a name into an id at one end and the rest, the longest ids first.
fn cuts(name: &str) -> Vec<(&str, &str)> {
    let is_gap = |c: char| !c.is_alphanumeric();
    let mut cuts = vec![(name, "")];
    for (at, _) in name.match_indices(is_gap).filter(|_| name.len() <= LONGEST_NAME) {
        let (head, tail) = name.split_at(at);
        cuts.extend([(head, tail), (tail.trim_matches(is_gap), head)]);
    }
    // As in `Meter 17 kW`.
    let word = name
        .get(..6)
        .filter(|word| word.eq_ignore_ascii_case("meter ") || word.eq_ignore_ascii_case("meter_"));
    if word.is_some() && name.len() <= LONGEST_NAME {
        let rest = &name[6..];
        cuts.extend(rest.match_indices(is_gap).map(|(at, _)| rest.split_at(at)));
    }
    cuts.retain(|cut| !cut.0.is_empty());
    cuts.sort_by_key(|cut| std::cmp::Reverse(cut.0.len()));
    cuts
}

/// The known meter at the start or the end of a name such as `A1 kW`, and the rest of the name.
pub(super) fn split<'a>(name: &'a str, roster: &Roster<'_>) -> Option<(Id, &'a str)> {
    let mut ids = Ids::default();
    cuts(name).into_iter().map(|(id, rest)| (ids.read(id), rest)).find(|cut| roster.knows(&cut.0))
}

/// The columns of meters, each with its meter and the rest of its name. None if the table has another layout.
pub(super) fn columns<'a>(
    collector: &Collector<'_>,
    table: &'a Table<'_>,
    times: &TimeColumns,
) -> Vec<(usize, Id, &'a str)> {
    if MeterColumns::are_in(table) || collector.export.meter.is_some() {
        return Vec::new();
    }
    let free = free_columns(table, times.columns());
    let known = free
        .iter()
        .filter(|&&column| super::days::time_in(&table.names[column]).is_none())
        .filter_map(|&column| {
            split(&table.names[column], &collector.roster).map(|(id, rest)| (column, id, rest))
        });
    let mut found: Vec<_> = known.collect();
    // One meter that is called `A` or `1` is more likely a phase in a single meter's file.
    let is_single =
        found.iter().all(|column| column.1 == found[0].1 && super::reads(&table.names[column.0]));
    if is_single {
        return Vec::new();
    }
    // A column that is named like the others is that of a meter which is not listed.
    let (rests, taken): (FxHashSet<_>, FxHashSet<_>) =
        found.iter().map(|column| (column.2, column.0)).unzip();
    let mut rows = table.rows();
    let first = rows.next().ok().flatten();
    for column in free.into_iter().filter(|column| !taken.contains(column)) {
        let name = &table.names[column];
        let is_id = |cut: &(&str, &str)| {
            let has_values = first
                .as_ref()
                .is_some_and(|row| !row.cell(column).starts_with(char::is_alphabetic));
            let is_total = ["total", "sum"].iter().any(|word| cut.0.eq_ignore_ascii_case(word));
            rests.contains(cut.1) && has_values && !is_total && !Timing::may_read(table, column)
        };
        found.extend(
            cuts(name)
                .into_iter()
                .rfind(is_id)
                .map(|(id, rest)| (column, Ids::default().read(id), rest)),
        );
    }
    found.sort_by_key(|column| column.0);
    found
}

pub(super) fn read(
    collector: &mut Collector<'_>,
    table: &Table<'_>,
    times: &TimeColumns,
    columns: Vec<(usize, Id, &str)>,
) -> Result<()> {
    let mut unused =
        free_columns(table, times.columns().chain(columns.iter().map(|column| column.0)));
    let timing = Timing::new(table, times, &mut unused, collector.export.interval_s)?;
    let general = super::general_name(collector, table, false);
    let mut read = Vec::new();
    for (column, id, rest) in columns {
        let Some(meter) = collector.roster.find(id).map_err(|cause| table.header_error(cause))?
        else {
            continue;
        };
        let name = format!("{rest} {}", table.units[column]);
        let meaning = match (&general, header::meaning(&name, true)) {
            (_, Meaning::Unclear(cause)) if cause != NO_UNIT => Meaning::Unclear(cause),
            (Some(general), _) => header::meaning_of_cells(&[&name], general).0,
            (None, Meaning::Other) if name.trim().is_empty() => Meaning::Unclear(NO_UNIT.into()),
            (None, meaning) => meaning,
        };
        match meaning {
            Meaning::Reads(meaning) => {
                let register = Register { name: table.names[column].clone(), column: meaning };
                let has_bare_lengths = timing.has_bare_lengths();
                let registers = Registers {
                    has_bare_lengths,
                    ..collector.registers(vec![register], timing.edge())?
                };
                read.push((
                    column,
                    collector.roster.enrol(meter, table.format, table.header_line as u32)?,
                    Rc::new(registers),
                ));
            }
            Meaning::Other => unused.push(column),
            Meaning::Unclear(cause) if cause == NO_UNIT => {
                return Err(table.header_error(
                    "the columns of meters have no unit; with the option `column`, give \"*\" a name such as \"import kWh\"",
                ));
            }
            Meaning::Unclear(cause) => return Err(unclear(table, column, &cause)),
        }
    }
    note_unused(collector, table, unused);
    let numeric: Vec<_> = read.iter().map(|column| column.0).collect();
    let mark = table.decimal_mark(&numeric, collector.export.dialect.decimal_mark)?;
    let mut rows = table.rows();
    while let Some(row) = rows.next()? {
        let when = timing.read(&mut collector.clock, &row, mark)?;
        // Cells that a short row lacks are no rows, so that their number is bounded by the file's size.
        for (column, meter, registers) in read.iter().take_while(|column| column.0 < row.width()) {
            collector.add(*meter, registers, when, &[row.number(*column, mark)?])?;
        }
    }
    Ok(())
}
