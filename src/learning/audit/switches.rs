//! Switches and capacitors in other states than filed, throughout or for a time.
//!
//! A *target* is a state of them all. Its flow is solved in each snapshot, and the likeliest times for it are the
//! best path through the snapshots, on which each change has a cost.

use std::collections::BTreeSet;

use super::{
    candidate::{Candidate, Case, Column, Family, rarity, subject},
    form::along,
    hypothesis::Change,
    screen::{Screen, sampled},
    target::Target,
    topology::operations,
};
use crate::{
    error::Result,
    learning::{
        FindingKind,
        circuit::{Plan, Toggle},
        dense::Matrix,
        filter::{Frame, Setting, Smoothed, Step},
        fit::Watch,
        problem::{Problem, Timeline},
    },
};

/// So many targets are followed through the whole history. They are chosen, a batch at a time, in a few snapshots.
const SHORTLIST: usize = 16;
const BATCH: usize = 128;
const SAMPLED: usize = 48;
/// The targets are one operation away from so many of the most frequent states.
const MOST_ORIGINS: usize = 3;
/// The steps in which the share of a change that the constants have absorbed is tried.
const SHARES: usize = 10;

/// A load that has followed a switching has had its spread widened, against which the switching looks faint. So the
/// screen lets one pass that falls short by this many of its sigmas.
const MARGIN: f64 = -1.5;

pub(super) struct Switches<'a> {
    setting: Setting<'a>,
    /// The costs of a thing that is ever toggled, and of each change in time.
    costs: [f64; 2],
    targets: Vec<Target>,
    /// Each a target and the snapshots in which it holds.
    probes: Vec<(usize, Vec<bool>)>,
}

pub(super) fn toggle_subject(problem: &Problem, toggle: Toggle) -> String {
    match toggle {
        Toggle::Branch(branch) => {
            subject(FindingKind::Switch, &problem.calibration.branch_names[branch])
        }
        Toggle::Shunts(bus) => subject(FindingKind::Capacitor, &problem.plan.grid.buses()[bus].id),
    }
}

fn differing(one: &[Toggle], other: &[Toggle]) -> Vec<Toggle> {
    let [one, other] = [one, other].map(|toggles| toggles.iter().copied().collect::<BTreeSet<_>>());
    one.symmetric_difference(&other).copied().collect()
}

impl<'a> Switches<'a> {
    pub fn new(case: &Case<'a>, watch: &mut Watch) -> Result<Self> {
        let Setting { problem, timeline, tracks, .. } = case.setting;
        let (grid, told) = (&problem.plan.grid, case.history.read_toggles(&problem.plan.grid));
        let mut origins: Vec<usize> = (0..timeline.switchings.len()).collect();
        origins.sort_by_cached_key(|&origin| {
            std::cmp::Reverse(
                timeline.slices.iter().filter(|slice| slice.switching == origin).count(),
            )
        });
        let mut targets = BTreeSet::new();
        for toggled in origins.iter().take(MOST_ORIGINS).map(|&origin| &timeline.switchings[origin])
        {
            let untold =
                |toggles: &Vec<Toggle>| toggles.iter().all(|toggle| !told.contains(toggle));
            targets.extend(
                operations(grid, &problem.calibration.sections, toggled)
                    .into_iter()
                    .filter(untold)
                    .map(|one| differing(toggled, &one)),
            );
            targets.extend((origins.len() > 1).then(|| toggled.clone()));
        }
        let mut targets: Vec<Vec<Toggle>> = targets.into_iter().collect();
        let costs = [0.75 * rarity(targets.len()), 1.0 + (timeline.slices.len() as f64).ln()];
        if targets.len() > SHORTLIST {
            let count = SAMPLED.min(timeline.slices.len());
            let sample = || (0..count).map(|k| sampled(k, count, timeline.slices.len()));
            let timeline = Timeline {
                slices: sample().map(|t| timeline.slices[t].clone()).collect(),
                switchings: timeline.switchings.clone(),
                weight: 1.0,
            };
            let tracks: Vec<_> = sample().map(|t| tracks[t].clone()).collect();
            let (setting, mut ranked) =
                (Setting { timeline: &timeline, tracks: &tracks, ..case.setting }, Vec::new());
            for batch in targets.chunks(BATCH) {
                let screen = Screen::new(
                    setting,
                    vec![Box::new(Switches::of(setting, [0.0, costs[1] / 2.0], batch))],
                    &mut |_| watch(0),
                )?;
                for (candidate, gain) in screen
                    .form(case)
                    .into_iter()
                    .flat_map(|form| screen.candidates.iter().zip(form.gains(&[])))
                {
                    if let Change::Switching(toggles, _) = (candidate.change)(1.0) {
                        ranked.push((gain.odds, toggles));
                    }
                }
            }
            ranked.sort_by(|one, other| other.0.total_cmp(&one.0));
            let mut seen = BTreeSet::new();
            targets = ranked
                .into_iter()
                .map(|ranked| ranked.1)
                .filter(|toggles| seen.insert(toggles.clone()))
                .take(SHORTLIST)
                .collect();
        }
        Ok(Self::of(case.setting, costs, &targets))
    }

