//! The few dense matrix operations that learning needs.

use faer::{
    Accum, Mat, MatMut, MatRef, Par, Side,
    linalg::{
        matmul::{
            matmul,
            triangular::{self, BlockStructure},
        },
        triangular_inverse::invert_lower_triangular,
    },
};
use num_complex::Complex64;

pub(super) type Matrix = Mat<f64>;

/// The columns that one core takes at a time. Work is cut alike on any number of cores, so that the bits are too.
pub(super) const BLOCK: usize = 96;

pub(super) fn product(left: MatRef<f64>, right: MatRef<f64>) -> Matrix {
    let mut result = Matrix::zeros(left.nrows(), right.ncols());
    add_product(&mut result, 1.0, left, right);
    result
}

pub(super) fn add_product(sum: &mut Matrix, factor: f64, left: MatRef<f64>, right: MatRef<f64>) {
    matmul(sum.as_mut(), Accum::Add, left, right, factor, Par::Seq);
}

/// Adds `factor·rowsᵀ·rows` to the lower triangle.
pub(super) fn add_gram(sum: &mut Matrix, factor: f64, rows: MatRef<f64>) {
    for_all(column_blocks(sum, BLOCK), |(first, columns)| {
        let (own, below) = rows.subcols(first, rows.ncols() - first).split_at_col(columns.ncols());
        let (diagonal, rest) = columns.split_at_row_mut(first).1.split_at_row_mut(own.ncols());
        let (whole, lower) = (BlockStructure::Rectangular, BlockStructure::TriangularLower);
        triangular::matmul(
            diagonal,
            lower,
            Accum::Add,
            own.transpose(),
            whole,
            own,
            whole,
            factor,
            Par::Seq,
        );
        matmul(rest, Accum::Add, below.transpose(), own, factor, Par::Seq);
    });
}

/// A matrix in blocks of columns, each with its first column's position.
pub(super) fn column_blocks(matrix: &mut Matrix, width: usize) -> Vec<(usize, MatMut<'_, f64>)> {
    let (mut rest, mut blocks) = (matrix.as_mut(), Vec::new());
    while rest.ncols() > 0 {
        let block;
        let count = width.min(rest.ncols());
        (block, rest) = rest.split_at_col_mut(count);
        blocks.push((width * blocks.len(), block));
    }
    blocks
}

/// Copies the lower triangle into the upper one.
pub(super) fn mirror(matrix: &mut Matrix) {
    for column in 1..matrix.ncols() {
        for row in 0..column {
            matrix[(row, column)] = matrix[(column, row)];
        }
    }
}

pub(super) fn times(matrix: MatRef<f64>, vector: &[f64]) -> Vec<f64> {
    product(matrix, column(vector)).col_as_slice(0).to_vec()
}

pub(super) fn column(vector: &[f64]) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(vector, vector.len(), 1)
}

/// The inverse `W` of the Cholesky factor of a positive definite matrix, of which the lower triangle is read,
/// and the logarithm of its determinant. The matrix's inverse is `Wᵀ·W`.
pub(super) fn whitener(matrix: &Matrix) -> Option<(Matrix, f64)> {
    let factor = matrix.llt(Side::Lower).ok()?;
    let size = matrix.nrows();
    let mut inverse = Matrix::zeros(size, size);
    invert_lower_triangular(inverse.as_mut(), factor.L(), Par::Seq);
    let log_determinant = -2.0 * (0..size).map(|k| inverse[(k, k)].ln()).sum::<f64>();
    log_determinant.is_finite().then_some((inverse, log_determinant))
}

/// The inverse of a positive definite matrix.
pub(super) fn inverse(matrix: &Matrix) -> Option<Matrix> {
    whitener(matrix).map(|(root, _)| product(root.transpose(), root.as_ref()))
}

#[inline]
pub(super) fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

#[inline]
pub(super) fn add_scaled(sum: &mut [f64], factor: f64, added: &[f64]) {
    let length = sum.len().min(added.len());
    let (sum, added) = (&mut sum[..length], &added[..length]);
    for k in 0..length {
        sum[k] += factor * added[k];
    }
}

/// The `k`th complex number of a list of real and imaginary parts.
#[inline]
pub(super) fn pair(parts: &[f64], k: usize) -> Complex64 {
    Complex64::new(parts[2 * k], parts[2 * k + 1])
}

#[inline]
pub(super) fn add_pair(parts: &mut [f64], k: usize, added: Complex64) {
    parts[2 * k] += added.re;
    parts[2 * k + 1] += added.im;
}

/// Maps in order, on all cores where the `rayon` feature is on.
pub(super) fn map_all<T: Send>(count: usize, map: impl Fn(usize) -> T + Send + Sync) -> Vec<T> {
    #[cfg(feature = "rayon")]
    use rayon::prelude::*;
    #[cfg(feature = "rayon")]
    let indices = (0..count).into_par_iter();
    #[cfg(not(feature = "rayon"))]
    let indices = 0..count;
    indices.map(map).collect()
}

/// The same for work that changes its items.
pub(super) fn for_all<T: Send>(items: Vec<T>, work: impl Fn(T) + Send + Sync) {
    #[cfg(feature = "rayon")]
    rayon::iter::ParallelIterator::for_each(
        rayon::iter::IntoParallelIterator::into_par_iter(items),
        work,
    );
    #[cfg(not(feature = "rayon"))]
    items.into_iter().for_each(work);
}
