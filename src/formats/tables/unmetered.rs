//! The table of what is known of the unmetered loads.

use rustc_hash::FxHashMap;

use super::{
    DecimalMark, Dialect,
    cell::{Ids, key, quote},
    site::{self, BUS, PHASE},
    table::{Row, Table, is_named},
};
use crate::{error::Result, grid::Place, metering::UnmeteredLoad};

const FORMAT: &str = "unmetered loads";

const FIGURES: [&str; 11] = [
    "drift_kw",
    "drift_kvar",
    "drift_period_s",
    "kvar_per_kw",
    "power_factor",
    "kvar_sigma",
    "forecast_kw",
    "forecast_sigma",
    "forecast_kvar",
    "forecast_kvar_sigma",
    "rating_kva",
];

/// A column that starts like this and is none of the figures is misspelt or in another unit.
const FIGURE_STEMS: [&str; 4] = ["drift", "forecast", "kvar", "rating"];

/// Reads a table with a row for each unmetered load.
///
/// Only `bus` is required, and an empty cell says nothing.
///
/// | Columns | Meaning |
/// |---|---|
/// | `bus`, `phase` | [`UnmeteredLoad::at`] |
/// | `drift_kw`, `drift_kvar` | [`drift`](UnmeteredLoad::drift), or with `drift_period_s` [`drift_rate`](UnmeteredLoad::drift_rate) |
/// | `kvar_per_kw` or `power_factor`, with `kvar_sigma` | [`kvar_per_kw`](UnmeteredLoad::kvar_per_kw), [`power_factor`](UnmeteredLoad::power_factor) |
/// | `forecast_kw`, `forecast_sigma` | [`forecast_kw`](UnmeteredLoad::forecast_kw) |
/// | `forecast_kvar`, `forecast_kvar_sigma` | [`forecast_kvar`](UnmeteredLoad::forecast_kvar) |
/// | `rating_kva` | [`rating_kva`](UnmeteredLoad::rating_kva) |
///
/// # Errors
/// Names the line of a cell that cannot be read, of a figure that is out of range or lacks its sigma, and of
/// a load that is listed twice.
///
/// # Example
/// ```
/// use feederscope::{UnmeteredLoad, formats};
/// let loads = formats::read_unmetered(b"bus,drift_kw,drift_kvar\n890,9,4.5\n")?;
/// assert_eq!(loads, [UnmeteredLoad::at(890).drift(9.0, 4.5)]);
/// # Ok::<(), feederscope::Error>(())
/// ```
pub fn read_unmetered(bytes: impl AsRef<[u8]>) -> Result<Vec<UnmeteredLoad>> {
    Dialect::new().read_unmetered(bytes)
}

impl Dialect {
    /// [`read_unmetered`] in this dialect.
    ///
    /// # Errors
    /// As there, and names an option that is out of range.
    pub fn read_unmetered(&self, bytes: impl AsRef<[u8]>) -> Result<Vec<UnmeteredLoad>> {
        let text = self.only_table(bytes.as_ref(), FORMAT, &[&BUS, &FIGURES])?;
        let names = [&BUS[..], &PHASE, &FIGURES].concat();
        let table = Table::find(&text, FORMAT, "bus, drift_kw and drift_kvar", |name| {
            is_named(name, &names)
        })?;
        let is_misspelt = |name: &&String| {
            FIGURE_STEMS.iter().any(|stem| key(name).starts_with(stem)) && !is_named(name, &FIGURES)
        };
        if let Some(name) = table.names.iter().find(is_misspelt) {
            return Err(table.header_error(format!(
                "the column {} is none of {}",
                quote(name),
                FIGURES.join(", ")
            )));
        }
        if table.column(&["quantity"])?.is_some() {
            return Err(table.header_error(
                "it has a column named quantity, so it holds readings and not loads",
            ));
        }
        let (bus, phase) = (table.required(&BUS)?, table.column(&PHASE)?);
        let mut columns = [None; FIGURES.len()];
        for (column, name) in columns.iter_mut().zip(FIGURES) {
            *column = table.column(&[name])?;
        }
        let present: Vec<_> = columns.into_iter().flatten().collect();
        let mark = table.decimal_mark(&present, self.decimal_mark)?;

        let (mut ids, mut lines, mut loads) = (Ids::default(), FxHashMap::default(), Vec::new());
        let mut rows = table.rows();
        while let Some(row) = rows.next()? {
            let place = Place::new(ids.read(row.filled(bus)?), site::phase(&row, phase)?);
            if let Some(line) = lines.insert(place.clone(), row.line) {
                return Err(row.error(format!("bus {place} is already listed on line {line}")));
            }
            loads.push(read_load(&row, place, columns, mark)?);
        }
        Ok(loads)
    }
}

fn read_load(
    row: &Row<'_>,
    place: Place,
    columns: [Option<usize>; FIGURES.len()],
    mark: DecimalMark,
) -> Result<UnmeteredLoad> {
    let mut figures = [None; FIGURES.len()];
    for (figure, column) in figures.iter_mut().zip(columns) {
        *figure = Some(row.number(column, mark)?).filter(|number| !number.is_nan());
    }
    let get = |name: &str| FIGURES.iter().zip(figures).find(|figure| *figure.0 == name)?.1;
    let pair = |name: &str, partner: &str| match (get(name), get(partner)) {
        (Some(_), None) => Err(row.error(format!("{name} is given without {partner}"))),
        (value, partner) => Ok(value.zip(partner)),
    };

    let mut load = UnmeteredLoad::at(place);
    pair("drift_kvar", "drift_kw")?;
    if let Some((kw, kvar)) = pair("drift_kw", "drift_kvar")? {
        load = match get("drift_period_s") {
            Some(period_s) => load.drift_rate(kw, kvar, period_s),
            None => load.drift(kw, kvar),
        };
    }
    load = match (pair("kvar_per_kw", "kvar_sigma")?, pair("power_factor", "kvar_sigma")?) {
        (Some(_), Some(_)) => return Err(row.error("give kvar_per_kw or power_factor, not both")),
        (Some((ratio, sigma)), None) => load.kvar_per_kw(ratio, sigma),
        (None, Some((power_factor, sigma))) => load.power_factor(power_factor, sigma),
        (None, None) => load,
    };
    if let Some((value, sigma)) = pair("forecast_kw", "forecast_sigma")? {
        load = load.forecast_kw(value, sigma);
    }
    if let Some((value, sigma)) = pair("forecast_kvar", "forecast_kvar_sigma")? {
        load = load.forecast_kvar(value, sigma);
    }
    if let Some(rating) = get("rating_kva") {
        load = load.rating_kva(rating);
    }
    load.check().map_err(|error| row.error(error))?;
    Ok(load)
}
