//! What the meters would read in another state of the switches and shunts.

use crate::{
    learning::{
        circuit::{Circuit, Plan, Toggle},
        dense::map_all,
        filter::{Setting, wrapped},
        history::Observation,
        problem::Timeline,
    },
    metering::Quantity,
};

pub(super) struct Target {
    pub toggles: Vec<Toggle>,
    /// For each snapshot, the change of each reading, and the log-likelihood's slope and curvature along that.
    pub changes: Vec<Vec<f64>>,
    pub evidence: Vec<[f64; 2]>,
}

impl Target {
    /// On a plan's grid with some adjustments. At a peak that it cannot carry, both states are compared under lighter
    /// loads. A target that often cannot carry them is left out.
    pub fn all(
        setting: Setting,
        plan: &Plan,
        values: &[f64],
        targets: &[Vec<Toggle>],
    ) -> Vec<Self> {
        if targets.is_empty() {
            return Vec::new();
        }
        let (problem, Timeline { slices, switchings, .. }) = (setting.problem, setting.timeline);
        let circuit = |toggles: &[Toggle]| {
            let sensors = problem.channels.iter().map(|channel| &channel.sensor);
            Circuit::new(plan, values, toggles, sensors).ok()
        };
        let flow = |circuit: &Circuit, t: usize, inputs: &[f64], start: &[f64]| {
            let point = circuit.solve(plan, inputs.to_vec(), start);
            let read = |reading: &Observation| {
                let is_row = problem.meters[reading.channel].input.is_none();
                let gauge = circuit.gauges[reading.channel].as_ref().filter(|_| is_row);
                gauge.map_or(0.0, |gauge| {
                    gauge.read(&gauge.local(&point.signals, &point.inputs), reading.axis).0
                })
            };
            (slices[t].readings.iter().map(read).collect::<Vec<f64>>(), point)
        };
        let circuits = switchings.iter().map(|toggles| circuit(toggles));
        let Some(circuits) = circuits.collect::<Option<Vec<_>>>() else {
            return Vec::new();
        };
        let present = |t: usize, inputs: &[f64]| {
            flow(&circuits[slices[t].switching], t, inputs, &setting.tracks[t].drives)
        };
        let flows = map_all(slices.len(), |t| present(t, &setting.tracks[t].inputs));
        let target = |index: usize| {
            let (toggles, mut strained) = (targets[index].clone(), 0);
            let (circuit, mut changes) = (circuit(&toggles)?, vec![Vec::new(); slices.len()]);
            for (t, (now, at)) in flows.iter().enumerate() {
                if switchings[slices[t].switching] == toggles {
                    continue;
                }
                let (then, point) = flow(&circuit, t, &at.inputs, &at.drives);
                strained += usize::from(point.is_strained);
                if strained > slices.len() / 4 {
                    return None;
                }
                let lighter = point.is_strained.then(|| present(t, &point.inputs).0);
                let both =
                    then.iter().zip(lighter.as_ref().unwrap_or(now)).zip(&slices[t].readings);
                changes[t].extend(both.map(|((then, now), reading)| {
                    match problem.channels[reading.channel].sensor.quantity {
                        Quantity::VoltageAngleDeg => wrapped(then - now),
                        _ => then - now,
                    }
                }));
            }
            Some(Self { toggles, changes, evidence: vec![[0.0; 2]; slices.len()] })
        };
        map_all(targets.len(), target).into_iter().flatten().collect()
    }
}
