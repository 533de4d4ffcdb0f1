//! Anderson's mixing, which speeds up an iteration whose steps shrink slowly or swing to and fro.
//!
//! Gauss-Newton does that where the residuals are large against what the readings show of a load.

use num_complex::Complex64;

/// How many earlier steps are mixed in.
const HISTORY: usize = 6;
/// An earlier step that adds less than this share to the later ones adds only rounding.
const INDEPENDENT: f64 = 1e-5;

#[derive(Debug, Default)]
pub(crate) struct Mixer {
    /// The last step and where it led.
    last: Option<[Vec<Complex64>; 2]>,
    /// How both changed from one step to the next, newest first, and the products of the steps' changes.
    changes: Vec<[Vec<Complex64>; 2]>,
    gram: [[f64; HISTORY]; HISTORY],
}

fn dot(left: &[Complex64], right: &[Complex64]) -> f64 {
    let sum = left
        .iter()
        .zip(right)
        .fold([0.0; 2], |sum, (a, b)| [sum[0] + a.re * b.re, sum[1] + a.im * b.im]);
    sum[0] + sum[1]
}

impl Mixer {
    pub fn forget(&mut self) {
        self.last = None;
        self.changes.clear();
    }

    /// Replaces `led_to`, where a step from `from` has led, by the combination of the last such ends whose
    /// steps cancel best. Whatever linear equations they all obey, it obeys. Returns whether it had any to mix.
    pub fn mix(&mut self, from: &[Complex64], led_to: &mut [Complex64]) -> bool {
        let newest =
            [led_to.iter().zip(from).map(|(to, from)| to - from).collect(), led_to.to_vec()];
        if let Some(mut change) = self.last.take() {
            for (old, new) in change.iter_mut().zip(&newest) {
                old.iter_mut().zip(new).for_each(|(old, new)| *old = new - *old);
            }
            self.changes.truncate(HISTORY - 1);
            self.changes.insert(0, change);
            self.gram.rotate_right(1);
            self.gram.iter_mut().for_each(|row| row.rotate_right(1));
            for (index, other) in self.changes.iter().enumerate() {
                let product = dot(&self.changes[0][0], &other[0]);
                (self.gram[0][index], self.gram[index][0]) = (product, product);
            }
        }

        // The normal equations by Gauss's method, newest first, without the steps that add nothing.
        let (mut gram, count) = (self.gram, self.changes.len());
        let mut shares: Vec<f64> =
            self.changes.iter().map(|change| dot(&change[0], &newest[0])).collect();
        let mut used = Vec::new();
        for pivot in 0..count {
            if gram[pivot][pivot] > INDEPENDENT * INDEPENDENT * self.gram[pivot][pivot] {
                used.push(pivot);
                for row in (0..count).filter(|&row| row != pivot) {
                    let (factor, own) = (gram[row][pivot] / gram[pivot][pivot], gram[pivot]);
                    gram[row].iter_mut().zip(own).for_each(|(entry, own)| *entry -= factor * own);
                    shares[row] -= factor * shares[pivot];
                }
            }
        }
        for &index in &used {
            let share = shares[index] / gram[index][index];
            led_to
                .iter_mut()
                .zip(&self.changes[index][1])
                .for_each(|(end, change)| *end -= change * share);
        }
        self.last = Some(newest);
        !used.is_empty()
    }
}
