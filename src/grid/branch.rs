//! Lines, transformers and switches as users describe them.

use std::fmt;

use super::{Admittance, Impedance, Phase, elements::conductors, wiring::Wiring};
use crate::id::Id;

/// What a [`Branch`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum BranchKind {
    /// A line or cable.
    Line,
    /// A transformer or voltage regulator.
    Transformer,
    /// A switch, which has no impedance.
    Switch,
}

/// One of the two ends of a branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum End {
    /// The end at the branch's `from` bus.
    From,
    /// The end at its `to` bus.
    To,
}

/// How one side of a three-phase transformer is wound.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Winding {
    /// Y: a star whose star point is isolated.
    Wye,
    /// YN: a star whose star point is grounded.
    GroundedWye,
    /// D.
    Delta,
    /// Z: a zigzag whose star point is isolated.
    Zigzag,
    /// ZN: a zigzag whose star point is grounded.
    GroundedZigzag,
}

/// A line, transformer or switch between two buses.
///
/// All three are one model: an ideal transformer at the `from` end, then a π section.
///
/// ```
/// use feederscope::{Admittance, Branch, Impedance, Winding};
///
/// let cable = Branch::line("mill", "farm", Impedance::ohms(0.41, 0.12)).charging(Admittance::siemens(0.0, 9e-5));
/// let dyn11 = Branch::transformer("farm", "yard", Impedance::ohms(0.004, 0.016))
///     .windings(Winding::Delta, Winding::GroundedWye)
///     .shift_deg(330.0);
/// let tie = Branch::switch("farm", "village").id("S7").open();
/// assert!(cable.is_closed() && dyn11.is_closed() && !tie.is_closed());
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Branch {
    pub(super) from: Id,
    pub(super) to: Id,
    pub(super) id: Option<Id>,
    pub(super) kind: BranchKind,
    pub(super) impedance: Impedance,
    pub(super) charging: Admittance,
    pub(super) ratio: f64,
    pub(super) shift_deg: f64,
    pub(super) closed: [bool; 2],
    pub(super) switchable: bool,
    pub(super) regulated: bool,
    pub(super) rating_kva: Option<f64>,
    pub(super) tap_changer: Option<Box<TapChanger>>,
    pub(super) detail: Option<Box<PhaseDetail>>,
}

/// The steps in which a tap moves. At position `n` the winding at `end` has `1 + n·step` of its turns.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct TapChanger {
    pub end: End,
    pub step: f64,
    /// The position of each conductor that the branch's ratio stands for.
    pub filed: [f64; 3],
}

impl TapChanger {
    /// The usual step-voltage regulator, at neutral: 32 steps of 5/8 % on its load side.
    pub const STANDARD: Self = Self { end: End::To, step: 0.00625, filed: [0.0; 3] };
}

/// What only a three-phase calculation needs. It is boxed, so that balanced grids do not carry it.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct PhaseDetail {
    pub conductors: u8,
    pub zero_impedance: Option<Impedance>,
    pub zero_charging: Option<Admittance>,
    pub impedance_matrix: Option<[[Impedance; 3]; 3]>,
    pub charging_matrix: Option<[[Admittance; 3]; 3]>,
    pub windings: [Winding; 2],
    pub grounding: [Impedance; 2],
    pub phase_ratios: [f64; 3],
    /// Where given, it takes the place of the windings and the phase shift in three phases, and the matrices,
    /// the ratios and `conductors` are over its conductors.
    pub wiring: Option<Box<Wiring>>,
}

impl PhaseDetail {
    pub(super) const DEFAULT: Self = Self {
        conductors: 0b111,
        zero_impedance: None,
        zero_charging: None,
        impedance_matrix: None,
        charging_matrix: None,
        windings: [Winding::GroundedWye; 2],
        grounding: [Impedance::ZERO; 2],
        phase_ratios: [1.0; 3],
        wiring: None,
    };
}

impl Branch {
    fn new(kind: BranchKind, from: Id, to: Id, impedance: Impedance) -> Self {
        Self {
            from,
            to,
            id: None,
            kind,
            impedance,
            charging: Admittance::ZERO,
            ratio: 1.0,
            shift_deg: 0.0,
            closed: [true; 2],
            switchable: kind == BranchKind::Switch,
            regulated: false,
            rating_kva: None,
            tap_changer: None,
            detail: None,
        }
    }

