//! Broad priors, which keep a solver from running along directions that the readings barely see.

use num_complex::Complex64;

use crate::{
    grid::network::Network,
    jacobian::{
        equations::{Equations, ignore},
        system::System,
        variables::Variable,
        window::{Observation, Window},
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

/// What a prior is on.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Subject {
    /// The active (0) or reactive (1) power of a port.
    Power { port: u32, part: u8 },
    /// The magnitude or angle of a source's voltage.
    Voltage(Meter),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Prior {
    pub subject: Subject,
    pub snapshot: u32,
    pub centre: f64,
    pub width: f64,
}

impl Prior {
    /// The centre less the subject's value.
    #[inline]
    pub fn residual(
        &self,
        equations: &Equations,
        sink: &mut impl FnMut(Variable, Complex64),
    ) -> f64 {
        match self.subject {
            Subject::Power { port, part } => {
                let direction = [Complex64::ONE, Complex64::I][usize::from(part)];
                sink(Variable::Power(port as usize), direction);
                self.centre - (direction.conj() * equations.state.power[port as usize]).re
            }
            Subject::Voltage(meter) => {
                Observation { meter, value: self.centre, sigma: 0.0, snapshot: 0, reading: 0 }
                    .residual(equations.read(&meter, sink))
            }
        }
    }
}

/// What earlier snapshots showed of the slow loads, as a prior on those of a window's first snapshot.
#[derive(Debug, Clone, Default)]
pub(crate) struct Memory {
    /// The active and reactive power of each slow load.
    pub mean: Vec<f64>,
    /// Rows over the positions in `mean` that turn the deviations into independent errors of unit variance:
    /// with the broad priors as they are, and with them widened.
    pub whitening: [System; 2],
}

/// The priors of one window.
#[derive(Debug, Clone, Default)]
pub(crate) struct Priors {
    pub list: Vec<Prior>,
    /// The size of the whole feeder's load, in pu.
    pub feeder_size: f64,
    pub memory: Option<Memory>,
    /// The least sigma of a reading, but for the exact ones of a load or a source, which any step meets.
    pub sharpest: f64,
    /// Each port that has a prior, sorted, with its plausible size.
    widths: Vec<(u32, f64)>,
    /// How far the centres last moved, in widths; zero once they have stopped for good.
    last_move: f64,
    known: Vec<u8>,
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
    pub fn choose(&mut self, network: &Network, window: &Window, start: &[Complex64]) {
        let topology = &network.topology;
        let (ports, snapshots) = (topology.ports(), window.snapshots);
        self.list.clear();
        (self.last_move, self.sharpest) = (f64::INFINITY, f64::INFINITY);
        self.known.clear();
        self.known.resize(ports * snapshots, 0);
        // For each snapshot and island, whether a voltage magnitude (bit 0), an angle (1) or any phasor (2) is read.
        let mut voltages = vec![0_u8; snapshots * topology.islands.len()];
        let mut at_sources = Vec::new();
        let (mut metered, mut largest) = (0.0, 0.0_f64);
        for observation in &window.observations {
            let (meter, snapshot) = (&observation.meter, observation.snapshot as usize);
            let bus = meter.bus(topology);
            let own_port = read_port(network, window, meter);
            let is_given = if topology.is_root(bus) {
                meter.quantity.is_voltage()
            } else {
                own_port.is_some()
            };
            if observation.sigma < self.sharpest && !(is_given && observation.sigma == 0.0) {
                self.sharpest = observation.sigma;
            }
            if let Some((port, part)) = own_port {
                self.known[snapshot * ports + port] |= 1 << part;
                if part == 0 && !topology.is_root(bus) {
                    metered += observation.value.abs();
                }
            } else if let Some(part) = meter.quantity.power_part().filter(|_| meter.phase.is_none())
            {
                let first = snapshot * ports + bus * topology.ports_per_bus;
                slots(meter.covered_ports(topology))
                    .for_each(|slot| self.known[first + slot] |= SHARED << part);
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
        self.feeder_size = if size > 0.0 { size } else { 1.0 };

        self.on_loads(network, window, start);
        for snapshot in 0..snapshots {
            let equations = window.equations(network, start, snapshot);
            let mut add = |quantity, bus: usize, slot: usize, width: f64| {
                let meter = Meter {
                    quantity,
                    ..Meter::of_port(topology, bus * topology.ports_per_bus + slot, 0)
                };
                if !at_sources.contains(&(snapshot, meter)) {
                    let centre = equations.read(&meter, &mut ignore);
                    self.list.push(Prior {
                        subject: Subject::Voltage(meter),
                        snapshot: snapshot as u32,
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
    }

    fn on_loads(&mut self, network: &Network, window: &Window, start: &[Complex64]) {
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
                        (1..snapshots).all(|t| window.drift(index, t, part).is_finite())
                    });
                    let active = load.forecast[0].is_some() || self.memory.is_some();
                    let reactive = load.forecast[1].is_some()
                        || (active && load.ratio.is_some())
                        || self.memory.is_some();
                    covered =
                        u8::from(active && coupled[0]) | u8::from(reactive && coupled[1]) << 1;
                    (rating, is_slow) = (load.rating, coupled == [true; 2]);
                }
                if (0..snapshots)
                    .any(|snapshot| (covered | self.known[snapshot * ports + port]) & 0b11 != 0b11)
                {
                    open.push((port, covered, rating, is_slow));
                }
            }
        }

        let share = self.feeder_size * (ABOVE_EQUAL_PART / open.len() as f64).min(1.0);
        self.widths.clear();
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
                let known = self.known[snapshot * ports + port];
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
                    self.list.push(Prior { subject, snapshot: snapshot as u32, centre, width });
                }
            }
            self.widths.push((port as u32, widest));
        }
    }

    /// The plausible size of a port's power, if it has a prior.
    pub fn width_at(&self, port: usize) -> Option<f64> {
        Some(self.widths[self.widths.binary_search_by_key(&(port as u32), |entry| entry.0).ok()?].1)
    }

    /// Whether the centres may still move.
    pub fn may_follow(&self) -> bool {
        !self.list.is_empty() && self.last_move > 0.0
    }

    /// How far they last moved, in widths.
    pub fn last_move(&self) -> f64 {
        self.last_move
    }

    /// Whether they have yet to move for the first time.
    pub fn is_fresh(&self) -> bool {
        !self.list.is_empty() && self.last_move == f64::INFINITY
    }

    /// Hands the priors over, and keeps the scratch memory.
    pub fn take(&mut self) -> Self {
        Self {
            widths: std::mem::take(&mut self.widths),
            list: std::mem::take(&mut self.list),
            feeder_size: self.feeder_size,
            memory: self.memory.take(),
            ..Self::default()
        }
    }

    /// Moves the centres to a state, and keeps them from following any further.
    pub fn centre_on(&mut self, network: &Network, window: &Window, state: &[Complex64]) {
        self.last_move = 0.0;
        for prior in &mut self.list {
            prior.centre -= prior
                .residual(&window.equations(network, state, prior.snapshot as usize), &mut ignore);
        }
    }

    /// Moves the centres to the estimate, and returns whether it did.
    ///
    /// Each move takes the priors' pull off what the readings determine, so that such a problem ends at its
    /// plain least-squares answer. Where the moves do not die out, the priors are needed, and they stop.
    pub fn follow(&mut self, network: &Network, window: &Window, state: &[Complex64]) -> bool {
        if !self.may_follow() {
            return false;
        }
        let residual = |prior: &Prior| {
            prior.residual(&window.equations(network, state, prior.snapshot as usize), &mut ignore)
        };
        let distance =
            self.list.iter().map(|prior| (residual(prior) / prior.width).abs()).fold(0.0, f64::max);
        let follows = distance <= FOLLOWING_RATE * self.last_move;
        self.last_move = if follows { distance } else { 0.0 };
        if follows {
            self.list.iter_mut().for_each(|prior| prior.centre -= residual(prior));
        }
        follows
    }
}
