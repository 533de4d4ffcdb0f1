//! The sensors and unmetered loads of one grid.

use std::{fmt, sync::Arc};

use super::{
    Quantity, Sensor, Snapshot, UnmeteredLoad,
    meter::{Meter, Terminal},
    unmetered::SlowLoad,
};
use crate::{
    error::{Error, Result},
    grid::{Grid, Place, network::Topology},
};

/// What is read where on one grid, and what is assumed of the rest. It cannot change, and a clone is cheap.
///
/// A place with no load, no source and no power sensor injects exactly zero. A load without a power sensor
/// is *unmetered*, and constant unless an [`UnmeteredLoad`] says more.
///
/// ```
/// use feederscope::{Metering, Sensor, Site, UnmeteredLoad, feeders};
///
/// let grid = feeders::ieee34();
/// let metering = Metering::builder(&grid)
///     .metered([822, 832, 888, 846])
///     .unmetered([820, 844])
///     .load(UnmeteredLoad::at(890).drift(9.0, 4.5).power_factor(0.9, 10.0))
///     .sensors(Sensor::power(Site::flow(800, 802)))
///     .build()?;
/// assert_eq!(metering.unmetered().count(), 3);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Clone)]
pub struct Metering {
    grid: Grid,
    layout: Arc<Layout>,
}

#[derive(Debug, Clone)]
struct Layout {
    meters: Vec<Meter>,
    slow: Vec<SlowLoad>,
    injecting: Vec<u8>,
}

/// Assigns roles to buses and adds sensors; see [`Metering`].
///
/// Unless told otherwise it follows the paper: the voltage at each source is read, and each load that is not
/// listed is *conventional*, which means that its active and reactive power are read.
#[derive(Debug, Clone)]
#[must_use]
pub struct MeteringBuilder {
    grid: Grid,
    defaults: bool,
    metered: Vec<Place>,
    conventional: Vec<Place>,
    loads: Vec<UnmeteredLoad>,
    meters: Vec<Meter>,
    first_error: Option<Error>,
}

impl Metering {
    /// Starts from the paper's defaults: source voltages and the power of all loads are read.
    pub fn builder(grid: &Grid) -> MeteringBuilder {
        MeteringBuilder {
            grid: grid.clone(),
            defaults: true,
            metered: Vec::new(),
            conventional: Vec::new(),
            loads: Vec::new(),
            meters: Vec::new(),
            first_error: None,
        }
    }

    /// The grid that it was built for.
    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    /// All its sensors, but for those on de-energised parts.
    pub fn sensors(&self) -> impl Iterator<Item = Sensor> + '_ {
        self.layout.meters.iter().filter_map(|meter| meter.sensor(&self.grid))
    }

    /// The places of the unmetered loads.
    pub fn unmetered(&self) -> impl Iterator<Item = Place> + '_ {
        self.layout.slow.iter().filter_map(|load| self.grid.port_place(load.port as usize))
    }

    /// The unmetered loads that nobody listed, and that are therefore assumed to be constant.
    pub fn assumed_constant(&self) -> impl Iterator<Item = Place> + '_ {
        self.layout
            .slow
            .iter()
            .filter(|load| load.assumed)
            .filter_map(|load| self.grid.port_place(load.port as usize))
    }

    /// The same metering with further sensors. An unmetered load stays slow when it gets one.
    ///
    /// # Errors
    /// Names a sensor whose site is not in the grid.
    pub fn with_sensors(&self, sensors: impl IntoIterator<Item = Sensor>) -> Result<Self> {
        let mut layout = Layout::clone(&self.layout);
        let topology = &self.grid.network().topology;
        for sensor in sensors {
            if let Some(meter) = Meter::resolve(&self.grid, &sensor, &sensor)? {
                layout.injecting[meter.bus(topology)] |= meter.covered_ports(topology);
                layout.meters.push(meter);
            }
        }
        Ok(Self { grid: self.grid.clone(), layout: Arc::new(layout) })
    }

    pub(crate) fn meters(&self) -> &[Meter] {
        &self.layout.meters
    }

    /// The unmetered loads, sorted by port.
    pub(crate) fn slow_loads(&self) -> &[SlowLoad] {
        &self.layout.slow
    }

    /// For each of the network's buses, one bit per port that may draw power, the sources' ports included.
    pub(crate) fn injecting(&self) -> &[u8] {
        &self.layout.injecting
    }

    /// Refuses a grid other than its own.
    pub(crate) fn require_grid(&self, grid: &Grid) -> Result<()> {
        let equal = || {
            let (own, other) = (&self.grid, grid);
            own.buses().iter().map(|bus| &bus.id).eq(other.buses().iter().map(|bus| &bus.id))
                && own.network().topology == other.network().topology
                && own.network().base_kva == other.network().base_kva
        };
        if self.grid.is(grid) || equal() {
            Ok(())
        } else {
            Err(Error::metering(
                "the metering",
                "it was built for another grid; build it again for this one",
            ))
        }
    }
}

