//! The customers' loads in terms of constants and processes.

use super::{KnownMean, OPEN_LOGARITHM, Parameter, Problem, constants::PseudoMeasurement};
use crate::{
    grid::Place,
    learning::{
        history::History,
        loads::{Customer, Guess, Loads, TERMS, mean},
    },
};

/// A habit is learned through the grid if the load is unread in more than this share of the snapshots. Else its
/// own readings tell it far better.
const LEAST_UNREAD: f64 = 0.05;
/// The terms of all shapes together. The time of learning grows with their square, and the finer terms of a small
/// load among many cannot be seen anyway.
const MOST_SHAPE_TERMS: usize = 600;
/// The variation of one phase of a customer on several, as a share of that which they have in common.
const PHASE_SHARE: f64 = 0.5;
/// How much a load's mean over the history may differ from that over a period that it does not overlap.
const OTHER_PERIOD: f64 = 0.15;

/// A customer's habit in terms of constants and processes.
#[derive(Debug, Clone)]
pub(in crate::learning) struct LoadModel {
    pub size: f64,
    pub shape: [Parameter; TERMS],
    /// The error of the level that all unmetered consumers share.
    pub common_level: Parameter,
    pub kvar_per_kw: Parameter,
    /// Its own active and reactive process, and that of its bus if it is one phase of several.
    pub processes: [usize; 2],
    pub bus_process: Option<usize>,
    /// How much of its size follows the common factor.
    pub consumption: f64,
    pub generates: bool,
}

impl Problem {
    /// A model that is only `applied` learns nothing more of the customers that it knows.
    pub(super) fn add_loads(&mut self, history: &History, applied: Option<&Loads>) {
        let mut read = vec![0.0; self.plan.source_input(0)];
        for reading in history.moments.iter().flat_map(|moment| &moment.readings) {
            if let Some(input) = self.meters[reading.channel].input {
                read[input] += 1.0 / history.moments.len() as f64;
            }
        }
        let is_learned = |(input, read): (usize, f64)| match applied {
            Some(loads) => !loads.habits.contains_key(&self.customers[input / 2].name),
            None => 1.0 - read > LEAST_UNREAD,
        };
        let is_learned: Vec<bool> = read.into_iter().enumerate().map(is_learned).collect();
        let unread = is_learned.iter().step_by(2).filter(|learned| **learned).count();
        let kept_terms = (MOST_SHAPE_TERMS / unread.max(1)).clamp(3, TERMS);
        let (population, tails) = (self.loads.population.clone(), self.loads.population.tails);
        let memory = Guess::new(self.loads.profile.factor_memory_s.ln(), OPEN_LOGARITHM);
        self.common_process = self.add_process(
            "load",
            &"all consumers",
            Guess::new(0.0, OPEN_LOGARITHM),
            Some(memory),
            None,
        );

        for index in 0..self.customers.len() {
            let customer = self.customers[index].clone();
            let (name, mut habit) = (&customer.name, self.loads.habits[&customer.name].clone());
            let [active, reactive] = [0, 1].map(|part| is_learned[2 * index + part]);
            habit.settle_terms(if active { kept_terms } else { 0 });
            let unless = |is_learned: bool, guess: Guess| {
                Guess::new(guess.value, if is_learned { guess.sigma } else { 0.0 })
            };
            let shape = std::array::from_fn(|k| {
                self.constants.add(&format!("shape_{k}"), name, habit.shape[k])
            });
            let is_sized_by_peers =
                customer.channels[0].is_none() && shape[0].free().is_some() && !habit.generates;
            let common_level = match is_sized_by_peers {
                true => self.constants.add(
                    "level",
                    &"all consumers",
                    Guess::new(0.0, population.level_sigmas[1]),
                ),
                false => Parameter::Fixed(0.0),
            };
            let (mut spread, memory) =
                (unless(active, habit.log_spread), Some(unless(active, habit.log_memory_s)));

            // The phases of a customer move together, unless each has a meter and so may be a customer of its own.
            let is_joined = |other: &Customer| {
                other.place.bus == customer.place.bus
                    && other.channels[0].is_none_or(|own| own.1 > 1)
            };
            let joined = |other: usize| {
                other.max(index) < self.plan.first_unaccounted
                    && is_joined(&customer)
                    && is_joined(&self.customers[other])
            };
            let bus_process =
                match (index.checked_sub(1).filter(|&before| joined(before)), joined(index + 1)) {
                    (Some(before), _) => self.load_models[before].bus_process,
                    (None, true) => Some(self.add_process(
                        "bus_load",
                        &customer.place.bus,
                        spread,
                        memory,
                        tails,
                    )),
                    (None, false) => None,
                };
            spread.value += bus_process.map_or(0.0, |_| PHASE_SHARE.ln());
            let own = self.add_process("load", name, spread, memory, tails);
            let mut spread = unless(reactive, habit.log_reactive_spread);
            if !reactive {
                spread.value = spread.value.exp().hypot(habit.kvar_per_kw.sigma).ln();
            }
            let memory = Some(Guess::new(population.reactive_memory_s.ln(), 0.0));
            let processes = [own, self.add_process("reactive", name, spread, memory, None)];
            self.load_models.push(LoadModel {
                size: habit.size_kw / self.plan.grid.network().base_kva,
                shape,
                common_level,
                kvar_per_kw: self.constants.add(
                    "kvar_per_kw",
                    name,
                    unless(reactive, habit.kvar_per_kw),
                ),
                processes,
                bus_process,
                consumption: habit.shape[0].value.clamp(0.0, 1.0),
                generates: habit.generates,
            });
        }
    }

