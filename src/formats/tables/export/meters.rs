//! Where each meter sits, from the meter table or from the export's own columns.

use rustc_hash::{FxHashMap, FxHashSet};

use super::MeterExport;
use crate::{
    error::{Error, Result},
    formats::tables::{
        DecimalMark, Dialect,
        cell::{Ids, key},
        clock::is_time,
        files::Origin,
        site::{self, BUS, PHASE, PhaseChooser, SiteColumns},
        table::{Row, Table, is_named},
    },
    grid::Grid,
    id::Id,
    metering::Site,
};

/// Names of a column of meters, in order of preference.
pub(super) const METER: [&str; 39] = [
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
    "ean_code",
    "metering_point_id",
    "mprn",
    "mpxn",
    "esiid",
    "gsrn",
    "pod",
    "cups",
    "prm",
    "icp",
    "lcl_id",
    "service_point",
    "service_point_id",
    "usage_point",
    "zählpunkt",
    "zähler",
    "zählernummer",
    "meternummer",
    "code_ean",
    "compteur",
    "identifiant_prm",
    "målepunkt_id",
    "mittauspisteen_tunnus",
    "meter_uid",
];

/// The first cells of other rows above the header that may name a single meter.
const ACCOUNT: [&str; 4] = ["account", "account_number", "service", "service_id"];
const CUSTOMER: [&str; 7] =
    ["id", "customer", "customer_id", "customer_number", "household", "site", "premise"];
const MULTIPLIER: [&str; 3] = ["multiplier", "meter_multiplier", "ct_ratio"];
const NOMINAL_V: [&str; 1] = ["nominal_v"];
const TABLE_FORMAT: &str = "meter table";

/// How many rows are looked at to find which of several ids the meter table uses.
const ROWS_TO_MATCH: usize = 1000;
const COLUMNS_TO_MATCH: usize = 16;

/// A number with so many digits is no meter's id by chance.
const LEAST_ID_DIGITS: usize = 7;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Meter {
    pub id: Id,
    pub site: Site,
    multiplier: f64,
    /// The volts that it reads at 1 pu, where they are not those of its bus.
    pub nominal_v: Option<f64>,
    /// Whether it is on one phase that is not known.
    has_open_phase: bool,
}

impl Meter {
    fn new(id: Id, site: Site) -> Self {
        Self { id, site, multiplier: 1.0, nominal_v: None, has_open_phase: false }
    }

    fn check(&self, grid: &Grid, format: &str, line: u32) -> Result<()> {
        let unknown = self
            .site
            .bus()
            .into_iter()
            .chain(self.site.toward())
            .find(|bus| grid.bus(*bus).is_none());
        unknown.map_or(Ok(()), |bus| Err(Error::unknown_bus(bus, format!("{format}, line {line}"))))
    }
}

/// The meters of the table, and those that the files have.
pub(super) struct Roster<'a> {
    export: &'a MeterExport,
    listed: Option<Vec<Meter>>,
    by_id: FxHashMap<Id, usize>,
    /// The meters that have rows.
    pub meters: Vec<Meter>,
    index: FxHashMap<(Id, Site), usize>,
    pub skipped: FxHashSet<Id>,
    pub ids: Ids,
}

impl<'a> Roster<'a> {
    pub fn new(export: &'a MeterExport) -> Result<Self> {
        let read = |bytes: &Vec<u8>| read_table(bytes, &export.dialect, &export.grid);
        let listed = export.meter_table.as_ref().map(read).transpose()?;
        let by_id = listed.iter().flatten().map(|meter| meter.id.clone()).zip(0..).collect();
        let (meters, index, skipped, ids) = Default::default();
        Ok(Self { export, listed, by_id, meters, index, skipped, ids })
    }

    /// Whether an id is that of a listed meter, or without a table that of a bus.
    pub fn knows(&self, id: &Id) -> bool {
        if self.listed.is_some() {
            self.by_id.contains_key(id)
        } else {
            self.export.grid.bus(id).is_some()
        }
    }

