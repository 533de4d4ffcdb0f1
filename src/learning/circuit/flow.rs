//! The power flow of a reduced circuit, and its derivatives.

use std::sync::Arc;

use faer::linalg::solvers::{PartialPivLu, Solve};
use num_complex::Complex64;

use super::{Circuit, Plan, Signal, Transfer, transfer::Path};
use crate::{
    grid::matrix::{ONE, ZERO},
    jacobian::equations::PortCurrent,
    learning::dense::{Matrix, add_pair, add_scaled, column, pair},
    solvers::lu::SparseLu,
};

/// The flow is solved when no drive moves by more than this, in pu: far below any meter's noise.
const TOLERANCE: f64 = 1e-10;
/// Plain substitution gains a digit a round on a feeder. Where a round gains less than this, Newton's steps follow.
const SLOW_CONTRACTION: f64 = 0.4;
const MOST_ROUNDS: usize = 40;
/// Loads that the grid cannot carry are shrunk by this factor, then by ever higher powers of it, and at last to nothing.
const BACK_OFF: f64 = 0.7;
const MOST_BACK_OFFS: usize = 9;

/// A solution of the power flow.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Point {
    pub inputs: Vec<f64>,
    pub drives: Vec<f64>,
    pub signals: Vec<f64>,
    /// Whether the inputs are smaller than those asked for, which have no solution.
    pub is_strained: bool,
}

/// A drive, a signal, and the drive's change by the signal's real and by its imaginary part.
type Slope = (usize, usize, [Complex64; 2]);

/// The loop that the signals close through the drives, factorised.
enum Loop {
    /// The transpose of `1 − by_signal·transfer`.
    Reduced(PartialPivLu<f64>),
    /// The laws with the slopes in them.
    Sparse(Arc<Path>, Box<SparseLu>),
}

/// The derivatives of the drives at a point.
pub(in crate::learning) struct Linearised {
    by_signal: Vec<Slope>,
    /// A drive, an input, and the drive's change by the input.
    by_input: Vec<(usize, usize, Complex64)>,
    drives: usize,
    closed: Loop,
}

impl Circuit {
    /// The voltage across a port, unless it is de-energised.
    #[inline]
    pub fn across(&self, port: usize, signals: &[f64]) -> Option<Complex64> {
        let [from, to] = self.port_signals[port];
        Some(pair(signals, from?) - to.map_or(ZERO, |to| pair(signals, to)))
    }

    /// The drives that some inputs give at some signals.
    fn drives_at(&self, plan: &Plan, inputs: &[f64], signals: &[f64]) -> Vec<f64> {
        let ports = (0..plan.ports.len()).map(|port| match self.across(port, signals) {
            Some(voltage) => PortCurrent::new(pair(inputs, port), voltage).current,
            None => ZERO,
        });
        let taps = (self.tap_drives.iter())
            .map(|&(tap, signal)| pair(signals, signal) * inputs[plan.tap_input(tap)]);
        ports
            .chain(sources(plan, inputs))
            .chain(taps)
            .flat_map(|drive| [drive.re, drive.im])
            .collect()
    }

    /// Solves the flow from some drives, if they are this circuit's, or else from no load.
    pub fn solve(&self, plan: &Plan, mut inputs: Vec<f64>, start: &[f64]) -> Point {
        let mut unloaded = vec![0.0; 2 * self.drives];
        for (node, voltage) in sources(plan, &inputs).enumerate() {
            add_pair(&mut unloaded, plan.ports.len() + node, voltage);
        }
        let warm =
            (start.len() == unloaded.len()).then(|| self.iterate(plan, &inputs, start.to_vec()));
        let mut found = warm.flatten().or_else(|| self.iterate(plan, &inputs, unloaded.clone()));
        let is_strained = found.is_none();
        for attempt in 0..=MOST_BACK_OFFS {
            if found.is_some() {
                break;
            }
            let factor = if attempt == MOST_BACK_OFFS {
                0.0
            } else {
                BACK_OFF.powi(1 << attempt.saturating_sub(2))
            };
            inputs[..plan.source_input(0)].iter_mut().for_each(|power| *power *= factor);
            inputs[plan.tap_input(0)..].iter_mut().for_each(|tap| *tap *= factor);
            found = self.iterate(plan, &inputs, unloaded.clone());
        }
        let drives = found.unwrap_or(unloaded);
        let signals = self.signals_of(&drives);
        Point { inputs, drives, signals, is_strained }
    }

