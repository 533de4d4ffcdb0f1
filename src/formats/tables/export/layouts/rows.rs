//! A row for each meter and time, with a column for each register, or a row for each register too.

use std::rc::Rc;

use super::{
    channels,
    naming::{Naming, TYPE, VALUE},
    timing::Timing,
};
use crate::{
    error::{Error, Result},
    formats::tables::{
        cell::{key, quote},
        clock::TimeColumns,
        export::{
            ANY_COLUMN,
            collect::{Collector, Register, Registers},
            header::{self, Meaning, NO_UNIT, names_voltage},
            meters::MeterColumns,
        },
        table::{Table, is_named},
    },
    id::list,
};

/// The columns with a name that are not `taken`.
pub(super) fn free_columns(table: &Table<'_>, taken: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut is_free: Vec<_> = table.names.iter().map(|name| !name.is_empty()).collect();
    taken.for_each(|column| is_free[column] = false);
    (0..is_free.len()).filter(|&column| is_free[column]).collect()
}

pub(super) fn unclear(table: &Table<'_>, column: usize, cause: &str) -> Error {
    table.header_error(format!(
        "the column {} {cause}; with the option `column`, give it a name such as \"import kW\" or \
        \"voltage V\", or an empty one to leave it out",
        quote(&table.names[column])
    ))
}

pub(super) fn note_unused(
    collector: &mut Collector<'_>,
    table: &Table<'_>,
    columns: impl IntoIterator<Item = usize>,
) {
    for column in columns {
        collector.notes.add("columns that are not used", quote(&table.names[column]));
    }
}

/// The columns of values.
struct Values {
    /// Those whose names say what they hold, and their registers.
    named: Vec<usize>,
    registers: Rc<Registers>,
    /// Those whose register is in other cells of the row, each with its own name.
    described: Vec<(usize, String)>,
    naming: Naming,
}

impl Values {
    fn new(
        collector: &mut Collector<'_>,
        table: &Table<'_>,
        timing: &Timing<'_>,
        meters: &MeterColumns,
        mut free: Vec<usize>,
    ) -> Result<Self> {
        let has_bare_lengths = timing.has_bare_lengths();
        let full_name = |column: usize| {
            format!("{} {}", table.names[column], table.units[column]).trim_end().to_owned()
        };
        let has_vb = table.names.iter().any(|name| key(name).starts_with("vb"));
        let value = VALUE.iter().find_map(|name| {
            free.iter().copied().find(|&column| is_named(&table.names[column], &[name]))
        });
        let others: Vec<_> = free.iter().copied().filter(|&column| Some(column) != value).collect();
        let mut naming = Naming::new(table, &others, meters, timing.edge())?;
        naming.has_bare_lengths = has_bare_lengths;
        free.retain(|column| !naming.columns.contains(column));

        let any_name = super::general_name(collector, table, naming.has_units());
        let can_describe = any_name.is_some() || !naming.columns.is_empty();
        let (mut found, mut described, mut unused) = (Vec::new(), Vec::new(), Vec::new());
        for column in free {
            // Volts are safe to assume, as a meter that never reads near 1 pu is refused.
            let in_volts = || match header::meaning(&format!("{} V", full_name(column)), has_vb) {
                Meaning::Reads(meaning) if naming.columns.is_empty() => Some(meaning),
                _ => None,
            };
            let meaning = match header::meaning(&full_name(column), has_vb) {
                Meaning::Unclear(cause)
                    if cause == NO_UNIT && names_voltage(&table.names[column]) =>
                {
                    in_volts().map_or(Meaning::Unclear(cause), |meaning| {
                        let remark = "voltages without a unit, taken as volts";
                        collector.notes.add(remark, quote(&table.names[column]));
                        Meaning::Reads(meaning)
                    })
                }
                meaning => meaning,
            };
            match meaning {
                Meaning::Reads(meaning) => found.push((column, meaning)),
                Meaning::Unclear(cause) if can_describe && cause == NO_UNIT => {
                    described.push(column)
                }
                Meaning::Unclear(cause) => return Err(unclear(table, column, &cause)),
                Meaning::Other => unused.push(column),
            }
        }
        if let Some(value) = value.filter(|value| {
            can_describe && found.is_empty() && described.is_empty() && unused.contains(value)
        }) {
            unused.retain(|&column| column != value);
            described.push(value);
        }
        // One column of values beside a column of registers holds them all, whatever its name says.
        if let ([(column, meaning)], true) = (&found[..], described.is_empty()) {
            let is_weak = |column: &mut usize| {
                !meaning.lacks_sign() && is_named(&table.names[*column], &[TYPE])
            };
            unused.extend(naming.columns.extract_if(.., is_weak));
            if !naming.columns.is_empty() {
                described.push(*column);
                found.clear();
            }
        }
        if found.is_empty() && described.is_empty() {
            let names = list(table.names.iter().map(|name| quote(name)));
            return Err(table.header_error(format!(
                "expected a column of readings with its unit, such as kW, kvar, kWh or V, and found {names}"
            )));
        }
        if described.is_empty() {
            unused.append(&mut naming.columns);
        }
        if let Some(unit) = any_name
            .as_ref()
            .filter(|_| !described.is_empty() && collector.export.renaming(ANY_COLUMN).is_none())
        {
            collector
                .notes
                .add("values whose columns have no unit are taken to have the title's", unit);
        }
        unused.sort_unstable();
        unused.extend(channels::select(table, &mut found, collector.export)?);
        if collector.has_one_table {
            channels::check_tariffs(table, &found)?;
        }
        let list = found
            .iter()
            .map(|&(at, column)| Register { name: table.names[at].clone(), column })
            .collect();
        let registers =
            Rc::new(Registers { has_bare_lengths, ..collector.registers(list, timing.edge())? });
        note_unused(collector, table, unused);
        let with_name = |column: usize| {
            (
                column,
                format!("{} {}", full_name(column), any_name.as_deref().unwrap_or(""))
                    .trim_end()
                    .to_owned(),
            )
        };
        let (named, described) = (
            found.iter().map(|found| found.0).collect(),
            described.into_iter().map(with_name).collect(),
        );
        Ok(Self { named, registers, described, naming })
    }
}

pub(super) fn read(
    collector: &mut Collector<'_>,
    table: &Table<'_>,
    times: &TimeColumns,
    mut meters: MeterColumns,
) -> Result<()> {
    let mut free = free_columns(table, times.columns().chain(meters.columns()));
    let timing = Timing::new(table, times, &mut free, collector.export.interval_s)?;
    let Values { named, registers, described, mut naming } =
        Values::new(collector, table, &timing, &meters, free)?;
    let numeric = named
        .iter()
        .copied()
        .chain(described.iter().map(|column| column.0))
        .chain(meters.figures());
    let mark =
        table.decimal_mark(&numeric.collect::<Vec<_>>(), collector.export.dialect.decimal_mark)?;

    let (mut rows, mut values) = (table.rows(), Vec::new());
    while let Some(row) = rows.next()? {
        let Some(meter) = meters.read(&row, mark, &mut collector.roster)? else { continue };
        let when = timing.read(&mut collector.clock, &row, mark)?;
        if !named.is_empty() {
            values.clear();
            for &column in &named {
                values.push(row.number(column, mark)?);
            }
            collector.add(meter, &registers, when, &values)?;
        }
        for (column, name) in &described {
            if let Some(register) = naming.register(collector, &row, name, None)? {
                collector.add(meter, &register, when, &[row.number(*column, mark)?])?;
            }
        }
    }
    Ok(())
}