    /// In a table without a column that is named for meters, the one whose cells are listed meters. Short
    /// numbers may as well be hours or values, and count only under a name such as `ID`.
    pub fn unnamed_column(&self, table: &Table<'_>) -> Option<usize> {
        if self.listed.is_none() || self.export.meter.is_some() || MeterColumns::are_in(table) {
            return None;
        }
        let mut rows = table.rows();
        for _ in 0..ROWS_TO_MATCH {
            let row = rows.next().ok()??;
            let found =
                (0..row.width().min(table.names.len()).min(COLUMNS_TO_MATCH)).find(|&column| {
                    let (name, cell) = (&table.names[column], row.cell(column));
                    let is_telling = match cell.parse::<f64>() {
                        Ok(_) => cell.len() >= LEAST_ID_DIGITS && !is_time(name),
                        Err(_) => cell.len() > 1 && !is_named(name, &PHASE),
                    };
                    (is_telling || is_named(name, &CUSTOMER) || is_named(name, &ACCOUNT))
                        && !name.is_empty()
                        && self.knows(&Ids::default().read(cell))
                });
            if found.is_some() {
                return found;
            }
        }
        None
    }

    /// The meter with an id, unless it is skipped. The error is the cause.
    pub fn find(&mut self, id: Id) -> Result<Option<Meter>, String> {
        match (&self.listed, self.by_id.get(&id)) {
            (Some(listed), Some(&index)) => Ok(Some(listed[index].clone())),
            (None, _) if self.knows(&id) => Ok(Some(Meter::new(id.clone(), id.into()))),
            (None, _) => Err(format!(
                "{id} is no bus; give the table from meter to bus as the option `meter_table`"
            )),
            _ if self.export.skips_unknown_meters => {
                self.skipped.insert(id);
                Ok(None)
            }
            _ => Err(format!(
                "meter {id} is not in the meter table; add it, or give the option `skip_unknown_meters`"
            )),
        }
    }

    /// Counts a meter among those with rows, and returns its number and its multiplier.
    pub fn enrol(&mut self, meter: Meter, format: &str, line: u32) -> Result<(usize, f64)> {
        let index =
            *self.index.entry((meter.id.clone(), meter.site.clone())).or_insert(self.meters.len());
        let multiplier = meter.multiplier;
        if index == self.meters.len() {
            meter.check(&self.export.grid, format, line)?;
            self.meters.push(meter);
        }
        Ok((index, multiplier))
    }

    /// Whose a file without a column of meters is: the caller's meter, the one that its title, its sheet or
    /// its name gives, or the only one that is listed.
    fn only_meter(&mut self, table: &Table<'_>, origin: &Origin<'_>) -> Option<Id> {
        if let Some(id) = &self.export.meter {
            return Some(id.clone());
        }
        let (mut named, mut stated) = (Vec::new(), None);
        for cells in
            table.title().filter(|cells| is_named(cells[0], &METER) || is_named(cells[0], &ACCOUNT))
        {
            let id =
                cells[1..].iter().find(|cell| !cell.is_empty()).map(|cell| self.ids.read(cell));
            stated = stated.or(id.clone().filter(|_| is_named(cells[0], &METER)));
            named.extend(id);
        }
        let listed = self.listed.as_deref()?;
        let [file, sheet] =
            origin.names.map(|name| name.rsplit(['/', '\\']).next().unwrap_or(name));
        // A short number in a file's name is more likely a month than a meter, unless it is the whole name.
        let in_name = |name: &str| {
            let is_in = |id: &&Id| {
                let id = id.to_string();
                let stands_alone = |(at, _): (usize, _)| {
                    !name[..at].ends_with(char::is_alphanumeric)
                        && !name[at + id.len()..].starts_with(char::is_alphanumeric)
                };
                let is_telling = id.len() > 4 || id.contains(char::is_alphabetic);
                name == id || (is_telling && name.match_indices(&id).any(stands_alone))
            };
            let found: Vec<_> = listed.iter().map(|meter| &meter.id).filter(is_in).collect();
            let longest = found.iter().max_by_key(|id| id.to_string().len())?.to_string();
            found.iter().all(|id| longest.contains(&id.to_string())).then(|| longest.into())
        };
        (named.into_iter().find(|id| self.knows(id)))
            .or_else(|| in_name(sheet))
            .or_else(|| in_name(file.rsplit_once('.').map_or(file, |(stem, _)| stem)))
            .or(stated)
            .or_else(|| {
                (listed.len() == 1 && (origin.is_alone || !self.export.skips_unknown_meters))
                    .then(|| listed[0].id.clone())
            })
    }

