//! `LineCode` and `Line`.

use std::{f64::consts::TAU, rc::Rc};

use num_complex::Complex64;
use rustc_hash::FxHashMap;

use super::{
    circuit::{Circuit, Settings},
    classes::Data,
    conductors::Geometry,
    dense::Dense,
    line_constants::{self, Earth, Ground},
    syntax::{Said, Value},
};

/// The metres of the length that OpenDSS's default figures are for.
const THOUSAND_FEET: f64 = 304.8;

/// A line's figures per unit of length.
#[derive(Debug, Clone)]
struct Constants {
    phases: usize,
    /// Of the zero and of the positive sequence.
    ohms: [Complex64; 2],
    nanofarads: [f64; 2],
    /// Ohms and nanofarads, which take the place of the sequences'.
    matrices: Option<Rc<[Dense; 2]>>,
    frequency_hz: f64,
    /// The earth's part of the impedance, which follows the frequency in its own way.
    earth_return: Complex64,
    resistivity: f64,
    amperes: Option<f64>,
}

impl Constants {
    fn new(settings: &Settings) -> Self {
        Self {
            phases: 3,
            ohms: [Complex64::new(0.1784, 0.4047), Complex64::new(0.058, 0.1206)],
            nanofarads: [1.6, 3.4],
            matrices: None,
            frequency_hz: settings.frequency_hz,
            earth_return: Complex64::new(0.01805, 0.155_081),
            resistivity: 100.0,
            amperes: None,
        }
    }

    fn matrices(&self) -> Rc<[Dense; 2]> {
        let sequences = [self.ohms, self.nanofarads.map(Complex64::from)];
        (self.matrices.clone()).unwrap_or_else(|| {
            Rc::new(
                sequences
                    .map(|[zero, positive]| Dense::from_sequences(self.phases, zero, positive)),
            )
        })
    }

    /// One phase has no zero sequence of its own, and keeps none if it is given more phases later.
    fn forget_zero_sequence(&mut self) {
        if self.phases == 1 {
            (self.ohms[0], self.nanofarads[0]) = (self.ohms[1], self.nanofarads[1]);
        }
    }

    fn set(&mut self, name: &str, value: Value) -> Said<()> {
        let sequence = usize::from(name.ends_with('1'));
        match name {
            "r0" | "r1" => self.ohms[sequence].re = value.number()?,
            "x0" | "x1" => self.ohms[sequence].im = value.number()?,
            "c0" | "c1" => self.nanofarads[sequence] = value.number()?,
            "b0" | "b1" => {
                self.nanofarads[sequence] = value.number()? * 1e3 / (TAU * self.frequency_hz)
            }
            "rmatrix" | "xmatrix" | "cmatrix" => {
                let (order, mut matrices) = (self.phases, self.matrices());
                let matrix = &mut Rc::make_mut(&mut matrices)[usize::from(name == "cmatrix")];
                for (k, given) in value.matrix(order, name == "cmatrix")?.into_iter().enumerate() {
                    let entry = &mut matrix[(k / order, k % order)];
                    *(if name == "xmatrix" { &mut entry.im } else { &mut entry.re }) = given;
                }
                self.matrices = Some(matrices);
            }
            "basefreq" => self.frequency_hz = value.positive()?,
            "rg" => self.earth_return.re = value.number()?,
            "xg" => self.earth_return.im = value.number()?,
            "rho" => self.resistivity = value.positive()?,
            "normamps" => self.amperes = Some(value.number()?),
            _ => {}
        }
        if is_sequence_figure(name) {
            self.matrices = None;
        }
        Ok(())
    }
}

fn is_sequence_figure(name: &str) -> bool {
    matches!(name, "r0" | "r1" | "x0" | "x1" | "c0" | "c1" | "b0" | "b1")
}

#[derive(Debug, Clone)]
pub(super) struct LineCode {
    constants: Constants,
    unit: Option<f64>,
    /// The conductor that `Kron` removes, counted from 1; the last by default.
    neutral: Option<usize>,
}

