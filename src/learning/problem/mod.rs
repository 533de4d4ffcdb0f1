//! The statistical model of a feeder over time.
//!
//! *Constants* belong to the whole history: the calibration of the grid and its meters, and the loads' habits.
//! *Processes* are the unknowns of one snapshot, each of which slowly forgets its past. Together with the
//! readings of the metered customers they give the circuit's inputs, and the other readings follow from those.

mod calibration;
mod constants;
mod inputs;
mod records;
mod timeline;

use std::{collections::BTreeMap, fmt::Display};

use rustc_hash::FxHashSet;

pub(crate) use self::calibration::{CORE_LOSS_SHARE, rating_kva};
pub(super) use self::{
    calibration::{Calibration, MeterModel},
    constants::{Belief, Constants, Key, Parameter, Prior},
    inputs::Inputs,
    records::{KnownMean, Records},
    timeline::{Slice, Timeline},
};
use super::{
    circuit::{Circuit, Plan, Toggle},
    corrections::Corrections,
    history::{Channel, History},
    loads::{Customer, Described, Guess, Loads, TERMS, mean},
};
use crate::{
    error::{Error, Result},
    grid::Place,
    id::Id,
};

/// A habit is learned through the grid if the load is unread in more than this share of the snapshots. Else its
/// own readings tell it far better.
const LEAST_UNREAD: f64 = 0.05;
/// The terms of all shapes together. The time of learning grows with their square, and the finer terms of a small
/// load among many cannot be seen anyway.
const MOST_SHAPE_TERMS: usize = 600;
/// Matrices over the customers are dense, so beyond this many a snapshot takes seconds.
const MOST_CUSTOMERS: usize = 3000;
/// The sigmas of a source's mean voltage about the filed one, and of each snapshot's about the mean. The second
/// is far wider than what meters leave open, so that it biases nothing.
const SOURCE_SIGMAS: [f64; 2] = [0.05, 0.03];
/// The sigma of a phase's voltage about that of the source, both for good and in each snapshot.
const UNBALANCE: f64 = 0.003;
/// The sigma in radians of an angle that a phasor reading fixes, of that of a further source, and of a free phase.
const ANGLE_SIGMAS: [f64; 3] = [1.0, 0.05, 0.01];
/// The variation of one phase of a customer on several, as a share of that which they have in common.
const PHASE_SHARE: f64 = 0.5;
/// The sigma of the logarithms of a process's spread and memory, where no peer says better.
const OPEN_LOGARITHM: f64 = 0.7;
/// How much a load's mean over the history may differ from that over a period that it does not overlap.
const OTHER_PERIOD: f64 = 0.15;

/// What an earlier history has taught.
#[derive(Clone, Copy)]
pub(super) struct Earlier<'a> {
    pub belief: &'a Belief,
    pub loads: &'a Loads,
    pub junctions: &'a FxHashSet<Id>,
    pub places: &'a [Place],
    /// Whether it is only applied, and nothing more is learned.
    pub is_final: bool,
}

/// An unknown that varies about zero: an Ornstein-Uhlenbeck process, or white noise.
#[derive(Debug, Clone)]
pub(super) struct Process {
    pub key: Key,
    pub log_spread: Parameter,
    pub log_memory_s: Option<Parameter>,
    /// The degrees of freedom of its changes, unless they are Gaussian.
    pub tails: Option<f64>,
}

impl Process {
    fn new(
        constants: &mut Constants,
        what: &str,
        of: &dyn Display,
        spread: Guess,
        memory: Option<Guess>,
        tails: Option<f64>,
    ) -> Self {
        Self {
            key: Key::new(what, of),
            log_spread: constants.add(&format!("{what}_log_spread"), of, spread),
            log_memory_s: memory
                .map(|memory| constants.add(&format!("{what}_log_memory"), of, memory)),
            tails,
        }
    }
}

