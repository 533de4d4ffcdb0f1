//! Who draws power where, and what is believed of each before the grid's laws are consulted.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    habit::{Habit, Past, Population},
    profile::Profile,
    statistics::Guess,
};
use crate::{
    error::Result,
    grid::{Grid, Place},
    learning::history::{History, quantile},
    metering::{
        meter::{Meter, Terminal},
        ports_of, slots,
    },
};

/// For the statistics, a power counts up to this multiple of its meter's high readings. More is a bad reading.
const MOST_OVER_USUAL: f64 = 8.0;
/// The share of a rating that a load's mean is expected to stay below.
const MEAN_OVER_RATING: f64 = 0.5;
/// The sigma of a level that has been set from the customer's own figures, which then decide it.
const OPEN_LEVEL: f64 = 1.0;

/// What the user, or the audit, says of the load at a place. Pairs are a value and a sigma.
#[derive(Debug, Clone, Default)]
pub(in crate::learning) struct Described {
    pub mean_kw: Option<f64>,
    pub kvar_per_kw: Option<(f64, f64)>,
    pub rating_kva: Option<f64>,
    /// The most that it has been seen to export.
    pub export_kw: Option<f64>,
}

/// One port that draws power.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Customer {
    pub place: Place,
    /// Its key in a model.
    pub name: String,
    /// What the grid file has it consume in kW and kvar, and generate in kW.
    filed: [f64; 2],
    filed_generation_kw: f64,
    pub rating_kva: Option<f64>,
    /// The channels that read its active and its reactive power, each with the number of ports that it adds up.
    pub channels: [Option<(usize, usize)>; 2],
}

/// The statistics of a feeder's loads.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::learning) struct Loads {
    pub profile: Profile,
    pub population: Population,
    /// By the customer's name.
    pub habits: BTreeMap<String, Habit>,
}

impl Customer {
    pub fn new(place: Place, name: String) -> Self {
        Self {
            place,
            name,
            filed: [0.0; 2],
            filed_generation_kw: 0.0,
            rating_kva: None,
            channels: [None; 2],
        }
    }

    /// All that are filed, read or among the `further` places, but those at a source. With them comes, for each
    /// channel, the power that it reads as it is: twice the customer's position, and one more for reactive power.
    pub fn list(
        grid: &Grid,
        history: &History,
        further: &[Place],
    ) -> Result<(Vec<Self>, Vec<Option<usize>>)> {
        let topology = &grid.network().topology;
        let mut drawing = topology.loaded.clone();
        let mut meters = Vec::new();
        for channel in &history.channels {
            let meter = Meter::resolve(grid, &channel.sensor, &channel.sensor)?;
            meters.push(
                meter.filter(|meter| {
                    meter.terminal == Terminal::Bus && !meter.quantity.is_voltage()
                }),
            );
        }
        for meter in meters.iter().flatten() {
            drawing[meter.index as usize] |= meter.covered_ports(topology);
        }
        for place in further {
            if let Some((bus, ports)) = ports_of(grid, place, "a load")? {
                drawing[bus] |= ports;
            }
        }
        topology.sources.iter().for_each(|&(bus, _)| drawing[bus as usize] = 0);

        // In the user's order, which no switching changes.
        let (mut customers, mut positions) = (Vec::new(), rustc_hash::FxHashMap::default());
        for (bus, position) in
            (0..grid.buses().len()).filter_map(|bus| Some((bus, grid.position(bus)?)))
        {
            for slot in slots(drawing[position]) {
                let place = Place::new(&grid.buses()[bus].id, grid.phase(slot));
                positions.insert((position, slot), customers.len());
                customers.push(Self::new(place.clone(), place.to_string()));
            }
        }
        let at = |bus: usize, ports: u8| -> Vec<usize> {
            slots(ports).filter_map(|slot| positions.get(&(bus, slot)).copied()).collect()
        };
        let filed = (grid
            .loads()
            .iter()
            .map(|load| (load.place.clone(), load.p_kw, load.q_kvar, load.rating_kva)))
        .chain(
            grid.generators().iter().map(|one| (Place::from(&one.bus), -one.output_kw, 0.0, None)),
        );
        for (place, p_kw, q_kvar, rating_kva) in filed {
            let Some(bus) = grid.bus_index(&place.bus).and_then(|bus| grid.position(bus)) else {
                continue;
            };
            let phase = place.phase.filter(|_| grid.is_three_phase());
            let own = at(bus, phase.map_or(topology.live[bus], |phase| 1 << phase.slot()));
            for &index in &own {
                let (customer, share) = (&mut customers[index], 1.0 / own.len() as f64);
                if p_kw < 0.0 {
                    customer.filed_generation_kw -= share * p_kw;
                } else {
                    customer.filed =
                        [customer.filed[0] + share * p_kw, customer.filed[1] + share * q_kvar];
                }
                if let Some(rating) = rating_kva {
                    *customer.rating_kva.get_or_insert(0.0) += share * rating;
                }
            }
        }

        let mut inputs = vec![None; meters.len()];
        for (channel, meter) in meters.iter().enumerate() {
            let Some((meter, part)) =
                meter.and_then(|meter| Some((meter, meter.quantity.power_part()?)))
            else {
                continue;
            };
            let bus = meter.index as usize;
            let own = match meter.phase {
                None => at(bus, drawing[bus]),
                // What a phase's meter sees of a delta load depends on the voltages.
                Some(phase) if !phase.is_delta() && drawing[bus] >= 0b1000 => continue,
                Some(phase) => at(bus, 1 << phase.slot()),
            };
            if let [only] = own[..] {
                inputs[channel] = Some(2 * only + part);
            }
            for &index in &own {
                let known = &mut customers[index].channels[part];
                if known.is_none_or(|(_, ports)| own.len() < ports) {
                    *known = Some((channel, own.len()));
                }
            }
        }
        Ok((customers, inputs))
    }
}

