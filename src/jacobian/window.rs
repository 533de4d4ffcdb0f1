//! The estimation problem of a few snapshots, in the network's indices and in per unit.

use std::{ops::Range, sync::Arc};

use num_complex::Complex64;

use super::{
    constants::Constants,
    equations::{Equations, ignore},
    factors::{Combination, Memory},
    variables::Layout,
};
use crate::{
    error::{Error, Result},
    grid::{Grid, network::Network},
    metering::{
        Accuracy, Metering, Quantity, Reading, Snapshot, Tolerances,
        meter::{Meter, Terminal},
        slots,
        unmetered::SlowLoad,
    },
};

/// Readings beyond this many pu are no readings of this grid, and would overflow when squared and weighted.
const LARGEST_VALUE: f64 = 1e12;

/// A sigma is capped here, in pu, so that its weight does not underflow. It says nothing long before that.
const LARGEST_SIGMA: f64 = 1e30;

/// How far a quantity strays from its mean within a meter's interval: a power or a current by this share of
/// itself, which is about what single customers do within an hour…
const VARIATION: f64 = 0.5;
/// …but of no less than this share of the bus's filed load, as a mean near zero may hide large swings…
const LEAST_MEAN: f64 = 0.25;
/// …and a voltage by this many pu or radians.
const VOLTAGE_VARIATION: f64 = 0.005;

/// One reading.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Observation {
    pub meter: Meter,
    pub value: f64,
    /// Zero for an exact reading.
    pub sigma: f64,
    pub snapshot: u32,
    /// Its position in the snapshot's readings, or in the metering's meters.
    pub reading: u32,
    /// How many snapshots, ending with its own, it is the mean of.
    pub span: u32,
}

impl Observation {
    /// One of a single snapshot, which is none of the user's readings.
    #[inline]
    pub fn new(meter: Meter, snapshot: u32, value: f64, sigma: f64) -> Self {
        Self { meter, value, sigma, snapshot, reading: 0, span: 1 }
    }

    /// The snapshots that it is the mean of.
    #[inline]
    pub fn snapshots(&self) -> Range<usize> {
        (self.snapshot + 1 - self.span) as usize..self.snapshot as usize + 1
    }

    /// The reading less what the meter would read, with angles wrapped to half a turn.
    #[inline]
    pub fn residual(&self, predicted: f64) -> f64 {
        let difference = self.value - predicted;
        if self.meter.quantity == Quantity::VoltageAngleDeg {
            difference - std::f64::consts::TAU * (difference / std::f64::consts::TAU).round()
        } else {
            difference
        }
    }
}

/// Readings and assumptions over `snapshots` moments.
#[derive(Debug, Clone, Default)]
pub(crate) struct Window {
    pub snapshots: usize,
    /// Sorted by snapshot.
    pub observations: Vec<Observation>,
    /// For each bus, one bit per port that may draw power, the sources' ports included.
    pub injecting: Vec<u8>,
    /// The unmetered loads, sorted by port.
    pub slow: Vec<SlowLoad>,
    pub combinations: Vec<Combination>,
    /// In a tracker, what it knows of the slow loads before the first snapshot.
    pub memory: Option<Arc<Memory>>,
    /// In a plan, the tolerances of the constants. No window has both those and a memory.
    pub constants: Option<Arc<Constants>>,
    /// The seconds from the snapshot before to each snapshot; empty unless some drift is a rate.
    pub intervals: Vec<f64>,
    /// `(position in slow, snapshot)`, sorted, of each load that may jump just before that snapshot, with the
    /// sigma of that jump.
    pub jumps: Vec<((u32, u32), f64)>,
    /// The readings that had no value or an infinite sigma.
    pub absent: usize,
    /// Their meters, where those are energised.
    pub valueless: Vec<Meter>,
    /// The readings on de-energised parts.
    pub de_energised: usize,
    /// The readings of positions, which no window uses.
    pub positions: usize,
}

impl Window {
    fn reset(&mut self, metering: &Metering, snapshots: usize) {
        self.snapshots = snapshots;
        self.observations.clear();
        metering.injecting().clone_into(&mut self.injecting);
        metering.slow_loads().clone_into(&mut self.slow);
        self.intervals.clear();
        self.combinations.clear();
        self.jumps.clear();
        self.valueless.clear();
        (self.absent, self.de_energised, self.positions) = (0, 0, 0);
    }

    /// The window in which each of the metering's sensors is read, exactly and as zero, in each snapshot.
    /// A drift rate counts for one period.
    pub fn planned(metering: &Metering, snapshots: usize) -> Self {
        let mut window = Self::default();
        window.reset(metering, snapshots);
        for snapshot in 0..snapshots as u32 {
            let exact = |(meter, reading): (&Meter, u32)| Observation {
                reading,
                ..Observation::new(*meter, snapshot, 0.0, 0.0)
            };
            window.observations.extend(metering.meters().iter().zip(0..).map(exact));
        }
        window
    }

