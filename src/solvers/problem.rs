//! The least-squares problem that the solvers minimise: a window with its priors.

use num_complex::Complex64;

use super::{
    linear::{Linear, Unknowns},
    priors::Priors,
    sparse::Target,
};
use crate::{
    grid::network::Network,
    jacobian::{
        equations::ignore,
        system::{Origin, System},
        variables::{Layout, Variable},
        window::Window,
    },
};

/// The sigma of an exact reading, in pu. It is a thousand roundings, so that redundant exact readings do
/// not make the problem singular, and what rests on their last digits gets an honest error bar.
pub(crate) const EXACT_SIGMA: f64 = 1e-12;

/// How many times wider the priors are made to see what rests on them.
pub(crate) const WIDENING: f64 = 100.0;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Problem<'a> {
    pub network: &'a Network,
    pub window: &'a Window,
    pub priors: &'a Priors,
    /// The least sigma of a reading.
    pub floor: f64,
    /// Whether the priors are [`WIDENING`] times as wide.
    pub widened: bool,
    /// A factor on the priors' widths, which is 1 but on the way to a hard problem's optimum.
    pub narrowing: f64,
}

impl<'a> Problem<'a> {
    pub fn new(network: &'a Network, window: &'a Window, priors: &'a Priors) -> Self {
        Self { network, window, priors, floor: EXACT_SIGMA, widened: false, narrowing: 1.0 }
    }

    pub fn unknowns(&self) -> Unknowns<'a> {
        let Window { injecting, slow, snapshots, .. } = self.window;
        Unknowns { topology: &self.network.topology, injecting, slow, snapshots: *snapshots }
    }

    pub fn widening(&self) -> f64 {
        if self.widened { WIDENING } else { self.narrowing }
    }

    /// Puts the rows at `state` into `linear`, and returns the sum of their weighted squares.
    pub fn linearise(&self, state: &[Complex64], linear: &mut Linear) -> f64 {
        let (network, window) = (self.network, self.window);
        let layout = Layout::of(&network.topology);
        linear.system.assemble(network, &network.coefficients, window, state);
        linear.targets.clear();
        linear.targets.extend(linear.system.origins.iter().zip(&linear.system.values).map(
            |(&origin, &value)| {
                let (residual, sigma) = window.misfit(origin, value);
                let is_law = matches!(origin, Origin::Law | Origin::Drift { .. });
                Target {
                    residual,
                    sigma: if is_law && sigma < EXACT_SIGMA { 0.0 } else { sigma.max(self.floor) },
                }
            },
        ));
        for prior in &self.priors.list {
            let snapshot = prior.snapshot as usize;
            let residual = prior.residual(
                &window.equations(network, state, snapshot),
                &mut linear.system.sink(layout, snapshot),
            );
            linear.end_row(Origin::Prior, residual, prior.width * self.widening());
        }
        self.remember(state, linear);
        linear.cost()
    }

    /// Adds the rows of what a tracker remembers.
    fn remember(&self, state: &[Complex64], linear: &mut Linear) {
        let Some(memory) = &self.priors.memory else { return };
        let (rows, layout) =
            (&memory.whitening[usize::from(self.widened)], Layout::of(&self.network.topology));
        for row in 0..rows.rows() {
            let mut residual = 0.0;
            for &(position, factor) in rows.row(row) {
                let index = layout.index(
                    0,
                    Variable::Power(self.window.slow[position as usize / 2].port as usize),
                );
                let value = if position % 2 == 0 { state[index].re } else { state[index].im };
                residual += factor * (memory.mean[position as usize] - value);
                linear.system.entries.push((2 * index as u32 + position % 2, factor));
            }
            linear.end_row(Origin::Prior, residual, 1.0);
        }
    }

    /// The sum of the squares of those rows, and how many there are.
    pub fn memory_misfit(&self, state: &[Complex64]) -> (f64, usize) {
        let mut linear = Linear::default();
        self.remember(state, &mut linear);
        (linear.cost(), linear.targets.len())
    }

    /// Linearises at `state` and factorises.
    pub fn factorise(&self, state: &[Complex64]) -> Linear {
        let mut linear = Linear::default();
        self.linearise(state, &mut linear);
        linear.factorise(self.unknowns());
        linear
    }
}

/// Calls `visit` with the origin, residual and sigma of each reading and of each assumption on a slow load.
pub(crate) fn misfits(
    network: &Network,
    window: &Window,
    state: &[Complex64],
    mut visit: impl FnMut(Origin, f64, f64),
) {
    for (index, observation) in window.observations.iter().enumerate() {
        let predicted = window
            .equations(network, state, observation.snapshot as usize)
            .read(&observation.meter, &mut ignore);
        visit(Origin::Reading(index as u32), observation.residual(predicted), observation.sigma);
    }
    let mut rows = System::default();
    for load in 0..window.slow.len() {
        rows.clear(0);
        rows.add_slow_load(window, load, Layout::of(&network.topology), state);
        for (&origin, &value) in
            rows.origins.iter().zip(&rows.values).filter(|(origin, _)| **origin != Origin::Law)
        {
            let (residual, sigma) = window.misfit(origin, value);
            visit(origin, residual, sigma);
        }
    }
}
