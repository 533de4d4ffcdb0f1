//! The integers modulo a prime, in which a zero is a zero.

use std::ops::{
    Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Rem, RemAssign, Sub, SubAssign,
};

use num_complex::Complex;
use num_traits::{Num, NumAssign, One, Zero};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::jacobian::scalar::Scalar;

/// A prime that is 11 modulo 12. So −1 has no square root, which makes the complex numbers over it a field, and
/// 3 has one, which gives that field a balanced three-phase set.
pub(super) const PRIME: u64 = (1 << 62) - 317;

/// `1 / PRIME` modulo 2⁶⁴, by Newton's iteration.
const PRIME_INVERSE: u64 = {
    let (mut inverse, mut step) = (1_u64, 0);
    while step < 6 {
        inverse = inverse.wrapping_mul(2_u64.wrapping_sub(PRIME.wrapping_mul(inverse)));
        step += 1;
    }
    inverse
};

/// For each exponent field of an `f64`, the value of the last bit of its mantissa.
static LAST_BIT: [Fp; 2048] = {
    let mut table = [Fp::new(PRIME.div_ceil(2)).power(1074); 2048];
    let mut exponent = 2;
    while exponent < table.len() {
        table[exponent] = table[exponent - 1].times(Fp::new(2));
        exponent += 1;
    }
    table
};

/// An integer `x` modulo [`PRIME`], held as `x·2⁶⁴` so that a product needs no division (Montgomery's form).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Fp(u64);

impl Fp {
    const ONE: Self = Self::new(1);

    #[inline]
    pub(super) const fn new(value: u64) -> Self {
        const RADIX: u128 = (1 << 64) % PRIME as u128;
        Self::reduce(value as u128 * (RADIX * RADIX % PRIME as u128))
    }

    /// The integer, from 0 to `PRIME − 1`.
    #[inline]
    pub(super) fn value(self) -> u64 {
        Self::reduce(self.0.into()).0
    }

    /// Divides a number below `PRIME·2⁶⁴` by 2⁶⁴.
    #[inline(always)]
    const fn reduce(wide: u128) -> Self {
        let multiple = (wide as u64).wrapping_mul(PRIME_INVERSE) as u128 * PRIME as u128;
        Self::difference((wide >> 64) as u64, (multiple >> 64) as u64)
    }

    #[inline(always)]
    const fn difference(left: u64, right: u64) -> Self {
        let plain = left.wrapping_sub(right);
        Self(plain.wrapping_add(PRIME & ((plain as i64) >> 63) as u64))
    }

    #[inline(always)]
    const fn times(self, other: Self) -> Self {
        Self::reduce(self.0 as u128 * other.0 as u128)
    }

    #[inline]
    const fn power(mut self, mut exponent: u64) -> Self {
        let mut result = Self::ONE;
        while exponent > 0 {
            if exponent & 1 == 1 {
                result = result.times(self);
            }
            self = self.times(self);
            exponent >>= 1;
        }
        result
    }
}

/// What elimination needs of [`Fp`] and of the complex numbers over it.
pub(super) trait Field: Copy + NumAssign + Neg<Output = Self> {
    /// `a·x + b·y`.
    #[inline(always)]
    fn combine(a: Self, x: Self, b: Self, y: Self) -> Self {
        a * x + b * y
    }

    /// `1 / self`, or zero for zero. It costs a hundred products.
    fn inverse(self) -> Self;
}

impl Field for Fp {
    #[inline(always)]
    fn combine(a: Self, x: Self, b: Self, y: Self) -> Self {
        Self::reduce(u128::from(a.0) * u128::from(x.0) + u128::from(b.0) * u128::from(y.0))
    }

    fn inverse(self) -> Self {
        self.power(PRIME - 2)
    }
}

impl Field for Complex<Fp> {
    fn inverse(self) -> Self {
        self.conj().scale(self.norm_sqr().inverse())
    }
}

/// Replaces each value but zero by its inverse, for the price of one inversion in all.
pub(super) fn invert_all<F: Field>(values: &mut [F]) {
    let mut product = F::one();
    let mut before = Vec::with_capacity(values.len());
    for &value in values.iter().filter(|value| !value.is_zero()) {
        before.push(product);
        product *= value;
    }
    let mut inverse = product.inverse();
    let from_the_end = values.iter_mut().rev().filter(|value| !value.is_zero());
    for (value, before) in from_the_end.zip(before.into_iter().rev()) {
        (*value, inverse) = (inverse * before, inverse * *value);
    }
}

/// Random elements. Each purpose has a fixed stream of its own, so that results repeat.
pub(super) struct Dice(ChaCha8Rng);

/// What random elements are drawn for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Figures,
    State,
    NullVector,
    Dependencies,
    Groups,
}

impl Dice {
    pub fn new(purpose: Purpose) -> Self {
        Self(ChaCha8Rng::seed_from_u64(purpose as u64))
    }

    #[inline]
    pub fn real(&mut self) -> Fp {
        loop {
            let value = self.0.next_u64() >> 2;
            if value < PRIME {
                return Fp(value);
            }
        }
    }

    #[inline]
    pub fn complex(&mut self) -> Complex<Fp> {
        Complex::new(self.real(), self.real())
    }
}