    /// Gives each observation the value that it has at `state`, and the sigma that such meters give it. The
    /// errors of the constants become unknowns.
    pub fn read_at(
        &mut self,
        grid: &Grid,
        state: &[Complex64],
        accuracy: &Accuracy,
        tolerances: &Tolerances,
    ) {
        let layout = Layout::of(&grid.network().topology);
        for observation in &mut self.observations {
            let view = layout.view(state, observation.snapshot as usize);
            let scale = observation.meter.scale(grid);
            observation.value = Equations::new(grid.network(), &self.injecting, view)
                .read(&observation.meter, &mut ignore);
            observation.sigma =
                accuracy.sigma(observation.meter.quantity, observation.value * scale) / scale;
        }
        self.constants = Constants::new(grid, &self.observations, tolerances).map(Arc::new);
    }

    /// The window of the given readings.
    pub fn new(grid: &Grid, metering: &Metering, snapshots: &[Snapshot]) -> Result<Self> {
        let mut window = Self::default();
        window.fill(grid, metering, snapshots)?;
        Ok(window)
    }

    /// The same, in this window's memory.
    pub fn fill(&mut self, grid: &Grid, metering: &Metering, snapshots: &[Snapshot]) -> Result<()> {
        if snapshots.is_empty() {
            return Err(Error::option("snapshots", "there are none, and at least one is needed"));
        }
        let topology = &grid.network().topology;
        if Layout::of(topology).stride.saturating_mul(snapshots.len()) > 1 << 29 {
            return Err(Error::option(
                "snapshots",
                format!("{} are too many for one window of this grid", snapshots.len()),
            ));
        }
        self.reset(metering, snapshots.len());
        self.observations.reserve(snapshots.iter().map(|snapshot| snapshot.readings.len()).sum());
        for (index, snapshot) in snapshots.iter().enumerate() {
            for (position, reading) in snapshot.readings.iter().enumerate() {
                let at = (index, position);
                // Two calls, so that the usual meter stays in registers.
                match Meter::usual_bus(grid, &reading.sensor) {
                    Some(bus) => {
                        let meter = Meter::new(reading.sensor.quantity, Terminal::Bus, bus, None);
                        self.add(grid, Some(meter), reading, at)
                    }
                    None => {
                        self.add(grid, Meter::resolve(grid, &reading.sensor, reading)?, reading, at)
                    }
                }
                .map_err(|cause| Error::reading(snapshot.describe(index, position), cause))?;
            }
        }
        if self.slow.iter().any(|load| load.drift_period_s.is_some()) {
            self.intervals.push(0.0);
            for (index, pair) in snapshots.windows(2).enumerate() {
                self.intervals.push(interval(
                    pair[0].time_s,
                    pair[1].time_s,
                    &pair[1].name(index + 1),
                )?);
            }
        }
        Ok(())
    }

    /// Adds the reading at a position of the snapshot with some index, or says what is wrong with it.
    #[inline(always)]
    fn add(
        &mut self,
        grid: &Grid,
        meter: Option<Meter>,
        reading: &Reading,
        (index, position): (usize, usize),
    ) -> Result<(), String> {
        if reading.sigma < 0.0 || (reading.sigma.is_nan() && !reading.value.is_nan()) {
            return Err(format!("its sigma is {}, and must be 0 or more", reading.sigma));
        }
        if reading.is_absent() {
            self.absent += 1;
            self.valueless.extend(meter);
            return Ok(());
        }
        let Some(mut meter) = meter else {
            match reading.sensor.quantity {
                Quantity::Position => self.positions += 1,
                _ => self.de_energised += 1,
            }
            return Ok(());
        };
        let per_unit = 1.0 / meter.scale(grid);
        let (value, sigma) =
            (reading.value * per_unit, (reading.sigma * per_unit).min(LARGEST_SIGMA));
        if value.abs() > LARGEST_VALUE || !reading.axis_deg.is_finite() {
            return Err("its value is infinite, or absurdly large for this grid".into());
        }
        if meter.quantity == Quantity::VoltagePu && value < 0.0 {
            return Err("a voltage magnitude cannot be negative".into());
        }
        meter.axis = reading.axis_deg.to_radians();
        if meter.terminal == Terminal::Bus {
            self.injecting[meter.index as usize] |= meter.covered_ports(&grid.network().topology);
        }
        self.observations.push(Observation {
            meter,
            value,
            sigma,
            snapshot: index as u32,
            reading: position as u32,
            span: 1,
        });
        match reading.span {
            0 => {
                return Err("it is the mean of 0 snapshots, and must be of 1 or more".into());
            }
            1 => {}
            span => self.spread_last(grid.network(), span),
        }
        Ok(())
    }

