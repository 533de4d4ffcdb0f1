//! The JSON datasets of power-grid-model: a grid with its sensors, and batches of updates to it.

mod json;
mod measured;
mod network;
mod sensors;
mod table;
mod transformer;
mod update;

use std::{collections::BTreeSet, fmt};

use self::{
    sensors::Unused,
    table::{Input, Kind, Row, Table},
};
use super::{check_size, decode};
use crate::{
    error::{Error, Result},
    grid::Grid,
    id::{Id, list},
    metering::{Metering, MeteringBuilder, Snapshot},
};

const FORMAT: &str = "power-grid-model file";

/// The most readings and the most buses that the runs of one batch hold together: some 5 GB of either.
const MOST_READINGS: usize = 50_000_000;
const MOST_BUSES: usize = 5_000_000;

/// Reads an input dataset of power-grid-model, in the keyed or the compact JSON layout.
///
/// # Errors
/// Gives the line of malformed JSON, and names a component that is not modelled or whose id is missing or
/// taken. Attributes are checked where they are used, by [`PgmModel::grid`] and [`PgmModel::runs`].
///
/// # Example
/// ```
/// let model = feederscope::formats::read_pgm(
///     r#"{"type": "input", "data": {
///         "node": [{"id": 1, "u_rated": 400}],
///         "source": [{"id": 2, "node": 1, "status": 1, "u_ref": 1.0}],
///         "sym_voltage_sensor": [{"id": 3, "measured_object": 1, "u_measured": 410, "u_sigma": 2}]
///     }}"#,
/// )?;
/// let run = &model.runs()?[0];
/// assert_eq!(run.snapshots[0].readings[0].value, 1.025);
/// assert_eq!(run.metering().build()?.sensors().count(), 1);
/// # Ok::<(), feederscope::Error>(())
/// ```
pub fn read_pgm(bytes: impl AsRef<[u8]>) -> Result<PgmModel> {
    check_size(bytes.as_ref(), FORMAT)?;
    from_text(&decode(bytes.as_ref(), FORMAT)?)
}

pub(super) fn from_text(text: &str) -> Result<PgmModel> {
    let refuse = |cause| Error::parse(FORMAT, None, cause);
    let dataset = json::parse(text)?;
    if dataset.kind.as_deref() == Some("update") {
        return Err(refuse("the file holds updates, which need the input file of their grid"));
    }
    let [tables] = <[_; 1]>::try_from(dataset.entries)
        .map_err(|_| refuse("the file is a batch, and an input file holds one grid"))?;
    let input = Input::new(tables)?;
    if input.rows(|kind| kind == Kind::Node).next().is_none() {
        return Err(refuse("the file has no node"));
    }
    let settings = Settings { three_phase: false, frequency_hz: 50.0, uses_own_sensors: false };
    Ok(PgmModel { input, entries: Vec::new(), unknown: dataset.unknown, settings })
}

/// What a calculation needs and the file does not say.
#[derive(Debug, Clone, Copy)]
struct Settings {
    three_phase: bool,
    frequency_hz: f64,
    /// Whether the grid is for the file's own sensors. Specified powers then say nothing, as in
    /// power-grid-model's estimator, not even which phases have a load.
    uses_own_sensors: bool,
}

/// A grid of power-grid-model with its sensors, and any updates; see [`read_pgm`].
#[derive(Clone)]
pub struct PgmModel {
    input: Input,
    entries: Vec<Vec<Table>>,
    unknown: BTreeSet<String>,
    settings: Settings,
}

/// Consecutive entries of a batch that share one grid, and may therefore be solved as one window.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PgmRun {
    /// The grid, with the specified powers and source voltages of the run's first entry.
    pub grid: Grid,
    /// One for each entry, labelled with the entry's number in the batch, counted from 0.
    pub snapshots: Vec<Snapshot>,
    /// The sensors that gave no reading, by cause.
    pub unused: Vec<UnusedSensors>,
}

