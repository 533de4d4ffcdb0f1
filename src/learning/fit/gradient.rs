//! The exact gradient of the marginal likelihood by the constants.
//!
//! With the processes integrated out by Laplace's method, the log-likelihood is `−½·rᵀ·Σ⁻¹·r − ½·log det Σ`.
//! The first part alone gives the joint optimum, which is biased, as each snapshot brings unknowns of its own.
//! The second has the derivative `−Σₜ tr(Mᵀ·∂G)`, where `G` is a snapshot's Jacobian by its processes and `M` the
//! smoother's coupling. `G` changes with the constants directly, and through the point where it is taken.

use num_complex::Complex64;

use crate::learning::{
    circuit::{Circuit, Local, Pairs},
    dense::{Matrix, add_pair, add_scaled, dot, pair, product, times},
    filter::{Frame, Setting, Smoothed, Step},
};

/// The length of the difference that gives a reading's second derivative, in pu.
const DIFFERENCE: f64 = 1e-7;

/// The sums over the snapshots.
pub(super) struct Gradient {
    by_constants: Vec<f64>,
    /// For each circuit, what its adjustments act on.
    pairs: Vec<Pairs>,
    /// For each process, its shocks' squares over their variances, what those should be, and the latter's squares.
    pub shocks: Vec<[f64; 3]>,
    /// For each process, the information on its memory that is to be expected.
    pub memories: Vec<f64>,
    /// For each channel, the first two of those for its noise.
    pub noise: Vec<[f64; 2]>,
}

impl Gradient {
    pub fn new(setting: &Setting) -> Self {
        let (problem, circuits) = (setting.problem, setting.circuits.iter());
        Self {
            by_constants: vec![0.0; problem.constants.len()],
            pairs: circuits.map(Circuit::no_pairs).collect(),
            shocks: vec![[0.0; 3]; problem.processes.len()],
            memories: vec![0.0; problem.processes.len()],
            noise: vec![[0.0; 2]; problem.channels.len()],
        }
    }

    /// With the sums over further snapshots, which have a weight.
    pub fn and(mut self, other: Self, weight: f64) -> Self {
        add_scaled(&mut self.by_constants, weight, &other.by_constants);
        self.pairs.iter_mut().zip(other.pairs).for_each(|(own, other)| own.0 += weight * other.0);
        add_scaled(self.shocks.as_flattened_mut(), weight, other.shocks.as_flattened());
        add_scaled(&mut self.memories, weight, &other.memories);
        add_scaled(self.noise.as_flattened_mut(), weight, other.noise.as_flattened());
        self
    }

