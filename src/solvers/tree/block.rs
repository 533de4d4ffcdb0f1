//! Small matrices and vectors of a size that is known at compile time, so that their loops unroll.
//!
//! A vector holds a complex number for each phase of each snapshot, as its real and imaginary part.

use std::ops::{Add, AddAssign, Mul, Neg, Sub};

use num_complex::Complex64;

/// Larger blocks do not fit the registers, so inlining their products would only cost minutes of compiling.
const MOST_INLINED: usize = 4;

#[inline(never)]
fn called<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Vector<const N: usize>(pub [f64; N]);

#[derive(Debug, Clone, Copy)]
pub(super) struct Matrix<const N: usize>(pub [[f64; N]; N]);

/// A `B × B` matrix that is repeated along the diagonal, once per snapshot.
#[derive(Debug, Clone, Copy)]
pub(super) struct Repeated<const B: usize>(pub Matrix<B>);

impl<const N: usize> Vector<N> {
    pub const ZERO: Self = Self([0.0; N]);

    #[inline(always)]
    pub fn complex(&self, pair: usize) -> Complex64 {
        Complex64::new(self.0[2 * pair], self.0[2 * pair + 1])
    }

    #[inline(always)]
    pub fn add_complex(&mut self, pair: usize, value: Complex64) {
        self.0[2 * pair] += value.re;
        self.0[2 * pair + 1] += value.im;
    }

    #[inline(always)]
    pub fn add_scaled(&mut self, factor: f64, other: &Self) {
        (0..N).for_each(|i| self.0[i] += factor * other.0[i]);
    }
}

impl<const N: usize> Matrix<N> {
    pub const ZERO: Self = Self([[0.0; N]; N]);

    #[inline(always)]
    pub fn identity() -> Self {
        Self::ZERO.plus_identity()
    }

    #[inline(always)]
    pub fn plus_identity(mut self) -> Self {
        (0..N).for_each(|i| self.0[i][i] += 1.0);
        self
    }

    #[inline(always)]
    pub fn t(&self) -> Self {
        let mut out = Self::ZERO;
        for i in 0..N {
            for j in 0..N {
                out.0[i][j] = self.0[j][i];
            }
        }
        out
    }

    /// `selfᵀ·vector`.
    #[inline(always)]
    pub fn t_times(&self, vector: &Vector<N>) -> Vector<N> {
        let mut out = Vector::ZERO;
        (0..N).for_each(|k| out.add_scaled(vector.0[k], &Vector(self.0[k])));
        out
    }

    /// Adds `weight·left·rightᵀ`.
    #[inline(always)]
    pub fn add_outer(&mut self, weight: f64, left: &Vector<N>, right: &Vector<N>) {
        for i in 0..N {
            for j in 0..N {
                self.0[i][j] += weight * left.0[i] * right.0[j];
            }
        }
    }

    /// Adds the map `x ↦ factor·x` from one complex pair to another.
    #[inline(always)]
    pub fn add_linear(&mut self, row: usize, column: usize, factor: Complex64) {
        self.add_block(row, column, [[factor.re, -factor.im], [factor.im, factor.re]]);
    }

    /// Adds the map `x ↦ factor·conj(x)` on one complex pair.
    #[inline(always)]
    pub fn add_conjugating(&mut self, pair: usize, factor: Complex64) {
        self.add_block(pair, pair, [[factor.re, factor.im], [factor.im, -factor.re]]);
    }

    #[inline(always)]
    pub fn add_block(&mut self, row: usize, column: usize, block: [[f64; 2]; 2]) {
        for (i, [left, right]) in block.into_iter().enumerate() {
            self.0[2 * row + i][2 * column] += left;
            self.0[2 * row + i][2 * column + 1] += right;
        }
    }

    /// The inverse, by Gauss-Jordan elimination. A singular matrix gives entries that are not finite.
    #[inline(always)]
    pub fn inverse(self) -> Self {
        if N <= MOST_INLINED { self.inverted() } else { called(|| self.inverted()) }
    }

    #[inline(always)]
    fn inverted(mut self) -> Self {
        if N == 2 {
            let m = self.0;
            let scale = 1.0 / (m[0][0] * m[1][1] - m[0][1] * m[1][0]);
            (self.0[0][0], self.0[1][1]) = (m[1][1] * scale, m[0][0] * scale);
            (self.0[0][1], self.0[1][0]) = (-m[0][1] * scale, -m[1][0] * scale);
            return self;
        }
        let mut out = Self::identity();
        for k in 0..N {
            // Swap rows only when it matters, as most of these matrices are close to the identity.
            if (k + 1..N).any(|i| self.0[i][k].abs() > 4.0 * self.0[k][k].abs()) {
                let best = (k + 1..N).fold(k, |best, i| {
                    if self.0[i][k].abs() > self.0[best][k].abs() { i } else { best }
                });
                self.0.swap(k, best);
                out.0.swap(k, best);
            }
            let scale = 1.0 / self.0[k][k];
            let (left, right) =
                (self.0[k].map(|entry| entry * scale), out.0[k].map(|entry| entry * scale));
            for i in 0..N {
                let factor = self.0[i][k];
                for j in 0..N {
                    self.0[i][j] -= factor * left[j];
                    out.0[i][j] -= factor * right[j];
                }
            }
            (self.0[k], out.0[k]) = (left, right);
        }
        out
    }
}

