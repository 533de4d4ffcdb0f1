//! What a meter reads, and where.

use std::fmt;

use crate::{
    grid::{End, Phase, Place},
    id::Id,
};

/// What is read. Each name carries its unit.
///
/// At a bus, power and current are what its customers consume, so generation is negative and so is a source
/// that supplies the feeder. At a branch they flow from the bus into the branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Quantity {
    /// Voltage magnitude, in per unit of the nominal voltage.
    VoltagePu,
    /// Voltage angle against the clock that all phasor meters share.
    VoltageAngleDeg,
    /// Active power.
    ActivePowerKw,
    /// Reactive power.
    ReactivePowerKvar,
    /// Current magnitude.
    CurrentA,
    /// The part of the current that is in phase with the voltage: `|I|·cos φ`.
    ActiveCurrentA,
    /// The part of the current that lags the voltage by 90°: `|I|·sin φ`.
    ReactiveCurrentA,
    /// The current phasor's part along [`Reading::axis_deg`](crate::Reading::axis_deg): by default its real part.
    CurrentAlongA,
    /// The current phasor's part 90° ahead of that axis: by default its imaginary part.
    CurrentAcrossA,
    /// At a branch, a regulator's tap in steps, or 1 for a closed switch and 0 for an open one. At a
    /// [`Site::shunt`], 1 for on and 0 for off. Only [learning](crate::learning) follows positions.
    Position,
}

impl Quantity {
    /// The unit of a value, as in a report.
    pub fn unit(self) -> &'static str {
        match self {
            Self::VoltagePu => "pu",
            Self::VoltageAngleDeg => "deg",
            Self::ActivePowerKw => "kW",
            Self::ReactivePowerKvar => "kvar",
            Self::CurrentA
            | Self::ActiveCurrentA
            | Self::ReactiveCurrentA
            | Self::CurrentAlongA
            | Self::CurrentAcrossA => "A",
            Self::Position => "steps",
        }
    }

    #[inline]
    pub(crate) fn is_voltage(self) -> bool {
        matches!(self, Self::VoltagePu | Self::VoltageAngleDeg)
    }

    /// 0 for active and 1 for reactive power.
    #[inline]
    pub(crate) fn power_part(self) -> Option<usize> {
        match self {
            Self::ActivePowerKw => Some(0),
            Self::ReactivePowerKvar => Some(1),
            _ => None,
        }
    }

    /// Whether it fixes the angle that a whole island could otherwise be turned by.
    #[inline]
    pub(crate) fn is_synchronised(self) -> bool {
        matches!(self, Self::VoltageAngleDeg | Self::CurrentAlongA | Self::CurrentAcrossA)
    }
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::VoltagePu => "voltage",
            Self::VoltageAngleDeg => "voltage angle",
            Self::ActivePowerKw => "active power",
            Self::ReactivePowerKvar => "reactive power",
            Self::CurrentA => "current",
            Self::ActiveCurrentA => "active current",
            Self::ReactiveCurrentA => "reactive current",
            Self::CurrentAlongA => "current phasor (along its axis)",
            Self::CurrentAcrossA => "current phasor (across its axis)",
            Self::Position => "position",
        })
    }
}

/// Where a sensor sits: at a bus, at one end of a branch, or at a bus's shunts, and on which phase.
///
/// Calls that take a site also accept a bus id or `(bus, phase)`.
///
/// With no phase on a three-phase grid, a power is the sum over the phases, and a voltage or current
/// magnitude is their mean. A phasor needs a phase.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Site {
    pub(crate) element: Element,
    pub(crate) phase: Option<Phase>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Element {
    Bus(Id),
    Toward(Id, Id),
    BranchEnd(Id, End),
    Shunt(Id),
}

impl Site {
    /// The end at `bus` of the branch that leads toward another bus.
    #[inline]
    pub fn flow(bus: impl Into<Id>, toward: impl Into<Id>) -> Self {
        Self { element: Element::Toward(bus.into(), toward.into()), phase: None }
    }