    /// Adds a snapshot, and returns its skew.
    pub fn add(&mut self, setting: &Setting, step: &Step, smoothed: &Smoothed) -> Vec<f64> {
        let (frame, problem) = (&step.frame, setting.problem);
        let (slice, circuit) = (&setting.timeline.slices[frame.t], setting.circuit(frame.t));
        let (scores, states) = (smoothed.scores.col_as_slice(0), slice.active.len());
        let estimate = step.inputs(smoothed);

        // The columns: a unit of each process, the way from the point to the estimate, and the point itself.
        let mut changes = Matrix::zeros(estimate.len(), states + 2);
        frame
            .inputs
            .loadings
            .iter()
            .for_each(|&(input, state, factor)| changes[(input, state)] += factor);
        changes.col_as_slice_mut(states).copy_from_slice(&estimate);
        add_scaled(changes.col_as_slice_mut(states), -1.0, &frame.point.inputs);
        let mut drives = frame.linearised.drives_by(&changes);
        let signals = circuit.transfer.forward(drives.subcols(0, states));
        let (by_signals, skew) = curvature(setting, frame, &smoothed.coupling, &changes, &signals);

        let mut weights = Matrix::zeros(scores.len(), states + 2);
        weights.subcols_mut(0, states).copy_from(-&smoothed.coupling);
        weights.col_as_slice_mut(states).copy_from_slice(scores);
        let mut gradients = product(frame.by_signals(circuit).as_ref(), weights.as_ref());
        add_scaled(gradients.col_as_slice_mut(states + 1), -1.0, by_signals.col_as_slice(0));
        for column in [states, states + 1] {
            add_scaled(drives.col_as_slice_mut(column), 1.0, &frame.point.drives);
        }
        circuit.add_pairs(&mut self.pairs[slice.switching], &gradients, &drives);

        let mut by_inputs = times(frame.by_inputs.as_ref(), scores);
        add_scaled(&mut by_inputs, -1.0, &skew);
        for (input, constant, slope) in frame.input_slopes(&estimate) {
            self.by_constants[constant] += slope * by_inputs[input];
        }
        for &(port, constant, _) in &frame.inputs.ratios {
            let by_reactive: Vec<f64> = frame.by_inputs.row(2 * port + 1).iter().copied().collect();
            for &(_, state, factor) in frame.inputs.loadings.iter().filter(|own| own.0 == 2 * port)
            {
                self.by_constants[constant] -=
                    factor * dot(&by_reactive, smoothed.coupling.col_as_slice(state));
            }
        }
        for (k, row) in frame.rows.iter().enumerate() {
            let meter = &problem.meters[row.channel];
            meter
                .offset
                .free()
                .into_iter()
                .for_each(|constant| self.by_constants[constant] += scores[k]);
            if let Some(constant) = meter.gain.free() {
                let predicted = row.predicted
                    + dot(frame.by_inputs.col_as_slice(k), changes.col_as_slice(states));
                let trace: f64 = (0..states)
                    .map(|state| frame.by_states[(state, k)] * smoothed.coupling[(k, state)])
                    .sum();
                self.by_constants[constant] -= row.scale * (scores[k] * predicted - trace);
            }
            add_scaled(
                &mut self.noise[row.channel],
                row.variance,
                &[scores[k].powi(2), smoothed.information[(k, k)]],
            );
        }
        for (&(_, position), (score, information)) in
            frame.inputs.direct.iter().zip(step.direct_scores(smoothed))
        {
            add_scaled(
                &mut self.noise[slice.readings[position].channel],
                1.0,
                &[score * score, information],
            );
        }
        self.add_processes(setting, step, smoothed);
        skew
    }

    /// The parts of the spreads and memories: of this snapshot's shocks, and of the decay into the next.
    fn add_processes(&mut self, setting: &Setting, step: &Step, smoothed: &Smoothed) {
        let (slices, t) = (&setting.timeline.slices, step.frame.t);
        for (state, (passage, &process)) in
            step.update.passages.iter().zip(&slices[t].active).enumerate()
        {
            let square = passage.variance * smoothed.shocks.gradients[(state, 0)].powi(2);
            let seen = passage.variance * smoothed.shocks.information[(state, state)];
            add_scaled(&mut self.shocks[process], 1.0, &[square, seen, seen * seen]);
            let Some(memory) =
                setting.problem.processes[process].log_memory_s.and_then(|memory| memory.free())
            else {
                continue;
            };
            self.by_constants[memory] += passage.by_memory[1] * (square - seen);
            self.memories[process] += (passage.by_memory[1] * seen).powi(2);
            if let Some(next) = slices.get(t + 1) {
                let skew = step.frame.on_states(&setting.tracks[t].skew)[state];
                let (later, memories) = (
                    &smoothed.later,
                    (next.time_s - slices[t].time_s) / setting.values[memory].exp(),
                );
                let shared = dot(
                    later.information.col_as_slice(state),
                    step.update.covariance.col_as_slice(state),
                );
                self.by_constants[memory] += memories
                    * ((later.gradients[(state, 0)] + skew) * smoothed.means[(state, 0)] - shared);
            }
        }
    }

    /// The gradient by each constant.
    pub fn total(&self, setting: &Setting) -> Vec<f64> {
        let (problem, mut total) = (setting.problem, self.by_constants.clone());
        for (circuit, pairs) in setting.circuits.iter().zip(&self.pairs) {
            let by_adjustments = circuit.differentiate(pairs);
            for (adjustment, constant) in problem.calibration.links() {
                total[constant] += by_adjustments[adjustment];
            }
        }
        for (process, [square, seen, _]) in problem.processes.iter().zip(&self.shocks) {
            process
                .log_spread
                .free()
                .into_iter()
                .for_each(|constant| total[constant] += square - seen);
        }
        total
    }
}

