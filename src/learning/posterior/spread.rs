//! The covariance of one snapshot's inputs and of the grid's adjustments, and the sigmas that follow from it.

use std::sync::{Arc, OnceLock};

use crate::{
    error::Result,
    learning::{
        circuit::{Circuit, Feed, Gauge, Plan, Point, Signals},
        dense::{Matrix, add_gram, add_product, add_scaled, dot, mirror, product},
        filter::{Setting, Smoothed, Step},
    },
    metering::Sensor,
};

/// The sweeps over the limits of the loads. Each limit is met exactly in turn, and few bind together.
const SWEEPS: usize = 50;

pub(super) struct Spread {
    /// Over the inputs, and then the adjustments.
    pub covariance: Matrix,
    /// The drives' change by each of those, transposed.
    response: OnceLock<Matrix>,
}

/// Any sensor, with the transfer from the drives and terms to the signals that it needs.
pub(super) struct Probe {
    gauge: Gauge,
    transfer: Matrix,
}

/// The change of the inputs along each direction of the constants while the processes are held, and below it that
/// of the adjustments.
pub(super) fn along_directions(setting: &Setting, step: &Step, at: &[f64]) -> Matrix {
    let (problem, inputs) = (setting.problem, setting.problem.plan.inputs());
    let mut result = Matrix::zeros(inputs + problem.plan.adjustments.len(), setting.columns() - 1);
    let links = problem
        .calibration
        .links()
        .map(|(adjustment, constant)| (inputs + adjustment, constant, 1.0));
    let slopes: Vec<_> = step.frame.input_slopes(at).chain(links).collect();
    for (column, direction) in setting
        .directions
        .iter()
        .flat_map(|all| (0..all.ncols()).map(|k| all.col_as_slice(k)))
        .enumerate()
    {
        let result = result.col_as_slice_mut(column);
        slopes
            .iter()
            .for_each(|&(row, constant, slope)| result[row] += slope * direction[constant]);
    }
    result
}

impl Spread {
    /// With the estimate of the inputs.
    pub fn new(setting: &Setting, step: &Step, smoothed: &Smoothed) -> (Self, Vec<f64>) {
        let (frame, mut estimate) = (&step.frame, step.inputs(smoothed));
        let (by_noise, count) = (frame.by_direct_noise(), estimate.len());
        let direct = || {
            frame
                .inputs
                .direct
                .iter()
                .zip(&frame.direct_variances)
                .map(|(direct, variance)| (direct.0, variance.sqrt()))
                .enumerate()
        };

        let mut moved = along_directions(setting, step, &estimate);
        let (by_states, noise) = (
            frame.inputs_by(&smoothed.means),
            product(by_noise.as_ref(), smoothed.scores.as_ref()),
        );
        for column in 0..moved.ncols() {
            let moved = moved.col_as_slice_mut(column);
            add_scaled(moved, 1.0, by_states.col_as_slice(column + 1));
            direct().for_each(|(k, (input, sigma))| moved[input] += sigma * noise[(k, column + 1)]);
        }
        direct().for_each(|(k, (input, sigma))| estimate[input] += sigma * noise[(k, 0)]);
        let mut covariance = Matrix::zeros(moved.nrows(), moved.nrows());
        add_gram(&mut covariance, 1.0, moved.transpose());
        mirror(&mut covariance);

        let of_states =
            frame.inputs_by(&frame.inputs_by(&smoothed.covariance).transpose().to_owned());
        let with_noise =
            frame.inputs_by(&product(smoothed.coupling.transpose(), by_noise.transpose()));
        let explained = product(
            product(by_noise.as_ref(), smoothed.information.as_ref()).as_ref(),
            by_noise.transpose(),
        );
        (0..count).for_each(|input| {
            add_scaled(covariance.col_as_slice_mut(input), 1.0, of_states.col_as_slice(input))
        });
        for (k, (input, sigma)) in direct() {
            covariance[(input, input)] += sigma * sigma;
            for (other, &shared) in
                with_noise.col_as_slice(k).iter().enumerate().filter(|(_, shared)| **shared != 0.0)
            {
                covariance[(input, other)] -= sigma * shared;
                covariance[(other, input)] -= sigma * shared;
            }
            let column = covariance.col_as_slice_mut(input);
            direct().for_each(|(j, (other, other_sigma))| {
                column[other] -= sigma * other_sigma * explained[(j, k)]
            });
        }
        (Self { covariance, response: OnceLock::new() }, estimate)
    }

    /// Moves an estimate to the likeliest one within some limits, by Hildreth's method. As the truth is within
    /// them, that can only bring it nearer.
    pub fn confine(&self, estimate: &mut [f64], limits: &[(usize, [f64; 2])]) {
        let mut multipliers = vec![0.0; limits.len()];
        for _ in 0..SWEEPS {
            let mut largest: f64 = 0.0;
            for (&(input, [low, high]), multiplier) in limits.iter().zip(&mut multipliers) {
                let column = self.covariance.col_as_slice(input);
                if column[input] > 0.0 {
                    let free = estimate[input] - *multiplier * column[input];
                    let change = (free.clamp(low, high) - free) / column[input] - *multiplier;
                    if change != 0.0 {
                        add_scaled(estimate, change, column);
                        *multiplier += change;
                        largest = largest.max(change.abs() * column[input].sqrt());
                    }
                }
            }
            if largest < 1e-3 {
                break;
            }
        }
        limits
            .iter()
            .for_each(|&(input, [low, high])| estimate[input] = estimate[input].clamp(low, high));
    }

