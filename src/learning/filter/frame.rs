//! One snapshot, linearised.

use super::Setting;
use crate::{
    learning::{
        circuit::{Circuit, Linearised, Local, Point},
        dense::{Matrix, add_scaled, dot},
        problem::{Inputs, Slice},
    },
    metering::Quantity,
};

/// The range in which a source's voltage is linearised, however wrong a reading is.
const SOURCE_RANGE: (f64, f64) = (0.5, 1.5);

/// No error of the records within reason leaves a grid unable to carry this share of its loads.
const CARRIED_SHARE: f64 = 0.25;

/// A reading that is compared with the circuit.
pub(in crate::learning) struct Row {
    /// Its position among the snapshot's readings.
    pub position: usize,
    pub channel: usize,
    /// What the meter reads of a true value of one.
    pub scale: f64,
    /// What it would read at the point, without its offset.
    pub predicted: f64,
    pub gradient: Local,
    pub variance: f64,
}

/// `innovations = by_statesᵀ·states + noise`. Matrices named `by_…` have a column for each row.
pub(in crate::learning) struct Frame {
    pub t: usize,
    pub inputs: Inputs,
    /// The variance of each input that is a reading.
    pub direct_variances: Vec<f64>,
    pub point: Point,
    pub linearised: Linearised,
    pub rows: Vec<Row>,
    /// The readings less what they would be with all processes at zero.
    pub innovations: Vec<f64>,
    pub by_drives: Matrix,
    pub by_inputs: Matrix,
    pub by_states: Matrix,
}

impl Frame {
    pub fn new(setting: &Setting, t: usize) -> Self {
        let (problem, slice, track) =
            (setting.problem, &setting.timeline.slices[t], &setting.tracks[t]);
        let (circuit, plan, values) = (setting.circuit(t), &problem.plan, setting.values);
        let inputs = problem.inputs(slice, values, circuit);
        let mut at = if track.inputs.is_empty() {
            first_guess(setting, slice, circuit, &inputs)
        } else {
            track.inputs.clone()
        };
        for (input, before) in track.expected.iter().enumerate() {
            at[input] += inputs.mean[input] - before;
        }
        inputs.direct.iter().for_each(|&(input, _)| at[input] = inputs.mean[input]);
        for magnitude in at[plan.sources()].iter_mut().step_by(2) {
            *magnitude = magnitude.clamp(SOURCE_RANGE.0, SOURCE_RANGE.1);
        }
        let point = circuit.solve(plan, at, &track.drives);
        let linearised = circuit.linearise(plan, &point.inputs, &point.signals);
        let variance = |position: usize| {
            let reading = &slice.readings[position];
            reading.sigma.powi(2) * setting.log_noise[reading.channel].exp()
        };

        let count = inputs.rows.len();
        let (mut by_signals, mut by_inputs) =
            (Matrix::zeros(2 * circuit.signals.len(), count), Matrix::zeros(plan.inputs(), count));
        let mut rows = Vec::with_capacity(count);
        for (column, &position) in inputs.rows.iter().enumerate() {
            let reading = &slice.readings[position];
            let scale = 1.0 / (1.0 + problem.meters[reading.channel].gain.at(values));
            let mut row = Row {
                position,
                channel: reading.channel,
                scale,
                predicted: 0.0,
                gradient: Local::default(),
                variance: variance(position),
            };
            if let Some(gauge) = &circuit.gauges[reading.channel] {
                let (value, gradient) =
                    gauge.read(&gauge.local(&point.signals, &point.inputs), reading.axis);
                (row.predicted, row.gradient) = (value * scale, gradient.map(|term| term * scale));
                gauge.add_gradient(
                    &row.gradient,
                    by_signals.col_as_slice_mut(column),
                    by_inputs.col_as_slice_mut(column),
                );
            }
            rows.push(row);
        }
        let by_drives = linearised.close_gradients(circuit.transfer.back(&by_signals));
        linearised.add_by_inputs(&mut by_inputs, &by_drives);

        let mut to_mean = inputs.mean.clone();
        add_scaled(&mut to_mean, -1.0, &point.inputs);
        let mut by_states = Matrix::zeros(slice.active.len(), count);
        let mut innovations = Vec::with_capacity(count);
        for (column, row) in rows.iter().enumerate() {
            let (by_input, by_state) =
                (by_inputs.col_as_slice(column), by_states.col_as_slice_mut(column));
            inputs
                .loadings
                .iter()
                .for_each(|&(input, state, factor)| by_state[state] += factor * by_input[input]);
            let mut missed = slice.readings[row.position].value
                - row.predicted
                - problem.meters[row.channel].offset.at(values);
            if problem.channels[row.channel].sensor.quantity == Quantity::VoltageAngleDeg {
                missed = wrapped(missed);
            }
            innovations.push(missed - dot(by_input, &to_mean));
        }
        let direct_variances =
            inputs.direct.iter().map(|&(_, position)| variance(position)).collect();
        Self {
            t,
            inputs,
            direct_variances,
            point,
            linearised,
            rows,
            innovations,
            by_drives,
            by_inputs,
            by_states,
        }
    }

    /// Whether the powers that are read had to be shrunk to a fraction before the flow had a solution.
    pub fn is_overloaded(&self) -> bool {
        let whole = |inputs: &[f64]| {
            self.inputs.direct.iter().map(|direct| inputs[direct.0].abs()).sum::<f64>()
        };
        whole(&self.point.inputs) < CARRIED_SHARE * whole(&self.inputs.mean)
    }

