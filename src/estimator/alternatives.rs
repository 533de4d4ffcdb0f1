//! Other states that fit the readings as well as the estimate does.
//!
//! Observability is local, and so are error bars. The power flow is quadratic and an ammeter reads no sign, so a
//! window with little redundancy may have a second solution far from the first.

use std::sync::{Arc, OnceLock};

use super::{
    CoupledEstimator, Estimate,
    findings::Findings,
    options::{Loss, Method, Settings},
    solved::Solved,
};
use crate::{
    error::Result,
    metering::{Quantity, Snapshot, meter::Meter, slots},
    solvers::{
        minimiser::Task,
        posterior::Posterior,
        starts::{self, MOST_SEARCHED, Minimum, ROUNDED},
    },
};

/// A state is another one if some determined load or voltage differs by this many sigmas, and by more than rounding.
const APART: f64 = 5.0;
/// A problem of up to this many unknowns is small enough to be searched unasked, from this many random starts.
const SMALL: usize = MOST_SEARCHED / 5;
const UNASKED_STARTS: usize = 16;
/// A reading that keeps less than this share of its variance in its residual is all but unchecked.
const UNCHECKED: f64 = 1e-3;

impl Solved {
    /// The states that the error bars have to cover.
    #[inline]
    pub fn alternatives(&self) -> &[Estimate] {
        self.alternatives.get_or_init(|| {
            let mut rivals = self.rivals.clone();
            if self.may_have_second_solution() {
                rivals.extend(self.search(UNASKED_STARTS, true));
            }
            self.distinct(rivals)
        })
    }

    /// Whether the problem is small, and has no redundancy either as a whole or in some magnitude that it reads.
    fn may_have_second_solution(&self) -> bool {
        let Posterior { grid, window, priors, state, inefficiency, .. } = &self.posterior;
        let topology = &grid.network().topology;
        if state.len() > SMALL || inefficiency.is_infinite() || window.memory.is_some() {
            return false;
        }
        let is_unchecked_magnitude = |index: usize| {
            let meter = &window.observations[index].meter;
            let is_away =
                meter.quantity == Quantity::VoltagePu && !topology.is_root(meter.bus(topology));
            (is_away || meter.quantity == Quantity::CurrentA) && self.redundancy(index) < UNCHECKED
        };
        (priors.are_on_loads() && (0..window.observations.len()).any(is_unchecked_magnitude))
            || self.chi_square().degrees_of_freedom == 0
    }

    fn search(&self, attempts: usize, plausible: bool) -> Vec<Minimum> {
        let Posterior { grid, window, priors, floor, state, .. } = &self.posterior;
        let task = Task::new(grid.network(), window, *floor, Settings::default().most_iterations);
        let known =
            Minimum { state: state.to_vec(), priors: priors.clone(), summary: self.summary };
        starts::rivals_of(grid, task, known, attempts, plausible)
    }

    /// The estimates of those minima that lie outside the error bars of this one and of each other.
    fn distinct(&self, minima: Vec<Minimum>) -> Vec<Estimate> {
        let mut found: Vec<Self> = Vec::new();
        for Minimum { state, priors, summary } in minima {
            if found.iter().chain([self]).all(|old| old.excludes(&state)) {
                let Posterior { grid, window, floor, inefficiency, .. } = &self.posterior;
                let mut posterior =
                    Posterior::new(grid, window.clone(), priors, *floor, Arc::new(state));
                (posterior.inefficiency, posterior.is_estimate) = (*inefficiency, true);
                found.push(Self {
                    posterior,
                    summary,
                    labels: self.labels.clone(),
                    given: self.given.clone(),
                    relaxed: None,
                    rivals: Vec::new(),
                    alternatives: OnceLock::from(Vec::new()),
                    ..*self
                });
            }
        }
        let mut found: Vec<_> =
            found.into_iter().map(|one| one.into_estimate(Findings::default())).collect();
        found.sort_by(|a, b| a.objective().total_cmp(&b.objective()));
        found
    }

    /// Whether some load or voltage of a state lies far outside its local error bar.
    fn excludes(&self, other: &[num_complex::Complex64]) -> bool {
        let (posterior, topology) = (&self.posterior, &self.posterior.grid.network().topology);
        let meters = (0..topology.buses()).flat_map(|bus| {
            let of_slot = move |slot, part| {
                Meter::of_port(topology, bus * topology.ports_per_bus + slot, part)
            };
            let loads = slots(posterior.window.injecting[bus])
                .flat_map(move |slot| [0, 1].map(|part| of_slot(slot, part)));
            loads.chain(
                slots(topology.live[bus])
                    .map(move |slot| Meter { quantity: Quantity::VoltagePu, ..of_slot(slot, 0) }),
            )
        });
        meters.into_iter().any(|meter| {
            (0..posterior.window.snapshots).any(|snapshot| {
                let [own, other] = [&posterior.state[..], other]
                    .map(|state| self.value_at(state, snapshot..snapshot + 1, &[meter]));
                let beyond_rounding = (own - other).abs() - ROUNDED;
                beyond_rounding > 0.0 && beyond_rounding > APART * posterior.sigma(snapshot, &meter)
            })
        })
    }
}

impl Estimate {
    /// The second solutions: other plausible states that fit the readings as well, each with its own local error
    /// bars. This estimate's sigmas include its distance from them, and its report names them.
    ///
    /// Both directions of each ammeter are always tried. A small problem without redundancy is also searched from
    /// random loads, when an error bar is first asked for. An empty list is evidence, not proof, that there is none.
    pub fn alternatives(&self) -> &[Self] {
        self.solved().map_or(&[], Solved::alternatives)
    }
}

impl CoupledEstimator {
    /// Searches for states other than the estimate that fit the readings as well, or better.
    ///
    /// Beyond [`Estimate::alternatives`], it starts the solver `attempts` times from random unmetered loads, the
    /// same ones on every call, on a problem of any size, and keeps implausible states too. An empty list is
    /// evidence, not proof, that there is no other; some 50 attempts suit a small feeder. The search is by least
    /// squares on all the readings, without any learned model, and the best fit comes first.
    ///
    /// # Errors
    /// As for [`solve`](Self::solve).
    pub fn other_solutions(
        &self,
        snapshots: &[Snapshot],
        attempts: usize,
    ) -> Result<Vec<Estimate>> {
        let mut plain = self
            .clone()
            .method(Method::Auto)
            .loss(Loss::LeastSquares)
            .reject_bad_data(false)
            .follow_steps(false);
        plain.engine = None;
        let first = plain.solve(snapshots)?;
        Ok(first.solved().map_or(Vec::new(), |solved| {
            solved.distinct(
                solved.rivals.iter().cloned().chain(solved.search(attempts, false)).collect(),
            )
        }))
    }
}
