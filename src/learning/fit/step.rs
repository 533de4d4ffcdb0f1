//! Newton's step in the constants, within the bounds where the quadratic form holds.

use crate::learning::{
    dense::{Matrix, add_scaled, dot, inverse, product, times},
    problem::Constants,
};

/// The most that a logarithm moves in one pass: that of a spread, a memory or an impedance.
const LARGEST_LOG_STEP: f64 = 1.0;
const MOST_ROUNDS: usize = 6;

/// The step, and the rise that it would promise without bounds. `root` is that of the constants' covariance.
///
/// What passes its bound is held there, and the others are solved for again. Cutting it alone would leave them to
/// make up for a move that is not made, which can lead downhill.
pub(super) fn bounded_step(
    constants: &Constants,
    root: &Matrix,
    gradient: &[f64],
    holds_impedances: bool,
) -> (Vec<f64>, f64) {
    let whitened = times(root.transpose(), gradient);
    let free = times(root.as_ref(), &whitened);
    let is_logarithm =
        |k: &usize| constants.keys[*k].is_of_variance() || constants.keys[*k].what == "impedance";
    let bound = |k: usize| {
        if holds_impedances && !constants.keys[k].is_of_variance() { 0.0 } else { LARGEST_LOG_STEP }
    };
    let (mut step, mut held) = (free.clone(), Vec::<(usize, f64)>::new());
    for _ in 0..MOST_ROUNDS {
        let is_beyond =
            |k: &usize| step[*k].abs() > bound(*k) && held.iter().all(|own| own.0 != *k);
        let beyond: Vec<usize> = (0..step.len()).filter(is_logarithm).filter(is_beyond).collect();
        if beyond.is_empty() {
            break;
        }
        held.extend(beyond.into_iter().map(|k| (k, bound(k).copysign(step[k]))));
        let rows =
            Matrix::from_fn(held.len(), root.ncols(), |row, column| root[(held[row].0, column)]);
        let Some(weights) = inverse(&product(rows.as_ref(), rows.transpose())) else { break };
        let missed: Vec<f64> = held.iter().map(|&(k, bound)| bound - free[k]).collect();
        step.clone_from(&free);
        add_scaled(
            &mut step,
            1.0,
            &times(root.as_ref(), &times(rows.transpose(), &times(weights.as_ref(), &missed))),
        );
    }
    let longest = (0..step.len())
        .filter(is_logarithm)
        .fold(1.0, |longest, k| (step[k].abs() / LARGEST_LOG_STEP).max(longest));
    step.iter_mut().for_each(|step| *step /= longest);
    (step, dot(&whitened, &whitened) / 2.0)
}
