//! Results as CSV and JSON text.

mod branches;
mod cells;
mod findings;
mod writer;

use std::ops::Range;

use self::branches::Flows;
pub use self::{
    findings::findings_csv,
    writer::{ResultFormat, ResultWriter},
};
use crate::{
    error::Result,
    estimator::{Estimate, Selection, SnapshotEstimate},
    grid::{Grid, Place},
    jacobian::GridState,
    metering::{Quantity, Sensor},
};

/// The columns of values: each one's name, its sigma's name, and its quantity.
const COLUMNS: [(&str, &str, Quantity); 4] = [
    ("v_pu", "v_sigma", Quantity::VoltagePu),
    ("angle_deg", "angle_sigma", Quantity::VoltageAngleDeg),
    ("p_kw", "p_sigma", Quantity::ActivePowerKw),
    ("q_kvar", "q_sigma", Quantity::ReactivePowerKvar),
];
pub(super) const VOLTAGE: usize = 0;
const ANGLE: usize = 1;
pub(super) const ACTIVE_POWER: usize = 2;
const REACTIVE_POWER: usize = 3;

/// A value and its sigma. Both are NaN where a row has no such figure.
type Figure = (f64, f64);
const NO_FIGURE: Figure = (f64::NAN, f64::NAN);

/// The voltage and load of each bus at each moment, to be written as CSV, JSON or an SVG plot.
///
/// It collects any number of windows, and keeps only their figures. To write a long series without holding
/// it, see [`ResultWriter`].
///
/// ```
/// use feederscope::{PowerFlow, feeders, formats::ResultTable};
///
/// let mut table = ResultTable::new().with_branches();
/// table.push_state("noon", &PowerFlow::new(&feeders::ieee34()).solve()?)?;
/// assert!(table.to_csv().starts_with("time,bus,v_pu,angle_deg,p_kw,q_kvar\nnoon,800,1.05,"));
/// assert_eq!(table.branches_csv().lines().count(), 1 + 33);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct ResultTable {
    pub(super) moments: Vec<Moment>,
    pub(super) rows: Vec<Row>,
    has_sigmas: bool,
    has_branches: bool,
    has_totals: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Moment {
    /// Its label, or else its number.
    pub label: String,
    pub rows: Range<usize>,
    is_numbered: bool,
    /// The buses whose phases are undetermined while their sum is not.
    totals: Vec<Row>,
    flows: Option<Flows>,
}

#[derive(Debug, Clone)]
pub(super) struct Row {
    pub place: Place,
    /// In the order of [`COLUMNS`].
    pub figures: [Figure; 4],
}

fn sensors(place: &Place) -> [Sensor; 4] {
    COLUMNS.map(|(.., quantity)| Sensor::new(quantity, place))
}

impl ResultTable {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes it collect the flows, currents and losses of the branches too, from now on.
    #[must_use]
    pub fn with_branches(mut self) -> Self {
        self.has_branches = true;
        self
    }

    /// Makes it add a row without a phase for each bus whose phases' loads are undetermined while their sum
    /// is known, as behind a delta-wye transformer. Such rows follow those of their moment, and have no angle.
    #[must_use]
    pub fn with_totals(mut self) -> Self {
        self.has_totals = true;
        self
    }

    /// Adds each snapshot of an estimate, with its sigmas.
    ///
    /// # Errors
    /// Those of [`SnapshotEstimate::read`](crate::SnapshotEstimate::read).
    pub fn push(&mut self, estimate: &Estimate) -> Result<()> {
        self.has_sigmas = true;
        let grid: &Grid = estimate.grid();
        let places: Vec<_> = grid.places().collect();
        let selection = Selection::new(grid, places.iter().flat_map(sensors))?;
        let mut figures =
            estimate.values(&selection)?.into_iter().zip(estimate.sigmas(&selection)?);
        for snapshot in estimate.snapshots() {
            let start = self.rows.len();
            self.rows.extend(places.iter().map(|place| Row {
                place: place.clone(),
                figures: std::array::from_fn(|_| figures.next().unwrap_or(NO_FIGURE)),
            }));
            let totals =
                if self.has_totals { totals(&self.rows[start..], snapshot)? } else { Vec::new() };
            let flows = self.has_branches.then(|| {
                Flows::new(snapshot.state().grid(), |meters| {
                    let measured = snapshot.measure(meters);
                    (measured.value, measured.sigma)
                })
            });
            self.push_moment(snapshot.label(), start, totals, flows);
        }
        Ok(())
    }

