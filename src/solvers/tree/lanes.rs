//! Numbers that stand for several problems at once, so that one vector instruction serves them all.
//!
//! Each lane gets the very operations that a plain number would, and so the same bits.

use std::{
    fmt::Debug,
    ops::{Add, AddAssign, Div, Mul, Neg, Sub},
};

use num_traits::One;

pub(crate) trait Lanes:
    Copy
    + Debug
    + Default
    + One
    + AddAssign
    + Add<Output = Self>
    + Sub<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
{
    const COUNT: usize;
    const ZERO: Self;

    fn each(value: impl FnMut(usize) -> f64) -> Self;

    fn lane(&self, lane: usize) -> f64;

    #[inline(always)]
    fn splat(value: f64) -> Self {
        Self::each(|_| value)
    }

    #[inline(always)]
    fn abs(self) -> Self {
        Self::each(|lane| self.lane(lane).abs())
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        Self::each(|lane| self.lane(lane).sqrt())
    }

    /// The larger of the two, or `self` if `other` is NaN.
    #[inline(always)]
    fn at_least(self, other: Self) -> Self {
        Self::each(|k| if other.lane(k) > self.lane(k) { other.lane(k) } else { self.lane(k) })
    }
}

impl Lanes for f64 {
    const COUNT: usize = 1;
    const ZERO: Self = 0.0;

    #[inline(always)]
    fn each(mut value: impl FnMut(usize) -> f64) -> Self {
        value(0)
    }

    #[inline(always)]
    fn lane(&self, _: usize) -> f64 {
        *self
    }
}

/// The lanes of a 256-bit register.
pub(crate) const LANES: usize = 4;

#[derive(Debug, Clone, Copy, Default)]
#[repr(align(32))]
pub(crate) struct Wide(pub [f64; LANES]);

impl Wide {
    #[inline(always)]
    pub fn sum(self) -> f64 {
        (self.0[0] + self.0[2]) + (self.0[1] + self.0[3])
    }
}

impl Lanes for Wide {
    const COUNT: usize = LANES;
    const ZERO: Self = Self([0.0; LANES]);

    #[inline(always)]
    fn each(mut value: impl FnMut(usize) -> f64) -> Self {
        Self([value(0), value(1), value(2), value(3)])
    }

    #[inline(always)]
    fn lane(&self, lane: usize) -> f64 {
        self.0[lane]
    }
}

macro_rules! lanewise {
    ($($name:ident $method:ident $sign:tt,)*) => {$(
        impl $name for Wide {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                let (a, b) = (self.0, other.0);
                Self([a[0] $sign b[0], a[1] $sign b[1], a[2] $sign b[2], a[3] $sign b[3]])
            }
        }
    )*};
}
lanewise!(Add add +, Sub sub -, Mul mul *, Div div /,);

impl AddAssign for Wide {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Neg for Wide {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self::each(|lane| -self.0[lane])
    }
}

impl One for Wide {
    #[inline(always)]
    fn one() -> Self {
        Self([1.0; LANES])
    }
}

/// Runs `work` with the widest vector instructions that the processor has. Only what is inlined into it gets them.
#[inline(always)]
pub(crate) fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}
