//! The result of an estimation.

use std::{
    fmt,
    ops::Range,
    sync::{Arc, OnceLock},
};

use num_complex::Complex64;

use super::{
    findings::{LoadStep, MeterFault, Rejection},
    fit::Findings,
    measured::Measured,
};
use crate::{
    error::{Error, Result},
    grid::{Grid, Place},
    jacobian::{BranchFlow, GridState, Power, Voltage, equations::ignore},
    metering::{Quantity, Sensor, Site, meter::Meter},
    solvers::{cones::Relaxed, posterior::Posterior},
};

/// How the solver ended. Whether the readings fit is another matter: see [`Estimate::chi_square`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It reached its optimum: on a hard problem, to within half a sigma.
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

#[derive(Debug)]
pub(super) struct Parts {
    /// The problem and its optimum.
    pub posterior: Posterior,
    pub labels: Vec<String>,
    pub status: Status,
    pub iterations: usize,
    pub findings: Findings,
    /// Under a robust loss, the sigmas that the observations came with; else empty.
    pub given_sigmas: Vec<f64>,
    /// The relaxation's state and its rank-one gap, where that is the answer.
    pub relaxed: Option<(Arc<Vec<Complex64>>, f64)>,
}

/// The estimated state of a grid over a window.
///
/// Values come at no further cost, through [`state`](Self::state). The error bars are computed, all at once
/// and in linear time, when the first one is asked for. It prints as a short report. A clone is cheap, and
/// shares the values and the error bars.
#[derive(Clone)]
pub struct Estimate {
    pub(super) parts: Arc<Parts>,
    states: Arc<[GridState]>,
    undetermined: Arc<OnceLock<Undetermined>>,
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
    pub(super) fn new(parts: Parts) -> Self {
        let Posterior { grid, window, state, .. } = &parts.posterior;
        let (injecting, state) = (
            Arc::new(window.injecting.clone()),
            parts.relaxed.as_ref().map_or(state, |relaxed| &relaxed.0),
        );
        let states = (0..window.snapshots)
            .map(|k| GridState::new(grid.clone(), injecting.clone(), state.clone(), k))
            .collect();
        Self { parts: Arc::new(parts), states, undetermined: Arc::default() }
    }

    /// The same problem with the relaxation's answer in place of the optimum. There must be no clone yet.
    pub(super) fn relaxed_to(self, relaxed: Relaxed) -> Self {
        let parts = Arc::into_inner(self.parts).expect("a new estimate has no clone");
        Self::new(Parts {
            status: if relaxed.converged { Status::Converged } else { Status::NotConverged },
            iterations: relaxed.iterations,
            relaxed: Some((Arc::new(relaxed.state), relaxed.rank_one_gap)),
            ..parts
        })
    }

    /// The state that is the answer, over the whole window.
    pub(super) fn answer(&self) -> &[Complex64] {
        self.parts.relaxed.as_ref().map_or(&self.parts.posterior.state, |relaxed| &relaxed.0)
    }

    /// The grid.
    pub fn grid(&self) -> &Grid {
        &self.parts.posterior.grid
    }

    /// How the solver ended.
    pub fn status(&self) -> Status {
        self.parts.status
    }

    /// The solver's steps, over all its rounds.
    pub fn iterations(&self) -> usize {
        self.parts.iterations
    }

    /// Under [`Method::Relaxation`](crate::Method::Relaxation), how far its solution is from rank one, where
    /// 0 means that the relaxation was exact.
    pub fn rank_one_gap(&self) -> Option<f64> {
        self.parts.relaxed.as_ref().map(|relaxed| relaxed.1)
    }

    /// The values of each snapshot, without error bars.
    pub fn states(&self) -> &[GridState] {
        &self.states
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
        let length = self.states.len();
        if snapshot >= length {
            let cause = format!("index {snapshot} is out of range for a window of length {length}");
            return Err(Error::option("snapshot", cause));
        }
        Ok(SnapshotEstimate { estimate: self, snapshot })
    }

