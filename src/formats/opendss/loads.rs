//! `Load` and `Generator`.

use num_complex::Complex64;

use super::{
    circuit::Terminal,
    syntax::{Said, Value},
};
use crate::grid::{
    LoadModel,
    response::{Below, Response, Term},
};

/// How an element's legs lie between the nodes of one bus.
#[derive(Debug, Clone)]
pub(super) struct Connection {
    pub phases: usize,
    /// Line to line, but for one phase across the leg.
    pub kv: f64,
    pub is_delta: bool,
}

impl Default for Connection {
    fn default() -> Self {
        Self { phases: 3, kv: 12.47, is_delta: false }
    }
}

impl Connection {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        match name {
            "phases" => self.phases = value.conductors()?,
            "kv" => self.kv = value.positive()?,
            "conn" => self.is_delta = value.is_delta()?,
            _ => {}
        }
        Ok(())
    }

    /// The rated voltage across one leg.
    pub fn leg_kv(&self) -> f64 {
        if self.is_delta || self.phases == 1 { self.kv } else { self.kv / 3.0_f64.sqrt() }
    }

    /// The two conductors of a leg. A delta of one or two phases is open, and has one conductor more.
    pub fn conductors(&self, leg: usize) -> [usize; 2] {
        match self.is_delta {
            true if self.phases > 2 => [leg, (leg + 1) % self.phases],
            true => [leg, leg + 1],
            false => [leg, self.phases],
        }
    }

    pub fn nodes(&self, leg: usize, terminal: &Terminal) -> [u32; 2] {
        self.conductors(leg).map(|conductor| terminal.node(conductor, self.phases))
    }
}

/// What a load, generator or inverter comes to.
pub(super) struct Injection {
    pub connection: Connection,
    /// What it consumes at its rated voltage.
    pub power_kva: Complex64,
    pub rating_kva: Option<f64>,
    pub model: LoadModel,
    /// Its `rated_pu` is left to the caller.
    pub response: Response,
    /// The voltage that it holds, in per unit of its own, and the limits of the kvar that it produces for that.
    pub held: Option<(f64, [f64; 2])>,
}

/// The response of a generator or inverter, from the term of its active and of its reactive power.
pub(super) fn response(terms: [Term; 2], band: (f64, f64), below: Below) -> Response {
    let terms = terms.map(|term| [term, Term::NONE, Term::NONE]);
    Response { rated_pu: 1.0, terms, band, floor: 0.0, below, cut_off: 0.0 }
}

pub(super) const POWER: Term = Term::new(1.0, 0.0);
pub(super) const IMPEDANCE: Term = Term::new(1.0, 2.0);
/// Constant within the band, and outside it the impedance that draws as much at the rated voltage.
const FIXED: Term = Term { edge_exponent: 2.0, ..POWER };

/// The reactive power that goes with an active one. A negative factor gives them opposite signs.
pub(super) fn reactive(kw: f64, power_factor: f64) -> f64 {
    kw * (1.0 / (power_factor * power_factor) - 1.0).sqrt() * power_factor.signum()
}

fn power_factor_of(kw: f64, kvar: f64) -> Option<f64> {
    let size = kw.hypot(kvar);
    (size > 0.0).then(|| kw.abs() / size * if kw * kvar < 0.0 { -1.0 } else { 1.0 })
}

pub(super) fn power_factor(value: Value) -> Said<f64> {
    let factor = value.number()?;
    (factor.abs() <= 1.0)
        .then_some(factor)
        .ok_or_else(|| format!("expected −1 to 1, and found {value}"))
}

/// How a load's power was last given.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Given {
    ActiveAndFactor,
    ActiveAndReactive,
    ApparentAndFactor,
    Transformer,
    Energy,
}

#[derive(Debug, Clone)]
pub(super) struct Consumer {
    connection: Connection,
    given: Given,
    kw: f64,
    kvar: f64,
    kva: f64,
    power_factor: f64,
    has_new_factor: bool,
    transformer_kva: f64,
    allocation: f64,
    kwh: f64,
    days: f64,
    peak_factor: f64,
    model: usize,
    band: (f64, f64),
    floor: f64,
    exponents: [f64; 2],
    polynomial: Option<[f64; 7]>,
    is_scaled: bool,
}

