//! Where each meter sits, from the meter table or from the export's own columns.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    error::{Error, Result},
    formats::tables::{
        DecimalMark, Dialect,
        cell::Ids,
        site::{BUS, SiteColumns},
        table::{Row, Table, is_named},
    },
    grid::{Grid, Phase},
    id::Id,
    metering::{Quantity, Site},
};

pub(super) const METER: [&str; 15] = [
    "meter",
    "meter_id",
    "meter_number",
    "meter_no",
    "meter_name",
    "meter_serial",
    "meter_serial_number",
    "serial_number",
    "serial",
    "device",
    "device_id",
    "metering_point",
    "mpan",
    "nmi",
    "ean",
];
const MULTIPLIER: [&str; 3] = ["multiplier", "meter_multiplier", "ct_ratio"];
const NOMINAL_V: [&str; 1] = ["nominal_v"];
const TABLE_FORMAT: &str = "meter table";

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Meter {
    pub id: Id,
    pub site: Site,
    multiplier: f64,
    /// The volts that it reads at 1 pu, where they are not those of its bus.
    pub nominal_v: Option<f64>,
}

impl Meter {
    /// The factor from what it shows to what is there.
    pub fn factor(&self, quantity: Quantity) -> f64 {
        if quantity.is_voltage() { 1.0 } else { self.multiplier }
    }

    pub fn check(&self, grid: &Grid, format: &str, line: u32) -> Result<()> {
        let unknown = self
            .site
            .bus()
            .into_iter()
            .chain(self.site.toward())
            .find(|bus| grid.bus(*bus).is_none());
        unknown.map_or(Ok(()), |bus| Err(Error::unknown_bus(bus, format!("{format}, line {line}"))))
    }
}

/// Reads the meter of a row.
pub(super) struct MeterColumns<'a> {
    id: Option<usize>,
    source: Source<'a>,
    multiplier: Option<usize>,
    nominal_v: Option<usize>,
    ids: Ids,
}

enum Source<'a> {
    Columns(SiteColumns),
    Listed(FxHashMap<&'a Id, &'a Meter>),
}

impl<'a> MeterColumns<'a> {
    pub fn new(table: &Table<'_>, listed: Option<&'a [Meter]>) -> Result<Self> {
        let id = table.column(&METER)?;
        let source = match listed {
            Some(_) if id.is_none() => return Err(table.missing(METER[0])),
            Some(listed) => Source::Listed(listed.iter().map(|meter| (&meter.id, meter)).collect()),
            None if id.is_some() && table.column(&BUS)?.is_none() => {
                return Err(table.header_error(
                    "it names meters and no buses; give the table from meter to bus as \
                    the option `meter_table`",
                ));
            }
            None => Source::Columns(SiteColumns::new(table)?),
        };
        Ok(Self {
            id,
            source,
            multiplier: table.column(&MULTIPLIER)?,
            nominal_v: table.column(&NOMINAL_V)?,
            ids: Ids::default(),
        })
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        let sites = match &self.source {
            Source::Columns(sites) => Some(sites.columns()),
            Source::Listed(_) => None,
        };
        sites.into_iter().flatten().chain(self.id).chain(self.figures())
    }

    /// Those of them that hold numbers.
    pub fn figures(&self) -> impl Iterator<Item = usize> + use<> {
        self.multiplier.into_iter().chain(self.nominal_v)
    }

    /// The row's own phase and figures go before those of the meter table.
    pub fn read(
        &mut self,
        row: &Row<'_>,
        mark: DecimalMark,
        phase: Option<Phase>,
    ) -> Result<Meter> {
        let id =
            self.id.map(|column| row.filled(column).map(|cell| self.ids.read(cell))).transpose()?;
        let mut meter = match &mut self.source {
            Source::Columns(sites) => {
                let site = sites.read(row)?;
                let id =
                    id.or_else(|| site.bus().cloned()).unwrap_or_else(|| site.to_string().into());
                Meter { id, site, multiplier: 1.0, nominal_v: None }
            }
            Source::Listed(listed) => {
                let id = id.ok_or_else(|| row.error("it names no meter"))?;
                let meter = listed
                    .get(&id)
                    .ok_or_else(|| row.error(format!("meter {id} is not in the meter table")))?;
                Meter {
                    site: meter.site.clone().on(phase.or(meter.site.phase())),
                    ..(*meter).clone()
                }
            }
        };
        let figure = |column: Option<usize>| match (column, row.number(column, mark)?) {
            (Some(column), figure) if figure <= 0.0 || figure.is_infinite() => {
                Err(row.cell_error(column, format!("it is {figure}, and must be positive")))
            }
            (_, figure) => Ok(Some(figure).filter(|figure| !figure.is_nan())),
        };
        meter.multiplier = figure(self.multiplier)?.unwrap_or(meter.multiplier);
        meter.nominal_v = figure(self.nominal_v)?.or(meter.nominal_v);
        Ok(meter)
    }
}

/// Reads the table from meter to bus.
pub(super) fn read_table(bytes: &[u8], dialect: &Dialect, grid: &Grid) -> Result<Vec<Meter>> {
    let text = dialect.decode(bytes, TABLE_FORMAT)?;
    let table = Table::find(&text, TABLE_FORMAT, "meter and bus", |name| {
        is_named(name, &METER) || is_named(name, &BUS)
    })?;
    table.required(&METER)?;
    table.required(&BUS)?;
    let mut columns = MeterColumns::new(&table, None)?;
    let mark = table.decimal_mark(&columns.figures().collect::<Vec<_>>(), dialect.decimal_mark)?;
    let (mut meters, mut seen) = (Vec::new(), FxHashMap::default());
    let mut rows = table.rows();
    while let Some(row) = rows.next()? {
        let meter = columns.read(&row, mark, None)?;
        meter.check(grid, TABLE_FORMAT, row.line)?;
        let (index, line) = *seen.entry(meter.id.clone()).or_insert((meters.len(), row.line));
        if index == meters.len() {
            meters.push(meter);
        } else if meters[index] != meter {
            return Err(
                row.error(format!("meter {} is listed differently on line {line}", meter.id))
            );
        }
    }
    Ok(meters)
}

/// The listed meters that the export does not have.
pub(super) fn silent<'a>(listed: &'a [Meter], read: &[Meter]) -> Vec<&'a Meter> {
    let read: FxHashSet<_> = read.iter().map(|meter| &meter.id).collect();
    listed.iter().filter(|meter| !read.contains(&meter.id)).collect()
}
