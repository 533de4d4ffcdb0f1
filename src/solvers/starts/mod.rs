//! The ordered list of starts, and the choice among the minima that they lead to.
//!
//! The power flow is quadratic, so a minimum need be neither the least nor the only one. The first start serves
//! nearly every window. The others are tried for as long as there is a reason to doubt the best minimum so far.

mod ammeters;
mod stages;

use num_complex::Complex64;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::{
    LANES,
    guess::guess,
    linear::advance,
    minimiser::{Minimiser, Task},
    priors::Priors,
    problem::Problem,
    summary::{SolverStart, SolverStop, SolverSummary},
};
use crate::{grid::Grid, jacobian::variables::Layout, sdp::RelaxationOptions};

/// The least sigma, in pu, that a reading counts with when two minima are compared.
pub(crate) const RESOLUTION: f64 = 1e-8;
/// Two states that are closer than this, in pu, are one.
pub(crate) const ROUNDED: f64 = 1e3 * RESOLUTION;
/// Another state fits as well if its objective is at most this much higher: odds of 90 to 1.
pub(crate) const AS_GOOD: f64 = 9.0;
/// A minimum may be false if its objective exceeds the number of its rows by this factor…
const SUSPICIOUS: f64 = 3.0;
/// …or if it puts a load this many widths of its prior from zero, or a voltage as many of this from nominal, in pu.
const PLAUSIBLE: f64 = 1.5;
const VOLTAGE_SPREAD: f64 = 0.12;
/// A feeder whose voltage phasors stay within this many pu of those at no load is nearly linear.
const NEARLY_LINEAR: f64 = 0.35;
/// False minima among the loads come from a few that the readings see faintly. On a large problem a bad fit is all
/// but surely bad data, and a search would be slow, so random starts are made up to this many unknowns only.
pub(crate) const MOST_SEARCHED: usize = 10_000;
const RANDOM_STARTS: usize = 12;
/// The pairs of starts that look for a second solution close to the first.
const NEARBY_DRAWS: usize = 2;
/// No start gets more steps than this before the others have had their turn.
const FIRST_ROUND: usize = 80;

/// Where one start has led.
#[derive(Debug, Clone)]
pub(crate) struct Minimum {
    pub state: Vec<Complex64>,
    pub priors: Priors,
    pub summary: SolverSummary,
}

/// What speaks for and against a minimum.
#[derive(Debug, Clone, Copy)]
struct Merit {
    /// The objective without the priors.
    misfit: f64,
    rows: usize,
    /// The cost of its loads under the priors as they were chosen, and of its most extreme voltage.
    implausibility: f64,
    /// Whether some load, or some voltage, is beyond what is plausible.
    is_far_fetched: bool,
    is_strained: bool,
    has_converged: bool,
}

impl Merit {
    fn fits(&self) -> bool {
        self.misfit <= SUSPICIOUS * self.rows.max(10) as f64
    }

    fn cost(&self) -> f64 {
        self.misfit + self.implausibility
    }

    /// Of two that are as good as makes no difference, the earlier stays.
    fn beats(&self, other: &Self) -> bool {
        match (self.has_converged, other.has_converged) {
            (true, false) => self.fits() || self.misfit < 1.01 * other.misfit,
            (false, true) => !other.fits() && self.misfit < 0.01 * other.misfit,
            _ => self.cost() < 0.999 * other.cost() - 0.1 || other.cost().is_nan(),
        }
    }
}

/// The search for the best minimum of one window.
pub(crate) struct Search<'a> {
    grid: &'a Grid,
    task: Task<'a>,
    minimiser: &'a mut Minimiser,
    /// As they were chosen. Each start sets out with these.
    priors: Priors,
    /// The distinct minima, the best first.
    found: Vec<(Minimum, Merit)>,
    iterations: usize,
    random: ChaCha8Rng,
}

/// The best minimum, and the others that fit about as well and are about as plausible.
pub(crate) struct Found {
    pub best: Minimum,
    pub rivals: Vec<Minimum>,
}

