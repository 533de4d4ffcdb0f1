//! A window that the estimator has solved itself: its values and sigmas, in the network's indices.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use num_complex::Complex64;

use super::{
    estimate::{Basis, Estimate, Parts, Status, Undetermined},
    findings::Findings,
    fit::Fit,
    measured::Measured,
};
use crate::{
    grid::Place,
    jacobian::{GridState, equations::ignore, window::Window},
    metering::{Quantity, meter::Meter},
    solvers::{posterior::Posterior, starts::Minimum, summary::SolverSummary},
};

pub(super) struct Solved {
    /// The problem and its optimum.
    pub posterior: Posterior,
    pub summary: SolverSummary,
    /// The first of the problem's snapshots that the estimate shows, with the labels from there on.
    pub first: usize,
    pub labels: Vec<String>,
    /// How many of their readings were of de-energised parts, of positions, and, if counted ahead, absent.
    pub de_energised: usize,
    pub positions: usize,
    pub absent: Option<usize>,
    /// Under a robust loss, the window as it was given and the objective that least squares reached on it.
    pub given: Option<(Window, f64)>,
    /// The relaxation's state and its rank-one gap, where that is the answer.
    pub relaxed: Option<(Arc<Vec<Complex64>>, f64)>,
    /// The other minima that the starts led to, and those among all that the error bars have to cover.
    pub rivals: Vec<Minimum>,
    pub alternatives: OnceLock<Vec<Estimate>>,
}

impl Solved {
    /// The estimate that a fit has led to.
    pub fn of(fit: Fit) -> Estimate {
        let Fit {
            grid,
            settings,
            snapshots,
            window,
            state,
            priors,
            summary,
            floor,
            first,
            mut findings,
            ..
        } = fit;
        let (mut de_energised, mut positions, mut absent) =
            (window.de_energised, window.positions, None);
        if first > 0 {
            findings.skip(first);
            let readings = || snapshots[first..].iter().flat_map(|snapshot| &snapshot.readings);
            let used =
                window.observations.iter().filter(|one| one.snapshot as usize >= first).count();
            let valueless = readings().filter(|reading| reading.is_absent()).count();
            positions = readings()
                .filter(|one| !one.is_absent() && one.sensor.quantity == Quantity::Position)
                .count();
            de_energised = readings()
                .count()
                .saturating_sub(used + valueless + positions + findings.rejected.len());
            absent = Some(valueless);
        }
        let mut posterior = Posterior::new(grid, window, priors, floor, Arc::new(state));
        posterior.inefficiency =
            if summary.stop.has_converged() { settings.loss.inefficiency() } else { f64::INFINITY };
        posterior.is_estimate = true;
        let solved = Self {
            posterior,
            summary: fit.relaxed.as_ref().map_or(summary, |relaxed| relaxed.summary),
            first,
            labels: snapshots[first..].iter().map(|snapshot| snapshot.label.clone()).collect(),
            de_energised,
            positions,
            absent,
            given: fit.given,
            relaxed: fit.relaxed.map(|relaxed| (Arc::new(relaxed.state), relaxed.rank_one_gap)),
            rivals: fit.rivals,
            alternatives: OnceLock::new(),
        };
        solved.into_estimate(findings)
    }

    pub fn into_estimate(self, findings: Findings) -> Estimate {
        let Posterior { grid, window, .. } = &self.posterior;
        let injecting = Arc::new(window.injecting.clone());
        let state = |k| GridState::new(grid.clone(), injecting.clone(), self.answer().clone(), k);
        let parts = Parts {
            states: (self.first..window.snapshots).map(state).collect(),
            status: if self.summary.stop.has_converged() {
                Status::Converged
            } else {
                Status::NotConverged
            },
            iterations: self.summary.iterations,
            findings,
            basis: Basis::Solved(self),
            undetermined: OnceLock::new(),
        };
        Estimate { parts: Arc::new(parts) }
    }

    /// Some of the estimate's snapshots, as the problem counts them.
    fn in_problem(&self, snapshots: Range<usize>) -> Range<usize> {
        snapshots.start + self.first..snapshots.end + self.first
    }

