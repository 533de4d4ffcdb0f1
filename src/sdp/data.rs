//! The variables, constraints and cones of a relaxation.

use crate::{id::Id, jacobian::Part, metering::Sensor};

/// A linear function of the variables: the sum of `coefficient · x[variable]` over its
/// `(variable, coefficient)` pairs. No variable comes twice.
pub type Terms = Vec<(usize, f64)>;

/// One real variable.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Variable {
    /// The position of its snapshot.
    pub snapshot: usize,
    /// What it stands for.
    pub unknown: Unknown,
}

/// What a [`Variable`] stands for, in per unit.
///
/// A branch is its position in [`Grid::branches`](crate::Grid::branches). A bus or branch is `None` where it
/// is not the user's: the open end of a branch, or the ties that split a bus with many branches.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Unknown {
    /// A bus's squared voltage magnitude `w`, which is an entry of the diagonal of `V`.
    #[non_exhaustive]
    SquaredVoltage {
        /// The bus.
        bus: Option<Id>,
    },
    /// A part of the power `S` that enters a branch's series impedance, at the end that is nearer to the source.
    #[non_exhaustive]
    Flow {
        /// The branch.
        branch: Option<usize>,
        /// Which part.
        part: Part,
    },
    /// The squared magnitude `ℓ` of a branch's series current. A branch without impedance has none.
    #[non_exhaustive]
    SquaredCurrent {
        /// The branch.
        branch: Option<usize>,
    },
    /// A part of an entry of a [`Block`] of more than two rows.
    BlockEntry,
}

/// A linear condition on the variables.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Constraint {
    /// Where it comes from.
    pub meaning: Meaning,
    /// Its left side.
    pub terms: Terms,
    /// How the left side relates to the right one.
    pub relation: Relation,
    /// Its right side.
    pub target: f64,
}

/// How the two sides of a [`Constraint`] relate.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Relation {
    /// They are equal.
    Equal,
    /// They differ by a residual `ε`, which costs `ε² / σ²` or `|ε| / σ`.
    #[non_exhaustive]
    Near {
        /// The residual's standard deviation.
        sigma: f64,
    },
    /// The left side is no less than the right one.
    AtLeast,
}

/// Where a [`Constraint`] comes from. Buses and branches are as in [`Unknown`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Meaning {
    /// A reading. A voltage `v ± σ` is the reading `v² ± 2vσ` of `w`.
    #[non_exhaustive]
    Reading {
        /// The position of its snapshot.
        snapshot: usize,
        /// What was read.
        sensor: Sensor,
    },
    /// Ohm's law along a branch: `w_far = |ratio|²·w_near − 2·Re(conj(z)·S) + |z|²·ℓ`.
    #[non_exhaustive]
    VoltageDrop {
        /// The branch.
        branch: Option<usize>,
    },
    /// A bus without load draws no power.
    #[non_exhaustive]
    ZeroInjection {
        /// The bus.
        bus: Option<Id>,
        /// Which part.
        part: Part,
    },
    /// A source is at the grid's figure for its voltage, because no voltage is read in its part of the grid.
    #[non_exhaustive]
    SourceVoltage {
        /// The bus.
        bus: Id,
    },
    /// The change of an unmetered load from one snapshot to the next.
    #[non_exhaustive]
    Coupling {
        /// The bus.
        bus: Id,
        /// Which part.
        part: Part,
    },
    /// An unmetered load's `mean(q) − ratio·mean(p)`.
    #[non_exhaustive]
    PowerFactor {
        /// The bus.
        bus: Id,
    },
    /// The forecast of an unmetered load's mean.
    #[non_exhaustive]
    Forecast {
        /// The bus.
        bus: Id,
        /// Which part.
        part: Part,
    },
    /// An unmetered load produces no active power.
    #[non_exhaustive]
    ConsumeOnly {
        /// The bus.
        bus: Id,
    },
    /// Two blocks or parallel branches agree on an entry of `V` that they share.
    Overlap,
}

/// A Hermitian matrix that must be positive semidefinite, and whose entries are linear in the variables.
///
/// It is a principal block of `V` in another basis: one voltage, and the currents that lead to the others.
/// For one line it is `[|ratio|²·w, S; conj(S), ℓ]`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Block {
    /// Its number of rows.
    pub size: usize,
    /// Its upper triangle, column by column: (0, 0), (0, 1), (1, 1), (0, 2) and so on.
    pub entries: Vec<Entry>,
}

/// One entry of a [`Block`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Entry {
    /// Its real part.
    pub real: Terms,
    /// Its imaginary part.
    pub imaginary: Terms,
}

impl Constraint {
    /// An equation that is exact where `sigma` is zero.
    pub(super) fn new(meaning: Meaning, terms: Terms, target: f64, sigma: f64) -> Self {
        let relation = if sigma > 0.0 { Relation::Near { sigma } } else { Relation::Equal };
        Self { meaning, terms, relation, target }
    }
}