    /// Makes the last observation the mean over `span` snapshots, as far as the window has them.
    fn spread_last(&mut self, network: &Network, span: u32) {
        let (topology, Some(observation)) = (&network.topology, self.observations.last_mut())
        else {
            return;
        };
        let (meter, whole) = (observation.meter, f64::from(span));
        let (bus, at_bus) = (meter.bus(topology), meter.terminal == Terminal::Bus);
        let filed = if at_bus { f64::from(network.bus_load[bus]) } else { 0.0 };
        let variation = match meter.quantity.is_voltage() {
            true => VOLTAGE_VARIATION,
            false => VARIATION * observation.value.abs().max(LEAST_MEAN * filed),
        };
        // The quantity is taken to be a random walk that strays that far from its mean. The mean of the last
        // part of such a walk differs from that of the whole in proportion to the part that is missing.
        observation.span = span.min(observation.snapshot + 1);
        let missing = f64::from(span - observation.span) / (whole - 1.0);
        observation.sigma = observation.sigma.hypot(std::f64::consts::SQRT_2 * variation * missing);

        // The grid tells how all else moves within the interval, and a slow load has a drift of its own.
        let is_slow = slots(meter.covered_ports(topology)).any(|slot| {
            let port = (bus * topology.ports_per_bus + slot) as u32;
            self.slow.binary_search_by_key(&port, |load| load.port).is_ok()
        });
        let is_given = match topology.is_root(bus) {
            true => meter.quantity == Quantity::VoltagePu,
            false => at_bus && meter.quantity.power_part().is_some() && !is_slow,
        };
        let sigma = variation * (6.0 * whole / (whole * whole - 1.0)).sqrt();
        self.combinations.extend(observation.snapshots().skip(1).filter(|_| is_given).map(
            |snapshot| Combination {
                terms: vec![(snapshot, meter, 1.0), (snapshot - 1, meter, -1.0)],
                value: 0.0,
                sigma,
            },
        ));
    }

    /// The observations of each snapshot.
    pub fn by_snapshot(&self) -> impl Iterator<Item = &[Observation]> {
        let start = |t| self.observations.partition_point(|one| (one.snapshot as usize) < t);
        (0..self.snapshots)
            .map(move |snapshot| &self.observations[start(snapshot)..start(snapshot + 1)])
    }

    /// How many unknowns belong to all snapshots: the remembered loads, or the errors of the constants.
    #[inline]
    pub fn shared(&self) -> usize {
        let remembered = self.memory.as_ref().map(|memory| memory.mean.len());
        remembered.or(self.constants.as_ref().map(|constants| constants.count())).unwrap_or(0)
    }

    /// The snapshots that the slow loads drift into.
    #[inline]
    pub fn transitions(&self) -> Range<usize> {
        usize::from(self.memory.is_none())..self.snapshots
    }

    /// The sigma of the change of `slow[load]`'s active (0) or reactive (1) power into a snapshot from the one
    /// before: zero if it is constant, and infinite if it is free.
    #[inline]
    pub fn drift(&self, load: usize, snapshot: usize, part: usize) -> f64 {
        let slow = &self.slow[load];
        let drift = match (slow.drift_period_s, self.intervals.get(snapshot)) {
            (Some(period), Some(interval)) if slow.drift[part].is_finite() => {
                slow.drift[part] * (interval / period).sqrt()
            }
            _ => slow.drift[part],
        };
        match self.jumps.binary_search_by_key(&(load as u32, snapshot as u32), |jump| jump.0) {
            Ok(found) => drift.hypot(self.jumps[found].1),
            Err(_) => drift,
        }
    }

    /// The equations of one snapshot at a window's state.
    #[inline]
    pub fn equations<'a>(
        &'a self,
        network: &'a Network,
        state: &'a [Complex64],
        snapshot: usize,
    ) -> Equations<'a> {
        Equations::new(
            network,
            &self.injecting,
            Layout::of(&network.topology).view(state, snapshot),
        )
    }

    /// For each snapshot and then each island, whether a phasor reading fixes its angle.
    pub fn synchronised(&self, network: &Network) -> Vec<bool> {
        let topology = &network.topology;
        let mut fixed = vec![false; self.snapshots * topology.islands.len()];
        for observation in self
            .observations
            .iter()
            .filter(|observation| observation.meter.quantity.is_synchronised())
        {
            let island = topology.island_of(observation.meter.bus(topology));
            fixed[observation.snapshot as usize * topology.islands.len() + island] = true;
        }
        fixed
    }
}

/// The seconds from one snapshot to the next, which is called `name`.
pub(crate) fn interval(earlier: Option<f64>, later: Option<f64>, name: &str) -> Result<f64> {
    let refuse = |cause| Error::reading(format!("snapshot {name}"), cause);
    let (earlier, later) = earlier
        .zip(later)
        .ok_or_else(|| refuse("a drift is given as a rate, so each snapshot needs its time"))?;
    let seconds = later - earlier;
    (seconds.is_finite() && seconds >= 0.0)
        .then_some(seconds)
        .ok_or_else(|| refuse("its time is not after the one before it"))
}
