//! An estimate as a short report.

use std::fmt;

use rustc_hash::FxHashSet;

use super::{
    estimate::{Basis, Estimate, Status},
    measured::Measured,
};
use crate::{
    grid::Place,
    id::list,
    jacobian::Power,
    solvers::summary::{SolverStart, SolverStop, SolverSummary},
};

/// The most lines of one kind.
const MOST_LINES: usize = 12;

fn lines(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    items: impl ExactSizeIterator<Item = String>,
) -> fmt::Result {
    let count = items.len();
    if count > 0 {
        write!(f, "\n{title}:")?;
        items.take(MOST_LINES).try_for_each(|item| write!(f, "\n  {item}"))?;
    }
    if count > MOST_LINES { write!(f, "\n  and {} more", count - MOST_LINES) } else { Ok(()) }
}

fn listed<T: fmt::Display>(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    items: impl IntoIterator<Item = T>,
) -> fmt::Result {
    let text = list(items);
    if text.is_empty() { Ok(()) } else { write!(f, "\n{title}: {text}") }
}

impl Estimate {
    fn snapshot_name(&self, snapshot: usize) -> String {
        match self.at(snapshot).map_or("", |one| one.label()) {
            "" => format!("snapshot {snapshot}"),
            label => label.to_string(),
        }
    }

    /// The unmetered loads, each with whether it is constant only because nobody described it.
    fn unmetered(&self) -> Vec<(Place, bool)> {
        match &self.parts.basis {
            Basis::Solved(solved) => (solved.posterior.window.slow.iter())
                .filter_map(|load| {
                    Some((self.grid().port_place(load.port as usize)?, load.assumed))
                })
                .collect(),
            Basis::Outside(outside) => {
                outside.unmetered.iter().map(|place| (place.clone(), false)).collect()
            }
        }
    }

