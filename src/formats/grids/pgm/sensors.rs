//! From the sensors of one entry to readings at buses and branch ends.

use std::collections::BTreeMap;

use num_complex::Complex64;
use rustc_hash::FxHashMap;

use super::{
    measured::{self, Noisy, Voltage, weighted_mean},
    table::{Input, Kind, Row},
    transformer::leg_id,
};
use crate::{
    error::Result,
    grid::{End, Grid, Phase, matrix::BALANCED},
    metering::{Quantity, Reading, Sensor, Site, meter::Meter},
};

const POWER: [Quantity; 2] = [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar];

/// How far a source's phases are taken to stray from 120° apart: about 0.5 % of negative-sequence voltage.
const SOURCE_ANGLE_SIGMA_DEG: f64 = 0.5;

/// Why a sensor gives no reading.
const SWITCHED_OFF: &str = "what it measures is switched off";
const NO_APPLIANCE: &str = "a node without appliances injects exactly zero";
const NEIGHBOUR_UNMEASURED: &str = "another appliance at the same node is not measured";

/// For each cause and sensor id, the number of entries in which the sensor went unused.
pub(super) type Unused = BTreeMap<(&'static str, i64), usize>;

/// What `measured_terminal_type` stands for.
#[derive(Clone, Copy)]
enum Terminal {
    Branch(End),
    Leg(usize),
    Whole(Kind),
}

/// In the order of power-grid-model's codes.
const TERMINALS: [Terminal; 10] = [
    Terminal::Branch(End::From),
    Terminal::Branch(End::To),
    Terminal::Whole(Kind::Source),
    Terminal::Whole(Kind::Shunt),
    Terminal::Whole(Kind::Load),
    Terminal::Whole(Kind::Generator),
    Terminal::Leg(0),
    Terminal::Leg(1),
    Terminal::Leg(2),
    Terminal::Whole(Kind::Node),
];

/// The appliances that one site sums up: the shunts of a node, or else its loads, generators and sources.
type Group = (i64, bool);

/// A power sensor on an appliance.
#[derive(Clone, Copy)]
struct OnAppliance<'a> {
    group: Group,
    appliance: Row<'a>,
    sensor: Row<'a>,
}

struct Collector<'a> {
    input: &'a Input,
    /// The phases of the calculation.
    phases: &'static [Option<usize>],
    /// For each group, how many appliances that are switched on it has.
    connected: FxHashMap<Group, usize>,
    readings: Vec<Reading>,
    unused: Vec<(&'static str, i64)>,
}

pub(super) fn readings(
    input: &Input,
    three_phase: bool,
    unused: &mut Unused,
) -> Result<Vec<Reading>> {
    let mut this = Collector {
        input,
        phases: if three_phase { &[Some(0), Some(1), Some(2)] } else { &[None] },
        connected: FxHashMap::default(),
        readings: Vec::new(),
        unused: Vec::new(),
    };
    let is_appliance =
        |kind| matches!(kind, Kind::Shunt | Kind::Source | Kind::Load | Kind::Generator);
    for appliance in input.rows(is_appliance) {
        if appliance.is_on("status")? {
            *this.connected.entry(group(appliance)?).or_default() += 1;
        }
    }
    this.voltages()?;
    let mut on_appliances = Vec::new();
    for sensor in input.rows(|kind| matches!(kind, Kind::PowerSensor | Kind::CurrentSensor)) {
        on_appliances.extend(this.place(sensor)?);
    }
    on_appliances.sort_by_key(|on| (on.group, on.appliance.id()));
    for sensors in on_appliances.chunk_by(|a, b| a.group == b.group) {
        this.sum_appliances(sensors)?;
    }
    this.unused.sort_unstable();
    this.unused.dedup();
    this.unused.into_iter().for_each(|key| *unused.entry(key).or_default() += 1);
    Ok(this.readings)
}