/// Where the first start leads in several windows of one snapshot, for those that can be solved side by side.
pub(crate) fn first_together(
    tasks: [Task; LANES],
    minimiser: &mut Minimiser,
) -> [Option<Minimum>; LANES] {
    let (network, mut found) = (tasks[0].network, [const { None }; LANES]);
    if network.topology.width > 1
        || !minimiser.restorer.is_feeder(network)
        || tasks.iter().any(|task| task.window.snapshots > 1 || ammeters::are_in(task.window))
    {
        return found;
    }
    let mut states = tasks.map(|task| guess(network, task.window));
    let priors: [_; LANES] =
        std::array::from_fn(|k| Priors::choose(network, tasks[k].window, &states[k]));
    if priors.iter().all(|priors| priors.list.is_empty()) {
        let problems = std::array::from_fn(|k| tasks[k].problem(&priors[k]));
        let most = tasks[0].most_iterations.min(FIRST_ROUND);
        let summaries = minimiser.descend_together(&problems, most, &mut states);
        for (lane, (state, priors)) in states.into_iter().zip(priors).enumerate() {
            found[lane] = summaries[lane].map(|summary| Minimum { state, priors, summary });
        }
    }
    found
}

/// Minimises a window, given where its `first` start leads if that is known. `relaxation` allows the starts that are slow: the relaxation's, and random ones.
pub(crate) fn solve(
    grid: &Grid,
    task: Task,
    minimiser: &mut Minimiser,
    first: Option<Minimum>,
    relaxation: Option<&RelaxationOptions>,
) -> Found {
    let (network, window) = (task.network, task.window);
    let state = if first.is_some() { Vec::new() } else { guess(network, window) };
    let priors = first
        .as_ref()
        .map_or_else(|| Priors::choose(network, window, &state), |first| first.priors.at_origin());
    let iterations = first.as_ref().map_or(0, |first| first.summary.iterations);
    let is_feeder = minimiser.restorer.is_feeder(network);
    let random = ChaCha8Rng::seed_from_u64(0);
    let mut search =
        Search { grid, task, minimiser, priors, found: Vec::new(), iterations, random };

    // Off a feeder a line search is dear, and the next starts do better.
    let has_ammeters = first.is_none() && ammeters::are_in(window);
    let first = first.unwrap_or_else(|| search.start_from_readings(state, is_feeder, has_ammeters));
    let (bend, extreme) = strain(&task, &first.state);
    let is_bent = !is_feeder || bend > NEARLY_LINEAR;
    let is_open = search.priors.are_on_loads() && first.state.len() <= MOST_SEARCHED;
    if first.summary.stop.has_converged()
        && !(is_bent || is_open || has_ammeters)
        && extreme <= PLAUSIBLE
    {
        return Found {
            best: Minimum {
                summary: SolverSummary { iterations: search.iterations, ..first.summary },
                ..first
            },
            rivals: Vec::new(),
        };
    }
    search.enter(first);

    let is_sharp = is_open && stages::has_sharp_readings(network, window);
    let order = [
        SolverStart::FiledLoads,
        SolverStart::ReadVoltages,
        SolverStart::Continuation,
        SolverStart::Relaxation,
    ];
    let mut is_confirmed = false;
    for start in order.into_iter().chain([SolverStart::Random; RANDOM_STARTS]) {
        let merit = &search.found[0].1;
        // Noisy readings that do not fit a plausible state are bad data, and so are those that two starts agree on.
        let is_lost = !merit.has_converged || (is_sharp && !merit.fits());
        let is_doubted = |reason: bool| reason && !is_confirmed;
        let is_wanted = match start {
            SolverStart::FiledLoads | SolverStart::ReadVoltages => {
                is_doubted(merit.is_strained || (is_bent && !(merit.has_converged && merit.fits())))
            }
            SolverStart::Continuation => is_lost || is_doubted(is_open && merit.is_far_fetched),
            SolverStart::Relaxation => is_lost && relaxation.is_some(),
            _ => {
                is_lost
                    && relaxation.is_some()
                    && is_open
                    && search.iterations <= 2 * task.most_iterations
            }
        };
        if is_wanted {
            is_confirmed |= search.try_start(start, relaxation) == Some(Entry::Known(0));
        }
    }
    search.finish_best();
    if has_ammeters {
        search.reverse_currents();
    }
    let limit = search.found[0].1.cost() + AS_GOOD;
    search.conclude(|merit| merit.cost() <= limit)
}

