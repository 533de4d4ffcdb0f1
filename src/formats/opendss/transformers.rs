//! `Transformer` and `XfmrCode`.

use num_complex::Complex64;

use super::{
    circuit::Circuit,
    classes::Data,
    loads::Connection,
    syntax::{Said, Value},
};

/// The most windings of a transformer. More have no equivalent star.
pub(super) const MOST_WINDINGS: usize = 3;

#[derive(Debug, Clone)]
pub(super) struct Winding {
    is_delta: bool,
    kv: f64,
    kva: f64,
    pub tap: f64,
    /// In per unit of the first winding's power.
    resistance: f64,
    /// From the star point to ground; there is none if its resistance is negative.
    pub neutral_ohms: Complex64,
    tap_range: (f64, f64),
    tap_count: f64,
}

impl Default for Winding {
    fn default() -> Self {
        Self {
            is_delta: false,
            kv: 12.47,
            kva: 1000.0,
            tap: 1.0,
            resistance: 0.002,
            neutral_ohms: Complex64::new(-1.0, 0.0),
            tap_range: (0.9, 1.1),
            tap_count: 32.0,
        }
    }
}

impl Winding {
    /// The step of its tap, unless it has none.
    pub fn tap_step(&self) -> Option<f64> {
        Some((self.tap_range.1 - self.tap_range.0) / self.tap_count)
            .filter(|step| step.is_finite() && *step > 0.0)
    }

    /// Moves the tap to a number of steps from the middle of its range, and not beyond the range.
    pub fn move_to(&mut self, position: f64) {
        let (lowest, highest) = self.tap_range;
        self.tap = ((lowest + highest) / 2.0 + position * self.tap_step().unwrap_or(0.0))
            .max(lowest)
            .min(highest);
    }

    fn set(&mut self, name: &str, value: Value) -> Said<()> {
        match name {
            "conn" => self.is_delta = value.is_delta()?,
            "kv" => self.kv = value.positive()?,
            "kva" => self.kva = value.positive()?,
            "tap" => self.tap = value.positive()?,
            "%r" => self.resistance = value.percent()?,
            "rneut" => self.neutral_ohms.re = value.number()?,
            "xneut" => self.neutral_ohms.im = value.number()?,
            "mintap" => self.tap_range.0 = value.number()?,
            "maxtap" => self.tap_range.1 = value.number()?,
            "numtaps" => self.tap_count = value.number()?,
            _ => {}
        }
        Ok(())
    }
}

#[derive(Debug, Clone)]
pub(super) struct Transformer {
    pub phases: usize,
    pub windings: Vec<Winding>,
    /// The winding that properties of one winding go to.
    pub active: usize,
    /// Between the windings 1 and 2, 1 and 3, and 2 and 3, in per unit.
    reactances: [f64; 3],
    /// The core's admittance in per unit, which lies at the second winding.
    pub magnetising: Complex64,
    /// The reactive power that holds each winding to ground, as a share of the rating.
    pub stray: f64,
    normal_kva: Option<f64>,
    is_leading: bool,
}

impl Default for Transformer {
    fn default() -> Self {
        Self {
            phases: 3,
            windings: vec![Winding::default(); 2],
            active: 0,
            reactances: [0.07, 0.35, 0.30],
            magnetising: Complex64::ZERO,
            stray: 1e-6,
            normal_kva: None,
            is_leading: false,
        }
    }
}

impl Transformer {
    pub fn set(&mut self, name: &str, value: Value, circuit: &Circuit) -> Said<()> {
        match name {
            "phases" => self.phases = value.count(1, 3)?,
            "windings" => {
                self.windings = vec![Winding::default(); value.count(2, MOST_WINDINGS)?];
                self.active = self.active.min(self.windings.len() - 1);
            }
            "wdg" => self.active = value.count(1, self.windings.len())? - 1,
            "kva" if self.active == 0 || self.windings.len() == 2 => {
                self.windings.iter_mut().try_for_each(|winding| winding.set(name, value))?;
            }
            "conns" | "kvs" | "kvas" | "taps" | "%rs" => {
                for (winding, item) in self.windings.iter_mut().zip(value.items()) {
                    winding.set(&name[..name.len() - 1], item)?;
                }
                self.active = self.windings.len() - 1;
            }
            "xhl" | "x12" => self.reactances[0] = value.percent()?,
            "xht" | "x13" => self.reactances[1] = value.percent()?,
            "xlt" | "x23" => self.reactances[2] = value.percent()?,
            "xscarray" => self
                .reactances
                .iter_mut()
                .zip(value.numbers()?)
                .for_each(|(own, x)| *own = x / 100.0),
            "%loadloss" => {
                let half = value.percent()? / 2.0;
                self.windings[..2].iter_mut().for_each(|winding| winding.resistance = half);
            }
            "%noloadloss" => self.magnetising.re = value.percent()?,
            "%imag" => self.magnetising.im = -value.percent()?,
            "ppm_antifloat" => self.stray = 1e-6 * value.number()?,
            "normhkva" => self.normal_kva = Some(value.number()?),
            "leadlag" => self.is_leading = value.choice(&["lag", "lead", "ansi", "euro"])? % 2 == 1,
            "xfmrcode" => {
                if let Data::TransformerCode(code) = circuit.data("xfmrcode", value)? {
                    let active = self.active.min(code.windings.len() - 1);
                    *self = Self { active, is_leading: self.is_leading, ..(**code).clone() };
                }
            }
            _ => self.windings[self.active].set(name, value)?,
        }
        Ok(())
    }

    fn connection(&self, winding: usize) -> Connection {
        let Winding { is_delta, kv, .. } = self.windings[winding];
        Connection { phases: self.phases, kv, is_delta }
    }

    /// The rated voltage across each coil of a winding.
    pub fn volts(&self, winding: usize) -> f64 {
        1e3 * self.connection(winding).leg_kv()
    }

    /// Whether a winding has a star point, as its last conductor.
    pub fn is_wye(&self, winding: usize) -> bool {
        !self.windings[winding].is_delta
    }

    /// The rated power of each phase, which all per-unit figures refer to.
    pub fn phase_va(&self) -> f64 {
        1e3 * self.windings[0].kva / self.phases as f64
    }

    pub fn rating_kva(&self, winding: usize) -> f64 {
        self.normal_kva.filter(|_| winding == 0).unwrap_or(self.windings[winding].kva)
    }

    /// The conductors at the start and the end of a phase's coil.
    ///
    /// Between a delta and a wye the lower voltage lags by 30° unless it is to lead, which turns the delta round.
    pub fn coil(&self, winding: usize, phase: usize) -> [usize; 2] {
        let (first, second) = (&self.windings[0], &self.windings[1]);
        let higher = if first.kv >= second.kv { first } else { second };
        let is_backward = first.is_delta != second.is_delta && higher.is_delta != self.is_leading;
        if self.windings[winding].is_delta && is_backward && self.phases > 1 {
            [phase, (phase + 2) % 3]
        } else {
            self.connection(winding).conductors(phase)
        }
    }

    /// The short-circuit impedance between two windings, in per unit.
    pub fn leakage(&self, first: usize, second: usize) -> Complex64 {
        let resistance = self.windings[first].resistance + self.windings[second].resistance;
        Complex64::new(resistance, self.reactances[first + second - 1])
    }

    /// A winding's arm of the star that is equivalent to three windings.
    pub fn arm(&self, winding: usize) -> Complex64 {
        let (next, last) = ((winding + 1) % 3, (winding + 2) % 3);
        (self.leakage(winding, next) + self.leakage(winding, last) - self.leakage(next, last)) / 2.0
    }
}
