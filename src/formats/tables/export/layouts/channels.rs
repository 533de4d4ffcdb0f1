//! Which of the columns of a row for each meter and time are read.

use crate::{
    error::Result,
    formats::tables::{
        cell::{is_missing, quote},
        export::{
            MeterExport,
            header::{self, Column, Form, Part},
        },
        table::Table,
    },
    id::list,
};

/// Keeps one way to each reading, and returns the columns that are left over.
pub(super) fn select(
    table: &Table<'_>,
    found: &mut Vec<(usize, Column)>,
    export: &MeterExport,
) -> Result<Vec<usize>> {
    // Columns that the caller gives one name add up.
    for (column, meaning) in
        found.iter_mut().filter(|found| found.1.quantity.power_part().is_some())
    {
        if export.renamed.iter().filter(|(_, new)| *new == table.names[*column]).count() > 1 {
            meaning.part = Some(Part::Tariff(u16::MAX - *column as u16));
        }
    }
    // The order of the columns must not reach the result, not even through rounding.
    found.sort_by_key(|(_, column)| column.kind());
    let (mut kept, mut unused) = (Vec::new(), Vec::new());
    for alike in found.chunk_by(|a, b| (a.1.quantity, a.1.phase) == (b.1.quantity, b.1.phase)) {
        let wholes: Vec<_> =
            alike.iter().map(|found| found.1).filter(|whole| whole.part.is_none()).collect();
        let is_covered = |part: &Column| {
            part.part.is_some()
                && wholes
                    .iter()
                    .any(|whole| whole.sign == part.sign || part.sign.is_none() || whole.is_net)
        };
        let (covered, rest): (Vec<_>, Vec<_>) =
            alike.iter().copied().partition(|found| is_covered(&found.1));
        // Power is the reading itself. Energy stands in for it, unless only energy has values, both
        // directions, or a sign at all.
        let (mut spare, mut used): (Vec<_>, Vec<_>) =
            rest.into_iter().partition(|found| found.1.form == Form::Energy);
        let signs =
            |columns: &[(usize, Column)]| columns.chunk_by(|a, b| a.1.sign == b.1.sign).count();
        let lack_signs = |columns: &[(usize, Column)]| {
            export.sign.is_none() && columns.iter().any(|found| found.1.lacks_sign())
        };
        if used.is_empty()
            || (!spare.is_empty() && are_empty(table, &used)?)
            || (signs(&used) == 1 && used[0].1.sign.is_some() && signs(&spare) == 2)
            || (lack_signs(&used) && !spare.is_empty() && !lack_signs(&spare))
        {
            std::mem::swap(&mut used, &mut spare);
        }
        // Registers that say what they are may give one reading twice, as net and by direction, or as an
        // interval's energy and a running one.
        let is_apart = |a: &Column, b: &Column| match a.sign == b.sign {
            true => {
                a.part != b.part || a.is_register.zip(b.is_register).is_some_and(|(a, b)| a != b)
            }
            false => a.is_net || a.sign.is_some(),
        };
        if used.windows(2).any(|pair| !is_apart(&pair[0].1, &pair[1].1)) {
            let names = list(used.iter().map(|found| quote(&table.names[found.0])));
            return Err(table.header_error(format!(
                "the columns {names} all give the {}; with the option `column`, name them as import and \
                export, give them one name if they add up, or give all but one an empty name",
                used[0].1.quantity
            )));
        }
        unused.extend(covered.iter().chain(&spare).map(|found| found.0));
        kept.extend(used);
    }
    *found = kept;
    Ok(unused)
}

/// Whether some columns have no value in any row.
fn are_empty(table: &Table<'_>, columns: &[(usize, Column)]) -> Result<bool> {
    let mut rows = table.rows();
    while let Some(row) = rows.next()? {
        if columns.iter().any(|found| !is_missing(row.cell(found.0))) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Refuses one tariff without any other, which may be only a part of the energy.
pub(super) fn check_tariffs(table: &Table<'_>, found: &[(usize, Column)]) -> Result<()> {
    let mut tariffs = found.iter().filter(|found| matches!(found.1.part, Some(Part::Tariff(_))));
    let lone = tariffs.next().filter(|first| tariffs.all(|other| other.1.part == first.1.part));
    match lone.and_then(|&(column, _)| Some((column, header::tariff_in(&table.names[column])?))) {
        Some((column, word)) => {
            let cause = format!("has the word {word:?} for a tariff, and no column has another");
            Err(super::rows::unclear(table, column, &cause))
        }
        None => Ok(()),
    }
}
