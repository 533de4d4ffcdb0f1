//! The statistical model of a feeder over time.
//!
//! *Constants* belong to the whole history: the calibration of the grid and its meters, and the loads' habits.
//! *Processes* are the unknowns of one snapshot, each of which slowly forgets its past. Together with the
//! readings of the metered customers they give the circuit's inputs, and the other readings follow from those.

mod calibration;
mod constants;
mod consumption;
mod inputs;
mod records;
mod sources;
mod timeline;

use std::{collections::BTreeMap, fmt::Display};

use rustc_hash::FxHashSet;

pub(super) use self::{
    calibration::{Calibration, MeterModel},
    constants::{Belief, Constants, Key, Parameter, Prior},
    inputs::Inputs,
    records::{KnownMean, Records},
    timeline::{Slice, Timeline},
};
use self::{consumption::LoadModel, sources::SourceModel};
use super::{
    circuit::{Circuit, Plan, Toggle},
    corrections::Corrections,
    history::{Channel, History},
    loads::{Customer, Described, Guess, Loads},
};
use crate::{
    error::{Error, Result},
    grid::Place,
    id::Id,
};

/// Matrices over the customers are dense, so beyond this many a snapshot takes seconds.
const MOST_CUSTOMERS: usize = 3000;
/// The sigma of the logarithms of a process's spread and memory, where no peer says better.
const OPEN_LOGARITHM: f64 = 0.7;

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
    /// The constants that keep their prior, whatever the readings. They still count in the error bars.
    pub held: Vec<usize>,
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
        let plan = Plan::new(grid, ports, first_unaccounted, adjustments, taps);
        let held = calibration.unseen_constants(&plan, &history.channels, &customers);
        let mut problem = Self {
            plan,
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
            held,
        };
        let applied = earlier.filter(|earlier| earlier.is_final);
        problem.add_sources(applied.is_some());
        problem.add_loads(history, applied.map(|earlier| earlier.loads));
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
