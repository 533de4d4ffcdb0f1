//! The inputs of one snapshot's circuit, as a function of the constants and the processes.

use super::{Parameter, Problem, Slice};
use crate::learning::{
    circuit::Circuit,
    loads::{SUN, TERMS},
};

/// `inputs = mean + loadings·processes`, and the meters' noise where a reading is the input.
#[derive(Debug, Clone, Default)]
pub(in crate::learning) struct Inputs {
    pub mean: Vec<f64>,
    /// An input, a position among the active processes, and a factor.
    pub loadings: Vec<(usize, usize, f64)>,
    /// An input, a constant, and the mean's derivative by it.
    pub slopes: Vec<(usize, usize, f64)>,
    /// The ports whose reactive power is a constant times their active power, with that constant and the part of
    /// that power which is solar, and so has none.
    pub ratios: Vec<(usize, usize, f64)>,
    /// The inputs that are readings, with the reading's position.
    pub direct: Vec<(usize, usize)>,
    /// The positions of the other readings, which are the rows.
    pub rows: Vec<usize>,
}

impl Inputs {
    fn add(&mut self, input: usize, parameter: Parameter, factor: f64, values: &[f64]) {
        self.mean[input] += factor * parameter.at(values);
        self.slopes.extend(parameter.free().map(|constant| (input, constant, factor)));
    }

    fn load(&mut self, input: usize, slice: &Slice, process: usize, factor: f64) {
        self.loadings
            .extend(slice.active.binary_search(&process).ok().map(|state| (input, state, factor)));
    }
}

impl Problem {
    pub fn inputs(&self, slice: &Slice, values: &[f64], circuit: &Circuit) -> Inputs {
        let mut inputs = Inputs { mean: vec![0.0; self.plan.inputs()], ..Inputs::default() };
        let mut direct = vec![None; slice.is_modelled.len()];
        for (position, reading) in slice.readings.iter().enumerate() {
            match self.meters[reading.channel].input {
                Some(input) if !slice.is_modelled[input] && direct[input].is_none() => {
                    direct[input] = Some(position)
                }
                _ => inputs.rows.push(position),
            }
        }
        for (port, (customer, model)) in self.customers.iter().zip(&self.load_models).enumerate() {
            let is_modelled = slice.is_modelled[2 * port] || slice.is_modelled[2 * port + 1];
            let basis =
                is_modelled.then(|| slice.shape.basis(customer.channels[0].map(|own| own.0)));
            let before = (inputs.loadings.len(), inputs.slopes.len());
            for input in [2 * port, 2 * port + 1] {
                if let Some(position) = direct[input] {
                    let reading = &slice.readings[position];
                    inputs.mean[input] = reading.value;
                    inputs.add(input, self.meters[reading.channel].gain, reading.value, values);
                    inputs.direct.push((input, position));
                    continue;
                }
                let Some(basis) = &basis else { continue };
                let variation = model.size * basis.variation;
                if input == 2 * port {
                    (0..TERMS).for_each(|k| {
                        inputs.add(input, model.shape[k], model.size * basis.terms[k], values)
                    });
                    inputs.add(input, model.common_level, model.size * basis.terms[0], values);
                    inputs.load(
                        input,
                        slice,
                        self.common_process,
                        model.size * model.consumption * basis.common,
                    );
                    model
                        .bus_process
                        .into_iter()
                        .for_each(|process| inputs.load(input, slice, process, variation));
                } else {
                    let ratio = model.kvar_per_kw.at(values);
                    let sun = Some(model.shape[SUN]).filter(|_| customer.channels[0].is_none());
                    let solar =
                        sun.map_or(0.0, |sun| model.size * basis.terms[SUN] * sun.at(values));
                    inputs.mean[input] = ratio * (inputs.mean[2 * port] - solar);
                    for (terms, first, but) in [
                        (&mut inputs.loadings, before.0, None),
                        (&mut inputs.slopes, before.1, sun.and_then(Parameter::free)),
                    ] {
                        for k in first..terms.len() {
                            if Some(terms[k].1) != but {
                                terms.push((input, terms[k].1, ratio * terms[k].2));
                            }
                        }
                    }
                    inputs
                        .ratios
                        .extend(model.kvar_per_kw.free().map(|constant| (port, constant, solar)));
                }
                inputs.load(input, slice, model.processes[input % 2], variation);
            }
        }

        let (grid, topology) = (&circuit.laws.grid, circuit.laws.topology());
        for (node, (model, &(bus, slot))) in
            self.sources.iter().zip(&self.plan.source_nodes).enumerate()
        {
            let (input, bus) = (self.plan.source_input(node), grid.position(bus).unwrap_or(0));
            model.levels.into_iter().for_each(|level| inputs.add(input, level, 1.0, values));
            inputs.add(input, model.droop, slice.shape.basis(None).terms[0] - 1.0, values);
            model
                .magnitude_processes
                .iter()
                .for_each(|&process| inputs.load(input, slice, process, 1.0));
            inputs.mean[input + 1] =
                grid.network().no_load_voltage[bus * topology.width + slot].arg();
            model.angles.into_iter().for_each(|angle| inputs.add(input + 1, angle, 1.0, values));
            let is_reference = topology.is_root(bus) && !slice.is_synchronised;
            for &process in &model.angle_processes[usize::from(is_reference)..] {
                inputs.load(input + 1, slice, process, 1.0);
            }
            // A further source's angle is one against that of the first.
            if slice.is_synchronised && !model.is_first {
                inputs.load(input + 1, slice, self.sources[0].angle_processes[0], 1.0);
            }
        }
        for (tap, (model, position)) in
            self.calibration.taps.iter().zip(&slice.tap_positions).enumerate()
        {
            let input = self.plan.tap_input(tap);
            match position {
                Some(position) => {
                    inputs.add(input, model.step, position - model.filed_position, values)
                }
                None => inputs.load(input, slice, model.process, 1.0),
            }
        }
        inputs
    }
}
