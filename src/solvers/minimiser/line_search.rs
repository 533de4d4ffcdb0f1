//! A step that lowers the objective, from one state on the power flow to another.
//!
//! Shortening a step shortens it in all directions, though only those that the readings barely see are at fault.
//! So where that crawls, the loads that have priors are damped as in Levenberg and Marquardt's method. The
//! damping shapes the steps and is no part of the objective.

use num_complex::Complex64;

use super::{Descent, Minimiser, ROUNDING, Run, SHARE_OF_SIGMA, SLOW_RATE, Verdict, tolerance};
use crate::solvers::{linear::advance, mixing::Mixer, problem::Problem};

/// A step must gain this share of what it promises: Armijo's condition.
const SUFFICIENT: f64 = 0.25;
const MOST_SHORTENINGS: usize = 14;
/// Newton's method gets this many steps before any is damped.
const UNDAMPED_STEPS: usize = 8;

/// A step may have failed for other unknowns than the damped ones, so the damping grows by no more at once.
const MOST_GROWTH: f64 = 30.0;

/// A further weight on each prior's subject, about where it is.
#[derive(Debug, Default)]
pub(super) struct Damping {
    /// In multiples of the prior's own weight.
    weight: f64,
    /// The steps since one had to be shortened or corrected.
    successes: i32,
}

impl Minimiser {
    pub(super) fn searched_step(
        &mut self,
        problem: &Problem,
        descent: &mut Descent,
        run: &mut Run,
        state: &mut [Complex64],
    ) -> Verdict {
        let damping = descent.damping.weight;
        let (size, gain) = match run.found.take() {
            Some(size) => (size, problem.squared_length(state, &self.step)),
            None => {
                let found = self.find_next(problem, descent, damping, Some(state));
                std::mem::swap(&mut self.step, &mut self.next_step);
                found
            }
        };
        if !gain.is_finite() {
            return Verdict::Failed;
        }
        if damping == 0.0 && descent.error_after(size) < tolerance(problem.priors) {
            if self.try_step(problem, state, 1.0, None).is_some() {
                state.copy_from_slice(&self.trial);
            }
            return Verdict::Arrived { gain_left: 0.0 };
        }
        // A step that shrinks fast is worth taking however little it gains; a long one would leave the valley's floor.
        if gain < descent.negligible_gain()
            && run.steps > 1
            && size > 3.0 * SLOW_RATE * descent.previous
        {
            // Damping that the last step needed stands for a curvature that Gauss-Newton lacks, as at a fold.
            let is_needed = damping == 0.0 || (descent.damping.successes == 0 && gain < ROUNDING);
            let gain_left =
                if is_needed { gain } else { self.find_next(problem, descent, 0.0, Some(state)).1 };
            if gain_left < descent.negligible_gain() {
                return Verdict::Arrived { gain_left };
            }
        }

        let cost = problem.objective(state).total();
        let is_mixed = descent.is_slow
            && damping == 0.0
            && self
                .try_step(problem, state, 1.0, Some(&mut descent.mixer))
                .is_some_and(|new| cost - new >= SLOW_RATE * gain);
        let length = if is_mixed {
            Some(1.0)
        } else {
            self.backtrack(problem, descent, run, state, (cost, size, gain))
        };
        let Some(length) = length else {
            return if gain < ROUNDING.max(1e-13 * cost) {
                Verdict::Arrived { gain_left: gain }
            } else {
                Verdict::Failed
            };
        };
        state.copy_from_slice(&self.trial);
        Verdict::Taken {
            size,
            is_whole: length == 1.0 && damping == 0.0 && (!is_mixed || gain < 1.0),
        }
    }

