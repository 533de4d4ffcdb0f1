//! The objective: a window's factors and the broad priors, each over its sigma, squared and summed.

use num_complex::Complex64;

use super::{
    linear::{Linear, Unknowns},
    priors::Priors,
};
use crate::{
    grid::network::Network,
    jacobian::{
        factors::{Factor, Origin, Point},
        window::Window,
    },
};

/// The sigma of an exact reading, in pu. It is a thousand roundings, so that redundant exact readings do
/// not make the problem singular, and what rests on their last digits gets an honest error bar.
pub(crate) const EXACT_SIGMA: f64 = 1e-12;

/// How many times wider the priors are made to see what rests on them.
pub(crate) const WIDENING: f64 = 100.0;

/// The objective at a state, in its parts.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Objective {
    /// Of the readings and pseudo-measurements that have a sigma.
    pub noisy: f64,
    /// Of those that are exact, at the least sigma.
    pub exact: f64,
    pub priors: f64,
    /// How many readings and pseudo-measurements there are.
    pub rows: usize,
}

impl Objective {
    pub fn total(&self) -> f64 {
        self.noisy + self.exact + self.priors
    }
}

/// What a minimiser is given. Nothing in it changes while that runs.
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

    #[inline]
    pub fn at<'b>(&'b self, state: &'b [Complex64]) -> Point<'b> {
        self.window.at(self.network, state)
    }

    /// Visits each factor but the laws, with the sigma that it has here. Zero makes it a constraint.
    #[inline]
    pub fn terms(&self, mut visit: impl FnMut(Factor<'a>, f64)) {
        self.window
            .readings()
            .for_each(|reading| visit(reading, reading.noise().0.max(self.floor)));
        self.window.pseudo_measurements(&mut |factor| match (factor, factor.noise().0) {
            (Factor::Memory { memory, row, .. }, sigma) => {
                visit(Factor::Memory { memory, row, widened: self.widened }, sigma)
            }
            (Factor::Drift(_), ..EXACT_SIGMA) => visit(factor, 0.0),
            (_, sigma) => visit(factor, sigma.max(self.floor)),
        });
        let widening = if self.widened { WIDENING } else { self.narrowing };
        self.priors
            .list
            .iter()
            .for_each(|prior| visit(Factor::Prior(prior), prior.width * widening));
    }

    /// The objective at a state that obeys the laws.
    pub fn objective(&self, state: &[Complex64]) -> Objective {
        let (at, mut sum) = (self.at(state), Objective::default());
        self.terms(|factor, sigma| {
            let part = match factor.noise() {
                (_, Origin::Prior) => &mut sum.priors,
                (given, _) => {
                    sum.rows += 1;
                    if given > 0.0 { &mut sum.noisy } else { &mut sum.exact }
                }
            };
            if sigma > 0.0 {
                *part += (factor.residual_at(&at) / sigma).powi(2);
            }
        });
        sum
    }

    /// The squared length of a step from a state, in sigmas of the estimate. No quantity moves by more of its
    /// own sigmas, and a Gauss-Newton step promises to lower the objective by as much.
    pub fn squared_length(&self, state: &[Complex64], step: &[Complex64]) -> f64 {
        let (at, mut sum) = (self.at(state), 0.0);
        self.terms(|factor, sigma| {
            sum += if sigma > 0.0 { (change(&factor, &at, step) / sigma).powi(2) } else { 0.0 }
        });
        sum
    }

    /// The priors' part in that.
    pub fn prior_length(&self, state: &[Complex64], step: &[Complex64]) -> f64 {
        let in_widths = |prior| {
            change(&Factor::Prior(prior), &self.at(state), step) / (prior.width * self.narrowing)
        };
        self.priors.list.iter().map(|prior| in_widths(prior).powi(2)).sum()
    }

    /// Puts all rows at `state` into `linear`.
    pub fn linearise(&self, state: &[Complex64], linear: &mut Linear) {
        let at = self.at(state);
        linear.clear(&at);
        self.window.laws(self.network, &mut |law| linear.add(&law, &at, 0.0));
        self.terms(|factor, sigma| linear.add(&factor, &at, sigma));
    }

    /// Linearises at `state` and factorises.
    pub fn factorise(&self, state: &[Complex64]) -> Linear {
        let mut linear = Linear::default();
        self.linearise(state, &mut linear);
        linear.factorise(self.unknowns());
        linear
    }
}

/// How much a step changes a factor's function, to first order.
#[inline]
fn change(factor: &Factor, at: &Point, step: &[Complex64]) -> f64 {
    let mut sum = 0.0;
    factor.evaluate(at, &mut |unknown, gradient| {
        sum += (gradient.conj() * step[at.index(unknown)]).re
    });
    sum
}
