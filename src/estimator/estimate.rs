//! The result of an estimation.

use std::{
    fmt,
    ops::Range,
    sync::{Arc, OnceLock},
};

use super::{
    engine::Outside,
    findings::{Findings, LoadStep, MeterFault, Rejection},
    measured::Measured,
    solved::Solved,
};
use crate::{
    error::{Error, Result},
    grid::{Grid, Place},
    jacobian::{BranchFlow, GridState, Power, Voltage},
    metering::{
        Quantity, Sensor, Site,
        meter::{Meter, Terminal},
    },
    solvers::summary::SolverSummary,
};

/// How the solver ended. Whether the readings fit is another matter: see [`Estimate::chi_square`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It reached its optimum: on a hard problem to within half a sigma, which [`Estimate::solver`] then says.
    Converged,
    /// It stopped short. The values are the best that it found, and no error bar can be relied on.
    NotConverged,
}

/// The places whose state the readings leave open in some snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Undetermined {
    /// Those whose active or reactive power is undetermined.
    pub loads: Vec<Place>,
    /// Those whose voltage magnitude is undetermined.
    pub voltages: Vec<Place>,
}

impl Undetermined {
    /// Whether everything is determined.
    pub fn is_empty(&self) -> bool {
        self.loads.is_empty() && self.voltages.is_empty()
    }
}

/// What gives the error bars and the residuals.
#[allow(clippy::large_enum_variant, reason = "there is one, behind a pointer")]
pub(super) enum Basis {
    Solved(Solved),
    Outside(Outside),
}

pub(super) struct Parts {
    pub states: Vec<GridState>,
    pub status: Status,
    pub iterations: usize,
    pub findings: Findings,
    pub basis: Basis,
    pub undetermined: OnceLock<Undetermined>,
}

/// The estimated state of a grid over a window.
///
/// Values come at no further cost, through [`state`](Self::state). The error bars are computed, all at once
/// and in linear time, when the first one is asked for. It prints as a short report. A clone is cheap, and
/// shares the values and the error bars.
#[derive(Clone)]
pub struct Estimate {
    pub(super) parts: Arc<Parts>,
}

/// One snapshot of an [`Estimate`], with an error bar on every number.
///
/// Its calls are those of [`GridState`], and have the same errors.
#[derive(Debug, Clone, Copy)]
pub struct SnapshotEstimate<'a> {
    estimate: &'a Estimate,
    snapshot: usize,
}

impl Estimate {
    /// An estimate that the layer above has made.
    #[allow(dead_code)]
    pub(crate) fn from_outside(mut outside: Outside) -> Self {
        let rejected = std::mem::take(&mut outside.rejected);
        let parts = Parts {
            states: std::mem::take(&mut outside.states),
            status: outside.status,
            iterations: outside.iterations,
            findings: Findings { rejected, ..Findings::default() },
            basis: Basis::Outside(outside),
            undetermined: OnceLock::new(),
        };
        Self { parts: Arc::new(parts) }
    }

    /// The problem and its optimum, unless the estimate was made elsewhere.
    pub(super) fn solved(&self) -> Option<&Solved> {
        match &self.parts.basis {
            Basis::Solved(solved) => Some(solved),
            Basis::Outside(_) => None,
        }
    }

    /// The grid. Where a learned model has it change within the window, that of the last snapshot.
    pub fn grid(&self) -> &Grid {
        self.latest().state().grid()
    }

    /// How the solver ended.
    pub fn status(&self) -> Status {
        self.parts.status
    }

    /// Which linear solver ran, from which start, and why it stopped. `None` where a learned model gave the estimate.
    pub fn solver(&self) -> Option<SolverSummary> {
        Some(self.solved()?.summary)
    }

    /// The solver's steps, over all its rounds.
    pub fn iterations(&self) -> usize {
        self.parts.iterations
    }

    /// Under [`Method::Relaxation`](crate::Method::Relaxation), how far its solution is from rank one, where
    /// 0 means that the relaxation was exact.
    pub fn rank_one_gap(&self) -> Option<f64> {
        Some(self.solved()?.relaxed.as_ref()?.1)
    }

    /// The values of each snapshot, without error bars.
    pub fn states(&self) -> &[GridState] {
        &self.parts.states
    }

    /// The values of one snapshot, without error bars.
    ///
    /// # Errors
    /// [`Error::InvalidOption`] if the window has no such snapshot. They are counted from 0.
    pub fn state(&self, snapshot: usize) -> Result<&GridState> {
        Ok(self.at(snapshot)?.state())
    }

