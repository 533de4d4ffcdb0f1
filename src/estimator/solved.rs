//! A window that the estimator has solved itself: its values and sigmas, in the network's indices.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use num_complex::Complex64;

use super::{
    estimate::{Basis, Estimate, Parts, Status, Undetermined},
    findings::Findings,
    measured::Measured,
};
use crate::{
    grid::Place,
    jacobian::{GridState, equations::ignore},
    metering::{Snapshot, meter::Meter},
    solvers::posterior::Posterior,
};

pub(super) struct Solved {
    /// The problem and its optimum.
    pub posterior: Posterior,
    /// Under a robust loss, the sigmas that the observations came with; else empty.
    pub given_sigmas: Vec<f64>,
    /// Under a robust loss, the objective that least squares reached, which is the one that can be tested.
    pub least_squares: Option<f64>,
    /// The relaxation's state and its rank-one gap, where that is the answer.
    pub relaxed: Option<(Arc<Vec<Complex64>>, f64)>,
    /// For a tracker that solves afresh, the window that ends in this snapshot. It gives the error bars.
    pub joint: Option<Estimate>,
}

impl Solved {
    pub fn into_estimate(
        self,
        snapshots: &[Snapshot],
        (status, iterations): (Status, usize),
        findings: Findings,
    ) -> Estimate {
        let Posterior { grid, window, .. } = &self.posterior;
        let injecting = Arc::new(window.injecting.clone());
        let state = |k| GridState::new(grid.clone(), injecting.clone(), self.answer().clone(), k);
        let parts = Parts {
            states: (0..window.snapshots).map(state).collect(),
            labels: snapshots.iter().map(|snapshot| snapshot.label.clone()).collect(),
            status,
            iterations,
            findings,
            basis: Basis::Solved(self),
            undetermined: OnceLock::new(),
        };
        Estimate { parts: Arc::new(parts) }
    }

    /// The state that is the answer, over the whole window.
    pub fn answer(&self) -> &Arc<Vec<Complex64>> {
        self.relaxed.as_ref().map_or(&self.posterior.state, |relaxed| &relaxed.0)
    }

    /// The mean over some snapshots of the sum of some meters, in pu.
    fn value_at(&self, state: &[Complex64], snapshots: Range<usize>, meters: &[Meter]) -> f64 {
        let Posterior { grid, window, .. } = &self.posterior;
        let count = snapshots.len() as f64;
        let equations = snapshots.map(|snapshot| window.equations(grid.network(), state, snapshot));
        let sums = equations
            .map(|one| meters.iter().map(|meter| one.read(meter, &mut ignore)).sum::<f64>());
        sums.sum::<f64>() / count
    }

    /// The sigma of that mean, in pu.
    #[inline]
    pub fn sigma(&self, snapshots: Range<usize>, meters: &[Meter]) -> f64 {
        let value = || self.value_at(self.answer(), snapshots.clone(), meters);
        if let Some(joint) = self.joint.as_ref().and_then(Estimate::solved) {
            let last = joint.posterior.window.snapshots - 1..joint.posterior.window.snapshots;
            let distance = value() - joint.value_at(joint.answer(), last.clone(), meters);
            return joint.sigma(last, meters).hypot(distance);
        }
        let sigma = self.posterior.sigma_of_sum(snapshots.clone(), meters);
        match self.relaxed {
            Some(_) => sigma
                .hypot(value() - self.value_at(&self.posterior.state, snapshots.clone(), meters)),
            None => sigma,
        }
    }

    /// That mean with its sigma, in the user's unit. The meters are of one quantity.
    pub fn measure(&self, snapshots: Range<usize>, meters: &[Meter]) -> Measured {
        let Some(unit) = meters.first().map(|meter| meter.scale(&self.posterior.grid)) else {
            return Measured::ZERO;
        };
        Measured {
            value: self.value_at(self.answer(), snapshots.clone(), meters) * unit,
            sigma: self.sigma(snapshots, meters) * unit,
        }
    }

    pub fn undetermined(&self) -> Undetermined {
        if let Some(joint) = &self.joint {
            return joint.undetermined().clone();
        }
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
        let window = &self.posterior.window;
        let key = |meter: &Meter| (meter.index, meter.terminal, meter.quantity, meter.phase);
        let mut counts = rustc_hash::FxHashMap::<_, (usize, u32)>::default();
        for observation in window.observations.iter().filter(|_| window.snapshots > 1) {
            let (count, last) = counts.entry(key(&observation.meter)).or_insert((0, u32::MAX));
            *count +=
                usize::from(std::mem::replace(last, observation.snapshot) != observation.snapshot);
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