/// A customer's [`Habit`](super::loads::Habit) in terms of constants and processes.
#[derive(Debug, Clone)]
pub(super) struct LoadModel {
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

/// The voltage of one node of a source.
#[derive(Debug, Clone)]
pub(super) struct SourceModel {
    pub levels: [Parameter; 2],
    pub magnitude_processes: Vec<usize>,
    /// The angle of its source, and its own if the phases are free.
    pub angle_processes: Vec<usize>,
    pub is_first: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Problem {
    pub plan: Plan,
    pub junctions: FxHashSet<Id>,
    pub channels: Vec<Channel>,
    pub meters: Vec<MeterModel>,
    pub customers: Vec<Customer>,
    pub loads: Loads,
    pub load_models: Vec<LoadModel>,
    pub common_process: usize,
    pub sources: Vec<SourceModel>,
    pub calibration: Calibration,
    pub processes: Vec<Process>,
    pub constants: Constants,
}

impl Problem {
    /// The history has the corrections already.
    pub fn new(
        records: &Records,
        corrections: &Corrections,
        history: &History,
        earlier: Option<Earlier>,
    ) -> Result<Self> {
        let grid = corrections.grid(&records.grid)?;
        let mut described: BTreeMap<Place, Described> = records
            .described
            .iter()
            .map(|(place, one)| (corrections.place(place), one.clone()))
            .collect();
        let further: Vec<Place> = described
            .keys()
            .chain(earlier.iter().flat_map(|earlier| earlier.places))
            .cloned()
            .collect();
        let (mut customers, inputs) = Customer::list(&grid, history, &further)?;
        if customers.len() > MOST_CUSTOMERS {
            let cause = format!(
                "the limit is {MOST_CUSTOMERS}; learn each feeder of a substation on its own"
            );
            return Err(Error::unsupported(
                format!("learning {} loads together", customers.len()),
                cause,
            ));
        }
        for customer in &mut customers {
            let own = described.entry(customer.place.clone()).or_default();
            own.export_kw = corrections.generating.get(&customer.name).copied();
            customer.rating_kva = own.rating_kva.or(customer.rating_kva);
        }
        let mut loads = match earlier {
            Some(earlier) if earlier.is_final => earlier.loads.clone(),
            _ => Loads::new(
                history,
                &customers,
                &described,
                earlier.map(|earlier| earlier.loads),
                grid.network().base_kva,
            ),
        };
        let first_unaccounted = customers.len();
        let unaccounted = customers
            .iter()
            .filter_map(|host| Some((host, *corrections.unaccounted.get(&host.name)?)));
        let unaccounted: Vec<_> = unaccounted
            .map(|(host, size_kw)| {
                (Customer::new(host.place.clone(), format!("{}, unaccounted", host.name)), size_kw)
            })
            .collect();
        for (index, (customer, size_kw)) in customers
            .iter()
            .map(|one| (one, None))
            .chain(unaccounted.iter().map(|(one, size)| (one, Some(*size))))
            .enumerate()
        {
            if !loads.habits.contains_key(&customer.name) {
                let own = if index < first_unaccounted {
                    described[&customer.place].clone()
                } else {
                    Described { mean_kw: size_kw, ..Described::default() }
                };
                loads.habits.insert(customer.name.clone(), loads.first_habit(customer, &own, None));
            }
        }
        customers.extend(unaccounted.into_iter().map(|one| one.0));

        let (mut constants, mut processes) = (
            Constants::after(earlier.map(|earlier| earlier.belief), &corrections.widened),
            Vec::new(),
        );
        let junctions = match earlier {
            Some(earlier) => earlier.junctions.clone(),
            None => history.channels.iter().map(|channel| channel.bus.clone()).collect(),
        };
        let (calibration, adjustments, taps) = Calibration::new(
            (&grid, history, corrections),
            &junctions,
            &records.tolerances,
            &mut constants,
            &mut processes,
        );
        let mut gain_shares = rustc_hash::FxHashMap::default();
        for channel in
            history.channels.iter().filter(|channel| !channel.sensor.quantity.is_voltage())
        {
            let share = gain_shares.entry(&channel.filed.site).or_insert(f64::INFINITY);
            *share = channel.stated[1].min(*share);
        }
        let meter = |(channel, input): (&Channel, Option<usize>)| {
            let share = gain_shares.get(&channel.filed.site).copied().unwrap_or(0.0);
            MeterModel::new(channel, input, share, &records.tolerances, &mut constants)
        };
        let meters = history.channels.iter().zip(inputs).map(meter).collect();
        let ports = customers.iter().map(|customer| customer.place.clone()).collect();
        let mut problem = Self {
            plan: Plan {
                grid,
                ports,
                first_unaccounted,
                source_nodes: Vec::new(),
                adjustments,
                taps,
            },
            junctions,
            channels: history.channels.clone(),
            meters,
            customers,
            loads,
            load_models: Vec::new(),
            common_process: 0,
            sources: Vec::new(),
            calibration,
            processes,
            constants,
        };
        problem.add_sources();
        problem.add_loads(
            history,
            earlier.filter(|earlier| earlier.is_final).map(|earlier| earlier.loads),
        );
        records.means.iter().for_each(|known| {
            problem.add_known_mean(history, &corrections.place(&known.place), known)
        });
        Ok(problem)
    }

