//! Broad priors, which keep a solver from running along directions that the readings barely see.

use num_complex::Complex64;

use super::minimiser::LEAST_RATE;
use crate::{
    grid::network::Network,
    jacobian::{
        equations::ignore,
        factors::{Factor, Point, Prior, Subject},
        window::Window,
    },
    metering::{
        Quantity,
        meter::{Meter, Terminal},
        slots,
    },
};

/// The width, in pu, of the prior on a source's voltage where no meter reads a voltage.
const VOLTAGE_WIDTH: f64 = 0.1;
/// The width, in radians, of the prior on the angle between a source's free phases.
const PHASE_ANGLE_WIDTH: f64 = 0.05;
/// The width, in radians, of the prior on an island's angle where only current phasors fix it.
const ISLAND_ANGLE_WIDTH: f64 = 1.0;

/// The priors follow the estimate for as long as each move is at most this share of the one before. A move
/// shrinks by about (sigma / width)², so this tells well-determined problems from the others.
const FOLLOWING_RATE: f64 = 0.25;

/// The loads that have priors share the feeder's load, so none is wider than this many times its equal part.
/// Were each as wide as the whole feeder, noise would send huge opposing flows round a large one.
const ABOVE_EQUAL_PART: f64 = 4.0;
/// Nor is a load plausible that drops its own voltage by more than this, in pu…
const MOST_DROP: f64 = 0.25;
/// …unless it is within this many times what the grid says is connected there.
const ABOVE_NOMINAL: f64 = 3.0;

/// Marks, shifted by the part, a port whose power is read only in a sum over the phases.
const SHARED: u8 = 0b100;
/// The least width of the prior on such a port, as a share of the usual one.
const LEAST_SHARE: f64 = 1e-3;

/// The priors of one window.
#[derive(Debug, Clone, Default)]
pub(crate) struct Priors {
    pub list: Vec<Prior>,
    /// The size of the whole feeder's load, in pu.
    pub feeder_size: f64,
    /// The least sigma of a reading, but for the exact ones of a load or a source, which any step meets.
    pub sharpest: f64,
    /// Each port that has a prior, sorted, with its plausible size.
    widths: Vec<(u32, f64)>,
    /// How far the centres last moved, in widths; zero once they have stopped for good.
    last_move: f64,
}

/// The port whose power an observation reads with nothing else mixed in, and which part of it.
#[inline]
pub(crate) fn read_port(
    network: &Network,
    window: &Window,
    meter: &Meter,
) -> Option<(usize, usize)> {
    let part = meter.quantity.power_part().filter(|_| meter.terminal == Terminal::Bus)?;
    let (bus, topology) = (meter.index as usize, &network.topology);
    if topology.width == 1 {
        return Some((bus, part));
    }
    let ports = window.injecting[bus];
    let slot = match meter.phase {
        None if ports.is_power_of_two() => ports.trailing_zeros() as usize,
        Some(phase) if phase.is_delta() || ports < 0b1000 => phase.slot(),
        _ => return None,
    };
    Some((bus * topology.ports_per_bus + slot, part))
}