impl fmt::Debug for Metering {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metering")
            .field("sensors", &self.layout.meters.len())
            .field("unmetered", &self.layout.slow.len())
            .finish_non_exhaustive()
    }
}

impl MeteringBuilder {
    /// Adds smart meters, which read voltage, active and reactive power: the paper's set M.
    pub fn metered(mut self, places: impl IntoIterator<Item = impl Into<Place>>) -> Self {
        self.metered.extend(places.into_iter().map(Into::into));
        self
    }

    /// Adds sensors of active and reactive power: the paper's set C.
    pub fn conventional(mut self, places: impl IntoIterator<Item = impl Into<Place>>) -> Self {
        self.conventional.extend(places.into_iter().map(Into::into));
        self
    }

    /// Adds constant loads that no meter reads: the paper's set O.
    pub fn unmetered(self, places: impl IntoIterator<Item = impl Into<Place>>) -> Self {
        self.loads(places.into_iter().map(UnmeteredLoad::at))
    }

    /// Adds an unmetered load of which more is known.
    pub fn load(self, load: UnmeteredLoad) -> Self {
        self.loads([load])
    }

    /// Adds several.
    pub fn loads(mut self, loads: impl IntoIterator<Item = UnmeteredLoad>) -> Self {
        self.loads.extend(loads);
        self
    }

    /// Adds one sensor. A load with a power sensor of its own gets no default ones.
    pub fn sensor(self, sensor: Sensor) -> Self {
        self.sensors([sensor])
    }

    /// Adds several.
    pub fn sensors(mut self, sensors: impl IntoIterator<Item = Sensor>) -> Self {
        for sensor in sensors {
            match Meter::resolve(&self.grid, &sensor, &sensor) {
                Ok(meter) => self.meters.extend(meter),
                Err(error) => self.first_error = self.first_error.or(Some(error)),
            }
        }
        self
    }

    /// Drops the defaults, so that only what is listed is read.
    pub fn only_listed(mut self) -> Self {
        self.defaults = false;
        self
    }

    /// Adds each sensor that has a value in some snapshot, and drops the defaults.
    pub fn read_in(mut self, snapshots: &[Snapshot]) -> Self {
        let topology = &self.grid.network().topology;
        let mut seen_at_bus = vec![0_u16; topology.buses()];
        let mut seen_elsewhere = rustc_hash::FxHashSet::default();
        self.meters.reserve(snapshots.first().map_or(0, |snapshot| snapshot.readings.len()));
        for reading in snapshots
            .iter()
            .flat_map(|snapshot| &snapshot.readings)
            .filter(|reading| !reading.is_absent())
        {
            match Meter::resolve(&self.grid, &reading.sensor, reading) {
                Ok(Some(meter)) => {
                    let is_new = if meter.terminal == Terminal::Bus && meter.phase.is_none() {
                        let (seen, bit) =
                            (&mut seen_at_bus[meter.index as usize], 1 << meter.quantity as u16);
                        std::mem::replace(seen, *seen | bit) & bit == 0
                    } else {
                        seen_elsewhere.insert((
                            meter.index,
                            meter.terminal,
                            meter.quantity,
                            meter.phase,
                        ))
                    };
                    if is_new {
                        self.meters.push(meter);
                    }
                }
                Ok(None) => {}
                Err(error) => {
                    self.first_error.get_or_insert(error);
                    break;
                }
            }
        }
        self.only_listed()
    }

