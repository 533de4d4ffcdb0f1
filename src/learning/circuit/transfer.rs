//! The linear map from some drives to some signals: as a matrix, or as a solve with the sparse laws.

use std::sync::Arc;

use faer::MatRef;
use num_complex::Complex64;

use crate::{
    learning::dense::{Matrix, add_scaled, product},
    solvers::{lu::SparseLu, vectorised},
};

/// The columns that are solved together.
const LANES: usize = 16;

/// A sparse real matrix, as row, column and value.
#[derive(Debug, Clone, Default)]
pub(super) struct Entries(pub Vec<(usize, usize, f64)>);

impl Entries {
    /// Adds a block that multiplies a complex number by a factor.
    pub fn push(&mut self, row: usize, column: usize, factor: Complex64) {
        let block = [(0, 0, factor.re), (0, 1, -factor.im), (1, 0, factor.im), (1, 1, factor.re)];
        let block = block.into_iter().filter(|entry| entry.2 != 0.0);
        self.0.extend(block.map(|(i, j, value)| (2 * row + i, 2 * column + j, value)));
    }

    #[inline(always)]
    fn add<const N: usize>(&self, given: &[[f64; N]], sum: &mut [[f64; N]], is_transposed: bool) {
        for &(row, column, value) in &self.0 {
            let (to, from) = if is_transposed { (column, row) } else { (row, column) };
            let (sum, given) = (&mut sum[to], &given[from]);
            for k in 0..N {
                sum[k] += value * given[k];
            }
        }
    }
}

/// `signals = (reading·laws⁻¹·exciting + direct)·drives`, in real and imaginary parts.
#[derive(Debug, Clone, Default)]
pub(in crate::learning) struct Path {
    pub(super) drives: usize,
    pub(super) signals: usize,
    pub(super) exciting: Entries,
    pub(super) reading: Entries,
    pub(super) direct: Entries,
}

impl Path {
    /// The signals of each column of drives, or transposed the gradients by the drives of those by the signals.
    pub(super) fn apply(&self, laws: &SparseLu, given: MatRef<f64>, is_transposed: bool) -> Matrix {
        match given.ncols() {
            1 => self.in_lanes::<1>(laws, given, is_transposed),
            _ => vectorised(
                #[inline(always)]
                || self.in_lanes::<LANES>(laws, given, is_transposed),
            ),
        }
    }

    #[inline(always)]
    fn in_lanes<const N: usize>(
        &self,
        laws: &SparseLu,
        given: MatRef<f64>,
        is_transposed: bool,
    ) -> Matrix {
        let (before, after, rows) = match is_transposed {
            false => (&self.exciting, &self.reading, self.signals),
            true => (&self.reading, &self.exciting, self.drives),
        };
        let mut result = Matrix::zeros(rows, given.ncols());
        let [mut sides, mut unknowns, mut work, mut found] =
            [given.nrows(), laws.size(), laws.size(), rows].map(|count| vec![[0.0; N]; count]);
        for first in (0..given.ncols()).step_by(N) {
            let lanes = 0..N.min(given.ncols() - first);
            for lane in lanes.clone() {
                let column = given.col(first + lane).iter();
                sides.iter_mut().zip(column).for_each(|(side, value)| side[lane] = *value);
            }
            unknowns.fill([0.0; N]);
            before.add(&sides, &mut unknowns, is_transposed);
            laws.solve_lanes(&mut unknowns, &mut work, is_transposed);
            found.fill([0.0; N]);
            after.add(&unknowns, &mut found, is_transposed);
            self.direct.add(&sides, &mut found, is_transposed);
            for lane in lanes {
                let column = result.col_as_slice_mut(first + lane).iter_mut();
                column.zip(&found).for_each(|(value, found)| *value = found[lane]);
            }
        }
        result
    }
}

/// A matrix is the faster where few customers hang on a large grid, and a solve where they are many.
pub(in crate::learning) enum Transfer {
    /// With a row for each drive and a column for each signal.
    Reduced(Matrix),
    Sparse(Arc<Path>, Arc<SparseLu>),
}

impl Transfer {
    /// Its matrix, which is found by solving for whichever are fewer.
    pub fn matrix(self) -> Matrix {
        match self {
            Self::Reduced(matrix) => matrix,
            Self::Sparse(path, laws) if path.signals < path.drives => {
                path.apply(&laws, Matrix::identity(path.signals, path.signals).as_ref(), true)
            }
            Self::Sparse(path, laws) => {
                let units = Matrix::identity(path.drives, path.drives);
                path.apply(&laws, units.as_ref(), false).transpose().to_owned()
            }
        }
    }

    /// The signals of each column of drives.
    pub fn forward(&self, drives: MatRef<f64>) -> Matrix {
        match self {
            Self::Reduced(matrix) => product(matrix.transpose(), drives),
            Self::Sparse(path, laws) => path.apply(laws, drives, false),
        }
    }

    /// The gradients by the drives that those by the signals come to. Most of the latter are zero.
    pub fn back(&self, by_signals: &Matrix) -> Matrix {
        match self {
            Self::Reduced(matrix) => {
                let mut result = Matrix::zeros(matrix.nrows(), by_signals.ncols());
                for column in 0..by_signals.ncols() {
                    let given = by_signals.col_as_slice(column).iter().enumerate();
                    for (signal, &factor) in given.filter(|(_, factor)| **factor != 0.0) {
                        let own = matrix.col_as_slice(signal);
                        add_scaled(result.col_as_slice_mut(column), factor, own);
                    }
                }
                result
            }
            Self::Sparse(path, laws) => path.apply(laws, by_signals.as_ref(), true),
        }
    }
}
