//! What has been learned of a feeder, to keep and to estimate with.

mod live;
mod saved;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::{
    circuit::{Toggle, branch_names},
    corrections::Corrections,
    fit::{Fit, Noise},
    loads::Loads,
    problem::{Belief, Earlier, MeterModel, Problem, Records},
};
use crate::{
    error::{Error, Result},
    grid::{End, Grid, Place},
    id::{Id, list},
    metering::Tolerances,
};

/// The share by which a branch's figures may differ from those that a model was learned on: that of a file which
/// was written again with fewer digits.
const ROUNDING: f64 = 1e-4;

/// What a history has taught of a feeder: its loads' habits, the calibration of its grid and meters, what the audit
/// corrected, and how sure all of that is. It cannot change, and a clone is cheap.
///
/// It belongs to the grid as filed, and not to the [corrected](super::Learned::corrected_grid) one. Hand it to
/// [`CoupledEstimator::model`](crate::CoupledEstimator::model) for new snapshots, or to
/// [`Learner::updating`](super::Learner::updating) with a newer history.
#[derive(Clone, PartialEq)]
pub struct Model(Arc<Contents>);

#[derive(Debug, Clone, PartialEq)]
struct Contents {
    snapshots: usize,
    outline: Outline,
    tolerances: Tolerances,
    corrections: Corrections,
    /// Whether each branch was last closed, and the buses whose shunts were last off, where that is not as filed.
    closed: BTreeMap<String, bool>,
    shunts_off: BTreeSet<String>,
    junctions: FxHashSet<Id>,
    places: Vec<Place>,
    loads: Loads,
    belief: Belief,
    /// The real sigma over the stated one: of each class of meter, and of each sensor.
    class_noise: [f64; MeterModel::CLASSES],
    noise: BTreeMap<String, f64>,
}

/// Enough of a grid to tell it from another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Outline {
    three_phase: bool,
    /// The size of each branch's impedance in pu of 1 MVA, or zero if it is not energised, and its ratio.
    branches: BTreeMap<String, [f64; 2]>,
}

impl Outline {
    fn of(grid: &Grid) -> Self {
        let (network, width) = (grid.network(), grid.network().topology.width);
        let figures = |branch: usize| {
            let impedance = grid.link_end(branch, End::From).map_or(0.0, |(link, _)| {
                let own = &network.coefficients.impedance[link * width * width..][..width * width];
                own.iter().step_by(width + 1).map(|entry| entry.norm()).sum::<f64>()
                    / network.base_kva
            });
            [
                1000.0 * impedance / (width * width) as f64,
                grid.branches()[branch].off_nominal_ratio(),
            ]
        };
        let branches = branch_names(grid)
            .into_iter()
            .enumerate()
            .map(|(branch, name)| (name, figures(branch)));
        Self { three_phase: grid.is_three_phase(), branches: branches.collect() }
    }

    /// How a grid differs, if it does.
    fn difference(&self, grid: &Grid) -> Option<String> {
        let other = Self::of(grid);
        if other.three_phase != self.three_phase {
            let kinds = ["balanced", "in three phases"];
            return Some(format!(
                "it was learned {}, and this grid is {}",
                kinds[usize::from(self.three_phase)],
                kinds[usize::from(other.three_phase)]
            ));
        }
        for (one, two, says) in [
            (self, &other, "this grid lacks its branches"),
            (&other, self, "it does not know the branches"),
        ] {
            let mut missing =
                one.branches.keys().filter(|name| !two.branches.contains_key(*name)).peekable();
            if missing.peek().is_some() {
                return Some(format!("{says} {}", list(missing)));
            }
        }
        let differ =
            |(own, other): (&f64, &f64)| own * other > 0.0 && (own / other - 1.0).abs() > ROUNDING;
        let changed = self
            .branches
            .iter()
            .filter(|(name, own)| own.iter().zip(&other.branches[*name]).any(differ));
        let mut changed = changed.map(|(name, _)| name).peekable();
        changed.peek()?;
        Some(format!("the impedance or ratio has changed on the branches {}", list(changed)))
    }
}