/// Looks for minima beside a known one that fit as well, from each start that may lead elsewhere and from
/// `attempts` random ones. With `plausible`, it leaves out those that the priors speak against.
pub(crate) fn rivals_of(
    grid: &Grid,
    task: Task,
    known: Minimum,
    attempts: usize,
    plausible: bool,
) -> Vec<Minimum> {
    let (mut minimiser, priors) = (Minimiser::default(), known.priors.at_origin());
    let is_bent = !minimiser.restorer.is_feeder(task.network)
        || strain(&task, &known.state).0 > NEARLY_LINEAR;
    let (state, random) = (known.state.clone(), ChaCha8Rng::seed_from_u64(0));
    let mut search = Search {
        grid,
        task,
        minimiser: &mut minimiser,
        priors,
        found: Vec::new(),
        iterations: 0,
        random,
    };
    search.enter(known);
    let first = search.found[0].1;
    for _ in (0..attempts).filter(|_| !task.window.slow.is_empty()) {
        let scattered = search.scattered(&state);
        search.descend_from(scattered, SolverStart::Random);
    }
    for _ in 0..attempts.min(NEARBY_DRAWS) {
        for nearby in search.on_both_sides(&state).into_iter().flatten() {
            // Full steps cross the narrow valley that a line search would crawl along, and it then finishes.
            let across =
                search.descend(Task { may_search: false, ..task }, nearby, SolverStart::Random);
            let is_elsewhere =
                across.state.iter().zip(&state).any(|(a, b)| (a - b).l1_norm() > ROUNDED);
            search.descend_from(is_elsewhere.then_some(across.state), SolverStart::Random);
        }
    }
    if is_bent || search.priors.are_on_loads() {
        search.try_start(SolverStart::FiledLoads, None);
    }
    if is_bent {
        search.try_start(SolverStart::ReadVoltages, None);
    }
    let is_rival = |(minimum, merit): &(Minimum, Merit)| {
        let is_as_good = if plausible {
            merit.cost() <= first.cost() + AS_GOOD
        } else {
            merit.misfit <= first.misfit + AS_GOOD
        };
        merit.has_converged && is_as_good && minimum.state != state
    };
    search.found.into_iter().filter(is_rival).map(|(minimum, _)| minimum).collect()
}

/// How far a state's voltage phasors are from those at no load, in pu, and how far its most extreme magnitude is
/// both from nominal and from that at no load, in [`VOLTAGE_SPREAD`]s.
fn strain(task: &Task, state: &[Complex64]) -> (f64, f64) {
    let (topology, layout) = (&task.network.topology, Layout::of(&task.network.topology));
    let (mut bend, mut extreme) = (0.0_f64, 0.0_f64);
    for snapshot in 0..task.window.snapshots {
        for island in &topology.islands {
            let nodes = island.start * topology.width..island.end * topology.width;
            let (voltages, unloaded) = (
                &layout.view(state, snapshot).voltage[nodes.clone()],
                &task.network.no_load_voltage[nodes],
            );
            let level = voltages[0] / unloaded[0];
            for (voltage, unloaded) in voltages.iter().zip(unloaded) {
                let (squared, distance) =
                    (voltage.norm_sqr(), (voltage - level * unloaded).norm_sqr());
                bend = if distance > bend { distance } else { bend };
                if (squared - 1.0).abs() > 2.0 * VOLTAGE_SPREAD && distance > 0.0 {
                    let magnitude = squared.sqrt();
                    extreme = extreme.max(
                        (magnitude - 1.0).abs().min((magnitude - (level * unloaded).norm()).abs()),
                    );
                }
            }
        }
    }
    (bend.sqrt(), extreme / VOLTAGE_SPREAD)
}

/// What a minimum turned out to be, with its position among those found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Entry {
    Known(usize),
    New(usize),
}