    /// The variance that goes with each column of gradients.
    pub fn variances(&self, gradients: &Matrix) -> Vec<f64> {
        let variance = |gradient: &[f64]| {
            let known = gradient.iter().enumerate().filter(|(_, part)| **part != 0.0);
            known.map(|(k, part)| part * dot(self.covariance.col_as_slice(k), gradient)).sum()
        };
        let columns = || (0..gradients.ncols()).map(|k| gradients.col_as_slice(k));
        if columns().flatten().filter(|part| **part != 0.0).count() <= 4 * gradients.ncols() {
            return columns().map(variance).collect();
        }
        let weighted = product(self.covariance.as_ref(), gradients.as_ref());
        columns().enumerate().map(|(k, gradient)| dot(gradient, weighted.col_as_slice(k))).collect()
    }
}

/// The gradient of each sum of probes by the inputs and adjustments, with the flow solved again.
pub(super) fn gradients<'a>(
    (plan, circuit, point): (&Plan, &Circuit, &Point),
    sums: impl ExactSizeIterator<Item = &'a [Option<&'a Probe>]>,
    spread: impl FnOnce() -> Result<Arc<Spread>>,
) -> Result<Matrix> {
    let mut result = Matrix::zeros(plan.inputs() + plan.adjustments.len(), sums.len());
    let mut by_drives = Matrix::zeros(2 * circuit.excitations.len(), sums.len());
    let mut needs_flow = false;
    for (column, probes) in sums.enumerate() {
        for Probe { gauge, transfer } in probes.iter().flatten() {
            let signals: Vec<f64> = (0..transfer.ncols())
                .map(|k| dot(transfer.col_as_slice(k), &point.drives))
                .collect();
            let gradient = gauge.read(&gauge.local(&signals, &point.inputs), 0.0).1;
            let mut by_signals = vec![0.0; signals.len()];
            gauge.add_gradient(&gradient, &mut by_signals, result.col_as_slice_mut(column));
            for (k, factor) in by_signals.into_iter().enumerate() {
                add_scaled(by_drives.col_as_slice_mut(column), factor, transfer.col_as_slice(k));
            }
            needs_flow |= !signals.is_empty();
        }
    }
    if needs_flow {
        let direct = circuit.weigh_terms(&by_drives, &point.drives);
        result.subrows_mut(plan.inputs(), direct.nrows()).copy_from(&direct);
        let spread = spread()?;
        let response = spread.response.get_or_init(|| response(plan, circuit, point));
        add_product(&mut result, 1.0, response.as_ref(), by_drives.subrows(0, 2 * circuit.drives));
    }
    Ok(result)
}

fn response(plan: &Plan, circuit: &Circuit, point: &Point) -> Matrix {
    let linearised = circuit.linearise(plan, &point.inputs, &point.signals);
    let closed =
        linearised.close_gradients(Matrix::identity(2 * circuit.drives, 2 * circuit.drives));
    let mut response = Matrix::zeros(plan.inputs() + plan.adjustments.len(), closed.ncols());
    linearised.add_by_inputs(&mut response, &closed);
    let mut by_signals = Matrix::zeros(2 * circuit.signals.len(), closed.ncols());
    linearised.add_by_signals(&mut by_signals, &closed);
    let by_adjustments = circuit.by_adjustments(&by_signals, &point.drives);
    response.subrows_mut(plan.inputs(), plan.adjustments.len()).copy_from(&by_adjustments);
    response
}

impl Probe {
    /// For each sensor, unless it is de-energised. They see the consumption that no meter accounts for too.
    pub fn of(circuit: &Circuit, sensors: &[&Sensor]) -> Result<Vec<Option<Self>>> {
        let mut signals = Signals::default();
        let gauge = |sensor: &&Sensor| {
            Gauge::new((&circuit.laws, &circuit.ports_at), sensor, usize::MAX, &mut signals)
        };
        let gauges: Vec<_> = sensors.iter().map(gauge).collect::<Result<_>>()?;
        let all = circuit.laws.transfer(&signals.list, &circuit.excitations).matrix();
        let probe = |mut gauge: Gauge| {
            let mut own = Vec::new();
            for (_, feed) in &mut gauge.feeds {
                if let Feed::Signal(signal) = feed {
                    own.extend([2 * *signal, 2 * *signal + 1]);
                    *signal = own.len() / 2 - 1;
                }
            }
            let mut transfer = Matrix::zeros(all.nrows(), own.len());
            own.iter().enumerate().for_each(|(k, &column)| {
                transfer.col_as_slice_mut(k).copy_from_slice(all.col_as_slice(column))
            });
            Self { gauge, transfer }
        };
        Ok(gauges.into_iter().map(|gauge| gauge.map(probe)).collect())
    }

    /// Whether it reads the ports alone, and so needs no power flow.
    pub fn is_of_ports(&self) -> bool {
        self.transfer.ncols() == 0
    }
}
