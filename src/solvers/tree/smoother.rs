//! The slow loads over time, once each snapshot is condensed to an information matrix on them.
//!
//! It is an information filter with a Rauch-Tung-Striebel pass back. The rows on a window's means enter through
//! multipliers `ν`, so after each snapshot the cost is
//!
//! ```text
//! ½·sᵀ·Λ·s + sᵀ·B·ν − ½·νᵀ·C·ν − ηᵀ·s − ρᵀ·ν
//! ```
//!
//! No drift or sigma is inverted, so a load may be constant and a power factor exact.

use faer::{Accum, Mat, MatRef, Par, linalg::matmul::matmul, linalg::solvers::DenseSolveCore};

use crate::jacobian::factors::Mean;

/// With the next snapshot's `s` and `ν` given, `s = gain·s_next + covariance·η − border·ν`, give or take `covariance`.
#[derive(Debug)]
struct Transition {
    gain: Mat<f64>,
    covariance: Mat<f64>,
    border: Mat<f64>,
}

#[derive(Debug)]
pub(crate) struct Smoother {
    transitions: Vec<Transition>,
    /// The inverse of the last snapshot's matrix, over `s` and then `ν`.
    last: Mat<f64>,
    /// The parts of the slow loads.
    size: usize,
}

#[inline(never)]
fn add_product(sum: &mut Mat<f64>, factor: f64, left: MatRef<f64>, right: MatRef<f64>) {
    matmul(sum.as_mut(), Accum::Add, left, right, factor, Par::Seq);
}

fn product(left: MatRef<f64>, right: MatRef<f64>) -> Mat<f64> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    add_product(&mut result, 1.0, left, right);
    result
}

fn symmetrise(matrix: &mut Mat<f64>) {
    for column in 1..matrix.ncols() {
        for row in 0..column {
            let mean = 0.5 * (matrix[(row, column)] + matrix[(column, row)]);
            (matrix[(row, column)], matrix[(column, row)]) = (mean, mean);
        }
    }
}

/// Multiplies each column by its factor.
fn scaled(matrix: &Mat<f64>, factor: impl Fn(usize) -> f64) -> Mat<f64> {
    let mut result = matrix.clone();
    for column in 0..result.ncols() {
        let factor = factor(column);
        result.col_as_slice_mut(column).iter_mut().for_each(|entry| *entry *= factor);
    }
    result
}

impl Smoother {
    /// `drift_weights` has a row for each snapshot and a column for each part of a slow load.
    pub fn new(
        drift_weights: MatRef<f64>,
        means: &[Mean],
        mut of_snapshot: impl FnMut(usize) -> Option<Mat<f64>>,
    ) -> Option<Self> {
        let (snapshots, size, rows) = (drift_weights.nrows(), drift_weights.ncols(), means.len());
        let (mut information, mut border) =
            (Mat::<f64>::zeros(size, size), Mat::<f64>::zeros(size, rows));
        let mut slack =
            Mat::from_fn(rows, rows, |i, j| if i == j { means[i].sigma.powi(2) } else { 0.0 });
        let mut transitions = Vec::with_capacity(snapshots - 1);
        for snapshot in 0..snapshots {
            information += of_snapshot(snapshot)?;
            symmetrise(&mut information);
            for (row, mean) in means.iter().enumerate() {
                border[(2 * mean.load as usize, row)] += mean.gradient.re / snapshots as f64;
                border[(2 * mean.load as usize + 1, row)] += mean.gradient.im / snapshots as f64;
            }
            if snapshot + 1 == snapshots {
                break;
            }
            // Each row of `W + Λ` is divided by its diagonal, which stays finite where the weight `W` does not.
            let shares: Vec<(f64, f64)> = (0..size)
                .map(|k| match drift_weights[(snapshot + 1, k)] {
                    f64::INFINITY => (1.0, 0.0),
                    weight => (
                        weight / (weight + information[(k, k)]),
                        1.0 / (weight + information[(k, k)]),
                    ),
                })
                .collect();
            let mut matrix = Mat::from_fn(size, size, |i, j| shares[i].1 * information[(i, j)]);
            (0..size).for_each(|k| matrix[(k, k)] += shares[k].0);
            let inverse = matrix.partial_piv_lu().inverse();
            let (gain, covariance) =
                (scaled(&inverse, |k| shares[k].0), scaled(&inverse, |k| shares[k].1));
            let carried = product(covariance.as_ref(), border.as_ref());
            add_product(&mut slack, 1.0, border.transpose(), carried.as_ref());
            border = product(gain.transpose(), border.as_ref());
            information = product(information.as_ref(), gain.as_ref());
            transitions.push(Transition { gain, covariance, border: carried });
        }

        let mut scale: Vec<f64> =
            (0..size).map(|k| information[(k, k)].max(1.0).sqrt().recip()).collect();
        for row in 0..rows {
            let seen: f64 = (0..size).map(|k| (border[(k, row)] * scale[k]).powi(2)).sum();
            scale.push((slack[(row, row)] + seen).sqrt().recip());
        }
        let entry = |i: usize, j: usize| match (i.checked_sub(size), j.checked_sub(size)) {
            (None, None) => information[(i, j)],
            (None, Some(j)) => border[(i, j)],
            (Some(i), None) => border[(j, i)],
            (Some(i), Some(j)) => -slack[(i, j)],
        };
        let all = size + rows;
        let inverse = Mat::from_fn(all, all, |i, j| scale[i] * entry(i, j) * scale[j])
            .partial_piv_lu()
            .inverse();
        let mut last = Mat::from_fn(all, all, |i, j| scale[i] * inverse[(i, j)] * scale[j]);
        symmetrise(&mut last);
        last.is_all_finite().then_some(Self { transitions, last, size })
    }

