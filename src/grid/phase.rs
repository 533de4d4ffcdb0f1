//! Phases, and the places on a bus that they name.

use std::fmt;

use crate::id::Id;

/// A connection of a three-phase bus: a phase against neutral, or against another phase.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Phase {
    /// Phase a to neutral.
    A,
    /// Phase b to neutral.
    B,
    /// Phase c to neutral.
    C,
    /// Phase a to phase b, one leg of a delta.
    AB,
    /// Phase b to phase c.
    BC,
    /// Phase c to phase a.
    CA,
}

impl Phase {
    /// The three phases against neutral.
    pub const WYE: [Self; 3] = [Self::A, Self::B, Self::C];
    /// The three legs of a delta.
    pub const DELTA: [Self; 3] = [Self::AB, Self::BC, Self::CA];

    /// 0 to 2 for the wye connections, 3 to 5 for the delta ones.
    #[inline]
    pub(crate) fn slot(self) -> usize {
        self as usize
    }

    pub(crate) fn from_slot(slot: usize) -> Self {
        if slot < 3 { Self::WYE[slot] } else { Self::DELTA[slot - 3] }
    }

    pub(crate) fn is_delta(self) -> bool {
        self.slot() >= 3
    }

    /// One bit for each conductor that the connection touches.
    pub(crate) fn conductors(self) -> u8 {
        [0b001, 0b010, 0b100, 0b011, 0b110, 0b101][self.slot()]
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["a", "b", "c", "ab", "bc", "ca"][self.slot()])
    }
}

/// A bus, or one phase of it. Calls that take a place accept `890` or `(890, Phase::A)`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Place {
    /// The bus.
    pub bus: Id,
    /// The phase, or `None` for the bus as a whole.
    pub phase: Option<Phase>,
}

impl Place {
    /// A phase of a bus, or with `None` the whole bus.
    pub fn new(bus: impl Into<Id>, phase: Option<Phase>) -> Self {
        Self { bus: bus.into(), phase }
    }
}

impl<T: Into<Id>> From<T> for Place {
    #[inline]
    fn from(bus: T) -> Self {
        Self { bus: bus.into(), phase: None }
    }
}

impl<T: Into<Id>> From<(T, Phase)> for Place {
    #[inline]
    fn from((bus, phase): (T, Phase)) -> Self {
        Self { bus: bus.into(), phase: Some(phase) }
    }
}

impl From<&Place> for Place {
    fn from(place: &Place) -> Self {
        place.clone()
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.phase {
            None => fmt::Display::fmt(&self.bus, f),
            Some(phase) => f.pad(&format!("{} phase {phase}", self.bus)),
        }
    }
}