    /// Puts the meters whose phase is not known on one. Returns their sites, and the listed meters without rows.
    pub fn finish(&mut self) -> (Vec<Site>, Vec<Meter>) {
        let read: FxHashSet<_> = self.meters.iter().map(|meter| &meter.id).collect();
        let mut silent = self.listed.take().unwrap_or_default();
        silent.retain(|meter| !read.contains(&meter.id));
        let known = self.meters.iter().chain(&silent).map(|meter| meter.site.clone());
        let mut chooser = PhaseChooser::new(&self.export.grid, known);
        // In the order of their ids, so that a meter gets the same phase whichever meters have rows.
        let mut open: Vec<_> = self
            .meters
            .iter_mut()
            .chain(&mut silent)
            .filter(|meter| meter.has_open_phase)
            .collect();
        open.sort_by(|a, b| a.id.cmp(&b.id));
        open.into_iter().for_each(|meter| meter.site = chooser.choose(&meter.site));
        let mut sites: Vec<_> = self
            .meters
            .iter()
            .filter(|meter| meter.has_open_phase)
            .map(|meter| meter.site.clone())
            .collect();
        sites.sort();
        sites.dedup();
        (sites, silent)
    }
}

/// Reads the meter of a row.
pub(super) struct MeterColumns {
    source: Source,
    id: Option<usize>,
    phase: Option<usize>,
    multiplier: Option<usize>,
    nominal_v: Option<usize>,
}

enum Source {
    /// The row has its own site.
    Columns(SiteColumns),
    /// The row names a listed meter.
    Listed,
    /// The file is that of one meter.
    Single(Id),
}

impl MeterColumns {
    /// Whether a table names its rows' meters or buses.
    pub fn are_in(table: &Table<'_>) -> bool {
        table.names.iter().any(|name| is_named(name, &METER) || is_named(name, &BUS))
    }

    fn with(table: &Table<'_>, source: Source, id: Option<usize>) -> Result<Self> {
        let (phase, multiplier) = (table.column(&PHASE)?, table.column(&MULTIPLIER)?);
        Ok(Self { source, id, phase, multiplier, nominal_v: table.column(&NOMINAL_V)? })
    }

    pub fn new(table: &Table<'_>, origin: &Origin<'_>, roster: &mut Roster<'_>) -> Result<Self> {
        let (mut id, has_bus) = (table.column(&METER)?, table.column(&BUS)?.is_some());
        let source = match (&roster.listed, id) {
            (None, _) if has_bus => Source::Columns(SiteColumns::new(table)?),
            (None, Some(_)) => {
                return Err(table.header_error(
                    "it names meters and no buses; give the table from meter to bus as the option `meter_table`",
                ));
            }
            (Some(_), Some(_)) => {
                id = listed_column(table, roster).or(id);
                Source::Listed
            }
            (_, None) => Source::Single(roster.only_meter(table, origin).filter(|_| !has_bus).ok_or_else(|| {
                let found = table.missing(if roster.listed.is_some() { "meter" } else { "bus" });
                let Error::Parse { cause, .. } = found else { return found };
                table.header_error(format!(
                    "{cause}; if it is one meter's file, name that meter in the file's name or with the option `meter`"
                ))
            })?),
        };
        Self::with(table, source, id)
    }

