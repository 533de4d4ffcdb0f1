//! The report for a planner.

use std::fmt::{self, Formatter};

use super::{Caveat, Observability, Role};
use crate::id::list;

/// The most paths, bottlenecks, groups or loads that are listed, unless the report is printed with `{:#}`.
const MOST_LINES: usize = 12;

/// `1 path`, `2 paths`.
pub(super) fn count(number: usize, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{number} {noun}{ending}")
}

/// Lists items on one line: all of them under `{:#}`, else the first few.
pub(super) fn names<T: fmt::Display>(
    f: &Formatter<'_>,
    items: impl IntoIterator<Item = T>,
) -> String {
    if f.alternate() {
        items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
    } else {
        list(items)
    }
}

/// Writes some lines for each item: for all of them under `{:#}`, else for the first few.
pub(super) fn each<T>(
    f: &mut Formatter<'_>,
    items: impl ExactSizeIterator<Item = T>,
    mut write: impl FnMut(&mut Formatter<'_>, T) -> fmt::Result,
) -> fmt::Result {
    let (all, most) = (items.len(), if f.alternate() { usize::MAX } else { MOST_LINES });
    items.take(most).try_for_each(|item| write(f, item))?;
    if all > most { writeln!(f, "  and {} more", all - most) } else { Ok(()) }
}

/// The verdict and its reasons, with long lists cut short unless it is printed with `{:#}`.
///
/// It works out the groups and the expected precision. The caveats of a grid that is not observable need `{:#}`.
impl fmt::Display for Observability {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_layout(f)?;
        writeln!(f, "\nobservable: {}", if self.is_observable() { "yes" } else { "no" })?;
        writeln!(f, "deficiency: {}", self.deficiency())?;
        self.write_caveats(f)?;
        self.write_criterion(f)?;
        self.write_undetermined(f)?;
        self.write_precision(f)
    }
}

impl Observability {
    fn write_layout(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (grid, counts) = (self.grid(), self.counts());
        let shape = if grid.is_radial() { "radial" } else { "meshed" };
        let phases = if grid.is_three_phase() { "three-phase" } else { "balanced" };
        writeln!(f, "grid: {}, {shape}, {phases}", count(grid.buses().len(), "bus"))?;
        writeln!(
            f,
            "roles: {}, {} metered (M), {} conventional or without load (C), {} unmetered (O)",
            count(self.parts.roles.with(Role::Source).count(), "source"),
            counts.metered,
            counts.conventional,
            counts.unmetered,
        )?;
        if grid.de_energised().next().is_some() {
            writeln!(f, "de-energised, and left out: {}", names(f, grid.de_energised()))?;
        }
        let metering = &self.parts.problem.metering;
        if metering.assumed_constant().next().is_some() {
            writeln!(
                f,
                "unread, and taken as constant: {}",
                names(f, metering.assumed_constant())
            )?;
        }
        writeln!(f, "snapshots: {}", self.snapshots())
    }