impl Model {
    pub(super) fn new(
        records: &Records,
        corrections: &Corrections,
        fit: &Fit,
        earlier: Option<&Self>,
    ) -> Self {
        let (problem, grid) = (&fit.problem, &records.grid);
        let (mut closed, mut shunts_off) = (BTreeMap::new(), BTreeSet::new());
        for toggle in fit
            .timeline
            .slices
            .last()
            .iter()
            .flat_map(|last| &fit.timeline.switchings[last.switching])
        {
            match *toggle {
                Toggle::Branch(branch) => {
                    _ = closed.insert(
                        problem.calibration.branch_names[branch].clone(),
                        !grid.branches()[branch].is_closed(),
                    )
                }
                Toggle::Shunts(bus) => _ = shunts_off.insert(grid.buses()[bus].id.to_string()),
            }
        }
        let as_sigma = |log_variance: f64| (log_variance / 2.0).exp();
        let mut noise = earlier.map(|earlier| earlier.0.noise.clone()).unwrap_or_default();
        let channels = problem.channels.iter().zip(&fit.state.noise.channels);
        noise.extend(
            channels.map(|(channel, &factor)| (channel.filed.to_string(), as_sigma(factor))),
        );
        Self(Arc::new(Contents {
            snapshots: fit.timeline.slices.len() + earlier.map_or(0, |earlier| earlier.0.snapshots),
            outline: Outline::of(grid),
            tolerances: records.tolerances,
            corrections: corrections.clone(),
            closed,
            shunts_off,
            junctions: problem.junctions.clone(),
            places: problem.plan.ports[..problem.plan.first_unaccounted].to_vec(),
            loads: problem.loads.clone(),
            belief: fit.belief.clone(),
            class_noise: fit.state.noise.classes.map(as_sigma),
            noise,
        }))
    }

    /// Refuses a grid other than the one that it was learned on.
    pub(super) fn require_grid(&self, grid: &Grid) -> Result<()> {
        let lacking = self.0.places.iter().find(|place| grid.bus_index(&place.bus).is_none());
        match self
            .0
            .outline
            .difference(grid)
            .or(lacking.map(|place| format!("this grid lacks its bus {}", place.bus)))
        {
            None => Ok(()),
            Some(cause) => Err(Error::option(
                "model",
                format!(
                    "it does not fit this grid: {cause}; give the grid as it was filed, or learn again"
                ),
            )),
        }
    }

    pub(super) fn earlier(&self, is_final: bool) -> Earlier<'_> {
        let Contents { belief, loads, junctions, places, .. } = &*self.0;
        Earlier { belief, loads, junctions, places, is_final }
    }

    pub(super) fn corrections(&self) -> &Corrections {
        &self.0.corrections
    }

    /// What was last seen otherwise than a grid has it.
    pub(super) fn toggles(&self, grid: &Grid) -> Vec<Toggle> {
        let differs = |(branch, name): &(usize, String)| {
            self.0
                .closed
                .get(name)
                .is_some_and(|closed| *closed != grid.branches()[*branch].is_closed())
        };
        let branches = branch_names(grid)
            .into_iter()
            .enumerate()
            .filter(differs)
            .map(|(branch, _)| Toggle::Branch(branch));
        branches
            .chain(
                self.0
                    .shunts_off
                    .iter()
                    .filter_map(|bus| grid.bus_index(&bus.into()).map(Toggle::Shunts)),
            )
            .collect()
    }

    /// The noise of a problem's meters. One that it has never seen keeps its stated sigma, fixed errors and all.
    pub(super) fn noise(&self, problem: &Problem) -> Noise {
        let own = |name: String| self.0.noise.get(&name).map_or(0.0, |factor| 2.0 * factor.ln());
        let channels =
            problem.channels.iter().map(|channel| own(channel.filed.to_string())).collect();
        Noise { channels, classes: self.0.class_noise.map(|factor| 2.0 * factor.ln()) }
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Model")
            .field("snapshots", &self.0.snapshots)
            .field("loads", &self.0.places.len())
            .field("constants", &self.0.belief.keys.len())
            .finish_non_exhaustive()
    }
}
