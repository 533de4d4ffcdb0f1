//! The layouts of exports. Each reader hands the collector rows of one meter and one time.

mod channels;
mod days;
mod green_button;
mod matrix;
mod naming;
mod nem12;
mod rows;
mod timing;

use super::{
    ANY_COLUMN, FORMAT, MeterExport,
    collect::Collector,
    header::{self, Meaning},
    meters::{METER, MeterColumns},
};
use crate::{
    error::Result,
    formats::tables::{
        cell::quote,
        clock::{self, TIME, TimeColumns},
        files::Origin,
        readings::{QUANTITY, SIGMA, VALUE},
        site::BUS,
        table::{MAX_EXPORT_COLUMNS, Table, is_named},
    },
};

/// Reads one file or sheet, in whichever layout it is.
pub(super) fn read(collector: &mut Collector<'_>, origin: &Origin<'_>, text: &str) -> Result<()> {
    collector.has_one_table = origin.is_alone;
    if nem12::recognises(text) {
        return nem12::read(collector, &origin.format, text);
    }
    let joined = green_button::join_sections(text);
    let text = joined.as_deref().unwrap_or(text);
    let is_meter = |name: &str| {
        matrix::split(name, &collector.roster).is_some_and(|parts| parts.0.as_number().is_none())
    };
    let mut table = find_table(text, &origin.format, |name| {
        collector.export.renaming(name).is_some() || is_meter(name)
    })?;
    for (name, unit) in table.names.iter_mut().zip(&mut table.units) {
        if let Some(new) = collector.renamed(name) {
            (*name, *unit) = (new.to_owned(), String::new());
        }
    }
    if let Some(column) = collector.roster.unnamed_column(&table) {
        collector
            .notes
            .add("columns whose cells show that they hold the meters", quote(&table.names[column]));
        METER[0].clone_into(&mut table.names[column]);
    }
    collector.open(table.format, Some(table.header_line));
    let times = TimeColumns::new(&table, true)?;
    if table.rows().next()?.is_none() {
        return Err(table.empty());
    }
    let columns = matrix::columns(collector, &table, &times);
    if !columns.is_empty() {
        return matrix::read(collector, &table, &times, columns);
    }
    let meters = MeterColumns::new(&table, origin, &mut collector.roster)?;
    if let Some(id) = meters.single().filter(|_| collector.export.meter.is_none()) {
        let name = origin.names.into_iter().rfind(|name| !name.is_empty());
        let item = name.map_or_else(|| id.to_string(), |name| format!("{id} for {}", quote(name)));
        collector.notes.add("files without a column of meters are taken to be of the meters", item);
    }
    match days::slots(&table, &times) {
        Some(slots) => days::read(collector, &table, &times, meters, &slots),
        None => rows::read(collector, &table, &times, meters),
    }
}

/// What holds for the values whose own columns say too little: the caller's name for them, or unless the
/// table `has_units`, the unit in its title.
fn general_name(
    collector: &mut Collector<'_>,
    table: &Table<'_>,
    has_units: bool,
) -> Option<String> {
    let of_title = || table.title().flatten().find_map(header::unit_in).filter(|_| !has_units);
    collector.renamed(ANY_COLUMN).map(str::to_owned).or_else(of_title)
}

fn find_table<'a>(
    text: &'a str,
    format: &'a str,
    is_also_known: impl Fn(&str) -> bool,
) -> Result<Table<'a>> {
    let expected = "a meter, a time and readings such as kW";
    Table::find_wide(text, format, expected, MAX_EXPORT_COLUMNS, |name| {
        name.starts_with(|c: char| !c.is_ascii_digit() && c != '-') && is_known(name)
            || name.contains([':', '.']) && (days::time_in(name).is_some() || reads(name))
            || is_also_known(name)
    })
}

fn reads(name: &str) -> bool {
    matches!(header::meaning(name, true), Meaning::Reads(_))
}

fn is_known(name: &str) -> bool {
    [&METER[..], &BUS, &TIME, &naming::VALUE, &naming::REGISTER, &naming::UNIT]
        .iter()
        .any(|names| is_named(name, names))
        || clock::is_time(name)
        || reads(name)
}

/// Whether a text has an export's header, and not that of the long table of readings.
pub(super) fn recognises(text: &str) -> bool {
    let is_long = |name: &str| is_named(name, &QUANTITY) || is_named(name, &VALUE);
    nem12::recognises(text)
        || green_button::recognises(text)
        || find_table(text, FORMAT, |name| is_long(name) || is_named(name, &SIGMA)).is_ok_and(
            |table| {
                let has = |names: &[&str]| table.names.iter().any(|name| is_named(name, names));
                let is_long = has(&QUANTITY) || has(&VALUE);
                let is_of_registers = has(&METER)
                    || has(&naming::UNIT)
                    || (has(&naming::REGISTER) && !has(&QUANTITY));
                !(has(&["sigma"]) || (is_long && (has(&SIGMA) || (has(&BUS) && !is_of_registers))))
            },
        )
}

/// Whether a sheet holds readings, which takes a time.
pub(super) fn has_readings(text: &str, export: &MeterExport) -> bool {
    let is_renamed = |name: &str| export.renaming(name).is_some() && name != ANY_COLUMN;
    nem12::recognises(text)
        || find_table(text, FORMAT, is_renamed).is_ok_and(|table| {
            let has_time = table
                .names
                .iter()
                .any(|name| is_renamed(name) || is_named(name, &TIME) || clock::is_time(name));
            has_time && table.names.len() > 1 && table.rows().next().is_ok_and(|row| row.is_some())
        })
}