    fn iterate(&self, plan: &Plan, inputs: &[f64], mut drives: Vec<f64>) -> Option<Vec<f64>> {
        let (mut newton, mut before): (Option<Linearised>, f64) = (None, f64::INFINITY);
        for _ in 0..MOST_ROUNDS {
            let signals = self.signals_of(&drives);
            let mut step = self.drives_at(plan, inputs, &signals);
            add_scaled(&mut step, -1.0, &drives);
            let size = step.iter().map(|part| part * part).sum::<f64>().sqrt();
            if !size.is_finite() {
                return None;
            }
            if size > SLOW_CONTRACTION * before && size > TOLERANCE {
                newton = Some(self.linearise(plan, inputs, &signals));
            }
            if let Some(newton) = &newton {
                let closed = newton.close(Matrix::from_fn(step.len(), 1, |row, _| step[row]));
                step.copy_from_slice(closed.col_as_slice(0));
            }
            add_scaled(&mut drives, 1.0, &step);
            if size <= TOLERANCE {
                return Some(drives);
            }
            before = size;
        }
        None
    }

    pub fn linearise(&self, plan: &Plan, inputs: &[f64], signals: &[f64]) -> Linearised {
        let (mut by_signal, mut by_input) = (Vec::new(), Vec::new());
        let j = Complex64::I;
        for (port, nodes) in self.port_signals.iter().enumerate() {
            let Some(voltage) = self.across(port, signals) else { continue };
            let drawn = PortCurrent::new(pair(inputs, port), voltage);
            by_input.extend([
                (port, 2 * port, drawn.by_power),
                (port, 2 * port + 1, -j * drawn.by_power),
            ]);
            for (node, slope) in nodes.iter().zip([drawn.by_voltage, -drawn.by_voltage]) {
                by_signal.extend(node.map(|node| (port, node, [slope, -j * slope])));
            }
        }
        for (node, voltage) in sources(plan, inputs).enumerate() {
            let (drive, input) = (plan.ports.len() + node, plan.source_input(node));
            by_input.extend([
                (drive, input, Complex64::cis(inputs[input + 1])),
                (drive, input + 1, j * voltage),
            ]);
        }
        for (drive, &(tap, signal)) in (self.drives - self.tap_drives.len()..).zip(&self.tap_drives)
        {
            let input = plan.tap_input(tap);
            by_input.push((drive, input, pair(signals, signal)));
            by_signal.push((drive, signal, [ONE * inputs[input], j * inputs[input]]));
        }
        let closed = match &self.transfer {
            Transfer::Reduced(transfer) => {
                let mut open = Matrix::identity(2 * self.drives, 2 * self.drives);
                for &(drive, signal, slopes) in &by_signal {
                    for (part, slope) in slopes.into_iter().enumerate() {
                        let row = transfer.col_as_slice(2 * signal + part);
                        add_scaled(open.col_as_slice_mut(2 * drive), -slope.re, row);
                        add_scaled(open.col_as_slice_mut(2 * drive + 1), -slope.im, row);
                    }
                }
                Loop::Reduced(open.partial_piv_lu())
            }
            Transfer::Sparse(path, open) => {
                let first = || self.with_slopes(SparseLu::new(open.size()), &by_signal);
                let pattern = self.closed.get_or_init(first).clone();
                Loop::Sparse(path.clone(), Box::new(self.with_slopes(pattern, &by_signal)))
            }
        };
        Linearised { by_signal, by_input, drives: self.drives, closed }
    }

    /// The laws alone have a pivot in each column, and so have these.
    fn with_slopes(&self, mut laws: SparseLu, slopes: &[Slope]) -> SparseLu {
        self.laws.entries.0.iter().for_each(|&(row, column, value)| laws.push(row, column, value));
        for &(drive, signal, slopes) in slopes {
            let Signal::Unknown(unknown) = self.signals[signal] else { continue };
            for &(law, factor) in &self.excitations[drive].laws {
                for (part, slope) in slopes.into_iter().enumerate() {
                    laws.push(2 * law, 2 * unknown + part, (factor * slope).re);
                    laws.push(2 * law + 1, 2 * unknown + part, (factor * slope).im);
                }
            }
        }
        laws.factorise();
        laws
    }