    /// The pass forward for forces on the loads. It shows `visit` each `η` with `covariance·η`, and returns the
    /// last `η` above the last `ρ`.
    fn filter(
        &self,
        force: impl Fn(usize, usize) -> f64,
        residual: impl Fn(usize) -> f64,
        mut visit: impl FnMut(&Mat<f64>, Mat<f64>),
    ) -> Mat<f64> {
        let mut weighted = Mat::from_fn(self.size, 1, |k, _| force(0, k));
        let mut residuals = Mat::from_fn(self.last.nrows() - self.size, 1, |k, _| residual(k));
        for (transition, next) in self.transitions.iter().zip(1..) {
            visit(&weighted, product(transition.covariance.as_ref(), weighted.as_ref()));
            add_product(&mut residuals, -1.0, transition.border.transpose(), weighted.as_ref());
            weighted = product(transition.gain.transpose(), weighted.as_ref());
            (0..self.size).for_each(|k| weighted[(k, 0)] += force(next, k));
        }
        let entry = |k: usize| {
            k.checked_sub(self.size).map_or_else(|| weighted[(k, 0)], |k| residuals[(k, 0)])
        };
        Mat::from_fn(self.last.nrows(), 1, |k, _| entry(k))
    }

    /// The loads' step, with a row for each snapshot, for such forces and for the residuals of the means.
    pub fn solve(&self, forces: MatRef<f64>, residuals: &[f64]) -> Mat<f64> {
        let mut steps = Vec::new();
        let weighted =
            self.filter(|t, k| forces[(t, k)], |k| residuals[k], |_, own| steps.push(own));
        let last = product(self.last.as_ref(), weighted.as_ref());
        let (loads, multipliers) = last.as_ref().split_at_row(self.size);
        steps.push(loads.to_owned());
        for (snapshot, transition) in self.transitions.iter().enumerate().rev() {
            let (own, later) = steps[snapshot..].split_at_mut(1);
            add_product(&mut own[0], 1.0, transition.gain.as_ref(), later[0].as_ref());
            add_product(&mut own[0], -1.0, transition.border.as_ref(), multipliers);
        }
        Mat::from_fn(steps.len(), self.size, |t, k| steps[t][(k, 0)])
    }

    /// The variance of the sum of each part of each slow load in each snapshot times `weight(snapshot, part)`.
    pub fn variance(&self, weight: impl Fn(usize, usize) -> f64) -> f64 {
        let dot = |a: &Mat<f64>, b: &Mat<f64>| -> f64 {
            a.col_as_slice(0).iter().zip(b.col_as_slice(0)).map(|(a, b)| a * b).sum()
        };
        let mut sum = 0.0;
        let weighted = self.filter(weight, |_| 0.0, |weighted, own| sum += dot(weighted, &own));
        (sum + dot(&weighted, &product(self.last.as_ref(), weighted.as_ref()))).max(0.0)
    }

    /// Shows `visit` the loads' covariance in each snapshot, from the last to the first, until it returns `None`.
    pub fn covariances(&self, mut visit: impl FnMut(usize, &Mat<f64>) -> Option<()>) -> Option<()> {
        let (loads, across, _, multipliers) = self.last.as_ref().split_at(self.size, self.size);
        let (mut loads, mut across) = (loads.to_owned(), across.to_owned());
        visit(self.transitions.len(), &loads)?;
        for (snapshot, Transition { gain, covariance, border }) in
            self.transitions.iter().enumerate().rev()
        {
            let mut with_next = product(gain.as_ref(), loads.as_ref());
            add_product(&mut with_next, -1.0, border.as_ref(), across.transpose());
            across = product(gain.as_ref(), across.as_ref());
            add_product(&mut across, -1.0, border.as_ref(), multipliers);
            loads.copy_from(covariance);
            add_product(&mut loads, 1.0, with_next.as_ref(), gain.transpose());
            add_product(&mut loads, -1.0, across.as_ref(), border.transpose());
            symmetrise(&mut loads);
            visit(snapshot, &loads)?;
        }
        Some(())
    }
}

/// A lower triangular `L` with `L·Lᵀ` a covariance, in which what is exactly known has a column of zeros.
pub(super) fn square_root(covariance: &Mat<f64>) -> Mat<f64> {
    let size = covariance.nrows();
    let (mut root, mut own) = (Mat::<f64>::zeros(size, size), Vec::<f64>::new());
    for column in 0..size {
        own.clear();
        own.extend(&covariance.col_as_slice(column)[column..]);
        for earlier in (0..column).map(|earlier| &root.col_as_slice(earlier)[column..]) {
            let factor = earlier[0];
            own.iter_mut().zip(earlier).for_each(|(own, other)| *own -= factor * other);
        }
        if own[0] > size as f64 * f64::EPSILON * covariance[(column, column)] && own[0] > 0.0 {
            let scale = own[0].sqrt().recip();
            let entries = root.col_as_slice_mut(column)[column..].iter_mut();
            entries.zip(&own).for_each(|(entry, own)| *entry = own * scale);
        }
    }
    root
}
