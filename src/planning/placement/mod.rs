//! Meter placement.

mod candidate;
mod criterion;
mod gain;
mod rank;
mod recommendation;
mod search;

pub use candidate::Candidate;
pub use recommendation::Recommendation;

use std::sync::Arc;

use super::{
    Outlook, Target,
    target::{Goal, window_state},
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    jacobian::GridState,
    metering::{Accuracy, Metering, Tolerances},
    observability::{ObservabilityOptions, deficiency},
};
use candidate::Catalogue;
use search::Search;

/// Chooses meters to add to the existing ones.
///
/// Set the candidates and the conditions, then ask one of three questions:
/// [`meet_criterion`](Self::meet_criterion), [`full_rank`](Self::full_rank) or [`best_within`](Self::best_within).
///
/// ```
/// use feederscope::{Site, feeders::{self, Scenario}, planning::{Candidate, Placement}};
///
/// let grid = feeders::ieee34();
/// let advice = Placement::new(&grid, &Scenario::C.metering(&grid)?)
///     .candidates([820, 890, 844].map(|bus| Candidate::smart_meter(bus).cost(3.0)))
///     .candidates([Candidate::power(Site::flow(800, 802)).cost(2.0), Candidate::voltage(848)])
///     .snapshots(4)
///     .best_within(5.0)?;
/// assert!(advice.cost() <= 5.0 && advice.after().error() < advice.before().error() / 5.0);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Placement {
    grid: Grid,
    metering: Metering,
    candidates: Option<Vec<Candidate>>,
    target: Target,
    accuracy: Accuracy,
    tolerances: Tolerances,
    /// The number of snapshots and their states.
    window: ObservabilityOptions,
}

/// A placement whose input has been checked.
struct Prepared {
    catalogue: Catalogue,
    goal: Goal,
    states: Vec<GridState>,
}

impl Placement {
    /// Starts from the existing meters.
    pub fn new(grid: &Grid, metering: &Metering) -> Self {
        Self {
            grid: grid.clone(),
            metering: metering.clone(),
            candidates: None,
            target: Target::default(),
            accuracy: Accuracy::TYPICAL,
            tolerances: Tolerances::exact(),
            window: ObservabilityOptions::default(),
        }
    }

    /// Offers candidates, besides those of earlier calls. If it is never called, each bus could get a
    /// [smart meter](Candidate::smart_meter) at a cost of 1.
    pub fn candidates(mut self, candidates: impl IntoIterator<Item = Candidate>) -> Self {
        self.candidates.get_or_insert_default().extend(candidates);
        self
    }

    /// Sets the loads or voltages whose error counts.
    pub fn target(mut self, target: Target) -> Self {
        self.target = target;
        self
    }

    /// Sets the errors of the meters, old and new. The default is
    /// [`Accuracy::TYPICAL`].
    pub fn accuracy(mut self, accuracy: Accuracy) -> Self {
        self.accuracy = accuracy;
        self
    }

    /// Sets how far the records of the grid and of the meters, old and new, may be off; see
    /// [`Precision::expected_within`](crate::Precision::expected_within). The default is [`Tolerances::exact`].
    pub fn tolerances(mut self, tolerances: Tolerances) -> Self {
        self.tolerances = tolerances;
        self
    }

    /// Sets the number of snapshots in a window. The default is 2, or one for each operating point.
    pub fn snapshots(mut self, snapshots: usize) -> Self {
        self.window = self.window.snapshots(snapshots);
        self
    }

    /// Sets the state of each snapshot. The default is that of
    /// [an observability check](ObservabilityOptions::operating_points).
    pub fn operating_points(mut self, states: impl IntoIterator<Item = GridState>) -> Self {
        self.window = self.window.operating_points(states);
        self
    }

    /// The cheapest additions that meet the paper's [path criterion](crate::PathCriterion).
    ///
    /// The cost is the exact minimum. Between choices of that cost, the target's error decides.
    ///
    /// # Errors
    /// [`Error::Unsupported`] on a meshed or three-phase grid, and [`Error::NoSolution`], which names the
    /// bottleneck, if all candidates together do not meet it. Otherwise as for [`best_within`](Self::best_within).
    pub fn meet_criterion(&self) -> Result<Recommendation> {
        let prepared = self.prepare()?;
        let cheapest = criterion::cheapest(&prepared.catalogue)?;
        prepared.recommend(prepared.search().polish(cheapest, criterion::is_met)?)
    }

    /// Cheap additions that make the grid [observable](crate::Observability::is_observable), on any grid.
    ///
    /// None of them can be left out, but a cheaper choice may exist.
    ///
    /// # Errors
    /// [`Error::NoSolution`] names what stays undetermined if all candidates together are not enough.
    /// Otherwise as for [`best_within`](Self::best_within).
    pub fn full_rank(&self) -> Result<Recommendation> {
        let prepared = self.prepare()?;
        let (catalogue, snapshots) = (&prepared.catalogue, prepared.states.len());
        let is_full = |metering: &Metering| deficiency(&self.grid, metering, snapshots) == 0;
        let polished = prepared.search().polish(rank::cheap(catalogue, snapshots)?, is_full)?;
        prepared.recommend(rank::minimal(catalogue, snapshots, polished)?)
    }

    /// The additions, of a total cost of at most `budget`, that lower the target's error the most.
    ///
    /// It is a local search from many starts, whose result need not be the optimum. A choice that
    /// determines all the target's loads is preferred to any that does not.
    ///
    /// # Errors
    /// Names a candidate or a target that is not in the grid or is de-energised, a cost, budget, accuracy or
    /// number of snapshots that is out of range, or a metering or an operating point of another grid.
    /// Without operating points, the grid's own loads must have a power flow.
    pub fn best_within(&self, budget: f64) -> Result<Recommendation> {
        if budget.is_nan() || budget < 0.0 {
            return Err(Error::option("budget", format!("it is {budget}, and must be 0 or more")));
        }
        let prepared = self.prepare()?;
        prepared.recommend(prepared.search().best_within(budget)?)
    }

    fn prepare(&self) -> Result<Prepared> {
        let (grid, metering) = (&self.grid, &self.metering);
        let report = self.window.clone().check(grid, metering)?;
        let catalogue = Catalogue::new(metering, self.candidates.as_deref())?;
        self.tolerances.check()?;
        let goal = Goal {
            tolerances: self.tolerances,
            ..Goal::new(&self.target, metering, self.accuracy)?
        };
        // The check has settled the operating points, given or typical.
        let window = &report.precision()?.posterior().state;
        let injecting = Arc::new(metering.injecting().to_vec());
        let state = |k| GridState::new(grid.clone(), injecting.clone(), window.clone(), k);
        let states = (0..report.snapshots()).map(state).collect();
        Ok(Prepared { catalogue, goal, states })
    }
}

impl Prepared {
    fn search(&self) -> Search<'_> {
        Search::new(&self.catalogue, &self.goal, self.states.len(), window_state(&self.states))
    }

    fn recommend(&self, mut choice: Vec<usize>) -> Result<Recommendation> {
        choice.sort_unstable();
        let (old, new) = (&self.catalogue.metering, self.catalogue.with(&choice)?);
        let outlook = |metering| Outlook::new(&self.goal, metering, &self.states);
        let snapshots = self.states.len();
        Ok(Recommendation {
            additions: choice.iter().map(|&k| self.catalogue.offers[k].candidate.clone()).collect(),
            snapshots,
            deficiency: [old, &new].map(|each| deficiency(old.grid(), each, snapshots)),
            outlook: [outlook(old)?, outlook(&new)?],
            metering: new,
        })
    }
}