/// Holds the source's phases about 120° apart in each part of a three-phase grid where no phasor is read.
///
/// Magnitudes and powers say next to nothing of the angles between free phases, so power-grid-model assumes
/// this too. Phase a is the reference of all angles, and therefore exact.
pub(super) fn hold_source_angles(grid: &Grid, readings: &mut Vec<Reading>) -> Result<()> {
    let topology = &grid.network().topology;
    let mut has_angle = vec![false; topology.islands.len()];
    for phasor in readings.iter().filter(|r| r.sensor.quantity.is_synchronised() && !r.is_absent())
    {
        if let Some(meter) = Meter::resolve(grid, &phasor.sensor, phasor)? {
            has_angle[topology.island_of(meter.bus(topology))] = true;
        }
    }
    for source in grid.sources() {
        let Some(bus) = grid.bus_index(&source.bus).and_then(|bus| grid.position(bus)) else {
            continue;
        };
        if !std::mem::replace(&mut has_angle[topology.island_of(bus)], true) {
            readings.extend(Phase::WYE.into_iter().zip(BALANCED).map(|(phase, turn)| {
                let angle = (turn * Complex64::cis(source.angle_deg.to_radians())).arg();
                let sensor = Sensor::new(Quantity::VoltageAngleDeg, (&source.bus, phase));
                let sigma = if phase == Phase::A { 0.0 } else { SOURCE_ANGLE_SIGMA_DEG };
                Reading::new(sensor, angle.to_degrees(), sigma)
            }));
        }
    }
    Ok(())
}

fn group(appliance: Row) -> Result<Group> {
    Ok((appliance.integer("node")?, appliance.kind() == Kind::Shunt))
}

/// The factor from a sensor's direction to consumption. Sources, generators and nodes count what they inject.
fn sign(object: Row) -> f64 {
    if matches!(object.kind(), Kind::Source | Kind::Generator | Kind::Node) { -1.0 } else { 1.0 }
}

impl<'a> Collector<'a> {
    fn push(&mut self, quantity: Quantity, site: &Site, phase: Option<usize>, read: Noisy) {
        let site = site.clone().on(phase.map(|phase| Phase::WYE[phase]));
        self.readings.push(Reading::new(Sensor::new(quantity, site), read.value, read.sigma));
    }

    /// Each magnitude is a reading of its own; the phasors of one node are merged in the complex plane.
    fn voltages(&mut self) -> Result<()> {
        let mut phasors = Vec::new();
        for sensor in self.input.rows(|kind| kind == Kind::VoltageSensor) {
            let node = self.input.node(sensor, "measured_object")?;
            for &phase in self.phases {
                match measured::voltage(sensor, node, phase)? {
                    Voltage::Magnitude(read) => {
                        self.push(Quantity::VoltagePu, &node.id().into(), phase, read);
                    }
                    Voltage::Phasor(read) => phasors.push(((node.id(), phase), sensor, read)),
                }
            }
        }
        phasors.sort_by_key(|phasor| phasor.0);
        for same in phasors.chunk_by(|a, b| a.0 == b.0) {
            let ((node, phase), sensor, _) = same[0];
            let Noisy::<Complex64> { value, sigma } = weighted_mean(same.iter().map(|one| one.2))
                .ok_or_else(|| {
                sensor.error("exact sensors on its node contradict each other")
            })?;
            let (magnitude, angle) = value.to_polar();
            self.push(Quantity::VoltagePu, &node.into(), phase, Noisy { value: magnitude, sigma });
            if magnitude > 0.0 {
                let angle = Noisy { value: angle, sigma: sigma / magnitude };
                let degrees = angle.times(1.0_f64.to_degrees());
                self.push(Quantity::VoltageAngleDeg, &node.into(), phase, degrees);
            }
        }
        Ok(())
    }