    /// The last snapshot.
    pub fn latest(&self) -> SnapshotEstimate<'_> {
        SnapshotEstimate { estimate: self, snapshot: self.states.len() - 1 }
    }

    /// All snapshots, in order.
    pub fn snapshots(&self) -> impl ExactSizeIterator<Item = SnapshotEstimate<'_>> {
        (0..self.states.len()).map(|snapshot| SnapshotEstimate { estimate: self, snapshot })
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
        self.sum_of_loads(0..self.states.len(), places)
    }

    fn sum_of_loads(
        &self,
        snapshots: Range<usize>,
        places: impl IntoIterator<Item = impl Into<Place>>,
    ) -> Result<Power<Measured>> {
        let mut meters = Vec::new();
        for place in places {
            let sensor = Sensor::active_power(place.into());
            meters.extend(Meter::resolve(self.grid(), &sensor, &sensor)?);
        }
        let p_kw = self.measure(snapshots.clone(), &meters);
        meters.iter_mut().for_each(|meter| meter.quantity = Quantity::ReactivePowerKvar);
        Ok(Power { p_kw, q_kvar: self.measure(snapshots, &meters) })
    }

    /// The mean over some snapshots of the sum of some meters of one quantity.
    pub(super) fn measure(&self, snapshots: Range<usize>, meters: &[Meter]) -> Measured {
        let posterior = &self.parts.posterior;
        let Some(scale) = meters.first().map(|meter| meter.scale(&posterior.grid)) else {
            return Measured::ZERO;
        };
        let value_at = |state: &[Complex64]| {
            let equations = snapshots.clone().map(|snapshot| {
                posterior.window.equations(posterior.grid.network(), state, snapshot)
            });
            let sum: f64 = equations
                .map(|one| meters.iter().map(|meter| one.read(meter, &mut ignore)).sum::<f64>())
                .sum();
            sum / snapshots.len() as f64
        };
        let value = value_at(self.answer());
        if let Some(joint) = &self.parts.findings.joint {
            let last = joint.states.len() - 1;
            let whole = joint.measure(last..last + 1, meters);
            return Measured {
                value: value * scale,
                sigma: whole.sigma.hypot(value * scale - whole.value),
            };
        }
        let mut sigma = posterior.sigma_of_sum(snapshots.clone(), meters);
        if self.parts.relaxed.is_some() {
            sigma = sigma.hypot(value - value_at(&posterior.state));
        }
        Measured { value: value * scale, sigma: sigma * scale }
    }

    /// The loads and voltages that the readings leave open, by the structure of the problem or by its
    /// conditioning. [`Observability::check`](crate::Observability::check) explains the former.
    pub fn undetermined(&self) -> &Undetermined {
        if let Some(joint) = &self.parts.findings.joint {
            return joint.undetermined();
        }
        self.undetermined.get_or_init(|| {
            let (grid, (ports, nodes)) = (self.grid(), self.parts.posterior.undetermined());
            let in_order = |mut places: Vec<Place>| {
                places.sort_by_key(|place| (grid.bus_index(&place.bus), place.phase));
                places
            };
            Undetermined {
                loads: in_order(
                    ports.into_iter().filter_map(|port| grid.port_place(port)).collect(),
                ),
                voltages: in_order(
                    nodes.into_iter().filter_map(|node| grid.node_place(node)).collect(),
                ),
            }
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
        self.parts.posterior.window.observations.len()
    }

    /// How many readings had no value or an infinite sigma, or were missing from a snapshot although another
    /// snapshot of the window has that sensor.
    pub fn absent_readings(&self) -> usize {
        let window = &self.parts.posterior.window;
        let key = |meter: &Meter| (meter.index, meter.terminal, meter.quantity, meter.phase);
        let mut counts = rustc_hash::FxHashMap::<_, (usize, u32)>::default();
        for observation in window.observations.iter().filter(|_| window.snapshots > 1) {
            let (count, last) = counts.entry(key(&observation.meter)).or_insert((0, u32::MAX));
            *count +=
                usize::from(std::mem::replace(last, observation.snapshot) != observation.snapshot);
        }
        // A gap may be one of the readings without a value, or a rejected one.
        let gaps: usize = counts.values().map(|(count, _)| window.snapshots - count).sum();
        let rejected = self.rejected().iter().filter(|one| {
            self.meter_faults().iter().all(|fault| fault.sensor != one.reading.sensor)
        });
        let valueless_gaps =
            window.valueless.iter().filter(|meter| counts.contains_key(&key(meter))).count();
        window.absent + gaps.saturating_sub(rejected.count() + valueless_gaps)
    }

    /// How many readings were of de-energised parts, and so not used.
    pub fn de_energised_readings(&self) -> usize {
        self.parts.posterior.window.de_energised
    }
}

impl<'a> SnapshotEstimate<'a> {
    /// Its label, which is empty if the snapshot had none.
    pub fn label(&self) -> &'a str {
        &self.estimate.parts.labels[self.snapshot]
    }

    /// Its values, without error bars.
    pub fn state(&self) -> &'a GridState {
        &self.estimate.states[self.snapshot]
    }

    /// What a sensor without error would read.
    pub fn read(&self, sensor: &Sensor) -> Result<Measured> {
        Ok(self.measure(Meter::resolve(self.estimate.grid(), sensor, sensor)?))
    }

    fn measure(&self, meter: Option<Meter>) -> Measured {
        self.estimate.measure(self.snapshot..self.snapshot + 1, meter.as_slice())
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
        let (this, grid) = (*self, self.estimate.grid());
        (0..grid.branches().len())
            .map(move |branch| BranchFlow::from_meters(grid, branch, |meter| this.measure(meter)))
    }

    /// The power that all branches together consume, net of their charging.
    pub fn losses(&self) -> Power<Measured> {
        use crate::metering::meter::Terminal::{Far, Near};
        let (posterior, snapshots) =
            (&self.estimate.parts.posterior, self.snapshot..self.snapshot + 1);
        let [p_kw, q_kvar] =
            [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar].map(|quantity| {
                let links = posterior.grid.network().topology.real_links();
                let meters: Vec<Meter> = links
                    .flat_map(|link| [Near, Far].map(|end| Meter::new(quantity, end, link, None)))
                    .collect();
                self.estimate.measure(snapshots.clone(), &meters)
            });
        Power { p_kw, q_kvar }
    }
}

impl fmt::Debug for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Estimate")
            .field("status", &self.status())
            .field("snapshots", &self.states.len())
            .field("iterations", &self.iterations())
            .finish_non_exhaustive()
    }
}