impl Priors {
    /// Chooses a prior for each power that has neither a reading nor a forecast of its own, and for each
    /// part of a source's voltage that has no reading. `start` gives the latter their centres.
    pub fn choose(network: &Network, window: &Window, start: &[Complex64]) -> Self {
        let mut this =
            Self { last_move: f64::INFINITY, sharpest: f64::INFINITY, ..Self::default() };
        let topology = &network.topology;
        let (ports, snapshots) = (topology.ports(), window.snapshots);
        // For each snapshot and port, one bit for each part that is read.
        let mut known = vec![0_u8; ports * snapshots];
        // For each snapshot and island, whether a voltage magnitude (bit 0), an angle (1) or any phasor (2) is read.
        let mut voltages = vec![0_u8; snapshots * topology.islands.len()];
        let mut at_sources = Vec::new();
        let (mut metered, mut largest) = (0.0, 0.0_f64);
        for observation in &window.observations {
            let meter = &observation.meter;
            let bus = meter.bus(topology);
            let own_port = read_port(network, window, meter);
            let is_given = if topology.is_root(bus) {
                meter.quantity.is_voltage()
            } else {
                own_port.is_some()
            };
            if observation.sigma < this.sharpest && !(is_given && observation.sigma == 0.0) {
                this.sharpest = observation.sigma;
            }
            for snapshot in observation.snapshots() {
                if let Some((port, part)) = own_port {
                    known[snapshot * ports + port] |= 1 << part;
                    if part == 0 && !topology.is_root(bus) {
                        metered += observation.value.abs();
                    }
                } else if let Some(part) =
                    meter.quantity.power_part().filter(|_| meter.phase.is_none())
                {
                    let first = snapshot * ports + bus * topology.ports_per_bus;
                    slots(meter.covered_ports(topology))
                        .for_each(|slot| known[first + slot] |= SHARED << part);
                } else if meter.quantity.is_voltage() || meter.quantity.is_synchronised() {
                    let bits = match meter.quantity {
                        Quantity::VoltagePu => 0b001,
                        Quantity::VoltageAngleDeg => 0b110,
                        _ => 0b100,
                    };
                    voltages[snapshot * topology.islands.len() + topology.island_of(bus)] |= bits;
                    if topology.width == 3 && topology.source_at(bus) == Some(true) {
                        at_sources.push((snapshot, *meter));
                    }
                }
            }
            if !meter.quantity.is_voltage() && 4.0 * observation.value.abs() > largest {
                // A vague reading allows more than it says.
                largest = largest.max(
                    observation.value.abs() + 3.0 * observation.sigma.min(observation.value.abs()),
                );
            }
        }
        let forecast: f64 =
            window.slow.iter().filter_map(|load| Some(load.forecast[0]?.0.abs())).sum();
        let size = network.total_load.max(largest).max(metered / snapshots as f64 + forecast);
        // With no figure at all to go by, take the load that the grid's impedances are made for.
        this.feeder_size = if size > 0.0 { size } else { 1.0 };

        this.on_loads(network, window, start, &known);
        for snapshot in 0..snapshots {
            let equations = window.equations(network, start, snapshot);
            let mut add = |quantity, bus: usize, slot: usize, width: f64| {
                let meter = Meter {
                    quantity,
                    ..Meter::of_port(topology, bus * topology.ports_per_bus + slot, 0)
                };
                if !at_sources.contains(&(snapshot, meter)) {
                    let centre = equations.read(&meter, &mut ignore);
                    this.list.push(Prior {
                        subject: Subject::Voltage(meter),
                        snapshot: snapshot as u32,
                        origin: centre,
                        centre,
                        width,
                    });
                }
            };
            for (island, read) in
                topology.islands.iter().zip(&voltages[snapshot * topology.islands.len()..])
            {
                let free = topology.width == 3 && topology.source_at(island.start) == Some(true);
                if free || read & 0b001 == 0 {
                    add(Quantity::VoltagePu, island.start, 0, VOLTAGE_WIDTH);
                }
                if read & 0b110 == 0b100 || (free && read & 0b100 != 0) {
                    add(
                        Quantity::VoltageAngleDeg,
                        island.start,
                        0,
                        if read & 0b010 == 0 { ISLAND_ANGLE_WIDTH } else { PHASE_ANGLE_WIDTH },
                    );
                }
                for slot in (1..3).filter(|_| free) {
                    add(Quantity::VoltagePu, island.start, slot, VOLTAGE_WIDTH);
                    add(Quantity::VoltageAngleDeg, island.start, slot, PHASE_ANGLE_WIDTH);
                }
            }
        }
        this
    }

    fn on_loads(&mut self, network: &Network, window: &Window, start: &[Complex64], known: &[u8]) {
        let topology = &network.topology;
        let (ports, snapshots) = (topology.ports(), window.snapshots);
        let mut slow = window.slow.iter().enumerate().peekable();
        // Each open port, with the parts that forecasts cover, its rating, and whether it is slow throughout.
        let mut open = Vec::new();
        for (bus, &injecting) in window.injecting.iter().enumerate() {
            // A root's own ports supply whatever the others draw.
            let drawing = if topology.is_root(bus) { injecting & !0b111 } else { injecting };
            for port in slots(drawing).map(|slot| bus * topology.ports_per_bus + slot) {
                let (mut covered, mut rating, mut is_slow) = (0, None, false);
                if let Some((index, load)) = slow.next_if(|(_, load)| load.port as usize == port) {
                    let coupled = [0, 1].map(|part| {
                        window.transitions().all(|t| window.drift(index, t, part).is_finite())
                    });
                    let active = load.forecast[0].is_some() || window.memory.is_some();
                    let reactive = load.forecast[1].is_some()
                        || (active && load.ratio.is_some())
                        || window.memory.is_some();
                    covered =
                        u8::from(active && coupled[0]) | u8::from(reactive && coupled[1]) << 1;
                    (rating, is_slow) = (load.rating, coupled == [true; 2]);
                }
                if (0..snapshots)
                    .any(|snapshot| (covered | known[snapshot * ports + port]) & 0b11 != 0b11)
                {
                    open.push((port, covered, rating, is_slow));
                }
            }
        }

        let share = self.feeder_size * (ABOVE_EQUAL_PART / open.len() as f64).min(1.0);
        for (port, covered, rating, is_slow) in open {
            let bus = port / topology.ports_per_bus;
            let carried = if topology.is_radial() {
                MOST_DROP / f64::from(network.distance[bus])
            } else {
                f64::INFINITY
            };
            let nominal = if topology.source_at(bus).is_some() {
                f64::INFINITY
            } else {
                ABOVE_NOMINAL * f64::from(network.bus_load[bus])
            };
            let usual = rating.unwrap_or(share.min(carried).max(nominal).min(self.feeder_size));
            let mut widest = 0.0_f64;
            for snapshot in 0..snapshots {
                let known = known[snapshot * ports + port];
                for part in slots(!(covered | known) & 0b11) {
                    let (mut centre, mut width) = (0.0, usual);
                    if known & SHARED << part != 0 {
                        // A phase of a load whose total is read: an equal share, give or take that much.
                        let equal = window.equations(network, start, snapshot).state.power[port];
                        (centre, width) = (
                            [equal.re, equal.im][part],
                            equal.norm().clamp(LEAST_SHARE * usual, usual),
                        );
                    }
                    widest = widest.max(width);
                    if is_slow {
                        // Each snapshot gets a prior, and together they are to count as one.
                        width *= (snapshots as f64).sqrt();
                    }
                    let subject = Subject::Power { port: port as u32, part: part as u8 };
                    self.list.push(Prior {
                        subject,
                        snapshot: snapshot as u32,
                        origin: centre,
                        centre,
                        width,
                    });
                }
            }
            self.widths.push((port as u32, widest));
        }
    }

