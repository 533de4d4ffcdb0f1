//! Anderson's mixing, which speeds up an iteration whose steps shrink slowly or swing to and fro.
//!
//! Gauss-Newton does that where the residuals are large against what the readings show of a load.

use std::collections::VecDeque;

use num_complex::Complex64;

/// How many earlier steps are mixed in.
const HISTORY: usize = 6;
/// An earlier step that adds less than this share to the later ones adds only rounding.
const INDEPENDENT: f64 = 1e-5;

/// Of the last steps, newest first, the step and where it led.
#[derive(Debug, Default)]
pub(crate) struct Mixer(VecDeque<[Vec<Complex64>; 2]>);

fn difference(left: &[Complex64], right: &[Complex64]) -> Vec<Complex64> {
    left.iter().zip(right).map(|(left, right)| left - right).collect()
}

fn dot(left: &[Complex64], right: &[Complex64]) -> f64 {
    left.iter().zip(right).map(|(left, right)| left.re * right.re + left.im * right.im).sum()
}

fn subtract(target: &mut [Complex64], factor: f64, source: &[Complex64]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target -= source * factor);
}

impl Mixer {
    pub fn forget(&mut self) {
        self.0.clear();
    }

    /// Replaces `led_to`, where a step from `from` has led, by the combination of the last such ends whose
    /// steps cancel best. Whatever linear equations they all obey, it obeys. Returns whether it had any to mix.
    pub fn mix(&mut self, from: &[Complex64], led_to: &mut [Complex64]) -> bool {
        let newest = [difference(led_to, from), led_to.to_vec()];
        // Gram-Schmidt on the differences of the steps, with the differences of the ends carried along.
        let mut basis: Vec<([Vec<Complex64>; 2], f64)> = Vec::new();
        for earlier in &self.0 {
            let [mut step, mut end] = [0, 1].map(|k| difference(&newest[k], &earlier[k]));
            let whole = dot(&step, &step);
            for ([other_step, other_end], square) in &basis {
                let overlap = dot(&step, other_step) / square;
                subtract(&mut step, overlap, other_step);
                subtract(&mut end, overlap, other_end);
            }
            let square = dot(&step, &step);
            if square > INDEPENDENT * INDEPENDENT * whole {
                subtract(led_to, dot(&newest[0], &step) / square, &end);
                basis.push(([step, end], square));
            }
        }
        self.0.push_front(newest);
        self.0.truncate(HISTORY);
        !basis.is_empty()
    }
}
