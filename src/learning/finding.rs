//! What the audit says is wrong in the records.

use std::fmt;

use crate::{grid::Phase, id::Id};

/// What a [`Finding`] is about. It prints as the word in brackets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum FindingKind {
    /// (`phase`) A meter is on another phase than filed, or its phase was unknown. The values are letters.
    Phase,
    /// (`doubtful_phase`) The readings favour another phase, but not enough to move the meter.
    DoubtfulPhase,
    /// (`ratio`) A transformer is off its filed tap. The values are off-nominal ratios.
    Ratio,
    /// (`moving_tap`) A tap moves that is filed as fixed. The value is the standard deviation of its ratio.
    MovingTap,
    /// (`impedance`) A section's impedance, or with no bus that of all, as a multiple of the filed one.
    Impedance,
    /// (`no_load`) A transformer draws more without load than filed, in kVA beyond that.
    NoLoad,
    /// (`switch`) A branch is `open` or `closed` against the records.
    Switch,
    /// (`capacitor`) The shunts of a bus are `off`, or `switched` on and off.
    Capacitor,
    /// (`voltage_offset`) A meter reads too high by this many pu, which is beyond its tolerance.
    VoltageOffset,
    /// (`meter_scale`) A meter reads this multiple of the true power: −1 for a reversed current transformer.
    MeterScale,
    /// (`clock`) A meter's readings are stamped this many seconds too late.
    Clock,
    /// (`generation`) An unmetered consumer generates about this many kW in full sun. Where no meter shows the sun, it
    /// is what the consumer exports.
    Generation,
    /// (`unaccounted`) This many kW on average are drawn at or near a bus and pass no customer's meter.
    Unaccounted,
}

impl fmt::Display for FindingKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Phase => "phase",
            Self::DoubtfulPhase => "doubtful_phase",
            Self::Ratio => "ratio",
            Self::MovingTap => "moving_tap",
            Self::Impedance => "impedance",
            Self::NoLoad => "no_load",
            Self::Switch => "switch",
            Self::Capacitor => "capacitor",
            Self::VoltageOffset => "voltage_offset",
            Self::MeterScale => "meter_scale",
            Self::Clock => "clock",
            Self::Generation => "generation",
            Self::Unaccounted => "unaccounted",
        })
    }
}

/// A figure or a state, as filed or as found.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Setting {
    /// In the unit that the [`FindingKind`] names.
    Number(f64),
    /// A phase's letter, or a word such as `open`.
    Text(String),
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => f.write_str(text),
        }
    }
}

/// One thing that the readings say is wrong in the records. It prints as a sentence.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Finding {
    /// What it is about.
    pub kind: FindingKind,
    /// The bus, or the first bus of a branch. `None` if it is about the whole grid.
    pub bus: Option<Id>,
    /// The other bus of a branch, of a section of several, or of a flow meter.
    pub to_bus: Option<Id>,
    /// The phase, as filed.
    pub phase: Option<Phase>,
    /// What the records say.
    pub filed: Setting,
    /// What the readings say.
    pub value: Setting,
    /// The standard deviation of a value that is a number.
    pub sigma: Option<f64>,
    /// The probability that it is this, and not the records or a rival, as far as the model holds.
    pub confidence: f64,
    /// How far the readings' predicted values move when it is corrected: the largest root mean square over the
    /// meters, in their stated sigmas. Findings are ranked by it.
    pub effect: f64,
    /// The label of the snapshot from which it holds, unless that is the first.
    pub since: Option<String>,
    /// Other explanations that the readings cannot exclude.
    pub rivals: Vec<String>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut at = match (&self.bus, &self.to_bus) {
            (Some(bus), Some(other)) => format!("from {bus} to {other}"),
            (Some(bus), None) => format!("at bus {bus}"),
            (None, _) => "of all branches".into(),
        };
        if let Some(phase) = self
            .phase
            .filter(|_| !matches!(self.kind, FindingKind::Phase | FindingKind::DoubtfulPhase))
        {
            at += &format!(" on phase {phase}");
        }
        let (filed, word) = (&self.filed, &self.value);
        let value = |digits: usize| match self.sigma {
            Some(sigma) => format!("{word:.digits$} ± {sigma:.digits$}"),
            None => format!("{word:.digits$}"),
        };
        match self.kind {
            FindingKind::Phase => {
                write!(f, "The meter {at} is on phase {word}, and filed as {filed}")
            }
            FindingKind::DoubtfulPhase => {
                write!(f, "The meter {at} may be on phase {word}, but stays on {filed} as filed")
            }
            FindingKind::Ratio => write!(
                f,
                "The transformer {at} has a ratio of {}, and is filed with {filed:.4}",
                value(4)
            ),
            FindingKind::MovingTap => {
                write!(f, "The tap of the transformer {at} moves, by about {word:.4} of its ratio")
            }
            FindingKind::Impedance => {
                write!(f, "The impedance {at} is {} times the filed one", value(2))
            }
            FindingKind::NoLoad => write!(
                f,
                "The transformer {at} draws {} kVA more without load than filed",
                value(1)
            ),
            FindingKind::Switch => write!(f, "The branch {at} is {word}, and filed as {filed}"),
            FindingKind::Capacitor => write!(f, "The shunts {at} are {word}, and filed as {filed}"),
            FindingKind::VoltageOffset => {
                write!(f, "The voltage meter {at} has an offset of {} pu", value(4))
            }
            FindingKind::MeterScale => {
                write!(f, "The meter {at} reads {} times the true power", value(3))
            }
            FindingKind::Clock => write!(f, "The clock of the meter {at} is ahead by {word:.0} s"),
            FindingKind::Generation => {
                write!(f, "The consumer {at} generates up to {} kW", value(1))
            }
            FindingKind::Unaccounted => write!(
                f,
                "On average {} kW that no meter accounts for are drawn {at} or near it",
                value(1)
            ),
        }?;
        if let Some(since) = &self.since {
            write!(f, ", from {since} on")?;
        }
        write!(f, " ({:.0} % sure", (100.0 * self.confidence).min(99.0))?;
        if !self.rivals.is_empty() {
            write!(f, "; or else {}", self.rivals.join(", or "))?;
        }
        f.write_str(").")
    }
}