    /// Ties the mean of a place's expected load to a forecast or a bill.
    pub(super) fn add_known_mean(&mut self, history: &History, place: &Place, known: &KnownMean) {
        let (interval_s, base_kva) = (history.interval_s(), self.plan.grid.network().base_kva);
        let shapes = self.loads.profile.shapes(history);
        let is_within = |time_s: f64| {
            known.period_s.is_none_or(|[from, to]| history.is_timed && (from..to).contains(&time_s))
        };
        let mut within: Vec<usize> =
            (0..shapes.len()).filter(|&t| is_within(history.moments[t].time_s)).collect();
        let overlap = known
            .period_s
            .map_or(1.0, |[from, to]| (within.len() as f64 * interval_s / (to - from)).min(1.0));
        if within.is_empty() {
            within = (0..shapes.len()).collect();
        }
        let (mut terms, mut value) = (Vec::new(), known.mean.value);
        let mut variance =
            known.mean.sigma.powi(2) + (OTHER_PERIOD * value).powi(2) * (1.0 - overlap);
        for (customer, model) in
            self.customers.iter().zip(&self.load_models).take(self.plan.first_unaccounted)
        {
            if customer.place.bus != place.bus
                || place.phase.is_some_and(|phase| customer.place.phase != Some(phase))
            {
                continue;
            }
            let habit = &self.loads.habits[&customer.name];
            let size = model.size * base_kva;
            let level = |k: usize| {
                size * mean(within.iter().map(|&t| shapes[t].basis(None).terms[k])).unwrap_or(0.0)
            };
            let parts: Vec<(Parameter, f64)> = match known.part {
                0 => (0..TERMS)
                    .map(|k| (model.shape[k], level(k)))
                    .chain([(model.common_level, level(0))])
                    .collect(),
                _ => vec![(model.kvar_per_kw, level(0))],
            };
            for (parameter, factor) in parts {
                match parameter {
                    Parameter::Fixed(fixed) => value -= fixed * factor,
                    Parameter::Free(constant) => terms.push((constant, factor)),
                }
            }
            // The load's own variation averages out only over many times its memory.
            let kept = (2.0 * habit.log_memory_s.value.exp().max(interval_s / 2.0)
                / (within.len() as f64 * interval_s))
                .min(1.0);
            variance += (size * habit.log_spread.value.exp()).powi(2) * kept;
        }
        if !terms.is_empty() {
            self.constants
                .pseudo_measurements
                .push(PseudoMeasurement { terms, known: Guess::new(value, variance.sqrt()) });
        }
    }
}