    /// A line with the given positive-sequence series impedance, for its whole length.
    pub fn line(from: impl Into<Id>, to: impl Into<Id>, impedance: Impedance) -> Self {
        Self::new(BranchKind::Line, from.into(), to.into(), impedance)
    }

    /// A line with a phase impedance matrix, in the order a, b, c, with the neutral Kron-reduced.
    ///
    /// A balanced grid uses the matrix's positive-sequence part.
    pub fn line_from_matrix(
        from: impl Into<Id>,
        to: impl Into<Id>,
        impedance: [[Impedance; 3]; 3],
    ) -> Self {
        Self::line(from, to, Impedance::ZERO)
            .with_detail(|detail| detail.impedance_matrix = Some(impedance))
    }

    /// A transformer between the nominal voltages of its buses, with its short-circuit impedance.
    pub fn transformer(from: impl Into<Id>, to: impl Into<Id>, impedance: Impedance) -> Self {
        Self::new(BranchKind::Transformer, from.into(), to.into(), impedance)
    }

    /// A closed switch.
    pub fn switch(from: impl Into<Id>, to: impl Into<Id>) -> Self {
        Self::new(BranchKind::Switch, from.into(), to.into(), Impedance::ZERO)
    }

    /// Gives the branch an id, by which a sensor can tell it from a parallel one.
    #[must_use]
    pub fn id(mut self, id: impl Into<Id>) -> Self {
        self.id = Some(id.into());
        self
    }

    /// Sets the total charging (or magnetising) admittance, half of which lies at each end.
    #[must_use]
    pub fn charging(mut self, admittance: Admittance) -> Self {
        self.charging = admittance;
        self
    }

    /// Sets the off-nominal ratio: without load, the `to` voltage is the `from` voltage divided by it, in pu.
    #[must_use]
    pub fn ratio(mut self, ratio: f64) -> Self {
        self.ratio = ratio;
        self
    }

    /// Sets the angle by which the `to` side lags the `from` side: 30° times a transformer's clock number.
    #[must_use]
    pub fn shift_deg(mut self, shift_deg: f64) -> Self {
        self.shift_deg = shift_deg;
        self
    }

    /// Opens both ends.
    #[must_use]
    pub fn open(mut self) -> Self {
        self.closed = [false; 2];
        self
    }

    /// Opens one end. The branch still draws its charging current at the other.
    #[must_use]
    pub fn open_at(mut self, end: End) -> Self {
        self.closed[end as usize] = false;
        self
    }

    /// Closes both ends.
    #[must_use]
    pub fn close(mut self) -> Self {
        self.closed = [true; 2];
        self
    }

    /// Marks a line or transformer as one that is opened and closed in operation, as a switch is.
    #[must_use]
    pub fn switchable(mut self, switchable: bool) -> Self {
        self.switchable = switchable;
        self
    }

    /// Marks the tap as one that a controller moves. A power flow keeps it where it is.
    #[must_use]
    pub fn regulated(mut self, regulated: bool) -> Self {
        self.regulated = regulated;
        self
    }

    /// Sets the apparent power that it may carry for good at nominal voltage, over all its phases.
    #[must_use]
    pub fn rating_kva(mut self, rating_kva: f64) -> Self {
        self.rating_kva = Some(rating_kva);
        self
    }

    pub(crate) fn with_tap_changer(mut self, tap_changer: TapChanger) -> Self {
        self.tap_changer = Some(Box::new(tap_changer));
        self
    }

    /// Limits the branch to some phases, as on a one- or two-phase lateral. A balanced grid ignores it.
    #[must_use]
    pub fn phases(self, phases: impl IntoIterator<Item = Phase>) -> Self {
        self.with_detail(|detail| detail.conductors = conductors(phases))
    }

    /// Sets the zero-sequence series impedance. By default it is the positive-sequence one, and a tenth of
    /// that for a grounded zigzag winding.
    #[must_use]
    pub fn zero_sequence_impedance(self, impedance: Impedance) -> Self {
        self.with_detail(|detail| detail.zero_impedance = Some(impedance))
    }

    /// Sets the total zero-sequence charging. By default it is the positive-sequence one.
    #[must_use]
    pub fn zero_sequence_charging(self, admittance: Admittance) -> Self {
        self.with_detail(|detail| detail.zero_charging = Some(admittance))
    }