    /// The plausible size of a port's power, if it has a prior.
    pub fn width_at(&self, port: usize) -> Option<f64> {
        Some(self.widths[self.widths.binary_search_by_key(&(port as u32), |entry| entry.0).ok()?].1)
    }

    /// Whether any load has a prior.
    pub fn are_on_loads(&self) -> bool {
        !self.widths.is_empty()
    }

    /// Whether the centres may still move.
    pub fn may_follow(&self) -> bool {
        !self.list.is_empty() && self.last_move > 0.0
    }

    /// Whether they have yet to move.
    pub fn are_fresh(&self) -> bool {
        self.last_move.is_infinite()
    }

    /// Whether a state has answered their last move with one that is not much smaller.
    pub fn are_followed(&self, at: &Point) -> bool {
        let distance = |prior: &Prior| (Factor::Prior(prior).residual_at(at) / prior.width).abs();
        self.list.iter().any(|prior| distance(prior) > FOLLOWING_RATE * self.last_move)
    }

    /// The same priors as they were chosen.
    pub fn at_origin(&self) -> Self {
        let mut priors = Self { last_move: f64::INFINITY, ..self.clone() };
        priors.list.iter_mut().for_each(|prior| prior.centre = prior.origin);
        priors
    }

    /// The same priors, which stay where they are.
    pub fn fixed(mut self) -> Self {
        self.last_move = 0.0;
        self
    }

    /// Moves the centres to a state.
    pub fn centre_on(&mut self, at: &Point) {
        self.list.iter_mut().for_each(|prior| prior.centre -= Factor::Prior(prior).residual_at(at));
    }

    /// Each prior merged with one of `weight` times its weight that sits on a state.
    pub fn damped(&self, at: &Point, weight: f64) -> Self {
        let merge = |prior: &Prior| Prior {
            centre: prior.centre - Factor::Prior(prior).residual_at(at) * weight / (1.0 + weight),
            width: prior.width / (1.0 + weight).sqrt(),
            ..*prior
        };
        Self { list: self.list.iter().map(merge).collect(), widths: Vec::new(), ..*self }
    }

    /// How far a state is from where the priors were first put, in widths: the sum of the squares, and the most.
    pub fn stretch(&self, at: &Point) -> (f64, f64) {
        self.list.iter().fold((0.0, 0.0), |(sum, most), prior| {
            let distance =
                Factor::Prior(&Prior { centre: prior.origin, ..*prior }).residual_at(at).abs();
            let plausible = match prior.subject {
                Subject::Power { port, .. } => self.width_at(port as usize).unwrap_or(prior.width),
                Subject::Voltage(_) => f64::INFINITY,
            };
            (sum + (distance / prior.width).powi(2), f64::max(most, distance / plausible))
        })
    }

    /// One step of the proximal point method: moves the centres to a minimum, and returns whether it did.
    ///
    /// Each move takes the priors' pull off what the readings determine, so that such a problem ends at its
    /// plain least-squares answer. They stop for good once the next move would be within `tolerance`, in pu, or
    /// where the moves do not die out, as the priors are then needed.
    pub fn follow(&mut self, at: &Point, tolerance: f64) -> bool {
        if !self.may_follow() {
            return false;
        }
        let (in_pu, in_widths) = self.list.iter().fold((0.0, 0.0), |(in_pu, in_widths), prior| {
            let distance = Factor::Prior(prior).residual_at(at).abs();
            (distance.max(in_pu), (distance / prior.width).max(in_widths))
        });
        let rate =
            if self.last_move.is_finite() { in_widths / self.last_move } else { FOLLOWING_RATE };
        let follows = rate <= FOLLOWING_RATE && in_pu * rate.max(LEAST_RATE) > tolerance;
        self.last_move = if follows { in_widths } else { 0.0 };
        if follows {
            self.centre_on(at);
        }
        follows
    }
}