/// Sensors of power-grid-model that say nothing about the grid's state, for one cause. It prints as a sentence.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct UnusedSensors {
    /// Their ids.
    pub ids: Vec<Id>,
    /// How often one of them went unused, over all entries of the run.
    pub count: usize,
    /// Why.
    pub cause: String,
}

impl fmt::Display for UnusedSensors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let noun = if self.ids.len() == 1 { "sensor" } else { "sensors" };
        write!(f, "{noun} {} not used", list(&self.ids))?;
        if self.count > self.ids.len() {
            write!(f, " ({} times)", self.count)?;
        }
        write!(f, ": {}", self.cause)
    }
}

impl PgmRun {
    /// The sensors that have a value in some snapshot. Add what is known of unmetered loads, and build it.
    pub fn metering(&self) -> MeteringBuilder {
        Metering::builder(&self.grid).read_in(&self.snapshots)
    }
}

impl PgmModel {
    /// Chooses between an asymmetric calculation and a symmetric one, which is the default.
    #[must_use]
    pub fn three_phase(mut self, three_phase: bool) -> Self {
        self.settings.three_phase = three_phase;
        self
    }

    /// Sets the frequency at which capacitances count, which the file does not hold. The default is 50 Hz.
    #[must_use]
    pub fn frequency_hz(mut self, frequency_hz: f64) -> Self {
        self.settings.frequency_hz = frequency_hz;
        self
    }

    /// Adds the entries of an update dataset. Each changes the input itself, not the entry before it.
    ///
    /// # Errors
    /// Those of [`read_pgm`], and a file that is no update or has no entry.
    pub fn with_updates(mut self, bytes: impl AsRef<[u8]>) -> Result<Self> {
        check_size(bytes.as_ref(), FORMAT)?;
        let dataset = json::parse(&decode(bytes.as_ref(), FORMAT)?)?;
        if dataset.kind.as_deref() == Some("input") {
            return Err(Error::parse(FORMAT, None, "expected updates, and found an input file"));
        }
        if dataset.entries.is_empty() {
            return Err(Error::parse(FORMAT, None, "the batch has no entry"));
        }
        self.entries.extend(dataset.entries);
        self.unknown.extend(dataset.unknown);
        Ok(self)
    }

    /// Whether the file has sensors of its own.
    pub fn has_sensors(&self) -> bool {
        self.input.rows(Kind::is_sensor).next().is_some()
    }

    /// The attributes that power-grid-model does not define and that were not read, as `component.attribute`.
    pub fn unknown_attributes(&self) -> impl Iterator<Item = &str> {
        self.unknown.iter().map(String::as_str)
    }

    /// The ids of the appliances that are switched on and lack a figure that only a power flow needs.
    ///
    /// The grid has 0 for their `p_specified` or `q_specified`, and 1 pu for their `u_ref`.
    pub fn unspecified(&self) -> impl Iterator<Item = Id> {
        let lacks = |row: &Row| {
            let names: &[_] = match row.kind() {
                Kind::Source => &["u_ref"],
                _ => &["p_specified", "q_specified"],
            };
            row.is_on("status") == Ok(true)
                && names.iter().flat_map(|name| row.values(name)).any(|value| value.is_nan())
        };
        let appliances =
            self.input.rows(|kind| matches!(kind, Kind::Source | Kind::Load | Kind::Generator));
        appliances.filter(lacks).map(|row| row.id().into())
    }

    /// The grid of the input, with balanced sources: for a power flow, or for readings from elsewhere.
    ///
    /// Nodes and branches keep their ids. A three-winding transformer 7 becomes an inner bus `7/star` and
    /// the branches `7/1`, `7/2` and `7/3`.
    ///
    /// # Errors
    /// Names a component with a missing or invalid attribute, such as a line without `r0` in three phases.
    pub fn grid(&self) -> Result<Grid> {
        network::parts(&self.input, self.checked_settings()?)?.build()
    }

