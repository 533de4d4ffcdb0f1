//! A sensor that has been found in the network.

use std::fmt;

use super::{Quantity, Sensor, Site, sensor::Element};
use crate::{
    error::{Error, Result},
    grid::{End, Grid, Phase, network::Topology},
    id::Id,
};

/// What a meter's current flows into.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Terminal {
    /// The customers of the bus `index`.
    Bus,
    /// The shunts of the bus `index`.
    Shunt,
    /// The link `index`, at its near end.
    Near,
    /// The link `index`, at its far end.
    Far,
}

/// A sensor in the network's indices. A voltage is always at [`Terminal::Bus`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Meter {
    pub index: u32,
    pub terminal: Terminal,
    pub quantity: Quantity,
    /// Always `None` in a balanced grid.
    pub phase: Option<Phase>,
    /// The axis of a current phasor's part, in radians.
    pub axis: f64,
}

impl Meter {
    #[inline]
    pub fn new(quantity: Quantity, terminal: Terminal, index: usize, phase: Option<Phase>) -> Self {
        Self { index: index as u32, terminal, quantity, phase, axis: 0.0 }
    }

    /// The meter of the active (0) or reactive (1) power of a port.
    pub fn of_port(topology: &Topology, port: usize, part: usize) -> Self {
        let quantity = [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar][part];
        let phase = (topology.width == 3).then(|| Phase::from_slot(port % topology.ports_per_bus));
        Self::new(quantity, Terminal::Bus, port / topology.ports_per_bus, phase)
    }

    /// Finds a sensor, or `None` if its site is de-energised or it reads a position. Errors name it as `context`.
    #[inline]
    pub fn resolve(
        grid: &Grid,
        sensor: &Sensor,
        context: &dyn fmt::Display,
    ) -> Result<Option<Self>> {
        match Self::usual_bus(grid, sensor) {
            Some(bus) => Ok(Some(Self::new(sensor.quantity, Terminal::Bus, bus, None))),
            None => Self::resolve_any(grid, sensor, context),
        }
    }

    /// The network's bus of the usual sensor: one of a voltage or a power at an energised bus of a balanced grid.
    #[inline(always)]
    pub fn usual_bus(grid: &Grid, sensor: &Sensor) -> Option<usize> {
        let is_plain = sensor.quantity.is_voltage() || sensor.quantity.power_part().is_some();
        match (&sensor.site.element, sensor.site.phase) {
            (Element::Bus(bus), None) if is_plain && !grid.is_three_phase() => {
                grid.position(grid.bus_index(bus)?)
            }
            _ => None,
        }
    }

    /// Finds a sensor whose value is asked of a state, which holds no positions.
    #[inline]
    pub fn asked(grid: &Grid, sensor: &Sensor) -> Result<Option<Self>> {
        if sensor.quantity == Quantity::Position {
            return Err(Error::unsupported(
                format!("reading the {sensor} from a state"),
                "positions are in the state's grid",
            ));
        }
        Self::resolve(grid, sensor, sensor)
    }

    fn resolve_any(
        grid: &Grid,
        sensor: &Sensor,
        context: &dyn fmt::Display,
    ) -> Result<Option<Self>> {
        let refuse = |cause: &str| Error::metering(context, cause);
        let (quantity, phase) = (sensor.quantity, sensor.site.phase);
        let at_bus = |id: &Id, terminal| {
            Ok(grid.position(grid.require_bus(id, context)?).map(|bus| (terminal, bus)))
        };
        let at_end = |(branch, end): (usize, End)| {
            grid.link_end(branch, end)
                .map(|(link, far)| (if far { Terminal::Far } else { Terminal::Near }, link))
        };
        let found: Result<_> = match &sensor.site.element {
            Element::Bus(bus) => at_bus(bus, Terminal::Bus),
            Element::Shunt(bus) => at_bus(bus, Terminal::Shunt),
            Element::Toward(bus, toward) => {
                let (bus, toward) =
                    (grid.require_bus(bus, context)?, grid.require_bus(toward, context)?);
                Ok(at_end(grid.branch_between(bus, toward).map_err(|cause| refuse(&cause))?))
            }
            Element::BranchEnd(id, end) => Ok(at_end((
                grid.branch_index(id).ok_or_else(|| refuse("no branch has that id"))?,
                *end,
            ))),
        };
        if quantity == Quantity::Position {
            found?;
            return match sensor.site.element {
                Element::Bus(_) => Err(refuse("a position is read at a branch or at a shunt")),
                _ => Ok(None),
            };
        }
        let Some((terminal, index)) = found? else { return Ok(None) };

        let topology = &grid.network().topology;
        let mut meter = Self::new(quantity, terminal, index, phase);
        let bus = meter.bus(topology);
        if quantity.is_voltage() {
            meter = Self::new(quantity, Terminal::Bus, bus, phase);
        } else if !meter.scale(grid).is_finite() {
            return Err(refuse(
                "amperes need the bus's nominal voltage, which the grid does not give",
            ));
        }
        match phase {
            None if topology.width == 3 && quantity.is_synchronised() => {
                Err(refuse("a phasor needs a phase"))
            }
            Some(_) if topology.width == 1 => {
                Err(refuse("it has a phase, but the grid is balanced, not three-phase"))
            }
            Some(phase) if phase.conductors() & !topology.live[bus] != 0 => {
                Err(refuse("no branch brings that phase to the bus"))
            }
            Some(phase) if phase.is_delta() && !quantity.is_voltage() => {
                let has_leg =
                    terminal == Terminal::Bus && topology.loaded[bus] >> phase.slot() & 1 == 1;
                if !has_leg && quantity.power_part().is_some() && meter.spans_legs(grid) {
                    return Ok(Some(Self { phase: None, ..meter }));
                }
                has_leg
                    .then_some(Some(meter))
                    .ok_or_else(|| refuse("there is no delta load between those phases"))
            }
            _ => Ok(Some(meter)),
        }
    }