    /// The calibration may have bent itself to a wrong state of the switches, so those are judged on the filed grid.
    /// Shunts leave it nearly sound, and their steps are seen too sharply for the filed impedances.
    fn of(setting: Setting<'a>, costs: [f64; 2], targets: &[Vec<Toggle>]) -> Self {
        let Setting { problem, timeline, .. } = setting;
        let is_of_shunts = |target: &Vec<Toggle>| {
            timeline.switchings.iter().any(|own| {
                differing(own, target).iter().all(|toggle| matches!(toggle, Toggle::Shunts(_)))
            })
        };
        let (of_shunts, others): (Vec<_>, Vec<_>) = targets.iter().cloned().partition(is_of_shunts);
        let adjustments =
            problem.plan.taps.iter().map(|&tap| problem.plan.adjustments[tap].clone()).collect();
        let filed = Plan {
            adjustments,
            taps: (0..problem.plan.taps.len()).collect(),
            ..problem.plan.clone()
        };
        let mut targets = Target::all(setting, &filed, &vec![0.0; filed.taps.len()], &others);
        targets.extend(Target::all(
            setting,
            &problem.plan,
            &problem.calibration.adjustments(setting.values),
            &of_shunts,
        ));
        Self { setting, costs, targets, probes: Vec::new() }
    }

    /// What is toggled in a snapshot, as it is or under a target.
    fn state<'b>(&'b self, t: usize, target: Option<&'b Target>) -> &'b [Toggle] {
        let Timeline { slices, switchings, .. } = self.setting.timeline;
        target.map_or(&switchings[slices[t].switching], |target| &target.toggles)
    }

    /// The snapshots in which a target is likeliest, by Viterbi's method.
    fn likeliest_times(&self, target: &Target) -> Vec<bool> {
        let path = |absorbed: f64| {
            let (mut best, mut came_from) = ([0.0; 2], Vec::new());
            for (t, [slope, curvature]) in target.evidence.iter().enumerate() {
                let state = |t: usize, side: usize| self.state(t, (side == 1).then_some(target));
                let steps = [0, 1].map(|side| {
                    let from = [0, 1].map(|before| {
                        best[before]
                            - if t > 0 && state(t - 1, before) != state(t, side) {
                                self.costs[1]
                            } else {
                                0.0
                            }
                    });
                    let (before, amount) = (usize::from(from[1] > from[0]), side as f64 - absorbed);
                    (before, from[before] + amount * slope - amount * amount * curvature / 2.0)
                });
                best = steps.map(|step| step.1);
                came_from.push(steps.map(|step| step.0));
            }
            let (mut side, mut when) =
                (usize::from(best[1] > best[0]), vec![false; came_from.len()]);
            for t in (0..when.len()).rev() {
                (when[t], side) = (side == 1 && !target.changes[t].is_empty(), came_from[t][side]);
            }
            (best[0].max(best[1]), when)
        };
        let paths = (0..SHARES).map(|share| path(share as f64 / SHARES as f64));
        paths.max_by(|one, other| one.0.total_cmp(&other.0)).map(|path| path.1).unwrap_or_default()
    }

    /// The cost of a course of states.
    fn cost<'b>(&self, state: impl Fn(usize) -> &'b [Toggle]) -> f64 {
        let count = self.setting.timeline.slices.len();
        let ever: BTreeSet<&Toggle> = (0..count).flat_map(&state).collect();
        ever.len() as f64 * self.costs[0]
            + (1..count).filter(|&t| state(t - 1) != state(t)).count() as f64 * self.costs[1]
    }
}

