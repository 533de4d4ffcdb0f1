//! Entries of the covariance, from the factor, without forming the whole.
//!
//! The selected inversion runs from the last front to the first and carries a square root of each front's
//! covariance. Variances are then sums of squares: never negative, and right even where a well-known total is
//! the sum of loads that are hardly known at all.

use std::collections::BTreeSet;

use faer::{
    Accum, MatMut, MatRef, Par,
    linalg::{matmul::matmul, triangular_solve::solve_unit_upper_triangular_in_place},
};
use rustc_hash::FxHashMap;

use super::{Factor, Plan, factor::Triangle, front::add_scaled, plan::Lists};
use crate::{grid::network::NONE, jacobian::system::System};

/// From this many rows on, faer's blocked kernels are the faster.
const BLOCKED_FROM: usize = 24;

/// A square root `L` of the covariance `L·Lᵀ` of one front's columns.
pub(crate) struct Root<'a> {
    rows: &'a [f64],
    width: usize,
    position: &'a [u32],
}

impl Root<'_> {
    #[inline]
    fn row(&self, column: u32) -> &[f64] {
        &self.rows[self.position[column as usize] as usize * self.width..][..self.width]
    }

    /// The covariance of two of the front's columns.
    #[inline]
    pub fn covariance(&self, first: u32, second: u32) -> f64 {
        self.row(first).iter().zip(self.row(second)).map(|(a, b)| a * b).sum()
    }

    /// The variance of a combination of the front's columns.
    pub fn variance(&self, entries: &[(u32, f64)], scratch: &mut Vec<f64>) -> f64 {
        scratch.clear();
        scratch.resize(self.width, 0.0);
        entries.iter().for_each(|&(column, factor)| add_scaled(scratch, factor, self.row(column)));
        scratch.iter().map(|entry| entry * entry).sum()
    }
}

impl Factor {
    /// Calls `visit` for each row of `queries` that has entries, with a root that covers its columns.
    /// Those must meet in a front: they must be among those of one row that the plan was made for.
    pub fn select(&self, plan: &Plan, queries: &System, mut visit: impl FnMut(usize, &Root)) {
        let homes: Vec<u32> =
            (0..queries.rows()).map(|query| plan.first_front(queries.row(query))).collect();
        let at_front = Lists::group(
            plan.fronts(),
            homes.iter().copied().zip(0..).filter(|&(front, _)| front != NONE),
        );
        let mut position = vec![0_u32; self.width];
        // For each front that is still to come, the root of the columns that it does not eliminate.
        let mut inherited: Vec<Vec<f64>> = vec![Vec::new(); plan.fronts()];
        let mut spare: Vec<Vec<f64>> = Vec::new();
        let mut rows = Vec::new();
        for front in (0..plan.fronts()).rev() {
            let triangle = self.triangle(front);
            let (pivots, columns) = (triangle.sigmas.len(), triangle.columns.len());
            let given = std::mem::take(&mut inherited[front]);
            let old = given.len().checked_div(columns - pivots).unwrap_or(0);
            let width = old + triangle.sigmas.iter().filter(|&&sigma| sigma != 0.0).count();
            rows.clear();
            rows.resize(columns * width, 0.0);
            for index in 0..columns - pivots {
                rows[(pivots + index) * width..][..old]
                    .copy_from_slice(&given[index * old..][..old]);
            }
            spare.push(given);
            let is_blocked = pivots.min(width) >= BLOCKED_FROM;
            if is_blocked {
                substitute_blocked(&triangle, &mut rows, old, width);
            }
            let mut filled = old;
            for pivot in (0..pivots).rev().filter(|_| !is_blocked) {
                let (own, later) = rows[pivot * width..].split_at_mut(width);
                for (index, &factor) in triangle.row(pivot)[pivot + 1..columns].iter().enumerate() {
                    if factor != 0.0 {
                        add_scaled(&mut own[..filled], -factor, &later[index * width..][..filled]);
                    }
                }
                if triangle.sigmas[pivot] != 0.0 {
                    own[filled] = triangle.sigmas[pivot];
                    filled += 1;
                }
            }

            triangle
                .columns
                .iter()
                .zip(0..)
                .for_each(|(&column, index)| position[column as usize] = index);
            let root = Root { rows: &rows, width, position: &position };
            at_front.get(front).iter().for_each(|&query| visit(query as usize, &root));
            for &child in plan.children.get(front) {
                let below = self.triangle(child as usize);
                let shared = &below.columns[below.sigmas.len()..];
                let mut part = spare.pop().unwrap_or_default();
                part.clear();
                shared.iter().for_each(|&column| part.extend(root.row(column)));
                if 2 * width > 3 * shared.len() {
                    narrow(&mut part, shared.len(), width);
                }
                inherited[child as usize] = part;
            }
        }
    }

    /// The variance of each row of `queries`, under the rule of [`select`](Self::select).
    pub fn variances(&self, plan: &Plan, queries: &System) -> Vec<f64> {
        let (mut variances, mut scratch) = (vec![0.0; queries.rows()], Vec::new());
        self.select(plan, queries, |query, root| {
            variances[query] = root.variance(queries.row(query), &mut scratch)
        });
        variances
    }