    /// The meter of a single meter's file.
    pub fn single(&self) -> Option<&Id> {
        if let Source::Single(id) = &self.source { Some(id) } else { None }
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        let sites =
            if let Source::Columns(sites) = &self.source { Some(sites.columns()) } else { None };
        sites.into_iter().flatten().chain(self.id).chain(self.phase).chain(self.figures())
    }

    /// Those of them that hold numbers.
    pub fn figures(&self) -> impl Iterator<Item = usize> + use<> {
        self.multiplier.into_iter().chain(self.nominal_v)
    }

    /// The number and the multiplier of a row's meter, unless it is skipped.
    pub fn read(
        &mut self,
        row: &Row<'_>,
        mark: DecimalMark,
        roster: &mut Roster<'_>,
    ) -> Result<Option<(usize, f64)>> {
        let id = self
            .id
            .map(|column| row.filled(column).map(|cell| roster.ids.read(cell)))
            .transpose()?;
        let found = match (&mut self.source, id) {
            (Source::Columns(sites), id) => Some(at_own_site(sites, row, id)?),
            (Source::Single(id), _) => roster.find(id.clone()).map_err(|cause| row.error(cause))?,
            (Source::Listed, id) => {
                let id = id.ok_or_else(|| row.error("it names no meter"))?;
                roster.find(id).map_err(|cause| row.error(cause))?
            }
        };
        let meter = found.map(|meter| self.amended(meter, row, mark)).transpose()?;
        meter.map(|meter| roster.enrol(meter, row.format(), row.line)).transpose()
    }

    /// The row's own phase and figures go before those of the meter table.
    fn amended(&self, mut meter: Meter, row: &Row<'_>, mark: DecimalMark) -> Result<Meter> {
        match site::phase_or_unknown(row, self.phase)? {
            (Some(phase), _) => (meter.site, meter.has_open_phase) = (meter.site.on(phase), false),
            (None, is_unknown) => {
                meter.has_open_phase |= is_unknown && meter.site.phase().is_none()
            }
        }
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

fn at_own_site(sites: &mut SiteColumns, row: &Row<'_>, id: Option<Id>) -> Result<Meter> {
    let (site, _) = sites.read(row)?;
    Ok(Meter::new(
        id.or_else(|| site.bus().cloned()).unwrap_or_else(|| site.to_string().into()),
        site,
    ))
}

/// Of several columns of ids, such as the metering point and the serial number, the one with listed meters.
fn listed_column(table: &Table<'_>, roster: &mut Roster<'_>) -> Option<usize> {
    let keys: Vec<_> = table.names.iter().map(|name| key(name)).collect();
    let columns: Vec<_> =
        METER.iter().filter_map(|name| keys.iter().position(|own| *own == key(name))).collect();
    let mut rows = table.rows();
    for _ in 0..ROWS_TO_MATCH * usize::from(columns.len() > 1) {
        let row = rows.next().ok()??;
        let found = columns.iter().copied().find(|&column| {
            let id = roster.ids.read(row.cell(column));
            roster.knows(&id)
        });
        if found.is_some() {
            return found;
        }
    }
    None
}

/// Reads the table from meter to bus.
fn read_table(bytes: &[u8], dialect: &Dialect, grid: &Grid) -> Result<Vec<Meter>> {
    let text = dialect.only_table(bytes, TABLE_FORMAT, &[&METER, &BUS])?;
    let table = Table::find(&text, TABLE_FORMAT, "meter and bus", |name| {
        is_named(name, &METER) || is_named(name, &BUS)
    })?;
    let (id, mut sites, mut ids) =
        (table.required(&METER)?, SiteColumns::new(&table)?, Ids::default());
    let columns = MeterColumns::with(&table, Source::Listed, Some(id))?;
    let mark = table.decimal_mark(&columns.figures().collect::<Vec<_>>(), dialect.decimal_mark)?;
    let (mut meters, mut seen) = (Vec::new(), FxHashMap::default());
    let mut rows = table.rows();
    while let Some(row) = rows.next()? {
        let meter = at_own_site(&mut sites, &row, Some(ids.read(row.filled(id)?)))?;
        let meter = columns.amended(meter, &row, mark)?;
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