    /// Some places, with each bus as a whole after them if that is determined where one of its phases is not.
    fn with_totals<'a>(&self, places: impl Iterator<Item = &'a Place>) -> Vec<Place> {
        let (places, mut all): (Vec<_>, Vec<_>) = (places.cloned().collect(), Vec::new());
        let is_determined =
            |place: &Place| self.load(place).is_ok_and(|load| load.p_kw.is_determined());
        for phases in places.chunk_by(|one, other| one.bus == other.bus) {
            let whole = Place::from(&phases[0].bus);
            let is_listed = all.len() < MOST_LINES && phases.len() > 1;
            all.extend_from_slice(phases);
            if is_listed && !phases.iter().all(is_determined) && is_determined(&whole) {
                all.push(whole);
            }
        }
        all
    }

    fn write_alternatives(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |other: &Self| {
            let differences = self.states().iter().zip(other.states()).flat_map(|(own, other)| {
                own.grid()
                    .places()
                    .filter(|place| {
                        own.grid().sources().iter().all(|source| source.bus != place.bus)
                    })
                    .filter_map(move |place| {
                        let (own, other) = (own.load(&place).ok()?, other.load(&place).ok()?);
                        Some((
                            (own.p_kw - other.p_kw).hypot(own.q_kvar - other.q_kvar),
                            place,
                            own,
                            other,
                        ))
                    })
            });
            let (low, high) = other.latest().state().voltage_range_pu();
            let load = differences.max_by(|a, b| a.0.total_cmp(&b.0));
            let load = load.map_or(String::new(), |(_, place, own, other)| {
                format!("bus {place} at {other} in place of {own}; ")
            });
            format!("{load}voltages {low:.4} to {high:.4} pu")
        };
        let title =
            "AMBIGUOUS: a second solution fits the readings as well, and the error bars cover each";
        lines(f, title, self.alternatives().iter().map(describe))
    }

    /// The range of the voltages, without those that are undetermined unless all are.
    fn write_voltages(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widen = |all: (f64, f64), one: (f64, f64)| (all.0.min(one.0), all.1.max(one.1));
        let open: FxHashSet<&Place> = self.undetermined().voltages.iter().collect();
        let known = self.grid().places().filter(|place| !open.is_empty() && !open.contains(place));
        let magnitudes = known.flat_map(|place| {
            self.states()
                .iter()
                .filter_map(move |state| Some(state.voltage(&place).ok()?.magnitude_pu))
        });
        // A de-energised bus reads exactly zero.
        if let Some((low, high)) =
            magnitudes.filter(|own| *own > 0.0).map(|own| (own, own)).reduce(widen)
        {
            return write!(f, "\nvoltages: {low:.4} to {high:.4} pu, where determined");
        }
        let (low, high) = self
            .states()
            .iter()
            .map(|state| state.voltage_range_pu())
            .fold((f64::INFINITY, 0.0), widen);
        write!(f, "\nvoltages: {low:.4} to {high:.4} pu")
    }

    fn write_fit(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\nreadings: {} used", self.used_readings())?;
        let others = [
            (self.absent_readings(), "absent"),
            (self.de_energised_readings(), "on de-energised parts"),
            (self.rejected().len(), "rejected"),
        ];
        others
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, what)| write!(f, ", {count} {what}"))?;

        if let Some(count) = self.solved().map(|one| one.positions).filter(|count| *count > 0) {
            write!(f, ", {count} of positions not used, as only learning follows those")?;
        }

        let (test, residuals) = (self.chi_square(), self.residuals());
        match test.p_value {
            None => write!(
                f,
                "\nfit: no redundancy, so an error in a reading is not checkable, and another state may fit as well"
            )?,
            Some(_) => {
                let verdict = if test.is_too_good() {
                    "passes, by so much that the sigmas are too wide or the meters' errors are fixed ones"
                } else if test.passes() {
                    "passes"
                } else {
                    "FAILS, so the grid model, a reading, a sigma or a drift is wrong and the error bars are too narrow"
                };
                write!(
                    f,
                    "\nfit: chi-square {:.1} on {} degrees of freedom {verdict}",
                    test.objective, test.degrees_of_freedom
                )?;
            }
        }
        let checked =
            residuals.iter().filter_map(|residual| Some((residual.normalised?.abs(), residual)));
        if let Some((size, worst)) =
            checked.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| !test.passes())
        {
            write!(
                f,
                "\nworst reading: {} at {}, {size:.1} sigma off",
                worst.sensor,
                self.snapshot_name(worst.snapshot)
            )?;
        }
        let mut seen = rustc_hash::FxHashSet::default();
        let critical = residuals
            .iter()
            .filter(|residual| residual.is_critical())
            .map(|residual| &residual.sensor);
        if test.p_value.is_some() {
            listed(
                f,
                "critical, so not checkable",
                critical.filter(|sensor| seen.insert(*sensor)),
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (grid, count) = (self.grid(), self.states().len());
        match count {
            1 => write!(f, "estimate at {}", self.snapshot_name(0))?,
            _ => write!(
                f,
                "estimate of {count} snapshots, {} to {}",
                self.snapshot_name(0),
                self.snapshot_name(count - 1)
            )?,
        }
        match self.status() {
            Status::Converged => write!(f, ": converged in {} steps", self.iterations())?,
            Status::NotConverged => write!(
                f,
                ": NOT CONVERGED after {} steps, so nothing is determined",
                self.iterations()
            )?,
        }
        // The usual way is not worth a line.
        let is_usual = |solver: &SolverSummary| {
            solver.stop == SolverStop::Tolerance
                && (solver.start == SolverStart::Readings || self.rank_one_gap().is_some())
        };
        if let Some(solver) = self.solver().filter(|solver| !is_usual(solver)) {
            write!(f, "\nsolver: {solver}")?;
        }
        if let Some(gap) = self.rank_one_gap() {
            write!(
                f,
                "\nrelaxation: rank-one gap {gap:.1e}; the error bars include its distance from the optimum"
            )?;
        }
        self.write_fit(f)?;
        self.write_alternatives(f)?;
        self.write_voltages(f)?;

        if let [(bus, _)] = grid.network().topology.sources[..]
            && let Some(bus) = grid.user_bus(bus as usize)
            && let Ok(drawn) = self.latest().load(&grid.buses()[bus].id)
        {
            let [p_kw, q_kvar] =
                [drawn.p_kw, drawn.q_kvar].map(|part| Measured { value: -part.value, ..part });
            write!(f, "\nsupply at the last snapshot: {}", Power { p_kw, q_kvar })?;
        }
        let unmetered = self.unmetered();
        let places = self.with_totals(unmetered.iter().map(|load| &load.0));
        let loads = places.iter().map(|place| match self.load(place) {
            Ok(load) => {
                // Households need more digits than feeders.
                let digits = if load.p_kw.value.abs().max(load.p_kw.sigma) < 10.0 { 3 } else { 1 };
                let total = if grid.is_three_phase() && place.phase.is_none() {
                    ", all phases"
                } else {
                    ""
                };
                format!("{place}{total}: {load:.digits$}")
            }
            Err(error) => error.to_string(),
        });
        lines(
            f,
            if count == 1 { "unmetered loads" } else { "unmetered loads, mean over the window" },
            loads,
        )?;
        let assumed = unmetered.iter().filter(|load| load.1 && count > 1).map(|load| &load.0);
        listed(f, "assumed constant, as no drift was given", assumed)?;
        listed(f, "undetermined loads", &self.undetermined().loads)?;
        listed(f, "undetermined voltages", &self.undetermined().voltages)?;
        listed(f, "de-energised buses", grid.de_energised())?;
        lines(f, "faulty meters", self.meter_faults().iter().map(ToString::to_string))?;
        lines(
            f,
            "rejected readings",
            self.rejected()
                .iter()
                .map(|one| format!("{}: {one}", self.snapshot_name(one.snapshot))),
        )?;
        lines(
            f,
            "load steps",
            self.load_steps()
                .iter()
                .map(|one| format!("{}: {one}", self.snapshot_name(one.snapshot))),
        )
    }
}