    /// One snapshot with its error bars.
    ///
    /// # Errors
    /// [`Error::InvalidOption`] if the window has no such snapshot. They are counted from 0.
    pub fn at(&self, snapshot: usize) -> Result<SnapshotEstimate<'_>> {
        let length = self.parts.states.len();
        if snapshot >= length {
            let cause = format!("index {snapshot} is out of range for a window of length {length}");
            return Err(Error::option("snapshot", cause));
        }
        Ok(SnapshotEstimate { estimate: self, snapshot })
    }

    /// The last snapshot.
    pub fn latest(&self) -> SnapshotEstimate<'_> {
        SnapshotEstimate { estimate: self, snapshot: self.parts.states.len() - 1 }
    }

    /// All snapshots, in order.
    pub fn snapshots(&self) -> impl ExactSizeIterator<Item = SnapshotEstimate<'_>> {
        (0..self.parts.states.len()).map(|snapshot| SnapshotEstimate { estimate: self, snapshot })
    }

    /// The mean over the window of a place's net consumption.
    ///
    /// # Errors
    /// Names a place that is not in the grid.
    pub fn load(&self, place: impl Into<Place>) -> Result<Power<Measured>> {
        self.total_load([place])
    }

    /// The mean over the window of the sum of some loads. A total is often known where its parts are not.
    ///
    /// # Errors
    /// Names a place that is not in the grid.
    pub fn total_load(
        &self,
        places: impl IntoIterator<Item = impl Into<Place>>,
    ) -> Result<Power<Measured>> {
        self.sum_of_loads(0..self.parts.states.len(), places)
    }

    fn sum_of_loads(
        &self,
        snapshots: Range<usize>,
        places: impl IntoIterator<Item = impl Into<Place>>,
    ) -> Result<Power<Measured>> {
        let mut sensors: Vec<Sensor> =
            places.into_iter().map(|place| Sensor::active_power(place.into())).collect();
        let p_kw = self.measure(snapshots.clone(), &sensors)?;
        sensors.iter_mut().for_each(|sensor| sensor.quantity = Quantity::ReactivePowerKvar);
        Ok(Power { p_kw, q_kvar: self.measure(snapshots, &sensors)? })
    }

    /// The mean over some snapshots of the sum of some sensors of one quantity.
    pub(super) fn measure(&self, snapshots: Range<usize>, sensors: &[Sensor]) -> Result<Measured> {
        match (&self.parts.basis, sensors) {
            (Basis::Solved(solved), [sensor]) => {
                Ok(solved.measure(snapshots, Meter::asked(self.grid(), sensor)?.as_slice()))
            }
            (Basis::Solved(solved), _) => {
                let found =
                    sensors.iter().filter_map(|one| Meter::asked(self.grid(), one).transpose());
                Ok(solved.measure(snapshots, &found.collect::<Result<Vec<_>>>()?))
            }
            (Basis::Outside(_), []) => Ok(Measured::ZERO),
            (Basis::Outside(outside), _) => {
                let states = self.parts.states[snapshots.clone()].iter();
                let values =
                    states.flat_map(|state| sensors.iter().map(|sensor| state.read(sensor)));
                let value = values.sum::<Result<f64>>()? / snapshots.len() as f64;
                Ok(Measured { value, sigma: outside.error_bars.sigma_of_sum(snapshots, sensors) })
            }
        }
    }

    /// The loads and voltages that the readings leave open, by the structure of the problem or by its
    /// conditioning. [`Observability::check`](crate::Observability::check) explains the former.
    pub fn undetermined(&self) -> &Undetermined {
        self.parts.undetermined.get_or_init(|| match &self.parts.basis {
            Basis::Solved(solved) => solved.undetermined(),
            Basis::Outside(outside) => (outside.undetermined)(),
        })
    }

    /// The readings that were left out as bad, if [`reject_bad_data`](crate::CoupledEstimator::reject_bad_data) is on.
    pub fn rejected(&self) -> &[Rejection] {
        &self.parts.findings.rejected
    }

    /// The meters that were wrong throughout, if rejection is on and the window has three snapshots or more.
    pub fn meter_faults(&self) -> &[MeterFault] {
        &self.parts.findings.faults
    }

    /// The jumps of unmetered loads, if [`follow_steps`](crate::CoupledEstimator::follow_steps) or rejection is on.
    pub fn load_steps(&self) -> &[LoadStep] {
        &self.parts.findings.steps
    }

    /// How many readings were used.
    pub fn used_readings(&self) -> usize {
        match &self.parts.basis {
            Basis::Solved(solved) => solved.used_readings(),
            Basis::Outside(outside) => outside.used,
        }
    }

    /// How many readings had no value or an infinite sigma, or were missing from a snapshot although another
    /// snapshot of the window has that sensor.
    pub fn absent_readings(&self) -> usize {
        match &self.parts.basis {
            Basis::Solved(solved) => solved.absent_readings(&self.parts.findings),
            Basis::Outside(outside) => outside.absent,
        }
    }

    /// How many readings were of de-energised parts, and so not used.
    pub fn de_energised_readings(&self) -> usize {
        match &self.parts.basis {
            Basis::Solved(solved) => solved.de_energised,
            Basis::Outside(outside) => outside.de_energised,
        }
    }
}

