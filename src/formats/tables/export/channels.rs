//! Which of an export's columns give which readings.

use super::{
    MeterExport, Sign,
    header::{self, Column, Form, Meaning},
};
use crate::{
    error::Result,
    formats::tables::{
        cell::{key, quote},
        table::Table,
    },
    grid::Phase,
    id::list,
    metering::Quantity,
};

/// The columns that are read, and the readings that they give.
pub(super) struct Channels {
    /// Each one's place in the table, and its meaning. A power's sign is settled.
    pub columns: Vec<(usize, Column)>,
    pub channels: Vec<Channel>,
    /// The column with the intervals' length, and the seconds in its unit.
    pub interval: Option<(usize, f64)>,
}

/// One reading of a row: a column, or import less export.
pub(super) struct Channel {
    pub quantity: Quantity,
    pub phase: Option<Phase>,
    /// Indices into [`Channels::columns`], each with its sign.
    pub terms: Vec<(usize, f64)>,
}

impl Channels {
    /// Interprets the columns that are not `taken` for the time and the meter.
    pub fn new(
        table: &Table<'_>,
        taken: &[usize],
        export: &MeterExport,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let name = |column: usize| quote(&table.names[column]);
        let has_vb = table.names.iter().any(|name| key(name).starts_with("vb"));
        let (mut found, mut unused, mut interval) = (Vec::new(), Vec::new(), None);
        for column in (0..table.names.len())
            .filter(|column| !taken.contains(column) && !table.names[*column].is_empty())
        {
            let full_name = format!("{} {}", table.names[column], table.units[column]);
            if let Some(unit_s) = interval_unit(&full_name) {
                interval = Some((column, unit_s));
                continue;
            }
            match header::meaning(&full_name, has_vb) {
                Meaning::Reads(meaning) => found.push((column, meaning)),
                Meaning::Other => unused.push(column),
                Meaning::Unclear(cause) => {
                    return Err(table.header_error(format!(
                        "the column {} {cause}; with the option `column`, give it a name such \
                            as \"import kW\" or \"voltage V\", or an empty one to leave it out",
                        name(column)
                    )));
                }
            }
        }

        // The order of the columns must not reach the result, not even through rounding.
        found.sort_by_key(|(_, column)| {
            (column.quantity.is_voltage(), column.quantity, column.phase)
        });
        let mut all = Self { columns: Vec::new(), channels: Vec::new(), interval };
        let mut unsigned = Vec::new();
        while let Some(&(_, Column { quantity, phase, .. })) = found.first() {
            let alike = found
                .extract_if(.., |(_, other)| (other.quantity, other.phase) == (quantity, phase));
            // Power is the reading itself. Energy stands in for it, unless only energy has both directions.
            let (mut spare, mut used): (Vec<_>, Vec<_>) =
                alike.partition(|(_, meaning)| meaning.form == Form::Energy);
            if used.is_empty() || (used.len() == 1 && used[0].1.sign.is_some() && spare.len() == 2)
            {
                std::mem::swap(&mut used, &mut spare);
            }
            unused.extend(spare.iter().map(|column| column.0));
            let is_power = quantity.power_part().is_some();
            let is_pair = matches!(used[..], [(_, a), (_, b)] if is_power && a.sign.zip(b.sign).is_some_and(|(a, b)| a != b));
            if used.len() > 1 && !is_pair {
                let names = list(used.iter().map(|column| name(column.0)));
                return Err(table.header_error(format!(
                    "the columns {names} all give the {quantity}; with the option \
                        `column`, name them as import and export, or give all but one an \
                        empty name"
                )));
            }
            let mut terms = Vec::new();
            for (column, meaning) in used {
                let sign =
                    if is_power { meaning.sign.or(export.sign) } else { Some(Sign::Consumption) };
                unsigned.extend(sign.is_none().then(|| name(column)));
                terms.push((
                    all.columns.len(),
                    if sign == Some(Sign::Generation) { -1.0 } else { 1.0 },
                ));
                all.columns.push((column, meaning));
            }
            all.channels.push(Channel { quantity, phase, terms });
        }
        if all.channels.is_empty() {
            let names = list(table.names.iter().map(|name| quote(name)));
            return Err(table.header_error(format!(
                "expected a column of readings with its unit, such as kW, kvar, kWh \
                or V, and found {names}"
            )));
        }
        if !unsigned.is_empty() {
            return Err(table.header_error(format!(
                "nothing says whether consumption or generation is positive in {}; give the option `sign`", list(unsigned))));
        }
        if !unused.is_empty() {
            notes
                .push(format!("columns that are not used: {}", list(unused.into_iter().map(name))));
        }
        Ok(all)
    }
}

/// The seconds in the unit of a column such as `Interval length (min)`.
fn interval_unit(name: &str) -> Option<f64> {
    let key = key(name);
    let stems = ["intervallength", "intervalduration", "interval", "duration"];
    header::seconds_in(stems.iter().find_map(|stem| key.strip_prefix(stem))?)
}