    fn write_caveats(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "  This is the exact rank (chance of error below {:.0e}). It says what is unique, not what is accurate.",
            10_f64.powf(self.failure_probability().log10().ceil())
        )?;
        let loads = self.parts.problem.metering.slow_loads();
        if self.snapshots() > 1 && !loads.is_empty() {
            writeln!(f, "  It assumes that the metered injections differ between the snapshots.")?;
        }
        if loads.iter().any(|load| load.ratio.is_some() || load.forecast != [None; 2]) {
            writeln!(f, "  Power factors and forecasts count as readings.")?;
        }
        self.write_warning(f)?;
        // Each takes a rank of its own, and only qualifies a verdict of yes.
        let label = match (self.is_observable(), f.alternate()) {
            (true, _) => "generic only",
            (false, true) => "note",
            (false, false) => return Ok(()),
        };
        self.caveats().iter().try_for_each(|caveat| writeln!(f, "{label}: {caveat}"))
    }

    fn write_criterion(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (criterion, counts) = (self.criterion(), self.counts());
        writeln!(f, "\ncriterion: {}", if criterion.is_met() { "met" } else { "not met" })?;
        if let Some(reason) = criterion.not_applicable() {
            writeln!(f, "  The path criterion does not apply: {reason}.")?;
        } else if counts.unmetered > 0 {
            let (paths, needed) = (criterion.paths().len(), counts.unmetered);
            writeln!(
                f,
                "  Disjoint paths from an unmetered bus to a voltage meter: {paths} of {needed}"
            )?;
            each(f, criterion.paths().iter(), |f, path| {
                let shown = if f.alternate() { path.len() } else { MOST_LINES };
                let mut stops: Vec<String> =
                    path.iter().take(shown).map(|id| id.to_string()).collect();
                if let Some(last) = path.last().filter(|_| path.len() > shown) {
                    stops.splice(shown - 2.., ["...".into(), last.to_string()]);
                }
                writeln!(f, "  path: {}", stops.join(" - "))
            })?;
            each(f, criterion.bottlenecks().iter(), |f, bottleneck| {
                let (behind, through) =
                    (names(f, &bottleneck.unmetered), names(f, &bottleneck.buses));
                if bottleneck.buses.is_empty() {
                    writeln!(f, "  no voltage meter, short of the source, for unmetered {behind}")
                } else {
                    writeln!(
                        f,
                        "  bottleneck: unmetered {behind} reach a meter only through {through}"
                    )
                }
            })?;
            let remark = match (criterion.is_met(), self.is_observable(), self.snapshots()) {
                _ if criterion.is_met_for_one_snapshot() => {
                    "One snapshot gives full rank, as p or q is read at each unmetered bus."
                }
                (true, ..) => {
                    "Two snapshots give full rank; one would if p or q were read at each unmetered bus."
                }
                (false, true, _) => "It is sufficient but not necessary; the rank decides.",
                (false, false, _) => {
                    "A voltage meter at an unmetered bus without a path would add one."
                }
            };
            writeln!(f, "  {remark}")?;
        }
        if self.grid().is_three_phase() {
            return Ok(());
        }
        let word = |snapshots| if counts.suffice_for(snapshots) { "holds" } else { "fails" };
        write!(f, "counting: M >= 2 O (one snapshot) {}, M >= O (two) {}", word(1), word(2))?;
        match self.snapshots() {
            ..=2 => writeln!(f)?,
            snapshots => writeln!(f, ", {snapshots} M >= 2 O {}", word(snapshots))?,
        }
        if self.is_observable() && !counts.suffice_for(self.snapshots()) {
            writeln!(
                f,
                "  Counting leaves out the further sensors and facts that make up for it."
            )?;
        }
        Ok(())
    }

    fn write_undetermined(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.is_observable() {
            return Ok(());
        }
        let (mut magnitudes, mut angles) = (Vec::new(), Vec::new());
        for (place, verdict) in self.verdicts().filter(|(_, verdict)| !verdict.voltage()) {
            if verdict.voltage_magnitude { &mut angles } else { &mut magnitudes }.push(place);
        }
        let loads: usize = self.groups().iter().map(|group| group.loads.len()).sum();
        writeln!(
            f,
            "\nundetermined: {} and {}",
            count(loads, "load"),
            count(magnitudes.len(), "voltage magnitude")
        )?;
        each(f, self.groups().iter().enumerate(), |f, (index, group)| {
            write!(f, "  group {}, deficiency {}:", index + 1, group.deficiency)?;
            if !group.loads.is_empty() {
                let plural = if group.loads.len() == 1 { "" } else { "s" };
                write!(f, " the load{plural} at {}", names(f, &group.loads))?;
            }
            if !group.sources.is_empty() {
                let joint = if group.loads.is_empty() { "" } else { " with" };
                write!(f, "{joint} the source at {}", names(f, &group.sources))?;
            }
            writeln!(f)
        })?;
        for (what, places) in [("voltage magnitude", magnitudes), ("only the angle", angles)] {
            if !places.is_empty() {
                writeln!(f, "  {what} at {}", names(f, places))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Caveat {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (case, deficiency) = match self {
            Self::NeedsDifferingRatios { deficiency } => {
                ("with one r/x ratio on all branches", deficiency)
            }
            Self::NeedsConventionalLoad { deficiency } => {
                ("with the conventional loads at zero", deficiency)
            }
            Self::LoweredBySharedRatios { deficiency } => {
                ("branches share an r/x ratio; with unrelated ones", deficiency)
            }
        };
        write!(f, "{case} the deficiency would be {deficiency}")
    }
}
