//! What the rows and columns of a [`Jacobian`](super::Jacobian) stand for.

use std::fmt;

use crate::{
    grid::{Phase, Place},
    metering::Sensor,
};

/// One of the two real numbers in a complex one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Part {
    /// The real part, which of a power is the active one.
    Real,
    /// The imaginary part, which of a power is the reactive one.
    Imaginary,
}

impl Part {
    pub(crate) const BOTH: [Self; 2] = [Self::Real, Self::Imaginary];

    fn of_phasor(self) -> &'static str {
        ["real", "imaginary"][self as usize]
    }

    fn of_power(self) -> &'static str {
        ["active", "reactive"][self as usize]
    }
}

/// A point that has a voltage.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JacobianNode {
    /// An energised bus, or one of its phases.
    Bus(Place),
    /// The open end of a branch whose other end is closed.
    #[non_exhaustive]
    OpenEnd {
        /// The position in [`Grid::branches`](crate::Grid::branches).
        branch: usize,
        /// The conductor, on a three-phase grid.
        phase: Option<Phase>,
    },
}

/// An unknown of a [`Jacobian`](super::Jacobian).
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JacobianColumn {
    /// A part of a voltage.
    #[non_exhaustive]
    Voltage {
        /// The position of the state.
        snapshot: usize,
        /// Where it is.
        node: JacobianNode,
        /// Which part.
        part: Part,
    },
    /// A part of the series current of a branch without impedance, which the voltages do not determine.
    /// It flows from the `from` end to the `to` end.
    #[non_exhaustive]
    Current {
        /// The position of the state.
        snapshot: usize,
        /// The position in [`Grid::branches`](crate::Grid::branches).
        branch: usize,
        /// The conductor, on a three-phase grid.
        phase: Option<Phase>,
        /// Which part.
        part: Part,
    },
    /// A part of the power of one leg of a delta load, as the voltages do not show what circulates in it.
    #[non_exhaustive]
    DeltaPower {
        /// The position of the state.
        snapshot: usize,
        /// The leg.
        place: Place,
        /// Which part.
        part: Part,
    },
}

/// An equation of a [`Jacobian`](super::Jacobian).
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JacobianRow {
    /// What a sensor reads.
    #[non_exhaustive]
    Reading {
        /// The position of the state.
        snapshot: usize,
        /// The sensor.
        sensor: Sensor,
    },
    /// The power consumed at a node that has no load, which is zero.
    #[non_exhaustive]
    ZeroInjection {
        /// The position of the state.
        snapshot: usize,
        /// Where it is.
        node: JacobianNode,
        /// Which part.
        part: Part,
    },
    /// The voltage across a branch without impedance, which is zero.
    #[non_exhaustive]
    VoltageTie {
        /// The position of the state.
        snapshot: usize,
        /// The position in [`Grid::branches`](crate::Grid::branches).
        branch: usize,
        /// The conductor, on a three-phase grid.
        phase: Option<Phase>,
        /// Which part.
        part: Part,
    },
    /// The voltage angle at the first source of a part of the grid where no phasor is read.
    #[non_exhaustive]
    ReferenceAngle {
        /// The position of the state.
        snapshot: usize,
        /// The source's bus, or its phase a.
        place: Place,
    },
    /// The voltage of phase b or c of a balanced source, less that of phase a turned by 120°.
    #[non_exhaustive]
    BalancedSource {
        /// The position of the state.
        snapshot: usize,
        /// The source's phase.
        place: Place,
        /// Which part.
        part: Part,
    },
    /// An unmetered load's power, less its power in the snapshot before.
    #[non_exhaustive]
    Coupling {
        /// The position of the later state.
        snapshot: usize,
        /// The load.
        place: Place,
        /// Which part.
        part: Part,
    },
    /// An unmetered load's `mean(q) − ratio·mean(p)`.
    #[non_exhaustive]
    PowerFactor {
        /// The load.
        place: Place,
    },
    /// An unmetered load's mean power, where it has a forecast.
    #[non_exhaustive]
    Forecast {
        /// The load.
        place: Place,
        /// Which part.
        part: Part,
    },
}

/// A conductor of a branch, for messages.
struct Conductor(usize, Option<Phase>);

impl fmt::Display for Conductor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "branch number {}", self.0)?;
        self.1.map_or(Ok(()), |phase| write!(f, " phase {phase}"))
    }
}

impl fmt::Display for JacobianNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bus(place) => write!(f, "bus {place}"),
            Self::OpenEnd { branch, phase } => {
                write!(f, "the open end of {}", Conductor(*branch, *phase))
            }
        }
    }
}

impl fmt::Display for JacobianColumn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Voltage { snapshot, node, part } => {
                write!(f, "{} voltage at {node} (snapshot {snapshot})", part.of_phasor())
            }
            Self::Current { snapshot, branch, phase, part } => {
                let conductor = Conductor(*branch, *phase);
                write!(f, "{} current in {conductor} (snapshot {snapshot})", part.of_phasor())
            }
            Self::DeltaPower { snapshot, place, part } => {
                write!(f, "{} power at bus {place} (snapshot {snapshot})", part.of_power())
            }
        }
    }
}

impl fmt::Display for JacobianRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reading { snapshot, sensor } => write!(f, "{sensor} (snapshot {snapshot})"),
            Self::ZeroInjection { snapshot, node, part } => {
                write!(f, "no {} power at {node} (snapshot {snapshot})", part.of_power())
            }
            Self::VoltageTie { snapshot, branch, phase, part } => {
                let conductor = Conductor(*branch, *phase);
                write!(f, "no {} drop across {conductor} (snapshot {snapshot})", part.of_phasor())
            }
            Self::ReferenceAngle { snapshot, place } => {
                write!(f, "reference angle at bus {place} (snapshot {snapshot})")
            }
            Self::BalancedSource { snapshot, place, part } => {
                write!(f, "no {} unbalance at bus {place} (snapshot {snapshot})", part.of_phasor())
            }
            Self::Coupling { snapshot, place, part } => {
                write!(
                    f,
                    "change of {} power at bus {place} (snapshot {snapshot})",
                    part.of_power()
                )
            }
            Self::PowerFactor { place } => write!(f, "power factor at bus {place}"),
            Self::Forecast { place, part } => {
                write!(f, "forecast of {} power at bus {place}", part.of_power())
            }
        }
    }
}