impl Scalar for Fp {
    /// Exact, as a float is an integer times a power of two.
    #[inline]
    fn from_f64(value: f64) -> Self {
        let (exponent, fraction) = (value.to_bits() >> 52 & 0x7ff, value.to_bits() % (1 << 52));
        let mantissa = fraction | u64::from(exponent > 0) << 52;
        let magnitude = Self::new(mantissa) * LAST_BIT[exponent as usize];
        if value < 0.0 { -magnitude } else { magnitude }
    }

    /// The magnitude is the square root of `|z|²` or of `−|z|²`, whichever has one. Like the true one it is
    /// multiplicative, which keeps the mean of three magnitudes apart from their root mean square.
    fn polar(z: Complex<Self>, fallback: Complex<Self>) -> (Self, Complex<Self>) {
        if z.is_zero() {
            return (Self::zero(), fallback);
        }
        let root = z.norm_sqr().power(PRIME / 4);
        let magnitude = root * z.norm_sqr();
        (magnitude, z.scale(root * root * magnitude))
    }

    fn angle(_: Complex<Self>) -> Self {
        Self::one()
    }

    fn balanced() -> [Complex<Self>; 3] {
        const HALF: Fp = Fp::new(PRIME.div_ceil(2));
        const SINE: Fp = Fp::new(3).power(PRIME.div_ceil(4)).times(HALF);
        [Complex::one(), Complex::new(-HALF, -SINE), Complex::new(-HALF, SINE)]
    }
}

macro_rules! operators {
    ($($name:ident::$call:ident, $assign:ident::$update:ident: |$a:ident, $b:ident| $result:expr;)*) => {$(
        impl $name for Fp {
            type Output = Self;

            #[inline(always)]
            fn $call(self, other: Self) -> Self {
                let ($a, $b) = (self, other);
                $result
            }
        }

        impl $assign for Fp {
            #[inline(always)]
            fn $update(&mut self, other: Self) {
                *self = self.$call(other);
            }
        }
    )*};
}

operators! {
    Add::add, AddAssign::add_assign: |a, b| Self::difference(a.0 + b.0, PRIME);
    Sub::sub, SubAssign::sub_assign: |a, b| Self::difference(a.0, b.0);
    Mul::mul, MulAssign::mul_assign: |a, b| a.times(b);
    Div::div, DivAssign::div_assign: |a, b| a.times(b.inverse());
    Rem::rem, RemAssign::rem_assign: |_a, _b| Self(0);
}

impl Neg for Fp {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        Self::difference(0, self.0)
    }
}

impl Zero for Fp {
    #[inline(always)]
    fn zero() -> Self {
        Self(0)
    }

    #[inline(always)]
    fn is_zero(&self) -> bool {
        self.0 == 0
    }
}

impl One for Fp {
    #[inline(always)]
    fn one() -> Self {
        Self::ONE
    }
}

impl Num for Fp {
    type FromStrRadixErr = std::num::ParseIntError;

    fn from_str_radix(text: &str, radix: u32) -> Result<Self, Self::FromStrRadixErr> {
        u64::from_str_radix(text, radix).map(Self::new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_is_that_of_wide_integers() {
        let mut dice = Dice::new(Purpose::State);
        let mut samples = vec![Fp::zero(), Fp::one(), -Fp::one(), Fp(PRIME - 1), Fp(1)];
        samples.extend((0..40).map(|_| dice.real()));
        let (wide, prime) = (|x: Fp| u128::from(x.value()), u128::from(PRIME));
        for &a in &samples {
            for &b in &samples {
                assert_eq!(wide(a + b), (wide(a) + wide(b)) % prime);
                assert_eq!(wide(a - b), (wide(a) + prime - wide(b)) % prime);
                assert_eq!(wide(a * b), wide(a) * wide(b) % prime);
                assert_eq!(Fp::combine(a, a, b, b), a * a + b * b);
            }
        }
        let mut inverses = samples.clone();
        invert_all(&mut inverses);
        assert!(inverses[0].is_zero());
        assert!(samples.iter().zip(&inverses).skip(1).all(|(&a, &b)| (a * b).is_one()));
    }

    #[test]
    fn floats_map_exactly() {
        let of = Fp::from_f64;
        assert_eq!(of(-0.375) * Fp::new(8), -Fp::new(3));
        assert_eq!(of(-0.0), Fp::zero());
        assert_eq!(of(f64::MIN_POSITIVE / 4.0) * of(4.0), of(f64::MIN_POSITIVE));
        assert_eq!(of(f64::MAX / 2.0) * of(2.0), of(f64::MAX));
    }

    #[test]
    fn phasors_behave() {
        let [a, b, c] = Fp::balanced();
        assert!((a + b + c).is_zero() && b * b == c && b.norm_sqr().is_one());
        let mut dice = Dice::new(Purpose::State);
        for z in (0..20).map(|_| dice.complex()) {
            let (magnitude, direction) = Fp::polar(z, a);
            assert_eq!(direction.scale(magnitude), z);
            assert_eq!(magnitude.power(4), z.norm_sqr().power(2));
        }
    }
}