impl LineCode {
    pub fn new(settings: &Settings) -> Self {
        Self { constants: Constants::new(settings), unit: None, neutral: None }
    }

    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        let constants = &mut self.constants;
        match name {
            "nphases" if value.conductors()? != constants.phases => {
                (constants.phases, constants.matrices, self.neutral) =
                    (value.conductors()?, None, None);
            }
            "units" => self.unit = value.unit()?,
            "neutral" => self.neutral = Some(value.count(0, constants.phases)?),
            "kron" if value.yes() && constants.matrices.is_some() && constants.phases > 1 => {
                let neutral = self.neutral.replace(0).unwrap_or(constants.phases);
                let kept: Vec<usize> = (0..constants.phases).filter(|k| k + 1 != neutral).collect();
                let [ohms, nanofarads] = &*constants.matrices();
                constants.matrices = Some(Rc::new([ohms.reduce(&kept)?, nanofarads.select(&kept)]));
                constants.phases = kept.len();
            }
            _ => constants.set(name, value)?,
        }
        Ok(())
    }
}

#[derive(Debug, Clone)]
enum Layout {
    /// The object of a geometry.
    Shared(usize),
    Own(Box<Geometry>),
}

#[derive(Debug, Clone)]
pub(super) struct Line {
    constants: Constants,
    layout: Option<Layout>,
    earth: Earth,
    length: f64,
    unit: Option<f64>,
    /// The unit of its code, while its figures are a code's.
    code_unit: Option<Option<f64>>,
    /// The lengths that its figures are for, in one of its own unit.
    scale: f64,
    /// Whether sequence figures have been given since the matrices were last worked out.
    is_stale: bool,
    has_capacitance: bool,
    pub is_switch: bool,
}

/// The figures per metre of the geometries that have been worked out, by object, earth model and resistivity.
pub(super) type Solved = FxHashMap<(usize, Earth, u64), Rc<[Dense; 2]>>;

fn conversion(from: Option<f64>, to: Option<f64>) -> f64 {
    from.zip(to).map_or(1.0, |(from, to)| from / to)
}

impl Line {
    pub fn new(settings: &Settings) -> Self {
        Self {
            constants: Constants::new(settings),
            layout: None,
            earth: settings.earth,
            length: 1.0,
            unit: None,
            code_unit: None,
            scale: 1.0,
            is_stale: false,
            has_capacitance: false,
            is_switch: false,
        }
    }

    /// As in OpenDSS, a figure of the line's own is per whatever unit its length has, and forgets an earlier unit.
    fn take_own_figures(&mut self) {
        (self.layout, self.unit, self.code_unit, self.scale) = (None, None, None, 1.0);
    }

    pub fn set(&mut self, name: &str, value: Value, circuit: &Circuit) -> Said<()> {
        match name {
            "linecode" => {
                let Data::LineCode(code) = circuit.data("linecode", value)? else { return Ok(()) };
                self.constants = code.constants.clone();
                self.constants.forget_zero_sequence();
                (self.layout, self.code_unit, self.is_stale) = (None, Some(code.unit), false);
                self.scale = conversion(self.unit, code.unit);
            }
            "length" => self.length = value.number()?,
            "units" => {
                let unit = value.unit()?;
                self.scale = match self.code_unit {
                    Some(code_unit) => conversion(unit, code_unit),
                    None => self.scale * conversion(unit, self.unit),
                };
                self.unit = unit;
            }
            "phases" if value.conductors()? != self.conductors(circuit) => {
                if self.layout.is_some() || self.constants.matrices.is_some() {
                    return Err(format!(
                        "its matrices or its geometry have {} phases",
                        self.conductors(circuit)
                    ));
                }
                (self.constants.phases, self.is_stale) = (value.conductors()?, false);
                self.constants.forget_zero_sequence();
            }
            "switch" => {
                self.is_switch = value.yes();
                if self.is_switch {
                    self.constants.phases = self.conductors(circuit);
                    self.take_own_figures();
                    let constants = &mut self.constants;
                    (constants.ohms, constants.nanofarads) =
                        ([Complex64::new(1.0, 1.0); 2], [1.0, 1.1]);
                    (constants.matrices, self.length, self.is_stale) = (None, 0.001, true);
                }
            }
            "geometry" => {
                self.layout = Some(Layout::Shared(circuit.find("linegeometry", value.text)?))
            }
            "spacing" => {
                self.layout = Some(Layout::Own(Box::new(Geometry::spaced(value, circuit)?)))
            }
            "wires" | "cncables" | "tscables" => match &mut self.layout {
                Some(Layout::Own(geometry)) => geometry.set(name, value, circuit)?,
                _ => return Err("a spacing must come first".into()),
            },
            "earthmodel" => self.earth = Earth::named(value)?,
            _ => {
                if is_sequence_figure(name) || name.ends_with("matrix") {
                    self.constants.phases = self.conductors(circuit);
                    self.take_own_figures();
                    self.is_stale = is_sequence_figure(name);
                    self.has_capacitance |= name.starts_with(['c', 'b']);
                }
                self.constants.set(name, value)?;
            }
        }
        Ok(())
    }