    fn add_process(
        &mut self,
        what: &str,
        of: &dyn Display,
        spread: Guess,
        memory: Option<Guess>,
        tails: Option<f64>,
    ) -> usize {
        self.processes.push(Process::new(&mut self.constants, what, of, spread, memory, tails));
        self.processes.len() - 1
    }

    fn add_sources(&mut self) {
        let (grid, given) = (self.plan.grid.clone(), |sigma: f64| Guess::new(sigma.ln(), 0.0));
        for source in grid.sources() {
            let Some(bus) = grid.bus_index(&source.bus) else { continue };
            if self.plan.source_nodes.iter().any(|node| node.0 == bus) {
                continue;
            }
            let is_first = self.sources.is_empty();
            let level = self.constants.add(
                "source_voltage",
                &source.bus,
                Guess::new(source.voltage_pu, SOURCE_SIGMAS[0]),
            );
            let magnitude =
                self.add_process("source", &source.bus, given(SOURCE_SIGMAS[1]), None, None);
            let angle = self.add_process(
                "source_angle",
                &source.bus,
                given(ANGLE_SIGMAS[usize::from(!is_first)]),
                None,
                None,
            );
            for slot in 0..grid.network().topology.width {
                let mut model = SourceModel {
                    levels: [level, Parameter::Fixed(0.0)],
                    magnitude_processes: vec![magnitude],
                    angle_processes: vec![angle],
                    is_first,
                };
                if let Some(phase) = grid.phase(slot) {
                    let place = Place::new(&source.bus, Some(phase));
                    model.levels[1] =
                        self.constants.add("unbalance", &place, Guess::new(0.0, UNBALANCE));
                    let spread = Guess::new(UNBALANCE.ln(), 2.0 * OPEN_LOGARITHM);
                    model.magnitude_processes.push(self.add_process(
                        "unbalance",
                        &place,
                        spread,
                        None,
                        None,
                    ));
                    if source.free_phases && slot > 0 {
                        model.angle_processes.push(self.add_process(
                            "phase_angle",
                            &place,
                            given(ANGLE_SIGMAS[2]),
                            None,
                            None,
                        ));
                    }
                }
                self.plan.source_nodes.push((bus, slot));
                self.sources.push(model);
            }
        }
    }

    /// A model that is only `applied` learns nothing more of the customers that it knows.
    fn add_loads(&mut self, history: &History, applied: Option<&Loads>) {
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
    fn add_known_mean(&mut self, history: &History, place: &Place, known: &KnownMean) {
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
            self.constants.pseudo_measurements.push(constants::PseudoMeasurement {
                terms,
                known: Guess::new(value, variance.sqrt()),
            });
        }
    }

    /// The circuit at some values of the constants, in each state of the switches.
    pub fn circuits(&self, values: &[f64], switchings: &[Vec<Toggle>]) -> Result<Vec<Circuit>> {
        let adjustments = self.calibration.adjustments(values);
        let sensors = || self.channels.iter().map(|channel| &channel.sensor);
        switchings
            .iter()
            .map(|toggles| Circuit::new(&self.plan, &adjustments, toggles, sensors()))
            .collect()
    }
}
