//! `Capacitor` and `Reactor`, in series or as shunts.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::{
    dense::Dense,
    loads::Connection,
    syntax::{Said, Value},
};

/// The most steps of a capacitor bank.
const MOST_STEPS: usize = 100;

/// The ohms of each leg that draws its share of a reactive power at the rated voltage.
fn rated_ohms(connection: &Connection, kvar: f64) -> f64 {
    1e3 * connection.leg_kv().powi(2) * connection.phases as f64 / kvar
}

#[derive(Debug, Clone, Copy, Default)]
struct Step {
    kvar: f64,
    microfarads: f64,
    resistance: f64,
    reactance: f64,
    /// The harmonic that its reactor is tuned to, or zero.
    harmonic: f64,
    is_off: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Capacitor {
    pub connection: Connection,
    steps: Vec<Step>,
    is_in_microfarads: bool,
    matrix_microfarads: Option<Dense>,
}

impl Default for Capacitor {
    fn default() -> Self {
        let steps = vec![Step { kvar: 1200.0, ..Step::default() }];
        Self {
            connection: Connection::default(),
            steps,
            is_in_microfarads: false,
            matrix_microfarads: None,
        }
    }
}

fn real_matrix(value: Value, order: usize) -> Said<Dense> {
    let entries = value.matrix(order, false)?;
    Ok(Dense::from_fn(order, |i, j| entries[i * order + j].into()))
}

fn of_order(matrix: Dense, phases: usize) -> Said<Dense> {
    if matrix.order() == phases {
        Ok(matrix)
    } else {
        Err(format!("its matrix does not have its {phases} phases"))
    }
}

impl Capacitor {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        let each: fn(&mut Step, f64) = match name {
            "kvar" => |step, kvar| step.kvar = kvar,
            "cuf" => |step, microfarads| step.microfarads = microfarads,
            "r" => |step, ohms| step.resistance = ohms,
            "xl" => |step, ohms| step.reactance = ohms,
            "harm" => |step, harmonic| step.harmonic = harmonic,
            "states" => |step, state| step.is_off = state == 0.0,
            "cmatrix" => {
                self.matrix_microfarads = Some(real_matrix(value, self.connection.phases)?);
                return Ok(());
            }
            "numsteps" => {
                // A single step is split into equal ones.
                let count = value.count(1, MOST_STEPS)?;
                if let [only] = &mut self.steps[..] {
                    let count = count as f64;
                    only.kvar /= count;
                    (only.resistance, only.reactance) =
                        (only.resistance * count, only.reactance * count);
                }
                self.steps.resize(count, self.steps[0]);
                return Ok(());
            }
            _ => return self.connection.set(name, value),
        };
        self.steps.iter_mut().zip(value.numbers()?).for_each(|(step, figure)| each(step, figure));
        if matches!(name, "kvar" | "cuf") {
            (self.is_in_microfarads, self.matrix_microfarads) = (name == "cuf", None);
        }
        Ok(())
    }

    /// The siemens among its legs, unless it is switched off.
    pub fn admittance(&self, frequency_hz: f64) -> Said<Option<Dense>> {
        let per_microfarad = 1e-6 * TAU * frequency_hz;
        let closed = || self.steps.iter().filter(|step| !step.is_off);
        if let Some(matrix) = self.matrix_microfarads.as_ref().filter(|_| closed().next().is_some())
        {
            return of_order(
                matrix.map(|c| c * Complex64::new(0.0, per_microfarad)),
                self.connection.phases,
            )
            .map(Some);
        }
        let of_step = |step: &Step| {
            let susceptance = match self.is_in_microfarads {
                true => step.microfarads * per_microfarad,
                false => 1.0 / rated_ohms(&self.connection, step.kvar),
            };
            let mut series = Complex64::new(step.resistance, step.reactance);
            if step.harmonic > 0.0 && susceptance != 0.0 {
                series.im = 1.0 / (susceptance * step.harmonic * step.harmonic);
                // OpenDSS gives a tuned reactor a quality of 1000.
                series.re = if series.re == 0.0 { series.im / 1000.0 } else { series.re };
            }
            let own = Complex64::new(0.0, susceptance);
            own / (1.0 + own * series)
        };
        let sum: Complex64 = closed().map(of_step).sum();
        Ok((sum != Complex64::ZERO).then(|| Dense::diagonal(self.connection.phases, sum)))
    }
}

#[derive(Debug, Clone, Copy, Default)]
enum Given {
    #[default]
    Power,
    Ohms,
    Millihenries(f64),
    Matrices,
    Sequences,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Reactor {
    pub connection: Connection,
    pub amperes: Option<f64>,
    given: Given,
    kvar: Option<f64>,
    ohms: Complex64,
    parallel_ohms: f64,
    /// Of the resistance and of the reactance.
    matrices: [Option<Dense>; 2],
    are_parallel: bool,
    /// Of the zero, positive and negative sequence.
    sequences: [Option<Complex64>; 3],
}

impl Reactor {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        match name {
            "kvar" => (self.kvar, self.given) = (Some(value.number()?), Given::Power),
            "r" => self.ohms.re = value.number()?,
            "x" => (self.ohms.im, self.given) = (value.number()?, Given::Ohms),
            "z" => (self.ohms, self.given) = (value.complex()?, Given::Ohms),
            "lmh" => self.given = Given::Millihenries(value.number()?),
            "rp" => self.parallel_ohms = value.number()?,
            "rmatrix" | "xmatrix" => {
                self.matrices[usize::from(name == "xmatrix")] =
                    Some(real_matrix(value, self.connection.phases)?);
                self.given = Given::Matrices;
            }
            "parallel" => self.are_parallel = value.yes(),
            "z0" => self.sequences[0] = Some(value.complex()?),
            "z1" => (self.sequences[1], self.given) = (Some(value.complex()?), Given::Sequences),
            "z2" => self.sequences[2] = Some(value.complex()?),
            "normamps" => self.amperes = Some(value.number()?),
            _ => self.connection.set(name, value)?,
        }
        Ok(())
    }

    /// The ohms among its legs.
    pub fn impedance(&self, frequency_hz: f64) -> Said<Dense> {
        let phases = self.connection.phases;
        let reactance = match self.given {
            Given::Power => rated_ohms(&self.connection, self.kvar.unwrap_or(100.0)),
            Given::Ohms => self.ohms.im,
            Given::Millihenries(inductance) => 1e-3 * inductance * TAU * frequency_hz,
            Given::Sequences => {
                let [zero, positive, negative] =
                    self.sequences.map(|z| z.or(self.sequences[1]).unwrap_or_default());
                return (negative == positive)
                    .then(|| Dense::from_sequences(phases, zero, positive))
                    .ok_or_else(|| "a Z2 other than Z1 is not modelled".into());
            }
            Given::Matrices => {
                let mut sum = Dense::diagonal(phases, Complex64::ZERO);
                for (matrix, unit) in self.matrices.iter().zip([Complex64::ONE, Complex64::I]) {
                    let Some(matrix) = matrix else { continue };
                    let part = of_order(matrix.map(|entry| entry * unit), phases)?;
                    let part = if self.are_parallel { part.inverse()? } else { part };
                    sum = Dense::from_fn(phases, |i, j| sum[(i, j)] + part[(i, j)]);
                }
                return if self.are_parallel { sum.inverse() } else { Ok(sum) };
            }
        };
        let ohms = Complex64::new(self.ohms.re, reactance);
        let ohms =
            if self.parallel_ohms == 0.0 { ohms } else { ohms / (1.0 + ohms / self.parallel_ohms) };
        Ok(Dense::diagonal(phases, ohms))
    }
}
