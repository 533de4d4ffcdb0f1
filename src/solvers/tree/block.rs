//! Small matrices and vectors of a size that is known at compile time, so that their loops unroll.
//!
//! A vector holds a complex number for each phase of each snapshot, as its real and imaginary part.

use std::ops::{Add, AddAssign, Mul, Neg, Sub};

use num_complex::{Complex, Complex64};

use super::lanes::{Lanes, vectorised};

/// Larger blocks do not fit the registers, so inlining their products would only cost minutes of compiling.
const MOST_INLINED: usize = 4;

#[inline(never)]
fn called<R>(work: impl FnOnce() -> R) -> R {
    vectorised(work)
}

/// Does the work on a block of size `N`, in line if that is small.
macro_rules! sized {
    ($work:expr) => {
        if const { N <= MOST_INLINED } {
            $work
        } else {
            called(
                #[inline(always)]
                || $work,
            )
        }
    };
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Vector<const N: usize, T = f64>(pub [T; N]);

#[derive(Debug, Clone, Copy)]
pub(super) struct Matrix<const N: usize, T = f64>(pub [[T; N]; N]);

/// A `B × B` matrix that is repeated along the diagonal, once per snapshot.
#[derive(Debug, Clone, Copy)]
pub(super) struct Repeated<const B: usize, T = f64>(pub Matrix<B, T>);

impl<const N: usize, T: Lanes> Vector<N, T> {
    pub const ZERO: Self = Self([T::ZERO; N]);

    /// One vector in each lane.
    #[inline(always)]
    pub fn interleaved<'a>(of_lane: impl Fn(usize) -> &'a Vector<N>) -> Self {
        let mut all = Self::ZERO;
        for i in 0..N {
            all.0[i] = T::each(|lane| of_lane(lane).0[i]);
        }
        all
    }

    #[inline(always)]
    pub fn complex(&self, pair: usize) -> Complex<T> {
        Complex::new(self.0[2 * pair], self.0[2 * pair + 1])
    }

    #[inline(always)]
    pub fn add_complex(&mut self, pair: usize, value: Complex<T>) {
        self.0[2 * pair] += value.re;
        self.0[2 * pair + 1] += value.im;
    }

    #[inline(always)]
    pub fn add_scaled(&mut self, factor: T, other: &Self) {
        for i in 0..N {
            self.0[i] += factor * other.0[i];
        }
    }
}

impl<const N: usize, T: Lanes> Matrix<N, T> {
    pub const ZERO: Self = Self([[T::ZERO; N]; N]);

    #[inline(always)]
    pub fn identity() -> Self {
        Self::ZERO.plus_identity()
    }

    #[inline(always)]
    pub fn plus_identity(mut self) -> Self {
        for i in 0..N {
            self.0[i][i] += T::one();
        }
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

    #[inline(always)]
    pub fn trace(&self) -> T {
        let mut sum = self.0[0][0];
        for i in 1..N {
            sum += self.0[i][i];
        }
        sum
    }

    /// `selfᵀ·vector`.
    #[inline(always)]
    pub fn t_times(&self, vector: &Vector<N, T>) -> Vector<N, T> {
        self.t() * *vector
    }

    /// Adds `weight·left·rightᵀ`.
    #[inline(always)]
    pub fn add_outer(&mut self, weight: T, left: &Vector<N, T>, right: &Vector<N, T>) {
        for i in 0..N {
            for j in 0..N {
                self.0[i][j] += weight * left.0[i] * right.0[j];
            }
        }
    }

    /// Adds the map `x ↦ factor·x` from one complex pair to another.
    #[inline(always)]
    pub fn add_linear(&mut self, row: usize, column: usize, factor: Complex<T>) {
        self.add_block(row, column, [[factor.re, -factor.im], [factor.im, factor.re]]);
    }

    /// Adds the map `x ↦ factor·conj(x)` on one complex pair.
    #[inline(always)]
    pub fn add_conjugating(&mut self, pair: usize, factor: Complex<T>) {
        self.add_block(pair, pair, [[factor.re, factor.im], [factor.im, -factor.re]]);
    }

    #[inline(always)]
    pub fn add_block(&mut self, row: usize, column: usize, block: [[T; 2]; 2]) {
        self.0[2 * row][2 * column] += block[0][0];
        self.0[2 * row][2 * column + 1] += block[0][1];
        self.0[2 * row + 1][2 * column] += block[1][0];
        self.0[2 * row + 1][2 * column + 1] += block[1][1];
    }

    /// The inverse, by Gauss-Jordan elimination. A singular matrix gives entries that are not finite.
    #[inline(always)]
    pub fn inverse(mut self) -> Self {
        const { assert!(N == 2 || T::COUNT == 1, "lanes cannot each choose their own pivots") };
        if const { N == 2 } {
            let m = self.0;
            let scale = T::one() / (m[0][0] * m[1][1] - m[0][1] * m[1][0]);
            (self.0[0][0], self.0[1][1]) = (m[1][1] * scale, m[0][0] * scale);
            (self.0[0][1], self.0[1][0]) = (-m[0][1] * scale, -m[1][0] * scale);
            self
        } else {
            sized!(self.inverted())
        }
    }

    #[inline(always)]
    fn inverted(mut self) -> Self {
        let mut out = Self::identity();
        for k in 0..N {
            // Swap rows only when it matters, as most of these matrices are close to the identity.
            let size = |row: usize| self.0[row][k].lane(0).abs();
            if (k + 1..N).any(|i| size(i) > 4.0 * size(k)) {
                let best =
                    (k + 1..N).fold(k, |best, i| if size(i) > size(best) { i } else { best });
                self.0.swap(k, best);
                out.0.swap(k, best);
            }
            let (scale, mut left, mut right) = (T::one() / self.0[k][k], self.0[k], out.0[k]);
            for j in 0..N {
                (left[j], right[j]) = (left[j] * scale, right[j] * scale);
            }
            for i in 0..N {
                let factor = self.0[i][k];
                for j in 0..N {
                    self.0[i][j] = self.0[i][j] - factor * left[j];
                    out.0[i][j] = out.0[i][j] - factor * right[j];
                }
            }
            (self.0[k], out.0[k]) = (left, right);
        }
        out
    }

    #[inline(always)]
    fn times<const B: usize>(&self, right: &Matrix<B, T>) -> Self {
        let mut out = Self::ZERO;
        for i in 0..N {
            for block in 0..N / B {
                let first = block * B;
                for j in 0..B {
                    out.0[i][first + j] = self.0[i][first] * right.0[0][j];
                }
                for k in 1..B {
                    for j in 0..B {
                        out.0[i][first + j] += self.0[i][first + k] * right.0[k][j];
                    }
                }
            }
        }
        out
    }
}

impl<const N: usize> Matrix<N> {
    /// It, or its transpose, times the vector in each lane.
    #[inline(always)]
    pub fn apply<T: Lanes>(&self, transposed: bool, vector: &Vector<N, T>) -> Vector<N, T> {
        let mut out = Vector::ZERO;
        for i in 0..N {
            out.0[i] = T::splat(if transposed { self.0[0][i] } else { self.0[i][0] }) * vector.0[0];
            for k in 1..N {
                let entry = if transposed { self.0[k][i] } else { self.0[i][k] };
                out.0[i] += T::splat(entry) * vector.0[k];
            }
        }
        out
    }
}

impl<const B: usize, T: Lanes> Repeated<B, T> {
    /// The `index`th of a list of complex matrices over the phases.
    #[inline(always)]
    pub fn of(matrices: &[Complex64], index: usize) -> Self {
        let width = B / 2;
        let entries = &matrices[index * width * width..][..width * width];
        let mut out = Matrix::ZERO;
        for i in 0..width {
            for j in 0..width {
                let factor = entries[i * width + j];
                let (re, im) = (T::splat(factor.re), T::splat(factor.im));
                (out.0[2 * i][2 * j], out.0[2 * i][2 * j + 1]) = (re, -im);
                (out.0[2 * i + 1][2 * j], out.0[2 * i + 1][2 * j + 1]) = (im, re);
            }
        }
        Self(out)
    }

