//! Where and when voltage limits and ratings are exceeded.

use std::collections::BTreeMap;

use super::html::{self, BAND_SIGMAS, Tone, counted, escape, link, readable};
use crate::{
    estimator::SnapshotEstimate,
    grid::{BranchKind, End, Grid, Phase, Place},
    study::suspects::{is_clearly_beyond, sending_end},
};

/// The limits of EN 50160, for a bus that has none.
const USUAL_LIMITS_PU: (f64, f64) = (0.9, 1.1);

/// Limits that are closer than this are a set-point, as MATPOWER cases have at their source.
const NARROWEST_BAND_PU: f64 = 0.02;

/// The sigma of a flow is computed from this share of its rating on.
const NEAR_RATING: f64 = 0.7;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Low,
    High,
    Overload,
}

#[derive(Debug, Clone)]
pub(super) struct Limits {
    pub of_bus: Vec<(f64, f64)>,
    /// By the index of the bus or the branch.
    cases: BTreeMap<(Kind, usize), Case>,
    /// The same over the whole grid.
    totals: BTreeMap<Kind, Case>,
    snapshots: usize,
    has_undetermined: bool,
    range_pu: (f64, f64),
    highest_loading: Option<f64>,
}

/// One limit that is within some 95 % interval, or beyond it.
#[derive(Debug, Clone, Default)]
struct Case {
    /// The snapshots in which the estimate is beyond the limit.
    likely: Count,
    /// Those in which its interval is, at least in part.
    possible: Count,
    /// The labels of the first and the last likely snapshot.
    period: Option<[String; 2]>,
    worst: Option<(Excess, String)>,
}

/// Counts each snapshot once.
#[derive(Debug, Clone, Copy, Default)]
struct Count {
    snapshots: usize,
    last: Option<usize>,
}

/// A voltage in pu, or a flow as a share of its rating.
#[derive(Debug, Clone, Copy)]
struct Excess {
    snapshot: usize,
    phase: Option<Phase>,
    value: f64,
    sigma: f64,
    beyond: f64,
}

impl Count {
    fn add(&mut self, snapshot: usize) -> bool {
        let is_new = self.last.replace(snapshot) != Some(snapshot);
        self.snapshots += usize::from(is_new);
        is_new
    }
}

impl Case {
    fn add(&mut self, excess: Excess, label: &str) {
        self.possible.add(excess.snapshot);
        if excess.beyond > 0.0 && self.likely.add(excess.snapshot) {
            label.clone_into(
                &mut self.period.get_or_insert_with(|| [label.into(), String::new()])[1],
            );
        }
        if self.worst.as_ref().is_none_or(|(worst, _)| excess.beyond > worst.beyond) {
            self.worst = Some((excess, label.into()));
        }
    }
}

impl Limits {
    pub fn new(grid: &Grid, given: Option<(f64, f64)>) -> Self {
        let is_band =
            |(low, high): &(f64, f64)| (NARROWEST_BAND_PU..f64::INFINITY).contains(&(high - low));
        let own = grid.buses().iter().map(|bus| bus.limits_pu.filter(is_band));
        Self {
            of_bus: own.map(|own| given.or(own).unwrap_or(USUAL_LIMITS_PU)).collect(),
            cases: BTreeMap::new(),
            totals: BTreeMap::new(),
            snapshots: 0,
            has_undetermined: false,
            range_pu: (f64::INFINITY, 0.0),
            highest_loading: None,
        }
    }

    fn note(&mut self, kind: Kind, element: usize, excess: Excess, label: &str) {
        if excess.beyond + BAND_SIGMAS * excess.sigma > 0.0 {
            self.cases.entry((kind, element)).or_default().add(excess, label);
            self.totals.entry(kind).or_default().add(excess, label);
        }
    }

    /// Judges a snapshot, whose voltages come with their bus, phase and sigma. Returns how far the worst is from
    /// the middle of its band, where 1 is at the limit.
    pub fn add(
        &mut self,
        snapshot: usize,
        estimate: &SnapshotEstimate<'_>,
        voltages: impl Iterator<Item = (usize, Option<Phase>, f64, f64)>,
    ) -> f64 {
        self.snapshots += 1;
        let (label, mut stress) = (&readable(estimate.label()), 0.0_f64);
        // A de-energised bus reads exactly zero.
        for (bus, phase, value, sigma) in voltages.filter(|voltage| voltage.2 != 0.0) {
            if !sigma.is_finite() {
                self.has_undetermined = true;
                continue;
            }
            let (low, high) = self.of_bus[bus];
            stress = stress.max((2.0 * value - low - high).abs() / (high - low));
            self.range_pu = (self.range_pu.0.min(value), self.range_pu.1.max(value));
            for (kind, beyond) in [(Kind::Low, low - value), (Kind::High, value - high)] {
                self.note(kind, bus, Excess { snapshot, phase, value, sigma, beyond }, label);
            }
        }

        let (state, grid) = (estimate.state(), estimate.state().grid());
        if grid.branches().iter().all(|branch| branch.rated_kva().is_none()) {
            return stress;
        }
        for (index, (branch, flow)) in grid.branches().iter().zip(state.branch_flows()).enumerate()
        {
            let Some(rating_kva) = branch.rated_kva() else { continue };
            let kva = flow.from.p_kw.hypot(flow.from.q_kvar);
            let value = kva / rating_kva;
            if value > NEAR_RATING {
                let measured = estimate.flow(sending_end(grid, index)).ok();
                let measured = measured.or_else(|| Some(estimate.branch_flows().nth(index)?.from));
                // Where the error bars are as wide as the rating, the estimate is mostly noise.
                let measured = measured.filter(|power| {
                    BAND_SIGMAS * power.p_kw.sigma.hypot(power.q_kvar.sigma) < rating_kva
                        || is_clearly_beyond(power, rating_kva)
                });
                // The errors of P and Q may go together, so their parts along S add up.
                let sigma = measured.map_or(f64::INFINITY, |power| {
                    let along =
                        [power.p_kw, power.q_kvar].map(|part| part.value.abs() * part.sigma);
                    (along[0] + along[1]) / (kva * rating_kva)
                });
                if !sigma.is_finite() {
                    self.has_undetermined = true;
                    continue;
                }
                let excess = Excess { snapshot, phase: None, value, sigma, beyond: value - 1.0 };
                self.note(Kind::Overload, index, excess, label);
            }
            self.highest_loading = Some(self.highest_loading.map_or(value, |most| most.max(value)));
        }
        stress
    }