impl Default for Consumer {
    fn default() -> Self {
        Self {
            connection: Connection::default(),
            given: Given::ActiveAndFactor,
            kw: 10.0,
            kvar: reactive(10.0, 0.88),
            kva: 0.0,
            power_factor: 0.88,
            has_new_factor: false,
            transformer_kva: 0.0,
            allocation: 0.5,
            kwh: 0.0,
            days: 30.0,
            peak_factor: 4.0,
            model: 1,
            band: (0.95, 1.05),
            floor: 0.5,
            exponents: [1.0, 2.0],
            polynomial: None,
            is_scaled: true,
        }
    }
}

impl Consumer {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        match name {
            "kw" => (self.kw, self.given) = (value.number()?, Given::ActiveAndFactor),
            "kvar" => (self.kvar, self.given) = (value.number()?, Given::ActiveAndReactive),
            "kva" => (self.kva, self.given) = (value.number()?, Given::ApparentAndFactor),
            "pf" => (self.power_factor, self.has_new_factor) = (power_factor(value)?, true),
            "xfkva" => self.transformer_kva = value.number()?,
            "allocationfactor" => self.allocation = value.number()?,
            "kwh" => self.kwh = value.number()?,
            "kwhdays" => self.days = value.positive()?,
            "cfactor" => self.peak_factor = value.number()?,
            "model" => self.model = value.count(1, 8)?,
            "status" => self.is_scaled = value.choice(&["variable", "fixed", "exempt"])? == 0,
            "vminpu" => self.band.0 = value.number()?,
            "vmaxpu" => self.band.1 = value.number()?,
            "vlowpu" => self.floor = value.number()?,
            "cvrwatts" => self.exponents[0] = value.number()?,
            "cvrvars" => self.exponents[1] = value.number()?,
            "zipv" => {
                let given = value.numbers()?;
                self.polynomial =
                    Some(std::array::from_fn(|k| given.get(k).copied().unwrap_or(0.0)));
            }
            _ => self.connection.set(name, value)?,
        }
        // These take the power factor as it stands at this word, and not at the end of the command.
        let kw = match name {
            "xfkva" | "allocationfactor" => {
                self.given = Given::Transformer;
                (self.transformer_kva > 0.0)
                    .then(|| self.transformer_kva * self.allocation * self.power_factor.abs())
            }
            "kwh" | "kwhdays" | "cfactor" => {
                self.given = Given::Energy;
                Some(self.kwh / (24.0 * self.days) * self.peak_factor)
            }
            _ => None,
        };
        if let Some(kw) = kw {
            (self.kw, self.kvar) = (kw, reactive(kw, self.power_factor));
        }
        Ok(())
    }

    pub fn settle(&mut self) {
        match self.given {
            Given::ActiveAndReactive => {
                self.power_factor =
                    power_factor_of(self.kw, self.kvar).unwrap_or(self.power_factor);
            }
            Given::ApparentAndFactor => {
                self.kw = self.kva * self.power_factor.abs();
                self.kvar = self.kva
                    * (1.0 - self.power_factor.powi(2)).sqrt()
                    * self.power_factor.signum();
            }
            Given::Transformer | Given::Energy if !self.has_new_factor => {}
            _ => self.kvar = reactive(self.kw, self.power_factor),
        }
        self.has_new_factor = false;
    }

    pub fn injection(&self, load_factor: f64) -> Said<Injection> {
        let exponential = |exponent| Term { exponent, ..POWER };
        let (terms, below, model) = match self.model {
            2 => ([IMPEDANCE; 2], Below::Impedance, LoadModel::ConstantImpedance),
            3 => ([POWER, exponential(2.0)], Below::Ramp, LoadModel::ConstantPower),
            4 => (self.exponents.map(exponential), Below::Ramp, LoadModel::ConstantCurrent),
            5 => ([Term::new(1.0, 1.0); 2], Below::Ramp, LoadModel::ConstantCurrent),
            6 => ([POWER, FIXED], Below::Impedance, LoadModel::ConstantPower),
            7 => ([POWER, IMPEDANCE], Below::Impedance, LoadModel::ConstantPower),
            _ => ([POWER; 2], Below::Ramp, LoadModel::ConstantPower),
        };
        let mut response = Response { floor: self.floor, ..response(terms, self.band, below) };
        if self.model == 8 {
            let given = self.polynomial.ok_or("model 8 needs ZIPV")?;
            response.terms =
                [0, 3].map(|first| [0, 1, 2].map(|k| Term::new(given[first + k], 2.0 - k as f64)));
            response.cut_off = given[6];
        }
        let factor = if self.is_scaled { load_factor } else { 1.0 };
        let has_fixed_kvar = matches!(self.model, 6 | 7);
        Ok(Injection {
            connection: self.connection.clone(),
            power_kva: Complex64::new(
                self.kw * factor,
                self.kvar * if has_fixed_kvar { 1.0 } else { factor },
            ),
            rating_kva: Some(self.transformer_kva).filter(|&kva| kva > 0.0),
            model,
            response,
            held: None,
        })
    }
}