    /// Reads a power or current sensor on a branch or a node, and hands back one that is on an appliance.
    fn place(&mut self, sensor: Row<'a>) -> Result<Option<OnAppliance<'a>>> {
        let object = self.input.referred(sensor, "measured_object")?;
        let is_power = sensor.kind() == Kind::PowerSensor;
        let site = match sensor.choice("measured_terminal_type", &TERMINALS)? {
            Terminal::Branch(end) if object.kind().is_branch() => {
                let is_on = object.is_on(["from_status", "to_status"][end as usize])?;
                is_on.then(|| Site::branch(object.id(), end)).ok_or(SWITCHED_OFF)
            }
            Terminal::Leg(side) if object.kind() == Kind::ThreeWinding => {
                let is_on = object.is_on(["status_1", "status_2", "status_3"][side])?;
                is_on.then(|| Site::branch(leg_id(object, side), End::From)).ok_or(SWITCHED_OFF)
            }
            Terminal::Whole(Kind::Node) if is_power && object.kind() == Kind::Node => {
                let injects = self.connected.contains_key(&(object.id(), false));
                injects.then(|| object.id().into()).ok_or(NO_APPLIANCE)
            }
            Terminal::Whole(kind) if is_power && object.kind() == kind => {
                if object.is_on("status")? {
                    return Ok(Some(OnAppliance {
                        group: group(object)?,
                        appliance: object,
                        sensor,
                    }));
                }
                Err(SWITCHED_OFF)
            }
            _ => {
                let code = sensor.integer("measured_terminal_type")?;
                return Err(sensor.error(format_args!(
                    "it cannot measure {object} with measured_terminal_type {code}"
                )));
            }
        };
        let Ok(site) = site.map_err(|cause| self.unused.push((cause, sensor.id()))) else {
            return Ok(None);
        };
        for &phase in self.phases {
            if is_power {
                for (part, quantity) in POWER.into_iter().enumerate() {
                    let read = measured::power(sensor, part, phase)?.times(sign(object));
                    self.push(quantity, &site, phase, read);
                }
            } else {
                for (quantity, read) in measured::current(sensor, phase)? {
                    self.push(quantity, &site, phase, read);
                }
            }
        }
        Ok(None)
    }

    /// Turns the sensors of one group into readings of its total, which takes one on each of its appliances.
    fn sum_appliances(&mut self, sensors: &[OnAppliance]) -> Result<()> {
        let group @ (node, is_shunt) = sensors[0].group;
        let site = if is_shunt { Site::shunt(node) } else { node.into() };
        let mut present = Vec::new();
        for (&phase, part) in self.phases.iter().flat_map(|phase| [(phase, 0), (phase, 1)]) {
            present.clear();
            for on in sensors {
                match measured::power(on.sensor, part, phase)?.times(sign(on.appliance)) {
                    // The estimator counts it with all other absent readings.
                    read if read.is_absent() => self.push(POWER[part], &site, phase, read),
                    read => present.push((on, read)),
                }
            }
            let by_appliance = || present.chunk_by(|a, b| a.0.appliance.id() == b.0.appliance.id());
            if by_appliance().count() < self.connected.get(&group).copied().unwrap_or(0) {
                let ids = present.iter().map(|(on, _)| (NEIGHBOUR_UNMEASURED, on.sensor.id()));
                self.unused.extend(ids);
            } else if by_appliance().count() <= 1 {
                // Left apart, the sensors of a lone appliance can show each other's errors.
                present.iter().for_each(|&(_, read)| self.push(POWER[part], &site, phase, read));
            } else {
                let mut total = Noisy { value: 0.0, sigma: 0.0 };
                for same in by_appliance() {
                    total = total.plus(weighted_mean(same.iter().map(|one| one.1)).ok_or_else(
                        || same[0].0.appliance.error("exact sensors on it contradict each other"),
                    )?);
                }
                self.push(POWER[part], &site, phase, total);
            }
        }
        Ok(())
    }
}