    fn sentence(&self, kind: Kind, total: &Case) -> String {
        let cases = || self.cases.iter().filter(|((own, _), _)| *own == kind).map(|one| one.1);
        let likely = cases().filter(|case| case.likely.snapshots > 0).count();
        let (subject, state, one, many) = match kind {
            Kind::Low => ("The voltage", "too low at", "bus", "buses"),
            Kind::High => ("The voltage", "too high at", "bus", "buses"),
            Kind::Overload => ("The rating", "exceeded on", "branch", "branches"),
        };
        let all = counted(self.snapshots, "snapshot", "snapshots");
        let Some([first, last]) = total.period.as_ref().map(|ends| ends.each_ref().map(escape))
        else {
            let (places, times) = (counted(cases().count(), one, many), total.possible.snapshots);
            return format!(
                "{subject} may be {state} {places}, in {times} of {all}: the limit lies within the error bars."
            );
        };
        let when = if first == last {
            format!("at {first}")
        } else {
            format!("between {first} and {last}")
        };
        let (places, times) = (counted(likely, one, many), total.likely.snapshots);
        format!("{subject} is likely {state} <b>{places}</b>, in {times} of {all}, {when}.")
    }

    fn row(&self, grid: &Grid, (kind, element): (Kind, usize), case: &Case) -> Option<[String; 6]> {
        let (Excess { snapshot, phase, value, sigma, .. }, label) = case.worst.as_ref()?;
        let band = BAND_SIGMAS * sigma;
        let (bus, name, limit, worst) = if kind == Kind::Overload {
            let branch = &grid.branches()[element];
            let what =
                if branch.kind() == BranchKind::Transformer { "Transformer" } else { "Line" };
            let name = format!("{what} {} to {}", branch.bus(End::From), branch.bus(End::To));
            let worst = format!("{:.0} ± {:.0} %", 100.0 * value, 100.0 * band);
            (branch.bus(End::To), name, format!("{:.0} kVA", branch.rated_kva()?), worst)
        } else {
            let (bus, (low, high)) = (&grid.buses()[element].id, self.of_bus[element]);
            let limit = if kind == Kind::Low {
                format!("at least {low} pu")
            } else {
                format!("at most {high} pu")
            };
            (
                bus,
                format!("Bus {}", Place::new(bus, *phase)),
                limit,
                format!("{value:.4} ± {band:.4} pu"),
            )
        };
        let [likely, possible] =
            [case.likely, case.possible].map(|count| count.snapshots.to_string());
        Some([link(name, bus, Some(*snapshot)), limit, worst, escape(label), likely, possible])
    }

    pub fn section(&self, grid: &Grid) -> String {
        let is_likely = |case: &Case| case.likely.snapshots > 0;
        let (tone, headline) = if self.totals.values().any(is_likely) {
            (Tone::Bad, "Yes, some likely are.")
        } else if !self.totals.is_empty() {
            (Tone::Doubtful, "Probably not, but it cannot be ruled out.")
        } else if self.has_undetermined {
            (Tone::Doubtful, "Not where the readings can tell.")
        } else {
            (Tone::Good, "No.")
        };
        let mut lines: Vec<_> =
            self.totals.iter().map(|(kind, total)| self.sentence(*kind, total)).collect();
        if let ((low, high), Some(first)) = (self.range_pu, self.of_bus.first())
            && low <= high
        {
            let limits = match self.of_bus.iter().all(|limits| limits == first) {
                true => format!("limits of {} and {} pu", first.0, first.1),
                false => "each bus's own limits".into(),
            };
            lines.push(format!("Voltages range from {low:.3} to {high:.3} pu, against {limits}."));
        }
        lines.push(match self.highest_loading {
            Some(share) => format!("The highest loading of a rated branch is {:.0} %.", 100.0 * share),
            None => "The grid gives no ratings of lines or transformers, so their loading is not judged.".into(),
        });
        if self.has_undetermined {
            lines.push("Some voltages or flows are known too vaguely, and are not judged.".into());
        }

        // The worst of each kind lead the table, so that one kind does not hide another.
        let beyond = |case: &Case| case.worst.as_ref().map_or(0.0, |worst| worst.0.beyond);
        let mut cases: Vec<_> = self.cases.iter().collect();
        cases.sort_by(|a, b| beyond(b.1).total_cmp(&beyond(a.1)));
        let mut taken = [0; 3];
        cases.sort_by_cached_key(|((kind, _), case)| {
            taken[*kind as usize] += 1;
            (!is_likely(case), taken[*kind as usize])
        });
        let rows: Vec<_> =
            cases.iter().filter_map(|(key, case)| self.row(grid, **key, case)).collect();
        let names = ["Where", "Limit", "Worst", "When", "Snapshots likely", "Snapshots possibly"];
        let body = html::bullets(&lines) + &html::table(names, &rows);
        html::section("limits", tone, "Are limits exceeded?", headline, &body)
    }
}