#[derive(Debug, Clone)]
pub(super) struct Machine {
    connection: Connection,
    kw: f64,
    kvar: f64,
    power_factor: f64,
    rating_kva: Option<f64>,
    model: usize,
    band: (f64, f64),
    held_pu: f64,
    limits_kvar: [f64; 2],
    is_scaled: bool,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            connection: Connection::default(),
            kw: 1000.0,
            kvar: 60.0,
            power_factor: 0.88,
            rating_kva: None,
            model: 1,
            band: (0.9, 1.1),
            held_pu: 1.0,
            limits_kvar: [-120.0, 120.0],
            is_scaled: true,
        }
    }
}

impl Machine {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        match name {
            "kw" => self.kw = value.number()?,
            "pf" => self.power_factor = power_factor(value)?,
            "kvar" => {
                self.kvar = value.number()?;
                self.power_factor = power_factor_of(self.kw, self.kvar).unwrap_or(1.0);
            }
            "kva" => self.rating_kva = Some(value.number()?),
            "mva" => self.rating_kva = Some(1e3 * value.number()?),
            "model" => self.model = value.count(1, 7)?,
            "vminpu" => self.band.0 = value.number()?,
            "vmaxpu" => self.band.1 = value.number()?,
            "minkvar" => self.limits_kvar[0] = value.number()?,
            "maxkvar" => self.limits_kvar[1] = value.number()?,
            "vpu" => self.held_pu = value.positive()?,
            "status" => self.is_scaled = !value.starts_with('f'),
            _ => self.connection.set(name, value)?,
        }
        if matches!(name, "kw" | "pf") && self.power_factor != 0.0 {
            self.kvar = reactive(self.kw, self.power_factor);
        }
        if matches!(name, "kw" | "pf" | "kvar") {
            self.limits_kvar = [-2.0, 2.0].map(|factor| factor * self.kvar.abs());
        }
        Ok(())
    }

    pub fn injection(&self, generator_factor: f64) -> Said<Injection> {
        let response = match self.model {
            2 => response([IMPEDANCE; 2], self.band, Below::Impedance),
            4 => response([POWER, FIXED], self.band, Below::Impedance),
            5 => response([POWER, IMPEDANCE], self.band, Below::Impedance),
            6 => return Err("model 6 is a user's own program, which cannot be run here".into()),
            7 => response([POWER; 2], (self.band.0, f64::INFINITY), Below::Current),
            _ => response([POWER; 2], self.band, Below::Impedance),
        };
        let factor = if self.is_scaled { generator_factor } else { 1.0 };
        let has_fixed_kvar = matches!(self.model, 4 | 5);
        Ok(Injection {
            connection: self.connection.clone(),
            power_kva: -Complex64::new(
                self.kw * factor,
                self.kvar * if has_fixed_kvar { 1.0 } else { factor },
            ),
            rating_kva: self.rating_kva.filter(|&kva| kva > 0.0),
            model: if self.model == 2 {
                LoadModel::ConstantImpedance
            } else {
                LoadModel::ConstantPower
            },
            response,
            held: (self.model == 3).then_some((self.held_pu, self.limits_kvar)),
        })
    }
}