    /// The file's own sensors as snapshots: one for each update, or without updates one for the input.
    ///
    /// A new run starts where an entry's switches, taps or shunts differ from those of the entry before.
    /// In three phases, the sources' phases are [free](crate::Source::free_phases). Where no phasor is read, three
    /// angle readings are added that hold them 120° apart, give or take 0.5°.
    ///
    /// # Errors
    /// Those of [`grid`](Self::grid). Names a sensor with a missing or negative sigma or on the wrong kind
    /// of object, and an update of a component that the input lacks, each with its entry.
    pub fn runs(&self) -> Result<Vec<PgmRun>> {
        let settings =
            Settings { uses_own_sensors: self.has_sensors(), ..self.checked_settings()? };
        let only_input = [Vec::new()];
        let entries = if self.entries.is_empty() { &only_input[..] } else { &self.entries };
        let per_sensor = if settings.three_phase { 6 } else { 2 };
        let per_entry = per_sensor * self.input.rows(Kind::is_sensor).count();
        within_limit(per_entry.max(1).saturating_mul(entries.len()), MOST_READINGS, "readings")?;

        let mut input = self.input.clone();
        let mut runs = Vec::<(PgmRun, Unused)>::new();
        let mut changes = None;
        for (number, entry) in entries.iter().enumerate() {
            let mut add_entry = || {
                let applied = update::apply(&mut input, &self.input, entry)?;
                let (mut run, mut unused) = match runs
                    .pop_if(|_| changes.as_ref() == Some(&applied.grid_changes))
                {
                    Some(unchanged) => unchanged,
                    None => {
                        let parts = network::parts(&input, settings)?;
                        let grid = parts.map_sources(|source| source.free_phases(true)).build()?;
                        within_limit(
                            grid.buses().len() * (runs.len() + 1),
                            MOST_BUSES.max(grid.buses().len()),
                            "buses",
                        )?;
                        (PgmRun { grid, snapshots: Vec::new(), unused: Vec::new() }, Unused::new())
                    }
                };
                let mut readings = sensors::readings(&input, settings.three_phase, &mut unused)?;
                if settings.three_phase {
                    sensors::hold_source_angles(&run.grid, &mut readings)?;
                }
                run.snapshots.push(Snapshot::new(readings).label(number.to_string()));
                runs.push((run, unused));
                applied.take_back(&mut input);
                changes = Some(applied.grid_changes);
                Ok(())
            };
            add_entry().map_err(|error| match error {
                _ if self.entries.is_empty() => error,
                Error::Parse { cause, .. } => in_entry(number, cause),
                other => in_entry(number, other),
            })?;
        }
        Ok(runs
            .into_iter()
            .map(|(run, unused)| PgmRun { unused: by_cause(unused), ..run })
            .collect())
    }

    fn checked_settings(&self) -> Result<Settings> {
        match self.settings.frequency_hz {
            hz if hz.is_finite() && hz > 0.0 => Ok(self.settings),
            hz => Err(Error::option("frequency_hz", format!("it is {hz}, and must be positive"))),
        }
    }
}

fn in_entry(number: usize, cause: impl fmt::Display) -> Error {
    Error::parse(FORMAT, None, format!("entry {number} of the batch: {cause}"))
}

fn within_limit(count: usize, limit: usize, items: &str) -> Result<()> {
    if count > limit {
        let cause = format!("the batch comes to more than {limit} {items} in all; split it");
        return Err(Error::parse(FORMAT, None, cause));
    }
    Ok(())
}

fn by_cause(unused: Unused) -> Vec<UnusedSensors> {
    let unused: Vec<_> =
        unused.into_iter().map(|((cause, id), count)| (cause, id, count)).collect();
    let group = |same: &[(&str, i64, usize)]| UnusedSensors {
        ids: same.iter().map(|sensor| sensor.1.into()).collect(),
        count: same.iter().map(|sensor| sensor.2).sum(),
        cause: same[0].0.to_owned(),
    };
    unused.chunk_by(|a, b| a.0 == b.0).map(group).collect()
}

impl fmt::Debug for PgmModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = self.input.tables.iter().filter(|table| table.len() > 0);
        let mut out = f.debug_struct("PgmModel");
        tables.for_each(|table| _ = out.field(table.component.name, &table.len()));
        out.field("updates", &self.entries.len()).finish_non_exhaustive()
    }
}