    fn geometry<'a>(&'a self, circuit: &'a Circuit) -> Option<&'a Geometry> {
        match self.layout.as_ref()? {
            Layout::Own(geometry) => Some(geometry),
            Layout::Shared(object) => match &circuit.objects[*object].data {
                Data::Geometry(geometry) => Some(geometry),
                _ => None,
            },
        }
    }

    fn conductors(&self, circuit: &Circuit) -> usize {
        self.geometry(circuit).map_or(self.constants.phases, Geometry::conductors)
    }

    /// The rating that the script gives it; OpenDSS's default is none.
    pub fn amperes(&self, circuit: &Circuit) -> Option<f64> {
        self.constants.amperes.or_else(|| self.geometry(circuit)?.amperes(circuit))
    }

    /// The series ohms and the charging siemens of its whole length.
    pub fn whole(&self, circuit: &Circuit, solved: &mut Solved) -> Said<[Dense; 2]> {
        let (own, frequency_hz) = (&self.constants, circuit.settings.frequency_hz);
        let ground = Ground { model: self.earth, resistivity: own.resistivity, frequency_hz };
        let susceptance = Complex64::new(0.0, TAU * frequency_hz);
        if let Some(geometry) = self.geometry(circuit) {
            let key = match self.layout {
                Some(Layout::Shared(object)) => {
                    Some((object, self.earth, own.resistivity.to_bits()))
                }
                _ => None,
            };
            let figures = match key.and_then(|key| solved.get(&key)) {
                Some(figures) => figures.clone(),
                None => Rc::new(line_constants::per_metre(
                    &geometry.laid(circuit)?,
                    geometry.phases,
                    geometry.conductors(),
                    ground,
                )?),
            };
            solved.extend(key.map(|key| (key, figures.clone())));
            let metres = self.length * self.unit.unwrap_or(1.0);
            return Ok([
                figures[0].map(|z| z * metres),
                figures[1].map(|c| c * susceptance * metres),
            ]);
        }

        let (length, speed) = (self.length * self.scale, frequency_hz / own.frequency_hz);
        let depth = Ground { frequency_hz: own.frequency_hz, ..ground }.return_depth();
        let earth = Complex64::new(
            own.earth_return.re * (speed - 1.0),
            -0.5 * own.earth_return.im * speed.ln() / depth.ln(),
        );
        // A line with impedances of its own and no capacitance has the default one per thousand feet.
        let is_default = self.is_stale && !self.has_capacitance;
        let farads = 1e-9
            * length
            * if is_default { conversion(self.unit, Some(THOUSAND_FEET)) } else { 1.0 };
        let [ohms, nanofarads] = &*own.matrices();
        Ok([
            ohms.map(|z| Complex64::new(z.re + earth.re, (z.im + earth.im) * speed) * length),
            nanofarads.map(|c| c * susceptance * farads),
        ])
    }
}