    /// Finds a share of the step that is good enough, leaves its end in `trial`, and adapts the damping to it.
    fn backtrack(
        &mut self,
        problem: &Problem,
        descent: &mut Descent,
        run: &mut Run,
        state: &[Complex64],
        (cost, size, gain): (f64, f64, f64),
    ) -> Option<f64> {
        let (mut length, damping) = (1.0, descent.damping.weight);
        for _ in 0..MOST_SHORTENINGS {
            let Some(new_cost) = self.try_step(problem, state, length, None) else {
                length *= 0.4;
                continue;
            };
            let slack = if gain < SHARE_OF_SIGMA.powi(2) { ROUNDING } else { 0.0 };
            let wanted = cost - SUFFICIENT * length * (2.0 - length) * gain + slack;
            // In a narrow, curved valley a good step lands on the wall, and the next one makes up for it.
            let is_good = new_cost <= wanted
                || if damping > 0.0 {
                    self.correct(problem, descent, wanted)
                } else {
                    let (next_size, next_gain) = self.find_next(problem, descent, 0.0, None);
                    let makes_up =
                        next_size < (1.0 - 0.5 * length) * size && new_cost - next_gain < wanted;
                    run.found = makes_up.then_some(next_size);
                    makes_up
                };
            if is_good {
                let reach = problem.prior_length(state, &self.step);
                let Damping { weight, successes } = &mut descent.damping;
                if length < 1.0
                    && reach > 0.0
                    && (damping > 0.0 || (length < 0.5 && descent.steps > UNDAMPED_STEPS))
                {
                    // As much as would have shortened this step by itself.
                    let most = if damping > 0.0 { MOST_GROWTH * damping } else { f64::MAX };
                    (*weight, *successes, run.found) =
                        (most.min(damping + gain / reach * (1.0 / length - 1.0)), 0, None);
                    descent.mixer.forget();
                } else if damping > 0.0 {
                    *successes = if new_cost <= wanted { *successes + 1 } else { 1 };
                    *weight = Some(damping / 3.0_f64.powi(*successes))
                        .filter(|less| *less > SLOW_RATE)
                        .unwrap_or(0.0);
                } else if run.found.is_some() {
                    std::mem::swap(&mut self.step, &mut self.next_step);
                }
                return Some(length);
            }
            // The least of the parabola through both costs with the known first slope.
            let least = gain * length * length / (new_cost - cost + 2.0 * gain * length);
            length = least.max(0.25 * length).min(0.7 * length);
            if gain < ROUNDING && length < 0.1 {
                break;
            }
        }
        None
    }

    /// The second-order correction: takes `trial` down the wall by steps that are damped too much to follow the valley.
    fn correct(&mut self, problem: &Problem, descent: &Descent, wanted: f64) -> bool {
        for _ in 0..2 {
            self.find_next(problem, descent, 10.0 * (1.0 + descent.damping.weight), None);
            advance(&mut self.trial, &self.next_step, 1.0);
            if !self.restorer.restore(problem.network, problem.window, &mut self.trial) {
                return false;
            }
            if problem.objective(&self.trial).total() <= wanted {
                return true;
            }
        }
        false
    }

    /// Puts into `next_step` the step from a state, or else from `trial`, and returns its size and its gain.
    fn find_next(
        &mut self,
        problem: &Problem,
        descent: &Descent,
        damping: f64,
        state: Option<&[Complex64]>,
    ) -> (f64, f64) {
        let state = state.unwrap_or(&self.trial);
        let damped = (damping > 0.0).then(|| problem.priors.damped(&problem.at(state), damping));
        let model = Problem { priors: damped.as_ref().unwrap_or(problem.priors), ..*problem };
        self.stepper.prepare(&model, descent.demand);
        (
            self.stepper.find(&model, state, &mut self.next_step),
            model.squared_length(state, &self.next_step),
        )
    }

    /// Puts into `trial` where a share of the step leads on the power flow, and returns the objective there.
    fn try_step(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
        length: f64,
        mixer: Option<&mut Mixer>,
    ) -> Option<f64> {
        state.clone_into(&mut self.trial);
        advance(&mut self.trial, &self.step, length);
        let is_found = mixer.is_none_or(|mixer| mixer.mix(state, &mut self.trial))
            && self.restorer.restore(problem.network, problem.window, &mut self.trial);
        is_found.then(|| problem.objective(&self.trial).total())
    }
}