    /// Writes any combination of columns as one of independent errors of unit variance, one per pivot column.
    /// It visits only the fronts on the way from those columns to the last one.
    pub fn decorrelate(&self, entries: &[(u32, f64)]) -> Vec<(u32, f64)> {
        let mut open: FxHashMap<u32, f64> = FxHashMap::default();
        entries.iter().for_each(|&(column, factor)| *open.entry(column).or_default() += factor);
        let mut fronts: BTreeSet<u32> =
            entries.iter().map(|entry| self.eliminated_in[entry.0 as usize]).collect();
        let (mut errors, mut local) = (Vec::new(), Vec::new());
        while let Some(front) = fronts.pop_first() {
            let triangle = self.triangle(front as usize);
            local.clear();
            local.extend(triangle.columns.iter().map(|column| open.remove(column).unwrap_or(0.0)));
            for (pivot, &sigma) in triangle.sigmas.iter().enumerate() {
                let factor = local[pivot];
                if factor != 0.0 {
                    add_scaled(&mut local[pivot + 1..], -factor, &triangle.row(pivot)[pivot + 1..]);
                    errors.extend(
                        (sigma != 0.0).then_some((triangle.columns[pivot], factor * sigma)),
                    );
                }
            }
            for (&column, &factor) in
                triangle.columns.iter().zip(&local).skip(triangle.sigmas.len())
            {
                if factor != 0.0 {
                    open.insert(column, factor);
                    fronts.insert(self.eliminated_in[column as usize]);
                }
            }
        }
        errors
    }

    /// The variance of any combination of columns.
    pub fn variance(&self, entries: &[(u32, f64)]) -> f64 {
        self.decorrelate(entries).iter().map(|(_, share)| share * share).sum()
    }

    /// The covariances among some combinations of columns.
    pub fn covariance_matrix<'a>(
        &self,
        combinations: impl Iterator<Item = &'a [(u32, f64)]>,
    ) -> Vec<Vec<f64>> {
        let errors: Vec<_> = combinations.map(|entries| self.decorrelate(entries)).collect();
        let (mut matrix, mut spread) =
            (vec![vec![0.0; errors.len()]; errors.len()], vec![0.0; self.width]);
        for (row, own) in errors.iter().enumerate() {
            own.iter().for_each(|&(column, share)| spread[column as usize] = share);
            for (other, theirs) in errors[..=row].iter().enumerate() {
                let covariance =
                    theirs.iter().map(|&(column, share)| share * spread[column as usize]).sum();
                (matrix[row][other], matrix[other][row]) = (covariance, covariance);
            }
            own.iter().for_each(|&(column, _)| spread[column as usize] = 0.0);
        }
        matrix
    }
}

/// Fills in the pivots' rows of a root whose other rows, `old` entries wide, are known.
fn substitute_blocked(triangle: &Triangle, rows: &mut [f64], old: usize, width: usize) {
    let (pivots, columns) = (triangle.sigmas.len(), triangle.columns.len());
    let factor = MatRef::from_row_major_slice(triangle.rows, pivots, columns + 1);
    let (own, known) = rows.split_at_mut(pivots * width);
    let uncertain = triangle.sigmas.iter().enumerate().filter(|(_, sigma)| **sigma != 0.0);
    uncertain.zip(old..).for_each(|((pivot, &sigma), column)| own[pivot * width + column] = sigma);
    let mut own = MatMut::from_row_major_slice_mut(own, pivots, width);
    let known = MatRef::from_row_major_slice(known, columns - pivots, width).subcols(0, old);
    matmul(
        own.as_mut().subcols_mut(0, old),
        Accum::Replace,
        factor.subcols(pivots, columns - pivots),
        known,
        -1.0,
        Par::Seq,
    );
    solve_unit_upper_triangular_in_place(factor.subcols(0, pivots), own, Par::Seq);
}

/// Replaces a root of `count` rows of `width` entries by a square one, through reflections from the right.
fn narrow(rows: &mut Vec<f64>, count: usize, width: usize) {
    if count >= BLOCKED_FROM {
        let qr = MatRef::from_column_major_slice(rows, width, count).qr();
        let upper = qr.thin_R();
        if upper.is_all_finite() {
            rows.clear();
            rows.extend((0..count).flat_map(|row| {
                (0..count).map(move |k| if k <= row { upper[(k, row)] } else { 0.0 })
            }));
            return;
        }
    }
    for index in 0..count {
        let (own, later) = rows[index * width..].split_at_mut(width);
        let own = &mut own[index..];
        let norm = own.iter().map(|entry| entry * entry).sum::<f64>().sqrt();
        if norm > f64::MIN_POSITIVE.sqrt() {
            let diagonal = -norm.copysign(own[0]);
            own[0] -= diagonal;
            let scale = 1.0 / (diagonal * own[0]);
            for other in later.chunks_exact_mut(width).map(|other| &mut other[index..]) {
                let overlap: f64 = other.iter().zip(&*own).map(|(a, b)| a * b).sum();
                add_scaled(other, overlap * scale, own);
            }
            own.fill(0.0);
            own[0] = diagonal;
        }
    }
    (1..count)
        .for_each(|index| rows.copy_within(index * width..index * width + count, index * count));
    rows.truncate(count * count);
}