impl<const B: usize> Repeated<B> {
    /// The `index`th of a list of complex matrices over the phases.
    #[inline(always)]
    pub fn of(matrices: &[Complex64], index: usize) -> Self {
        let width = B / 2;
        let entries = &matrices[index * width * width..][..width * width];
        let mut out = Matrix::ZERO;
        for i in 0..width {
            for j in 0..width {
                let factor = entries[i * width + j];
                (out.0[2 * i][2 * j], out.0[2 * i][2 * j + 1]) = (factor.re, -factor.im);
                (out.0[2 * i + 1][2 * j], out.0[2 * i + 1][2 * j + 1]) = (factor.im, factor.re);
            }
        }
        Self(out)
    }

    #[inline(always)]
    pub fn t(&self) -> Self {
        Self(self.0.t())
    }
}

impl<const N: usize> Mul for Matrix<N> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, right: Self) -> Self {
        self * Repeated(right)
    }
}

impl<const N: usize, const B: usize> Mul<Repeated<B>> for Matrix<N> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, right: Repeated<B>) -> Self {
        if N <= MOST_INLINED { self.times(&right) } else { called(|| self.times(&right)) }
    }
}

impl<const N: usize> Matrix<N> {
    #[inline(always)]
    fn times<const B: usize>(&self, right: &Repeated<B>) -> Self {
        let mut out = Self::ZERO;
        for i in 0..N {
            for first in (0..N / B).map(|block| block * B) {
                for j in 0..B {
                    out.0[i][first + j] = self.0[i][first] * right.0.0[0][j];
                }
                for k in 1..B {
                    for j in 0..B {
                        out.0[i][first + j] += self.0[i][first + k] * right.0.0[k][j];
                    }
                }
            }
        }
        out
    }
}

impl<const N: usize, const B: usize> Mul<Matrix<N>> for Repeated<B> {
    type Output = Matrix<N>;
    #[inline(always)]
    fn mul(self, right: Matrix<N>) -> Matrix<N> {
        if N <= MOST_INLINED { self.times(&right) } else { called(|| self.times(&right)) }
    }
}

impl<const B: usize> Repeated<B> {
    #[inline(always)]
    fn times<const N: usize>(&self, right: &Matrix<N>) -> Matrix<N> {
        let mut out = Matrix::ZERO;
        for i in 0..N {
            let first = i / B * B;
            for j in 0..N {
                out.0[i][j] = self.0.0[i % B][0] * right.0[first][j];
            }
            for k in 1..B {
                for j in 0..N {
                    out.0[i][j] += self.0.0[i % B][k] * right.0[first + k][j];
                }
            }
        }
        out
    }
}

impl<const N: usize, const B: usize> Mul<Vector<N>> for Repeated<B> {
    type Output = Vector<N>;
    #[inline(always)]
    fn mul(self, right: Vector<N>) -> Vector<N> {
        let mut out = Vector::ZERO;
        for i in 0..N {
            out.0[i] = self.0.0[i % B][0] * right.0[i / B * B];
            for k in 1..B {
                out.0[i] += self.0.0[i % B][k] * right.0[i / B * B + k];
            }
        }
        out
    }
}

impl<const N: usize> Mul<Vector<N>> for Matrix<N> {
    type Output = Vector<N>;
    #[inline(always)]
    fn mul(self, right: Vector<N>) -> Vector<N> {
        Repeated(self) * right
    }
}

macro_rules! entrywise {
    ($name:ident, $flat:ident, $flat_mut:ident) => {
        impl<const N: usize> AddAssign for $name<N> {
            #[inline(always)]
            fn add_assign(&mut self, other: Self) {
                self.0
                    .$flat_mut()
                    .iter_mut()
                    .zip(other.0.$flat())
                    .for_each(|(own, other)| *own += other);
            }
        }

        impl<const N: usize> Add for $name<N> {
            type Output = Self;
            #[inline(always)]
            fn add(mut self, other: Self) -> Self {
                self += other;
                self
            }
        }

        impl<const N: usize> Sub for $name<N> {
            type Output = Self;
            #[inline(always)]
            fn sub(mut self, other: Self) -> Self {
                self.0
                    .$flat_mut()
                    .iter_mut()
                    .zip(other.0.$flat())
                    .for_each(|(own, other)| *own -= other);
                self
            }
        }

        impl<const N: usize> Neg for $name<N> {
            type Output = Self;
            #[inline(always)]
            fn neg(mut self) -> Self {
                self.0.$flat_mut().iter_mut().for_each(|own| *own = -*own);
                self
            }
        }
    };
}
entrywise!(Vector, as_slice, as_mut_slice);
entrywise!(Matrix, as_flattened, as_flattened_mut);