    /// Whether it reads across both legs of a split-phase service.
    fn spans_legs(&self, grid: &Grid) -> bool {
        self.phase == Some(Phase::AB) && grid.is_split_phase(self.bus(&grid.network().topology))
    }

    /// The network's bus whose voltage it sees.
    #[inline]
    pub fn bus(&self, topology: &Topology) -> usize {
        match self.terminal {
            Terminal::Bus | Terminal::Shunt => self.index as usize,
            Terminal::Near => topology.near[self.index as usize] as usize,
            Terminal::Far => topology.far[self.index as usize] as usize,
        }
    }

    /// How many of the user's units make 1 pu (or one radian).
    #[inline]
    pub fn scale(&self, grid: &Grid) -> f64 {
        match self.quantity {
            // The equations take √3 legs' voltages for 1 pu between two nodes, where these have two.
            Quantity::VoltagePu if self.spans_legs(grid) => 3.0_f64.sqrt() / 2.0,
            Quantity::VoltagePu => 1.0,
            Quantity::VoltageAngleDeg => 1.0_f64.to_degrees(),
            Quantity::ActivePowerKw | Quantity::ReactivePowerKvar => grid.network().base_kva,
            _ => {
                let bus = match self.branch_end(grid) {
                    Some((branch, end)) => Some(grid.branch_buses(branch)[end as usize]),
                    None => grid.user_bus(self.index as usize),
                };
                grid.network()
                    .base_amperes(bus.map_or(f64::NAN, |bus| grid.buses()[bus].nominal_kv))
            }
        }
    }

    fn branch_end(&self, grid: &Grid) -> Option<(usize, End)> {
        let at_link = matches!(self.terminal, Terminal::Near | Terminal::Far);
        let (branch, near) = at_link.then(|| grid.user_branch(self.index as usize))??;
        Some((
            branch,
            if (self.terminal == Terminal::Near) == (near == End::From) {
                End::From
            } else {
                End::To
            },
        ))
    }

    /// The sensor in the user's terms, unless it is at a bus or link that is not the user's.
    pub fn sensor(&self, grid: &Grid) -> Option<Sensor> {
        let id = |bus: usize| &grid.buses()[bus].id;
        let site = match self.terminal {
            Terminal::Bus => Site::from(id(grid.user_bus(self.index as usize)?)),
            Terminal::Shunt => Site::shunt(id(grid.user_bus(self.index as usize)?)),
            Terminal::Near | Terminal::Far => {
                let (branch, end) = self.branch_end(grid)?;
                let buses = grid.branch_buses(branch);
                let (bus, toward) = (buses[end as usize], buses[1 - end as usize]);
                match grid.branches()[branch].given_id() {
                    Some(given) if grid.branch_between(bus, toward) != Ok((branch, end)) => {
                        Site::branch(given, end)
                    }
                    _ => Site::flow(id(bus), id(toward)),
                }
            }
        };
        Some(Sensor::new(self.quantity, site.on(self.phase)))
    }

    /// The ports of its bus that it shows to draw power, one bit each; none unless it reads a bus's customers.
    ///
    /// A reading without a phase, or one on a line that feeds a delta load, covers the loaded ports there are.
    #[inline]
    pub fn covered_ports(&self, topology: &Topology) -> u8 {
        if self.terminal != Terminal::Bus || self.quantity.is_voltage() {
            return 0;
        }
        if topology.width == 1 {
            return 1;
        }
        let (loaded, live) =
            (topology.loaded[self.index as usize], topology.live[self.index as usize]);
        match self.phase {
            None if loaded == 0 => live,
            None => loaded,
            Some(phase) if phase.is_delta() => 1 << phase.slot(),
            Some(phase) => match loaded & [0b101_001, 0b011_010, 0b110_100][phase.slot()] {
                0 => 1 << phase.slot(),
                touching => touching,
            },
        }
    }
}