    /// Checks the roles and sensors against the grid.
    ///
    /// # Errors
    /// Names the first unknown bus, branch or phase, a load that has two roles or is at a source, or a
    /// figure that is out of range.
    pub fn build(self) -> Result<Metering> {
        let Self { grid, defaults, metered, conventional, loads, mut meters, first_error } = self;
        if let Some(error) = first_error {
            return Err(error);
        }
        let topology = &grid.network().topology;
        // One bit per port that has been given a role.
        let mut assigned = vec![0_u8; topology.buses()];
        let mut with_voltage = Vec::new();
        for (places, has_voltage) in [(&metered, true), (&conventional, false)] {
            for place in places {
                let Some((bus, ports)) = ports_of(&grid, place, "a metered bus")? else { continue };
                let added = ports & !assigned[bus];
                assigned[bus] |= ports;
                add_meters(&mut meters, topology, bus, added, has_voltage);
                with_voltage.extend(has_voltage.then_some(bus));
            }
        }

        let mut slow = Vec::with_capacity(loads.len());
        for load in &loads {
            load.check()?;
            let Some((bus, ports)) = ports_of(&grid, load.place(), "an unmetered load")? else {
                continue;
            };
            if topology.source_at(bus).is_some() {
                return Err(load.error("the bus has a source, whose power is free to change"));
            }
            if assigned[bus] & ports != 0 {
                return Err(load.error("it is listed twice, or as metered too"));
            }
            assigned[bus] |= ports;
            let first = bus * topology.ports_per_bus;
            slow.extend(slots(ports).map(|slot| {
                load.on_port(first + slot, ports.count_ones(), grid.network().base_kva)
            }));
        }

        for meter in meters.iter().filter(|meter| meter.terminal == Terminal::Bus) {
            assigned[meter.index as usize] |= meter.covered_ports(topology);
        }
        for &(bus, _) in &topology.sources {
            let bus = bus as usize;
            assigned[bus] |= topology.live[bus] | topology.loaded[bus];
            let has_own = |meter: &Meter| {
                meter.quantity == Quantity::VoltagePu && meter.index as usize == bus
            };
            if defaults && !with_voltage.contains(&bus) && !meters.iter().any(has_own) {
                let phases = (0..topology.width).map(|slot| grid.phase(slot));
                meters.extend(
                    phases.map(|phase| Meter::new(Quantity::VoltagePu, Terminal::Bus, bus, phase)),
                );
            }
        }
        for (bus, (assigned, &loaded)) in assigned.iter_mut().zip(&topology.loaded).enumerate() {
            let unlisted = loaded & !*assigned;
            if unlisted != 0 && defaults {
                add_meters(&mut meters, topology, bus, unlisted, false);
            } else if unlisted != 0 {
                let port = |slot| (bus * topology.ports_per_bus + slot) as u32;
                slow.extend(slots(unlisted).map(|slot| SlowLoad {
                    port: port(slot),
                    assumed: true,
                    ..SlowLoad::default()
                }));
            }
            *assigned |= loaded;
        }
        slow.sort_unstable_by_key(|load| load.port);
        Ok(Metering { grid, layout: Arc::new(Layout { meters, slow, injecting: assigned }) })
    }
}

/// The positions of the set bits of a mask of ports or nodes.
#[inline]
pub(crate) fn slots(mask: u8) -> impl Iterator<Item = usize> + Clone {
    let mut rest = mask;
    std::iter::from_fn(move || {
        let slot = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
        rest &= rest - 1;
        Some(slot)
    })
}

/// The network's bus of a place and the ports that it means, unless it is de-energised.
pub(crate) fn ports_of(grid: &Grid, place: &Place, context: &str) -> Result<Option<(usize, u8)>> {
    grid.require_bus(&place.bus, context)?;
    let meter =
        Meter::resolve(grid, &Sensor::active_power(place), &format_args!("{context} at {place}"))?;
    Ok(meter.map(|meter| (meter.index as usize, meter.covered_ports(&grid.network().topology))))
}

fn add_meters(
    meters: &mut Vec<Meter>,
    topology: &Topology,
    bus: usize,
    ports: u8,
    has_voltage: bool,
) {
    for port in slots(ports).map(|slot| bus * topology.ports_per_bus + slot) {
        let power = [0, 1].map(|part| Meter::of_port(topology, port, part));
        meters.extend(has_voltage.then_some(Meter { quantity: Quantity::VoltagePu, ..power[0] }));
        meters.extend(power);
    }
}