impl Search<'_> {
    /// Minimises the window itself from a state.
    fn descend(&mut self, task: Task, mut state: Vec<Complex64>, start: SolverStart) -> Minimum {
        let mut priors = self.priors.clone();
        let task = Task { most_iterations: task.most_iterations.min(FIRST_ROUND), ..task };
        let summary =
            SolverSummary { start, ..self.minimiser.descend(task, &mut priors, &mut state) };
        self.iterations += summary.iterations;
        Minimum { state, priors, summary }
    }

    /// Minimises from a state, if there is one, and records the minimum.
    fn descend_from(&mut self, state: Option<Vec<Complex64>>, start: SolverStart) -> Option<Entry> {
        let minimum = self.descend(self.task, state?, start);
        Some(self.enter(minimum))
    }

    fn try_start(
        &mut self,
        start: SolverStart,
        relaxation: Option<&RelaxationOptions>,
    ) -> Option<Entry> {
        let state = match start {
            SolverStart::FiledLoads => self.filed_loads(),
            SolverStart::ReadVoltages => self.read_voltages(),
            SolverStart::Continuation => self.continuation(),
            SolverStart::Relaxation => self.relaxed(relaxation?),
            _ => self.scattered(&self.found[0].0.state.clone()),
        };
        self.descend_from(state, start)
    }

    /// Gives the best minimum the rest of its steps, if it ran out of its first share.
    fn finish_best(&mut self) {
        let left = self.task.most_iterations.saturating_sub(FIRST_ROUND);
        if left > 0 && self.found[0].0.summary.stop == SolverStop::IterationLimit {
            let Minimum { mut state, mut priors, summary } = self.found.remove(0).0;
            let rest = self.minimiser.descend(
                Task { most_iterations: left, ..self.task },
                &mut priors,
                &mut state,
            );
            self.iterations += rest.iterations;
            self.enter(Minimum {
                state,
                priors,
                summary: SolverSummary { start: summary.start, ..rest },
            });
        }
    }

    fn enter(&mut self, new: Minimum) -> Entry {
        let problem =
            Problem { floor: self.task.floor.max(RESOLUTION), ..self.task.problem(&self.priors) };
        let (objective, (prior_cost, stretch)) =
            (problem.objective(&new.state), self.priors.stretch(&problem.at(&new.state)));
        let extreme = strain(&self.task, &new.state).1;
        // A state that diverged obeys no laws, so its objective means nothing.
        let is_lawless = new.summary.stop == SolverStop::Diverged;
        let merit = Merit {
            misfit: if is_lawless { f64::MAX } else { objective.noisy + objective.exact },
            rows: objective.rows,
            implausibility: prior_cost + extreme * extreme,
            is_far_fetched: stretch > PLAUSIBLE,
            // A load that is plausible may move its own voltage far.
            is_strained: extreme > PLAUSIBLE * if self.priors.are_on_loads() { 2.0 } else { 1.0 },
            has_converged: new.summary.stop.has_converged(),
        };
        let is_same = |(old, old_merit): &(Minimum, Merit)| {
            let between: Vec<_> =
                old.state.iter().zip(&new.state).map(|(old, new)| new - old).collect();
            // Two solutions may agree on every phasor that is read, and then only the ridge between them shows.
            let mut has_ridge = || {
                let (sharp, mut middle) = (self.task.problem(&self.priors), old.state.clone());
                let cost = |state: &[Complex64]| sharp.objective(state).total();
                advance(&mut middle, &between, 0.5);
                !self.minimiser.restorer.restore(sharp.network, sharp.window, &mut middle)
                    || cost(&middle) > cost(&old.state).max(cost(&new.state)) + 1.0
            };
            merit.has_converged
                && old_merit.has_converged
                && problem.squared_length(&old.state, &between) < AS_GOOD
                && (between.iter().all(|change| change.l1_norm() < ROUNDED) || !has_ridge())
        };
        if let Some(index) = self.found.iter().position(is_same) {
            return Entry::Known(index);
        }
        let place =
            self.found.iter().position(|(_, old)| merit.beats(old)).unwrap_or(self.found.len());
        self.found.insert(place, (new, merit));
        Entry::New(place)
    }

    fn conclude(self, is_rival: impl Fn(&Merit) -> bool) -> Found {
        let mut found = self.found.into_iter();
        let (mut best, _) = found.next().expect("the first start has been entered");
        best.summary.iterations = self.iterations;
        let rivals = found.filter(|(_, merit)| merit.has_converged && is_rival(merit));
        Found { best, rivals: rivals.map(|(minimum, _)| minimum).collect() }
    }
}