    /// The rows' change by the noise of each input that is a reading, in units of its sigma.
    pub fn by_direct_noise(&self) -> Matrix {
        let mut result = Matrix::zeros(self.inputs.direct.len(), self.rows.len());
        let sigmas: Vec<f64> =
            self.direct_variances.iter().map(|variance| variance.sqrt()).collect();
        for column in 0..self.rows.len() {
            let by_input = self.by_inputs.col_as_slice(column);
            for ((entry, &(input, _)), sigma) in
                result.col_as_slice_mut(column).iter_mut().zip(&self.inputs.direct).zip(&sigmas)
            {
                *entry = by_input[input] * sigma;
            }
        }
        result
    }

    /// The rows' change by one that is forced upon each signal.
    pub fn by_signals(&self, circuit: &Circuit) -> Matrix {
        let mut result = Matrix::zeros(2 * circuit.signals.len(), self.rows.len());
        let mut by_inputs = vec![0.0; self.point.inputs.len()];
        for (column, row) in self.rows.iter().enumerate() {
            if let Some(gauge) = &circuit.gauges[row.channel] {
                gauge.add_gradient(&row.gradient, result.col_as_slice_mut(column), &mut by_inputs);
            }
        }
        self.linearised.add_by_signals(&mut result, &self.by_drives);
        result
    }

    /// Each input's derivative by each constant while the processes are held, as input, constant and value.
    pub fn input_slopes<'a>(
        &'a self,
        at: &'a [f64],
    ) -> impl Iterator<Item = (usize, usize, f64)> + 'a {
        let ratios = self
            .inputs
            .ratios
            .iter()
            .map(|&(port, constant, solar)| (2 * port + 1, constant, at[2 * port] - solar));
        self.inputs.slopes.iter().copied().chain(ratios)
    }

    /// The rows' change by each constant while the processes are held. There is room for `further` constants.
    pub fn by_constants(&self, setting: &Setting, further: usize) -> Matrix {
        let (problem, circuit) = (setting.problem, setting.circuit(self.t));
        let by_adjustments = circuit.by_adjustments(&self.by_signals(circuit), &self.point.drives);
        let links: Vec<_> = problem.calibration.links().collect();
        let slopes: Vec<_> = self.input_slopes(&self.point.inputs).collect();
        let mut result = Matrix::zeros(problem.constants.len() + further, self.rows.len());
        for (column, row) in self.rows.iter().enumerate() {
            let (by_constant, meter) =
                (result.col_as_slice_mut(column), &problem.meters[row.channel]);
            let (by_adjustment, by_input) =
                (by_adjustments.col_as_slice(column), self.by_inputs.col_as_slice(column));
            links.iter().for_each(|&(adjustment, constant)| {
                by_constant[constant] += by_adjustment[adjustment]
            });
            slopes.iter().for_each(|&(input, constant, slope)| {
                by_constant[constant] += slope * by_input[input]
            });
            meter.offset.free().into_iter().for_each(|constant| by_constant[constant] += 1.0);
            meter
                .gain
                .free()
                .into_iter()
                .for_each(|constant| by_constant[constant] -= row.predicted * row.scale);
        }
        result
    }

    /// The inputs' changes by each column of changes of the processes.
    pub fn inputs_by(&self, states: &Matrix) -> Matrix {
        let mut result = Matrix::zeros(self.inputs.mean.len(), states.ncols());
        for column in 0..states.ncols() {
            let (given, inputs) = (states.col_as_slice(column), result.col_as_slice_mut(column));
            self.inputs
                .loadings
                .iter()
                .for_each(|&(input, state, factor)| inputs[input] += factor * given[state]);
        }
        result
    }

    /// A gradient by the inputs as one by the processes.
    pub fn on_states(&self, by_inputs: &[f64]) -> Vec<f64> {
        let mut result = vec![0.0; self.by_states.nrows()];
        if !by_inputs.is_empty() {
            self.inputs
                .loadings
                .iter()
                .for_each(|&(input, state, factor)| result[state] += factor * by_inputs[input]);
        }
        result
    }
}

/// An angle within half a turn of zero.
pub(in crate::learning) fn wrapped(angle: f64) -> f64 {
    angle - std::f64::consts::TAU * (angle / std::f64::consts::TAU).round()
}

/// The expected inputs, with the sources turned to where a phasor meter sees the grid.
fn first_guess(setting: &Setting, slice: &Slice, circuit: &Circuit, inputs: &Inputs) -> Vec<f64> {
    let (problem, mut guess) = (setting.problem, inputs.mean.clone());
    let plan = &problem.plan;
    let is_angle =
        |channel: usize| problem.channels[channel].sensor.quantity == Quantity::VoltageAngleDeg;
    let angle = slice.readings.iter().find(|reading| is_angle(reading.channel));
    if let Some((reading, gauge)) =
        angle.and_then(|reading| Some((reading, circuit.gauges[reading.channel].as_ref()?)))
    {
        let point = circuit.solve(plan, guess.clone(), &[]);
        let turn =
            wrapped(reading.value - gauge.read(&gauge.local(&point.signals, &point.inputs), 0.0).0);
        guess[plan.sources()].iter_mut().skip(1).step_by(2).for_each(|angle| *angle += turn);
    }
    guess
}
