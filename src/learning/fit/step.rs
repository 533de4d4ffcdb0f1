//! Newton's step in the constants, within the bounds where the quadratic form holds.

use super::{gradient::Gradient, indefinite};
use crate::{
    error::Result,
    learning::{
        dense::{Matrix, add_scaled, dot, inverse, product, times, whitener},
        loads::Guess,
        problem::{Constants, Key, Problem},
    },
};

/// The most that the logarithm of an impedance moves in one pass. That of a spread or a memory may move twice as far.
const LARGEST_LOG_STEP: f64 = 1.0;
const MOST_ROUNDS: usize = 6;

/// The quadratic form of the objective about some constants, with the prior in it.
pub(super) struct Quadratic {
    pub information: Matrix,
    pub gradient: Vec<f64>,
}

/// Where a pass leads.
pub(super) struct Proposal {
    pub step: Vec<f64>,
    /// The rise that it would bring without bounds.
    pub promised: f64,
    /// The root of the constants' covariance, and the gradient that goes with it.
    pub root: Matrix,
    pub gradient: Vec<f64>,
}

impl Quadratic {
    fn root(&self) -> Result<Matrix> {
        Ok(whitener(&self.information).ok_or_else(indefinite)?.0.transpose().to_owned())
    }

    /// The step in which no constant moves by more than its bound.
    pub fn step(&self, bounds: &[f64]) -> Result<Vec<f64>> {
        Ok(bounded_step(&self.root()?, &self.gradient, bounds))
    }

    /// The likelihood is far from quadratic in spreads and memories, so their step is found apart, after the
    /// others'. Those take theirs as if the variances followed in full. Else a constant that also scales a process,
    /// as a ratio does the supply's variation, would be pushed to make up for a spread that lags.
    pub fn propose(
        mut self,
        problem: &Problem,
        prior: &Matrix,
        sums: &Gradient,
    ) -> Result<Proposal> {
        let bound = |(key, prior): (&Key, &Guess)| match key.what.as_str() {
            "impedance" => LARGEST_LOG_STEP,
            // It multiplies a level that may be barely known, so that a long step in both leaves their valley.
            "kvar_per_kw" => prior.sigma,
            _ => f64::INFINITY,
        };
        let Constants { keys, priors, .. } = &problem.constants;
        let mut step = self.step(&keys.iter().zip(priors).map(bound).collect::<Vec<_>>())?;
        for ((process, &[square, seen, expected]), &memory) in
            problem.processes.iter().zip(&sums.shocks).zip(&sums.memories)
        {
            let mut at_least = |k: usize, least: f64| {
                self.information[(k, k)] = self.information[(k, k)].max(prior[(k, k)] + least)
            };
            process
                .log_memory_s
                .and_then(|own| own.free())
                .into_iter()
                .for_each(|k| at_least(k, memory));
            if let Some(k) = process.log_spread.free().filter(|_| square > 0.0 && seen > 0.0) {
                at_least(k, expected * (square / seen).min(1.0));
                // This is the same near the peak, and right far from it.
                self.gradient[k] += square * (square / seen).ln() - (square - seen);
            }
        }
        let own: Vec<usize> = (0..keys.len()).filter(|&k| keys[k].is_of_variance()).collect();
        own.iter().for_each(|&k| step[k] = 0.0);
        let left = |&k: &usize| self.gradient[k] - dot(self.information.col_as_slice(k), &step);
        let variances = Self {
            information: Matrix::from_fn(own.len(), own.len(), |i, j| {
                self.information[(own[i], own[j])]
            }),
            gradient: own.iter().map(left).collect(),
        };
        let moves = variances.step(&vec![2.0 * LARGEST_LOG_STEP; own.len()])?;
        own.iter().zip(moves).for_each(|(&k, own)| step[k] = own);

        let root = self.root()?;
        let whitened = times(root.transpose(), &self.gradient);
        Ok(Proposal {
            step,
            promised: dot(&whitened, &whitened) / 2.0,
            root,
            gradient: self.gradient,
        })
    }
}

/// What passes its bound is held there, and the others are solved for again. Cutting it alone would leave them to
/// make up for a move that is not made, which can lead downhill.
fn bounded_step(root: &Matrix, gradient: &[f64], bounds: &[f64]) -> Vec<f64> {
    let free = times(root.as_ref(), &times(root.transpose(), gradient));
    let (mut step, mut held) = (free.clone(), Vec::<(usize, f64)>::new());
    for _ in 0..MOST_ROUNDS {
        let is_beyond =
            |k: &usize| step[*k].abs() > bounds[*k] && held.iter().all(|own| own.0 != *k);
        let beyond: Vec<usize> = (0..step.len()).filter(is_beyond).collect();
        if beyond.is_empty() {
            break;
        }
        held.extend(beyond.into_iter().map(|k| (k, bounds[k].copysign(step[k]))));
        let rows =
            Matrix::from_fn(held.len(), root.ncols(), |row, column| root[(held[row].0, column)]);
        let Some(weights) = inverse(&product(rows.as_ref(), rows.transpose())) else { break };
        let missed: Vec<f64> = held.iter().map(|&(k, bound)| bound - free[k]).collect();
        let pull = times(rows.transpose(), &times(weights.as_ref(), &missed));
        step.clone_from(&free);
        add_scaled(&mut step, 1.0, &times(root.as_ref(), &pull));
    }
    step.iter().zip(bounds).map(|(step, bound)| step.clamp(-bound, *bound)).collect()
}