    /// The numbers that a linearisation holds, roughly.
    pub fn loop_size(&self) -> usize {
        match self.transfer {
            Transfer::Reduced(_) => 2 * (2 * self.drives).pow(2),
            Transfer::Sparse(..) => 16 * self.laws.entries.0.len(),
        }
    }

    pub fn signals_of(&self, drives: &[f64]) -> Vec<f64> {
        self.transfer.forward(column(drives)).col_as_slice(0).to_vec()
    }
}

fn sources<'a>(plan: &Plan, inputs: &'a [f64]) -> impl Iterator<Item = Complex64> + 'a {
    inputs[plan.sources()].chunks(2).map(|node| Complex64::from_polar(node[0], node[1]))
}

/// Each call works on the columns of a matrix. Changes travel from the inputs to the signals, and gradients back.
impl Linearised {
    /// From changes of the drives with the signals held to those with the flow solved again.
    pub fn close(&self, mut drives: Matrix) -> Matrix {
        match &self.closed {
            Loop::Reduced(factors) => factors.solve_transpose_in_place(drives.as_mut()),
            Loop::Sparse(path, laws) => {
                let signals = path.apply(laws, drives.as_ref(), false);
                for column in 0..drives.ncols() {
                    let (given, result) =
                        (signals.col_as_slice(column), drives.col_as_slice_mut(column));
                    for &(drive, signal, [by_real, by_imaginary]) in &self.by_signal {
                        add_pair(
                            result,
                            drive,
                            by_real * given[2 * signal] + by_imaginary * given[2 * signal + 1],
                        );
                    }
                }
            }
        }
        drives
    }

    /// The same for gradients by the drives.
    pub fn close_gradients(&self, mut gradients: Matrix) -> Matrix {
        match &self.closed {
            Loop::Reduced(factors) => factors.solve_in_place(gradients.as_mut()),
            Loop::Sparse(path, laws) => {
                let mut by_signals = Matrix::zeros(path.signals, gradients.ncols());
                self.add_by_signals(&mut by_signals, &gradients);
                gradients += path.apply(laws, by_signals.as_ref(), true);
            }
        }
        gradients
    }

    /// The drives' changes by those of the inputs, with the flow solved again.
    pub fn drives_by(&self, inputs: &Matrix) -> Matrix {
        let mut drives = Matrix::zeros(2 * self.drives, inputs.ncols());
        for column in 0..inputs.ncols() {
            let (given, result) = (inputs.col_as_slice(column), drives.col_as_slice_mut(column));
            for &(drive, input, slope) in &self.by_input {
                add_pair(result, drive, slope * given[input]);
            }
        }
        self.close(drives)
    }

    /// Adds to gradients by the inputs what closed gradients by the drives come to.
    pub fn add_by_inputs(&self, by_inputs: &mut Matrix, by_drives: &Matrix) {
        for column in 0..by_drives.ncols() {
            let (given, result) =
                (by_drives.col_as_slice(column), by_inputs.col_as_slice_mut(column));
            for &(drive, input, slope) in &self.by_input {
                result[input] += given[2 * drive] * slope.re + given[2 * drive + 1] * slope.im;
            }
        }
    }

    /// The same for gradients by a change that is forced upon the signals.
    pub fn add_by_signals(&self, by_signals: &mut Matrix, by_drives: &Matrix) {
        for column in 0..by_drives.ncols() {
            let (given, result) =
                (by_drives.col_as_slice(column), by_signals.col_as_slice_mut(column));
            for &(drive, signal, [by_real, by_imaginary]) in &self.by_signal {
                let (real, imaginary) = (given[2 * drive], given[2 * drive + 1]);
                result[2 * signal] += real * by_real.re + imaginary * by_real.im;
                result[2 * signal + 1] += real * by_imaginary.re + imaginary * by_imaginary.im;
            }
        }
    }
}