impl<'a> SnapshotEstimate<'a> {
    /// Its label, which is empty if the snapshot had none.
    pub fn label(&self) -> &'a str {
        match &self.estimate.parts.basis {
            Basis::Solved(solved) => &solved.labels[self.snapshot],
            Basis::Outside(outside) => &outside.labels[self.snapshot],
        }
    }

    /// Its values, without error bars.
    pub fn state(&self) -> &'a GridState {
        &self.estimate.parts.states[self.snapshot]
    }

    /// What a sensor without error would read.
    pub fn read(&self, sensor: &Sensor) -> Result<Measured> {
        self.estimate.measure(self.snapshot..self.snapshot + 1, std::slice::from_ref(sensor))
    }

    /// The sum of some meters of this snapshot's grid.
    pub(crate) fn measure(&self, meters: &[Meter]) -> Measured {
        let (snapshots, state) = (self.snapshot..self.snapshot + 1, self.state());
        match &self.estimate.parts.basis {
            Basis::Solved(solved) => solved.measure(snapshots, meters),
            Basis::Outside(_) if meters.is_empty() => Measured::ZERO,
            Basis::Outside(outside) => {
                // The open end of a branch has no sensor, and nothing flows there.
                let sensors: Vec<_> =
                    meters.iter().filter_map(|meter| meter.sensor(state.grid())).collect();
                Measured {
                    value: meters.iter().map(|meter| state.read_meter(meter)).sum(),
                    sigma: outside.error_bars.sigma_of_sum(snapshots, &sensors),
                }
            }
        }
    }

    /// The voltage of a bus, or on a three-phase grid of one of its phases.
    pub fn voltage(&self, place: impl Into<Place>) -> Result<Voltage<Measured>> {
        Voltage::from_sensors(place.into(), |sensor| self.read(sensor))
    }

    /// The net consumption of a bus or of one of its phases.
    pub fn load(&self, place: impl Into<Place>) -> Result<Power<Measured>> {
        self.flow(place.into())
    }

    /// The sum of some loads.
    pub fn total_load(
        &self,
        places: impl IntoIterator<Item = impl Into<Place>>,
    ) -> Result<Power<Measured>> {
        self.estimate.sum_of_loads(self.snapshot..self.snapshot + 1, places)
    }

    /// The power at a site, such as [`Site::flow`].
    pub fn flow(&self, site: impl Into<Site>) -> Result<Power<Measured>> {
        Power::from_sensors(site.into(), |sensor| self.read(sensor))
    }

    /// The current magnitude at a site.
    pub fn current_a(&self, site: impl Into<Site>) -> Result<Measured> {
        self.read(&Sensor::current(site))
    }

    /// The flows of all branches, in the order of [`Grid::branches`].
    pub fn branch_flows(&self) -> impl Iterator<Item = BranchFlow<Measured>> + 'a {
        let (this, grid) = (*self, self.state().grid());
        (0..grid.branches().len()).map(move |branch| {
            BranchFlow::from_meters(grid, branch, |meter| this.measure(meter.as_slice()))
        })
    }

    /// The power that all branches together consume, net of their charging.
    pub fn losses(&self) -> Power<Measured> {
        let [p_kw, q_kvar] =
            [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar].map(|quantity| {
                let links = self.state().grid().network().topology.real_links();
                let ends = |link| {
                    [Terminal::Near, Terminal::Far].map(|end| Meter::new(quantity, end, link, None))
                };
                self.measure(&links.flat_map(ends).collect::<Vec<_>>())
            });
        Power { p_kw, q_kvar }
    }
}

impl fmt::Debug for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Estimate")
            .field("status", &self.status())
            .field("snapshots", &self.parts.states.len())
            .field("iterations", &self.iterations())
            .finish_non_exhaustive()
    }
}