    /// Sets a line's total charging as a nodal admittance matrix, in the order a, b, c.
    #[must_use]
    pub fn charging_matrix(self, admittance: [[Admittance; 3]; 3]) -> Self {
        self.with_detail(|detail| detail.charging_matrix = Some(admittance))
    }

    /// Sets a transformer's windings, YNyn by default. Give the clock number through [`shift_deg`](Self::shift_deg).
    #[must_use]
    pub fn windings(self, from: Winding, to: Winding) -> Self {
        self.with_detail(|detail| detail.windings = [from, to])
    }

    /// Sets the impedance from a grounded winding's star point to ground. Ohms are those of that winding's side.
    #[must_use]
    pub fn grounding(self, end: End, impedance: Impedance) -> Self {
        self.with_detail(|detail| detail.grounding[end as usize] = impedance)
    }

    /// Gives each phase of a regulator a ratio of its own, on top of [`ratio`](Self::ratio).
    ///
    /// A balanced grid uses their mean.
    #[must_use]
    pub fn phase_ratios(self, ratios: [f64; 3]) -> Self {
        self.with_detail(|detail| detail.phase_ratios = ratios)
    }

    /// Gives it a series impedance over its conductors, whatever its kind.
    pub(crate) fn with_matrix(self, impedance: [[Impedance; 3]; 3]) -> Self {
        self.with_detail(|detail| detail.impedance_matrix = Some(impedance))
    }

    /// Says how its conductors meet the nodes.
    pub(crate) fn with_wiring(self, wiring: Wiring) -> Self {
        self.with_detail(|detail| detail.wiring = Some(Box::new(wiring)))
    }

    pub(super) fn wiring(&self) -> Option<&Wiring> {
        self.detail.as_ref()?.wiring.as_deref()
    }

    fn with_detail(mut self, change: impl FnOnce(&mut PhaseDetail)) -> Self {
        change(self.detail.get_or_insert_with(|| Box::new(PhaseDetail::DEFAULT)));
        self
    }

    /// The bus at one end.
    #[inline]
    pub fn bus(&self, end: End) -> &Id {
        match end {
            End::From => &self.from,
            End::To => &self.to,
        }
    }

    /// The id that [`id`](Self::id) gave it.
    pub fn given_id(&self) -> Option<&Id> {
        self.id.as_ref()
    }

    /// Whether it is a line, a transformer or a switch.
    pub fn kind(&self) -> BranchKind {
        self.kind
    }

    /// Whether both ends are closed.
    pub fn is_closed(&self) -> bool {
        self.closed == [true; 2]
    }

    /// Whether it is a switch, or was marked as [`switchable`](Self::switchable).
    pub fn is_switch(&self) -> bool {
        self.switchable
    }

    /// Whether it was marked as [`regulated`](Self::regulated).
    pub fn is_regulated(&self) -> bool {
        self.regulated
    }

    /// The rating that [`rating_kva`](Self::rating_kva) gave it.
    pub fn rated_kva(&self) -> Option<f64> {
        self.rating_kva
    }

    /// The tap's steps: as filed, or else those of a standard regulator that stands at the branch's ratio.
    #[allow(dead_code)]
    pub(crate) fn tap_changer(&self) -> TapChanger {
        self.tap_changer.as_deref().copied().unwrap_or_else(|| TapChanger {
            filed: [0, 1, 2].map(|k| (1.0 / self.phase_ratio(k) - 1.0) / TapChanger::STANDARD.step),
            ..TapChanger::STANDARD
        })
    }

    /// The series impedance that it was created with; zero for a switch and for a line from a matrix.
    pub fn series_impedance(&self) -> Impedance {
        self.impedance
    }

    /// The admittance that [`charging`](Self::charging) gave it; zero by default.
    pub fn total_charging(&self) -> Admittance {
        self.charging
    }

    /// The ratio that [`ratio`](Self::ratio) gave it; 1 by default.
    pub fn off_nominal_ratio(&self) -> f64 {
        self.ratio
    }

    /// The angle that [`shift_deg`](Self::shift_deg) gave it; 0 by default.
    pub fn phase_shift_deg(&self) -> f64 {
        self.shift_deg
    }
}

impl fmt::Display for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            BranchKind::Line => "line",
            BranchKind::Transformer => "transformer",
            BranchKind::Switch => "switch",
        };
        match &self.id {
            Some(id) => write!(f, "{kind} {id} from {} to {}", self.from, self.to),
            None => write!(f, "{kind} from {} to {}", self.from, self.to),
        }
    }
}