impl Loads {
    /// Says what no history could have shown, as in a damaged file.
    pub fn check(&self) -> Result<(), String> {
        let sizes = self.habits.iter().map(|(name, habit)| (name, habit.size_kw));
        let peers =
            self.profile.peers.iter().map(|(name, peer)| (name, peer.mean_kw.min(peer.weight)));
        let exporters =
            self.profile.exporters.iter().map(|(name, one)| (name, one.dark_kw - one.sunny_kw));
        let wrong = sizes.chain(peers).chain(exporters).find(|(_, figure)| *figure <= 0.0);
        wrong.map_or(Ok(()), |(name, _)| Err(format!("the size of {name} is not positive")))
    }

    /// What the history shows of the customers, on top of what was learned `before`.
    pub fn new(
        history: &History,
        customers: &[Customer],
        described: &BTreeMap<Place, Described>,
        before: Option<&Self>,
        base_kva: f64,
    ) -> Self {
        let mut series = history.series();
        for values in &mut series {
            let mut sizes: Vec<f64> =
                values.iter().map(|value| value.abs()).filter(|size| *size > 0.0).collect();
            if !sizes.is_empty() {
                let bound = MOST_OVER_USUAL * quantile(&mut sizes, 0.97);
                values.iter_mut().for_each(|value| *value = value.clamp(-bound, bound));
            }
        }
        let mut read: Vec<usize> =
            customers.iter().filter_map(|customer| Some(customer.channels[0]?.0)).collect();
        read.sort_unstable();
        read.dedup();
        let profile = before
            .map_or_else(|| Profile::new(history, &series, &read), |before| before.profile.clone());
        let (shapes, interval_s) = (profile.shapes(history), history.interval_s());
        let past = |customer: &Customer| {
            let [active, reactive] = customer.channels.map(|channel| match channel {
                Some((channel, ports)) => {
                    series[channel].iter().map(|value| value * base_kva / ports as f64).collect()
                }
                None => vec![f64::NAN; shapes.len()],
            });
            let own = customer.channels[0]?.0;
            let bases: Vec<_> = shapes.iter().map(|shape| shape.basis(Some(own))).collect();
            Past::new([&active, &reactive], &bases, customer.filed, interval_s)
        };
        let pasts: Vec<Option<Past>> = customers.iter().map(past).collect();
        let population = before.map(|before| before.population.clone()).unwrap_or_else(|| {
            let peers: Vec<&Past> = pasts.iter().flatten().filter(|past| !past.exports).collect();
            let filed: Vec<f64> = customers.iter().map(|customer| customer.filed[0]).collect();
            // The base is the power that the feeder's impedances are made for.
            Population::new(&peers, &filed, base_kva / customers.len().max(1) as f64)
        });
        let habits = before.map(|before| before.habits.clone()).unwrap_or_default();
        let mut loads = Self { profile, population, habits };
        for (customer, past) in customers.iter().zip(&pasts) {
            let described = described.get(&customer.place).cloned().unwrap_or_default();
            let known = loads
                .habits
                .remove(&customer.name)
                .filter(|habit| habit.generates || described.export_kw.is_none());
            let habit =
                known.unwrap_or_else(|| loads.first_habit(customer, &described, past.as_ref()));
            loads.habits.insert(customer.name.clone(), past.iter().fold(habit, Habit::after));
        }
        loads
    }

    /// The habit of a customer that is new, before its own readings are weighed.
    pub fn first_habit(
        &self,
        customer: &Customer,
        described: &Described,
        past: Option<&Past>,
    ) -> Habit {
        let rating_kva = described.rating_kva.or(customer.rating_kva);
        let expected_kw = match (customer.filed[0] > 0.0, rating_kva) {
            (false, Some(rating_kva)) => MEAN_OVER_RATING * rating_kva,
            _ => self
                .population
                .expected_kw(customer.filed[0])
                .min(MEAN_OVER_RATING * rating_kva.unwrap_or(f64::INFINITY)),
        };
        let own_kw = past
            .map(|past| past.size_kw)
            .or(described.mean_kw.map(f64::abs))
            .filter(|size| *size > 0.0);
        let mut habit = self.population.habit(
            own_kw.unwrap_or(expected_kw),
            customer.filed,
            &self.profile.waves,
        );
        if own_kw.is_some() || customer.filed[0] <= 0.0 {
            habit.shape[0].sigma = habit.shape[0].sigma.max(OPEN_LEVEL);
        }
        if let Some((ratio, sigma_kvar)) = described.kvar_per_kw {
            habit.kvar_per_kw = Guess::new(ratio, sigma_kvar / habit.size_kw);
        }
        let is_exporter = past.is_some_and(|past| past.exports)
            || described.mean_kw.is_some_and(|mean| mean < 0.0);
        let seen_kw = described
            .export_kw
            .map(|export| export + habit.size_kw)
            .or(is_exporter.then_some(2.0 * habit.size_kw));
        match seen_kw.unwrap_or(0.0).max(customer.filed_generation_kw) {
            0.0 => habit,
            capacity_kw => {
                let consumes = customer.filed[0] > 0.0 || customer.filed_generation_kw == 0.0;
                let consumed_kw = if consumes { habit.size_kw } else { 0.0 };
                habit.generating(consumed_kw, capacity_kw)
            }
        }
    }
}