    #[inline(always)]
    pub fn t(&self) -> Self {
        Self(self.0.t())
    }

    #[inline(always)]
    fn times<const N: usize>(&self, right: &Matrix<N, T>) -> Matrix<N, T> {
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

impl<const N: usize, T: Lanes> Mul for Matrix<N, T> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, right: Self) -> Self {
        if const { N <= MOST_INLINED } { self.times(&right) } else { product(&self, &right) }
    }
}

/// One function for all products of a size.
#[inline(never)]
fn product<const N: usize, const B: usize, T: Lanes>(
    left: &Matrix<N, T>,
    right: &Matrix<B, T>,
) -> Matrix<N, T> {
    vectorised(
        #[inline(always)]
        || left.times(right),
    )
}

impl<const N: usize, const B: usize, T: Lanes> Mul<Repeated<B, T>> for Matrix<N, T> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, right: Repeated<B, T>) -> Self {
        if const { N <= MOST_INLINED } { self.times(&right.0) } else { product(&self, &right.0) }
    }
}

impl<const N: usize, const B: usize, T: Lanes> Mul<Matrix<N, T>> for Repeated<B, T> {
    type Output = Matrix<N, T>;
    #[inline(always)]
    fn mul(self, right: Matrix<N, T>) -> Matrix<N, T> {
        sized!(self.times(&right))
    }
}

impl<const N: usize, const B: usize, T: Lanes> Mul<Vector<N, T>> for Repeated<B, T> {
    type Output = Vector<N, T>;
    #[inline(always)]
    fn mul(self, right: Vector<N, T>) -> Vector<N, T> {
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

impl<const N: usize, T: Lanes> Mul<Vector<N, T>> for Matrix<N, T> {
    type Output = Vector<N, T>;
    #[inline(always)]
    fn mul(self, right: Vector<N, T>) -> Vector<N, T> {
        Repeated(self) * right
    }
}

macro_rules! entrywise {
    ($name:ident, $count:expr, $flat:ident, $flat_mut:ident) => {
        impl<const N: usize, T: Lanes> AddAssign for $name<N, T> {
            #[inline(always)]
            fn add_assign(&mut self, other: Self) {
                let (own, other) = (self.0.$flat_mut(), other.0.$flat());
                for k in 0..$count {
                    own[k] += other[k];
                }
            }
        }

        impl<const N: usize, T: Lanes> Add for $name<N, T> {
            type Output = Self;
            #[inline(always)]
            fn add(mut self, other: Self) -> Self {
                self += other;
                self
            }
        }

        impl<const N: usize, T: Lanes> Sub for $name<N, T> {
            type Output = Self;
            #[inline(always)]
            fn sub(mut self, other: Self) -> Self {
                let (own, other) = (self.0.$flat_mut(), other.0.$flat());
                for k in 0..$count {
                    own[k] = own[k] - other[k];
                }
                self
            }
        }

        impl<const N: usize, T: Lanes> Neg for $name<N, T> {
            type Output = Self;
            #[inline(always)]
            fn neg(mut self) -> Self {
                for own in self.0.$flat_mut() {
                    *own = -*own;
                }
                self
            }
        }
    };
}
entrywise!(Vector, N, as_slice, as_mut_slice);
entrywise!(Matrix, N * N, as_flattened, as_flattened_mut);
