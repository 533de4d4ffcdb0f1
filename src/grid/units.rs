//! Impedances and admittances that carry their unit.

use num_complex::Complex64;

/// A series impedance, in ohms or in per unit of the grid's base.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Impedance {
    value: Complex64,
    per_unit: bool,
}

impl Impedance {
    /// No impedance at all.
    pub const ZERO: Self = Self::per_unit(0.0, 0.0);

    /// Resistance and reactance in ohms. On a transformer they are referred to its `to` side.
    pub const fn ohms(r: f64, x: f64) -> Self {
        Self { value: Complex64::new(r, x), per_unit: false }
    }

    /// Resistance and reactance in per unit of the grid's base power and the bus's nominal voltage.
    pub const fn per_unit(r: f64, x: f64) -> Self {
        Self { value: Complex64::new(r, x), per_unit: true }
    }

    /// `(r, x)` in per unit of the given base.
    pub fn to_per_unit(self, nominal_kv: f64, base_mva: f64) -> (f64, f64) {
        let value = self.on_base(nominal_kv, base_mva);
        (value.re, value.im)
    }

    #[inline]
    pub(crate) fn on_base(self, nominal_kv: f64, base_mva: f64) -> Complex64 {
        if self.per_unit { self.value } else { self.value * (base_mva / (nominal_kv * nominal_kv)) }
    }

    pub(super) fn scaled(self, factor: f64) -> Self {
        Self { value: self.value * factor, ..self }
    }

    pub(crate) fn in_ohms(self) -> bool {
        !self.per_unit
    }
}

/// A shunt admittance, in siemens or in per unit of the grid's base. A capacitor has a positive `b`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Admittance {
    value: Complex64,
    per_unit: bool,
}

impl Admittance {
    /// No admittance at all.
    pub const ZERO: Self = Self::per_unit(0.0, 0.0);

    /// Conductance and susceptance in siemens. On a transformer they are referred to its `to` side.
    pub const fn siemens(g: f64, b: f64) -> Self {
        Self { value: Complex64::new(g, b), per_unit: false }
    }

    /// Conductance and susceptance in per unit of the grid's base power and the bus's nominal voltage.
    pub const fn per_unit(g: f64, b: f64) -> Self {
        Self { value: Complex64::new(g, b), per_unit: true }
    }

    /// `(g, b)` in per unit of the given base.
    pub fn to_per_unit(self, nominal_kv: f64, base_mva: f64) -> (f64, f64) {
        let value = self.on_base(nominal_kv, base_mva);
        (value.re, value.im)
    }

    #[inline]
    pub(crate) fn on_base(self, nominal_kv: f64, base_mva: f64) -> Complex64 {
        if self.per_unit { self.value } else { self.value * (nominal_kv * nominal_kv / base_mva) }
    }
}