    pub fn used_readings(&self) -> usize {
        let observations = &self.posterior.window.observations;
        observations.len()
            - observations.partition_point(|one| (one.snapshot as usize) < self.first)
    }

    /// The state that is the answer, over the whole window.
    pub fn answer(&self) -> &Arc<Vec<Complex64>> {
        self.relaxed.as_ref().map_or(&self.posterior.state, |relaxed| &relaxed.0)
    }

    /// The mean over some snapshots of the sum of some meters, in pu.
    pub fn value_at(&self, state: &[Complex64], snapshots: Range<usize>, meters: &[Meter]) -> f64 {
        let Posterior { grid, window, .. } = &self.posterior;
        let count = snapshots.len() as f64;
        let equations = snapshots.map(|snapshot| window.equations(grid.network(), state, snapshot));
        let sums = equations
            .map(|one| meters.iter().map(|meter| one.read(meter, &mut ignore)).sum::<f64>());
        sums.sum::<f64>() / count
    }

    /// The sigma, in pu, of such a mean over some of the estimate's snapshots. It covers each other state that the
    /// answer could as well have been.
    #[inline]
    pub fn sigma(&self, snapshots: Range<usize>, meters: &[Meter]) -> f64 {
        let snapshots = self.in_problem(snapshots);
        let (local, alternatives) =
            (self.posterior.sigma_of_sum(snapshots.clone(), meters), self.alternatives());
        if alternatives.is_empty() && self.relaxed.is_none() {
            return local;
        }
        let value = self.value_at(self.answer(), snapshots.clone(), meters);
        let others = alternatives.iter().filter_map(Estimate::solved).chain([self]);
        let distances = others.map(|other| {
            (value - self.value_at(&other.posterior.state, snapshots.clone(), meters)).abs()
        });
        local.hypot(distances.fold(0.0, f64::max))
    }

    /// That mean with its sigma, in the user's unit. The meters are of one quantity.
    pub fn measure(&self, snapshots: Range<usize>, meters: &[Meter]) -> Measured {
        let Some(unit) = meters.first().map(|meter| meter.scale(&self.posterior.grid)) else {
            return Measured::ZERO;
        };
        Measured {
            value: self.value_at(self.answer(), self.in_problem(snapshots.clone()), meters) * unit,
            sigma: self.sigma(snapshots, meters) * unit,
        }
    }

    pub fn undetermined(&self) -> Undetermined {
        let (grid, (ports, nodes)) = (&self.posterior.grid, self.posterior.undetermined());
        let in_order = |mut places: Vec<Place>| {
            places.sort_by_key(|place| (grid.bus_index(&place.bus), place.phase));
            places
        };
        Undetermined {
            loads: in_order(ports.into_iter().filter_map(|port| grid.port_place(port)).collect()),
            voltages: in_order(
                nodes.into_iter().filter_map(|node| grid.node_place(node)).collect(),
            ),
        }
    }

    pub fn absent_readings(&self, findings: &Findings) -> usize {
        if let Some(absent) = self.absent {
            return absent;
        }
        let window = &self.posterior.window;
        let key = |meter: &Meter| (meter.index, meter.terminal, meter.quantity, meter.phase);
        // For each sensor, the snapshots that its readings cover, and the end of the last.
        let mut counts = rustc_hash::FxHashMap::<_, (usize, usize)>::default();
        for observation in window.observations.iter().filter(|_| window.snapshots > 1) {
            let ((count, end), span) =
                (counts.entry(key(&observation.meter)).or_default(), observation.snapshots());
            *count += span.end - span.start.max(std::mem::replace(end, span.end));
        }
        // A gap may be one of the readings without a value, or a rejected one.
        let gaps: usize = counts.values().map(|(count, _)| window.snapshots - count).sum();
        let rejected = findings
            .rejected
            .iter()
            .filter(|one| findings.faults.iter().all(|fault| fault.sensor != one.reading.sensor));
        let valueless_gaps =
            window.valueless.iter().filter(|meter| counts.contains_key(&key(meter))).count();
        window.absent + gaps.saturating_sub(rejected.count() + valueless_gaps)
    }
}
