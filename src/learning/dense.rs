//! The few dense matrix operations that learning needs.

use faer::{
    Accum, Mat, MatRef, Par, Side,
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

pub(super) fn product(left: MatRef<f64>, right: MatRef<f64>) -> Matrix {
    let mut result = Matrix::zeros(left.nrows(), right.ncols());
    add_product(&mut result, 1.0, left, right);
    result
}

pub(super) fn add_product(sum: &mut Matrix, factor: f64, left: MatRef<f64>, right: MatRef<f64>) {
    matmul(sum.as_mut(), Accum::Add, left, right, factor, Par::Seq);
}

/// Adds `rowsᵀ·rows` to the lower triangle.
pub(super) fn add_gram(sum: &mut Matrix, rows: MatRef<f64>) {
    let (whole, lower) = (BlockStructure::Rectangular, BlockStructure::TriangularLower);
    let left = rows.transpose();
    triangular::matmul(sum.as_mut(), lower, Accum::Add, left, whole, rows, whole, 1.0, Par::Seq);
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
