//! `Vsource`, and with it `Circuit`.

use num_complex::Complex64;

use super::syntax::{Said, Value};

/// How the impedance was last given.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Given {
    Power,
    Current,
    Ohms,
}

#[derive(Debug, Clone)]
pub(super) struct VoltageSource {
    pub base_kv: f64,
    pub voltage_pu: f64,
    pub angle_deg: f64,
    pub phases: usize,
    given: Given,
    /// The short-circuit power in MVA, current in A and X/R: of one phase (the zero sequence's X/R) and of three.
    power: [f64; 2],
    current: [f64; 2],
    x_over_r: [f64; 2],
    /// Of the zero and of the positive sequence.
    ohms: [Complex64; 2],
    per_unit: [Option<Complex64>; 2],
    has_zero_sequence: bool,
    base_mva: f64,
    /// The negative sequence's impedance, and whether it is in per unit.
    negative: Option<(Complex64, bool)>,
    is_ideal: bool,
    ideal_pu: Complex64,
    is_positive_sequence: bool,
}

impl Default for VoltageSource {
    fn default() -> Self {
        let mut source = Self {
            base_kv: 115.0,
            voltage_pu: 1.0,
            angle_deg: 0.0,
            phases: 3,
            given: Given::Power,
            power: [2100.0, 2000.0],
            current: [0.0; 2],
            x_over_r: [3.0, 4.0],
            ohms: [Complex64::ZERO; 2],
            per_unit: [None; 2],
            has_zero_sequence: false,
            base_mva: 100.0,
            negative: None,
            is_ideal: false,
            ideal_pu: Complex64::new(1e-6, 1e-3),
            is_positive_sequence: true,
        };
        source.settle();
        source
    }
}

impl VoltageSource {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        match name {
            "basekv" => self.base_kv = value.positive()?,
            "pu" => self.voltage_pu = value.positive()?,
            "angle" => self.angle_deg = value.number()?,
            "phases" => self.phases = value.conductors()?,
            "mvasc1" | "mvasc3" => self.power[usize::from(name == "mvasc3")] = value.positive()?,
            "isc1" | "isc3" => self.current[usize::from(name == "isc3")] = value.positive()?,
            "x0r0" | "x1r1" => self.x_over_r[usize::from(name == "x1r1")] = value.number()?,
            "r0" | "r1" => self.ohms[usize::from(name == "r1")].re = value.number()?,
            "x0" | "x1" => self.ohms[usize::from(name == "x1")].im = value.number()?,
            "z0" => (self.ohms[0], self.has_zero_sequence) = (value.complex()?, true),
            "z1" => {
                self.ohms[1] = value.complex()?;
                if !self.has_zero_sequence {
                    self.ohms[0] = self.ohms[1];
                }
            }
            "puz0" | "puz1" => self.per_unit[usize::from(name == "puz1")] = Some(value.complex()?),
            "z2" | "puz2" => self.negative = Some((value.complex()?, name == "puz2")),
            "basemva" => self.base_mva = value.positive()?,
            "model" => self.is_ideal = value.choice(&["thevenin", "ideal"])? == 1,
            "puzideal" => self.ideal_pu = value.complex()?,
            "sequence" => self.is_positive_sequence = value.starts_with('p'),
            _ => {}
        }
        match name {
            "mvasc1" | "mvasc3" => (self.given, self.per_unit) = (Given::Power, [None; 2]),
            "isc1" | "isc3" => (self.given, self.per_unit) = (Given::Current, [None; 2]),
            "r0" | "r1" | "x0" | "x1" | "z0" | "z1" => {
                (self.given, self.per_unit) = (Given::Ohms, [None; 2])
            }
            "puz0" | "puz1" => self.given = Given::Ohms,
            _ => {}
        }
        Ok(())
    }

    fn base_ohms(&self) -> f64 {
        self.base_kv * self.base_kv / self.base_mva
    }

    /// Brings the ways to give the impedance into line, since a later command may change a part of another.
    pub fn settle(&mut self) {
        let (kv, mva_per_ampere) = (self.base_kv, 3.0_f64.sqrt() * self.base_kv / 1000.0);
        if self.given == Given::Current {
            self.power = self.current.map(|current| current * mva_per_ampere);
        }
        if self.given == Given::Ohms {
            let [zero, positive] = self.per_unit.map(|z| z.map(|z| z * self.base_ohms()));
            let zero = zero.or(positive.filter(|_| !self.has_zero_sequence));
            self.ohms = [zero.unwrap_or(self.ohms[0]), positive.unwrap_or(self.ohms[1])];
            let one_phase = (self.ohms[0] + self.ohms[1] * 2.0) / 3.0;
            self.power = [one_phase, self.ohms[1]].map(|z| kv * kv / z.norm());
        } else {
            // A fault of one phase sees |2·Z1 + Z0| / 3, which gives the size of Z0 along its direction.
            let [zero, positive] = self.x_over_r.map(|ratio| Complex64::cis(ratio.atan()));
            let positive = positive * (kv * kv / self.power[1]);
            let (whole, known) = (3.0 * kv * kv / self.power[0], positive * 2.0 / zero);
            self.ohms =
                [zero * ((whole * whole - known.im * known.im).sqrt() - known.re), positive];
        }
        self.current = self.power.map(|power| power / mva_per_ampere);
    }

    /// The ohms of the zero and of the positive sequence.
    pub fn impedances(&self) -> Said<[Complex64; 2]> {
        let negative =
            self.negative.map(|(z, per_unit)| if per_unit { z * self.base_ohms() } else { z });
        // Saved circuits give the two to five digits or so.
        let differs = negative.is_some_and(|z| (z - self.ohms[1]).norm() > 1e-4 * z.norm());
        if self.phases != 3 || !self.is_positive_sequence || differs {
            Err("only a source of three phases in positive sequence, with Z2 equal to Z1, is modelled".into())
        } else if self.is_ideal {
            Ok([self.ideal_pu * self.base_ohms(); 2])
        } else if self.ohms.iter().all(|z| z.is_finite()) {
            Ok(self.ohms)
        } else {
            Err("no impedance has both its short-circuit levels; give MVAsc1 or Isc1 as well, at most 1.5 times that of three phases".into())
        }
    }
}