    /// Adds a state that has no sigmas, such as a power flow's. Beside estimates its sigmas are 0.
    ///
    /// # Errors
    /// Those of [`GridState::read`].
    pub fn push_state(&mut self, label: &str, state: &GridState) -> Result<()> {
        let start = self.rows.len();
        for place in state.grid().places() {
            let mut figures = [(0.0, 0.0); 4];
            for (figure, sensor) in figures.iter_mut().zip(sensors(&place)) {
                figure.0 = state.read(&sensor)?;
            }
            self.rows.push(Row { place, figures });
        }
        let flows = self.has_branches.then(|| {
            Flows::new(state.grid(), |meters| {
                (meters.iter().map(|meter| state.read_meter(meter)).sum(), 0.0)
            })
        });
        self.push_moment(label, start, Vec::new(), flows);
        Ok(())
    }

    fn push_moment(&mut self, label: &str, start: usize, totals: Vec<Row>, flows: Option<Flows>) {
        let is_numbered = label.is_empty();
        let label = if is_numbered { self.moments.len().to_string() } else { label.to_owned() };
        self.moments.push(Moment {
            label,
            rows: start..self.rows.len(),
            is_numbered,
            totals,
            flows,
        });
    }

    fn to_text(&self, format: ResultFormat) -> String {
        let mut writer = ResultWriter::new(format);
        writer.write(self) + &writer.finish()
    }

    /// The table `time,bus,[phase,]v_pu,angle_deg,p_kw,q_kvar[,v_sigma,p_sigma,q_sigma]`.
    ///
    /// Numbers read back to the same bits. The sigma of an undetermined value is `inf`. A name that a
    /// spreadsheet would take for a formula gets an apostrophe before it.
    pub fn to_csv(&self) -> String {
        self.to_text(ResultFormat::BusCsv)
    }

    /// The table `time,branch,from_bus,to_bus,[phase,]p_from_kw,q_from_kvar,p_to_kw,q_to_kvar,i_from_a,i_to_a,`
    /// `loss_kw,loss_kvar,loading_percent`, with a sigma for each figure of an estimate. It has rows only
    /// [`with_branches`](Self::with_branches).
    ///
    /// Power flows from the bus at each end into the branch. The loading is the highest current in percent of
    /// the rated one. In three phases a branch has a row for each phase, and then one without a phase that has
    /// the total powers, the losses and the loading. A figure that does not exist is empty.
    pub fn branches_csv(&self) -> String {
        self.to_text(ResultFormat::BranchCsv)
    }

    /// The table `time,loss_kw,loss_kvar[,loss_kw_sigma,loss_kvar_sigma]` of all branches together. It has rows
    /// only [`with_branches`](Self::with_branches).
    pub fn losses_csv(&self) -> String {
        self.to_text(ResultFormat::LossCsv)
    }

    /// `{"snapshots": [{"time", "buses": [{"bus", "phase", "v_pu", "v_sigma", …}]}]}`, with the
    /// names of [`to_csv`](Self::to_csv) and `angle_sigma`. [With branches](Self::with_branches), a snapshot also
    /// has `branches` and `losses`, with the names of their CSV tables.
    ///
    /// JSON has no infinity, so the sigma of an undetermined value is `null`.
    pub fn to_json(&self) -> String {
        self.to_text(ResultFormat::Json)
    }
}

fn totals(rows: &[Row], snapshot: SnapshotEstimate<'_>) -> Result<Vec<Row>> {
    let mut totals = Vec::new();
    for phases in rows.chunk_by(|a, b| a.place.bus == b.place.bus).filter(|phases| phases.len() > 1)
    {
        let is_open = |column: usize| phases.iter().any(|row| row.figures[column].1.is_infinite());
        if !(is_open(ACTIVE_POWER) || is_open(REACTIVE_POWER)) {
            continue;
        }
        let mut total = Row { place: Place::from(&phases[0].place.bus), figures: [NO_FIGURE; 4] };
        for (column, sensor) in
            sensors(&total.place).iter().enumerate().filter(|(column, _)| *column != ANGLE)
        {
            total.figures[column] = snapshot.read(sensor).map(|read| (read.value, read.sigma))?;
        }
        let is_gain = |column: usize| is_open(column) && total.figures[column].1.is_finite();
        if is_gain(ACTIVE_POWER) || is_gain(REACTIVE_POWER) {
            totals.push(total);
        }
    }
    Ok(totals)
}
