//! The numbers that the equations can be evaluated in.

use std::ops::Neg;

use num_complex::Complex;

/// Floating point, or a field in which rank is exact.
///
/// Square roots and angles enter the derivatives only as factors of whole rows or terms, so a field without
/// them may return any non-zero stand-in.
pub(crate) trait Scalar: Copy + num_traits::NumAssign + Neg<Output = Self> {
    fn from_f64(value: f64) -> Self;

    /// `|z|`, and the direction `z / |z|` in which it grows, which is `fallback` at zero.
    fn polar(z: Complex<Self>, fallback: Complex<Self>) -> (Self, Complex<Self>);

    /// The angle of `z`.
    fn angle(z: Complex<Self>) -> Self;

    /// The voltages of phases a, b and c of a balanced set.
    fn balanced() -> [Complex<Self>; 3];

    /// The number of magnitude one at the given angle.
    fn unit(angle: f64) -> Complex<Self> {
        Complex::new(Self::from_f64(angle.cos()), Self::from_f64(angle.sin()))
    }
}

impl Scalar for f64 {
    #[inline]
    fn from_f64(value: f64) -> Self {
        value
    }

    #[inline]
    fn polar(z: Complex<f64>, fallback: Complex<f64>) -> (f64, Complex<f64>) {
        /// Below this many pu a direction is rounding noise.
        const TINY: f64 = 1e-14;
        let magnitude = z.norm_sqr().sqrt();
        (magnitude, if magnitude > TINY { z * (1.0 / magnitude) } else { fallback })
    }

    #[inline]
    fn angle(z: Complex<f64>) -> f64 {
        z.arg()
    }

    fn balanced() -> [Complex<f64>; 3] {
        crate::grid::matrix::BALANCED
    }
}