    /// One end of the branch with the given [id](crate::Branch::id).
    pub fn branch(id: impl Into<Id>, end: End) -> Self {
        Self { element: Element::BranchEnd(id.into(), end), phase: None }
    }

    /// All the shunts of a bus together.
    pub fn shunt(bus: impl Into<Id>) -> Self {
        Self { element: Element::Shunt(bus.into()), phase: None }
    }

    /// The same site on one phase, or with `None` on all.
    #[must_use]
    pub fn on(mut self, phase: impl Into<Option<Phase>>) -> Self {
        self.phase = phase.into();
        self
    }

    /// Its phase.
    pub fn phase(&self) -> Option<Phase> {
        self.phase
    }

    /// The bus that it is at, unless it is given by a branch's id.
    pub fn bus(&self) -> Option<&Id> {
        match &self.element {
            Element::Bus(bus) | Element::Toward(bus, _) | Element::Shunt(bus) => Some(bus),
            Element::BranchEnd(..) => None,
        }
    }

    /// The other bus of a [`flow`](Self::flow).
    pub fn toward(&self) -> Option<&Id> {
        match &self.element {
            Element::Toward(_, toward) => Some(toward),
            _ => None,
        }
    }
}

impl<T: Into<Place>> From<T> for Site {
    #[inline]
    fn from(place: T) -> Self {
        let Place { bus, phase } = place.into();
        Self { element: Element::Bus(bus), phase }
    }
}

impl From<&Site> for Site {
    fn from(site: &Site) -> Self {
        site.clone()
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.element {
            Element::Bus(bus) => write!(f, "bus {bus}"),
            Element::Toward(bus, toward) => write!(f, "bus {bus} toward {toward}"),
            Element::BranchEnd(branch, End::From) => write!(f, "the from end of branch {branch}"),
            Element::BranchEnd(branch, End::To) => write!(f, "the to end of branch {branch}"),
            Element::Shunt(bus) => write!(f, "the shunt of bus {bus}"),
        }?;
        self.phase.map_or(Ok(()), |phase| write!(f, " phase {phase}"))
    }
}

/// One quantity at one site: what a single reading is of.
///
/// ```
/// use feederscope::{Phase, Sensor, Site};
/// assert_eq!(Sensor::voltage((70, Phase::A)).to_string(), "voltage at bus 70 phase a");
/// assert_eq!(Sensor::active_power(Site::flow(800, 802)).to_string(), "active power at bus 800 toward 802");
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Sensor {
    /// Where it sits.
    pub site: Site,
    /// What it reads.
    pub quantity: Quantity,
}

impl Sensor {
    /// A sensor of any quantity.
    #[inline]
    pub fn new(quantity: Quantity, site: impl Into<Site>) -> Self {
        Self { site: site.into(), quantity }
    }

    /// A sensor of voltage magnitude.
    #[inline]
    pub fn voltage(site: impl Into<Site>) -> Self {
        Self::new(Quantity::VoltagePu, site)
    }

    /// A sensor of active power.
    #[inline]
    pub fn active_power(site: impl Into<Site>) -> Self {
        Self::new(Quantity::ActivePowerKw, site)
    }

    /// A sensor of reactive power.
    #[inline]
    pub fn reactive_power(site: impl Into<Site>) -> Self {
        Self::new(Quantity::ReactivePowerKvar, site)
    }

    /// The sensors of active and of reactive power.
    pub fn power(site: impl Into<Site>) -> [Self; 2] {
        let site = site.into();
        [Self::active_power(&site), Self::reactive_power(site)]
    }

    /// A sensor of current magnitude.
    pub fn current(site: impl Into<Site>) -> Self {
        Self::new(Quantity::CurrentA, site)
    }

    /// A sensor of a tap's, a switch's or a capacitor's position.
    pub fn position(site: impl Into<Site>) -> Self {
        Self::new(Quantity::Position, site)
    }
}

impl fmt::Display for Sensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.quantity, self.site)
    }
}
