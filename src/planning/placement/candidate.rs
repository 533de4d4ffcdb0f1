//! The meters that could be added.

use std::fmt;

use rustc_hash::FxHashSet;

use crate::{
    error::{Error, Result},
    grid::{Phase, Place},
    metering::{
        Metering, Quantity, Sensor, Site,
        meter::{Meter, Terminal},
        slots,
    },
};

const VOLTAGE: [Quantity; 1] = [Quantity::VoltagePu];
const POWER: [Quantity; 2] = [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar];
const SMART: [Quantity; 3] = [VOLTAGE[0], POWER[0], POWER[1]];

/// A meter that could be installed: what it would read at one site, and its cost, which is 1 by default.
///
/// On a three-phase grid, one without a phase reads each phase of its site. What is read there already is not
/// read twice, and at a bus without load there is only the voltage to read.
///
/// ```
/// use feederscope::{Site, planning::Candidate};
/// let offers = [
///     Candidate::smart_meter(890).cost(250.0),
///     Candidate::voltage(848).cost(80.0),
///     Candidate::power(Site::flow(800, 802)).cost(1200.0),
/// ];
/// assert_eq!(offers[2].to_string(), "power meter at bus 800 toward 802");
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Candidate {
    site: Site,
    quantities: Vec<Quantity>,
    pub(super) cost: f64,
}

impl Candidate {
    /// A meter of any quantities.
    pub fn new(site: impl Into<Site>, quantities: impl IntoIterator<Item = Quantity>) -> Self {
        let mut quantities: Vec<_> = quantities.into_iter().collect();
        quantities.sort_unstable();
        quantities.dedup();
        Self { site: site.into(), quantities, cost: 1.0 }
    }

    /// A meter of voltage, active and reactive power, which puts a bus into the paper's set M.
    pub fn smart_meter(place: impl Into<Place>) -> Self {
        Self::new(place.into(), SMART)
    }

    /// A meter of voltage magnitude.
    pub fn voltage(place: impl Into<Place>) -> Self {
        Self::new(place.into(), VOLTAGE)
    }

    /// A meter of the active and reactive power of a load, or of a [`Site::flow`].
    pub fn power(site: impl Into<Site>) -> Self {
        Self::new(site, POWER)
    }

    /// Sets its cost, in any unit that all candidates and the budget share.
    pub fn cost(mut self, cost: f64) -> Self {
        self.cost = cost;
        self
    }

    /// Its cost.
    pub fn price(&self) -> f64 {
        self.cost
    }

    /// Where it would sit.
    pub fn site(&self) -> &Site {
        &self.site
    }

    /// What it would read.
    pub fn quantities(&self) -> &[Quantity] {
        &self.quantities
    }

    /// Its meters, phase by phase, but for those that would read the power of a bus that draws none.
    fn meters(&self, metering: &Metering) -> Result<Vec<Meter>> {
        let (grid, name) = (metering.grid(), format!("candidate {self}"));
        let topology = &grid.network().topology;
        if !(self.cost.is_finite() && self.cost >= 0.0) {
            let cause = format!("its cost is {}, and must be finite and not negative", self.cost);
            return Err(Error::option(name, cause));
        }
        if self.quantities.is_empty() {
            return Err(Error::option(name, "it reads no quantity"));
        }
        let found = |sensor: Sensor| {
            Meter::resolve(grid, &sensor, &name)?
                .ok_or_else(|| Error::option(&name, "no source reaches its site"))
        };
        let mut meters = Vec::new();
        for &quantity in &self.quantities {
            if !grid.is_three_phase() || self.site.phase().is_some() {
                meters.push(found(Sensor::new(quantity, &self.site))?);
                continue;
            }
            let whole = found(Sensor::active_power(&self.site))?;
            let index = whole.index as usize;
            let phases = match whole.terminal {
                Terminal::Bus if quantity.power_part().is_some() => metering.injecting()[index],
                Terminal::Bus | Terminal::Shunt => topology.live[index],
                Terminal::Near | Terminal::Far => {
                    topology.live[topology.end(index, false)]
                        & topology.live[topology.end(index, true)]
                }
            };
            for phase in slots(phases).map(Phase::from_slot) {
                meters.push(found(Sensor::new(quantity, self.site.clone().on(phase)))?);
            }
        }
        meters.retain(|meter| {
            meter.covered_ports(topology) & !metering.injecting()[meter.bus(topology)] == 0
        });
        Ok(meters)
    }
}

impl fmt::Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match &self.quantities {
            all if *all == SMART => "smart meter".into(),
            all if *all == VOLTAGE => "voltage meter".into(),
            all if *all == POWER => "power meter".into(),
            all if all.is_empty() => "meter".into(),
            all => format!("meter of {}", crate::id::list(all)),
        };
        f.pad(&format!("{kind} at {}", self.site))
    }
}

/// A candidate that has been found in the grid, and would add something.
#[derive(Debug)]
pub(super) struct Offer {
    pub candidate: Candidate,
    /// What it reads that the metering does not.
    pub readings: Vec<(Sensor, Meter)>,
}

/// The existing meters and the offers. A *choice* is a list of positions in `offers`.
#[derive(Debug)]
pub(super) struct Catalogue {
    pub metering: Metering,
    pub offers: Vec<Offer>,
}

impl Catalogue {
    /// Without candidates, each energised bus could get a smart meter.
    pub fn new(metering: &Metering, candidates: Option<&[Candidate]>) -> Result<Self> {
        let grid = metering.grid();
        let everywhere = || {
            let energised = (0..grid.buses().len()).filter(|&bus| grid.position(bus).is_some());
            energised.map(|bus| Candidate::smart_meter(&grid.buses()[bus].id)).collect()
        };
        let existing: FxHashSet<Sensor> = metering.sensors().collect();
        let mut offers = Vec::new();
        for candidate in candidates.map_or_else(everywhere, <[_]>::to_vec) {
            let named = candidate.meters(metering)?.into_iter().filter_map(|meter| {
                meter.sensor(grid).filter(|sensor| !existing.contains(sensor)).zip(Some(meter))
            });
            let readings: Vec<_> = named.collect();
            if !readings.is_empty() {
                offers.push(Offer { candidate, readings });
            }
        }
        Ok(Self { metering: metering.clone(), offers })
    }

    pub fn price(&self, offer: usize) -> f64 {
        self.offers[offer].candidate.cost
    }

    pub fn cost(&self, choice: &[usize]) -> f64 {
        choice.iter().fold(0.0, |sum, &offer| sum + self.price(offer))
    }

    /// The sensors that a choice adds, each once.
    pub fn sensors(&self, choice: &[usize]) -> Vec<&Sensor> {
        let mut seen = FxHashSet::default();
        let readings = choice.iter().flat_map(|&offer| &self.offers[offer].readings);
        readings.map(|(sensor, _)| sensor).filter(|sensor| seen.insert(*sensor)).collect()
    }

    pub fn with(&self, choice: &[usize]) -> Result<Metering> {
        self.metering.with_sensors(self.sensors(choice).into_iter().cloned())
    }
}

/// A choice less one offer.
pub(super) fn without(choice: &[usize], offer: usize) -> Vec<usize> {
    choice.iter().copied().filter(|&other| other != offer).collect()
}

/// A choice and one more offer.
pub(super) fn plus(choice: &[usize], offer: usize) -> Vec<usize> {
    [choice, &[offer]].concat()
}