/// From the likeliest snapshot on, and up to the likeliest. Where an unmetered load can follow a change, no snapshot
/// alone shows it, but the sum of their slopes turns there.
fn likeliest_steps(target: &Target) -> [Vec<bool>; 2] {
    let count = target.evidence.len();
    let mut sums = vec![0.0];
    target.evidence.iter().for_each(|[slope, _]| sums.push(sums[sums.len() - 1] + slope));
    let by_sum = |one: &usize, other: &usize| sums[*one].total_cmp(&sums[*other]);
    let spans = [
        (0..=count).min_by(by_sum).unwrap_or(0)..count,
        0..(0..=count).max_by(by_sum).unwrap_or(0),
    ];
    spans.map(|span| {
        (0..count).map(|t| span.contains(&t) && !target.changes[t].is_empty()).collect()
    })
}

impl Family for Switches<'_> {
    fn survey(&mut self, step: &Step, smoothed: &Smoothed) {
        let frame = &step.frame;
        for target in self.targets.iter_mut().filter(|target| !target.changes[frame.t].is_empty()) {
            let change: Vec<f64> = frame
                .rows
                .iter()
                .map(|row| row.scale * target.changes[frame.t][row.position])
                .collect();
            target.evidence[frame.t] =
                along(smoothed, &change).map(|own| self.setting.timeline.weight * own);
        }
    }

    fn candidates(&mut self, first: usize) -> Vec<Candidate> {
        let (problem, mut candidates, mut probes) = (self.setting.problem, Vec::new(), Vec::new());
        let present = self.cost(|t| self.state(t, None));
        for (index, target) in self.targets.iter().enumerate() {
            // When it is likeliest, in place of each present state, and throughout.
            let slices = &self.setting.timeline.slices;
            let mut courses = BTreeSet::from([self.likeliest_times(target)]);
            courses.extend(likeliest_steps(target));
            for replaced in (0..self.setting.timeline.switchings.len().min(MOST_ORIGINS))
                .map(Some)
                .chain([None])
            {
                let holds = |t: usize| {
                    !target.changes[t].is_empty()
                        && replaced.is_none_or(|replaced| slices[t].switching == replaced)
                };
                courses.insert((0..slices.len()).map(holds).collect());
            }
            for when in courses.into_iter().filter(|when| when.contains(&true)) {
                let switched: BTreeSet<Toggle> = (0..when.len())
                    .filter(|&t| when[t])
                    .flat_map(|t| differing(self.state(t, None), &target.toggles))
                    .collect();
                let says = |&toggle: &Toggle| match (toggle, target.toggles.contains(&toggle)) {
                    (Toggle::Branch(branch), is_toggled) => {
                        let is_closed =
                            problem.plan.grid.branches()[branch].is_closed() != is_toggled;
                        format!(
                            "the branch from {} is {}",
                            problem.calibration.branch_names[branch],
                            if is_closed { "closed" } else { "open" }
                        )
                    }
                    (Toggle::Shunts(bus), is_off) => format!(
                        "the shunts at bus {} are {}",
                        problem.plan.grid.buses()[bus].id,
                        if is_off { "off" } else { "on" }
                    ),
                };
                let mut says = switched.iter().map(says).collect::<Vec<_>>().join(" and ");
                if when.contains(&false) {
                    says += &format!(
                        " in {} of the snapshots",
                        when.iter().filter(|holds| **holds).count()
                    );
                }
                let is_of_shunts =
                    switched.iter().all(|toggle| matches!(toggle, Toggle::Shunts(_)));
                candidates.push(Candidate {
                    margin: MARGIN,
                    ..Candidate::fixed(
                        if is_of_shunts { FindingKind::Capacitor } else { FindingKind::Switch },
                        switched.iter().map(|&toggle| toggle_subject(problem, toggle)).collect(),
                        says,
                        Column::Probe(first + probes.len()),
                        self.cost(|t| self.state(t, when[t].then_some(target))) - present,
                        Change::Switching(target.toggles.clone(), when.clone()),
                    )
                });
                probes.push((index, when));
            }
        }
        self.probes = probes;
        candidates
    }

    fn fill(&self, frame: &Frame, changes: &mut Matrix, first: usize) {
        for (probe, (target, _)) in
            self.probes.iter().enumerate().filter(|(_, (_, when))| when[frame.t])
        {
            let own = &self.targets[*target].changes[frame.t];
            frame
                .rows
                .iter()
                .enumerate()
                .for_each(|(k, row)| changes[(first + probe, k)] = row.scale * own[row.position]);
        }
    }
}