/// The gradient of `tr(Mᵀ·G)` through the point: by a change that is forced upon the signals, and by the inputs.
/// `changes` and `signals` are those of a unit of each process.
fn curvature(
    setting: &Setting,
    frame: &Frame,
    coupling: &Matrix,
    changes: &Matrix,
    signals: &Matrix,
) -> (Matrix, Vec<f64>) {
    let (circuit, plan, point): (&Circuit, _, _) =
        (setting.circuit(frame.t), &setting.problem.plan, &frame.point);
    let (mut by_signals, mut by_inputs) =
        (Matrix::zeros(signals.nrows(), 1), Matrix::zeros(changes.nrows(), 1));
    let (on_signals, on_inputs) = (by_signals.col_as_slice_mut(0), by_inputs.col_as_slice_mut(0));
    let weights = product(frame.by_drives.as_ref(), coupling.as_ref());
    let columns = || {
        (0..coupling.ncols())
            .map(|k| (weights.col_as_slice(k), changes.col_as_slice(k), signals.col_as_slice(k)))
    };

    // A port adds Re(weight·S/V), whose change is Re(weight·δS/V − weight·S·δV/V²).
    let mut sums = vec![[Complex64::ZERO; 2]; plan.ports.len()];
    for (weight, change, signal) in columns() {
        for (port, sum) in sums.iter_mut().enumerate() {
            sum[0] += pair(weight, port) * pair(change, port);
            sum[1] += pair(weight, port) * circuit.across(port, signal).unwrap_or_default();
        }
    }
    for (port, [with_power, with_voltage]) in sums.into_iter().enumerate() {
        let Some(inverse) = circuit.across(port, &point.signals).map(|voltage| voltage.inv())
        else {
            continue;
        };
        let by_voltage = (2.0 * pair(&point.inputs, port) * with_voltage * inverse - with_power)
            * inverse
            * inverse;
        add_pair(on_inputs, port, -(with_voltage * inverse * inverse).conj());
        for (node, sign) in circuit.port_signals[port].into_iter().zip([1.0, -1.0]) {
            node.into_iter().for_each(|node| add_pair(on_signals, node, sign * by_voltage.conj()));
        }
    }
    for (weight, change, signal) in columns() {
        for node in 0..plan.source_nodes.len() {
            let (drive, input) = (plan.ports.len() + node, plan.source_input(node));
            let turned = pair(weight, drive).conj() * Complex64::cis(point.inputs[input + 1]);
            on_inputs[input] -= turned.im * change[input + 1];
            on_inputs[input + 1] -=
                turned.im * change[input] + turned.re * point.inputs[input] * change[input + 1];
        }
        for (drive, &(tap, multiplied)) in
            (circuit.drives - circuit.tap_drives.len()..).zip(&circuit.tap_drives)
        {
            add_pair(on_signals, multiplied, pair(weight, drive) * change[plan.tap_input(tap)]);
            on_inputs[plan.tap_input(tap)] +=
                (pair(weight, drive).conj() * pair(signal, multiplied)).re;
        }
    }

    let readings = &setting.timeline.slices[frame.t].readings;
    for (k, row) in frame.rows.iter().enumerate() {
        let Some(gauge) = &circuit.gauges[row.channel] else { continue };
        let mut direction = Local::default();
        for (state, (_, change, signal)) in columns().enumerate() {
            gauge.add_local(&mut direction, coupling[(k, state)], signal, change);
        }
        let length = direction.iter().map(|part| part.l1_norm()).sum::<f64>() / DIFFERENCE;
        if !length.is_normal() {
            continue;
        }
        let mut moved = gauge.local(&point.signals, &point.inputs);
        moved.iter_mut().zip(direction).for_each(|(value, change)| *value += change / length);
        let gradient = gauge.read(&moved, readings[row.position].axis).1;
        let second = std::array::from_fn(|k| (gradient[k] * row.scale - row.gradient[k]) * length);
        gauge.add_gradient(&second, on_signals, on_inputs);
    }
    let by_drives = frame.linearised.close_gradients(circuit.transfer.back(&by_signals));
    frame.linearised.add_by_signals(&mut by_signals, &by_drives);
    frame.linearised.add_by_inputs(&mut by_inputs, &by_drives);
    (by_signals, by_inputs.col_as_slice(0).to_vec())
}
