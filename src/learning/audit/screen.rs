//! Weighs all candidates against one fit, in two passes over the history.

use std::collections::BTreeSet;

use super::{
    candidate::{Candidate, Case, Column, Family},
    constants::pinned_ratios,
    form::{Form, Gain},
    hypothesis::Change,
};
use crate::{
    error::Result,
    learning::{
        FindingKind,
        corrections::Note,
        dense::Matrix,
        filter::{Frame, Knowledge, Pass, Setting},
        fit::{Information, Watch},
        problem::Key,
    },
};

/// Beside a gross fault the others are not seen sharply. Those below this share of its odds wait for the next round.
const LEAST_SHARE_OF_BEST: f64 = 0.1;
/// The kinds that are tried in one round. Half as many further trials are of rivals within a kind, which have this
/// share of its best odds.
const MOST_TRIALS: usize = 4;
const CLOSE_RIVAL: f64 = 0.6;
/// A rival is named from this probability on.
pub(super) const NAMED_RIVAL: f64 = 0.05;
const MOST_RIVALS: usize = 5;
const MOST_LOOKALIKES: usize = 3;
/// The snapshots in which an effect is measured.
const SAMPLED: usize = 24;

/// A candidate that the readings support.
#[derive(Debug, Clone)]
pub(super) struct Pick {
    pub subjects: Vec<String>,
    pub says: String,
    pub change: Change,
    pub cost: f64,
    pub odds: f64,
    /// What could take its place, each with the logarithm of the odds against this one.
    pub rivals: Vec<(String, f64)>,
    pub effect: f64,
    /// The same fault at the places where it would look most alike.
    pub lookalikes: Vec<Pick>,
}

/// What a screen has found.
#[derive(Debug, Default)]
pub(super) struct Verdict {
    /// What to try next: sets of faults of one kind, each with its likeliest first.
    pub trials: Vec<Vec<Pick>>,
    /// The faults that are either there or not, and that the readings cannot exclude.
    pub doubts: Vec<Pick>,
    /// The ratios that are off their filed taps.
    pub off_tap: Vec<(Key, Note)>,
}

pub(super) struct Screen<'a> {
    setting: Setting<'a>,
    /// Each with its first probe.
    families: Vec<(Box<dyn Family + 'a>, usize)>,
    probes: usize,
    pub candidates: Vec<Candidate>,
    information: Information,
}

impl<'a> Screen<'a> {
    pub fn new(
        setting: Setting<'a>,
        mut families: Vec<Box<dyn Family + 'a>>,
        watch: &mut Watch,
    ) -> Result<Self> {
        let mut pass = Pass::forward(&setting, Knowledge::none(1), |steps| watch(steps.len()))?;
        pass.backward(
            &setting,
            |_, _| (),
            |step, smoothed, ()| {
                families.iter_mut().for_each(|family| family.survey(step, smoothed))
            },
        )?;
        let mut screen = Self {
            setting,
            families: Vec::new(),
            probes: 0,
            candidates: Vec::new(),
            information: Information::new(0),
        };
        for mut family in families {
            let (first, own) = (screen.probes, family.candidates(screen.probes));
            screen.probes +=
                own.iter().filter(|candidate| matches!(candidate.column, Column::Probe(_))).count();
            screen.candidates.extend(own);
            screen.families.push((family, first));
        }
        let mut information = Information::new(setting.problem.constants.len() + screen.probes);
        let (families, constants) = (&screen.families, setting.problem.constants.len());
        let fill = |frame: &Frame, changes: &mut Matrix| {
            families
                .iter()
                .for_each(|(family, first)| family.fill(frame, changes, constants + first));
        };
        Pass::forward(&setting, Knowledge::none(1), |steps| {
            information.add(&setting, steps, Some((screen.probes, &fill)));
            watch(steps.len())
        })?;
        Ok(Self { information, ..screen })
    }

    pub fn form(&self, case: &Case) -> Option<Form<'_>> {
        Form::new(&self.setting, &self.information, case.gradient, &self.candidates)
    }

    /// Leaves out the candidates that say what is `refused`, or that have such a subject.
    pub fn verdict(mut self, case: &Case, refused: &BTreeSet<String>) -> Verdict {
        self.candidates.retain(|one| {
            !one.subjects.iter().chain([&one.says]).any(|name| refused.contains(name))
        });
        let mut verdict = Verdict::default();
        if let Some(form) = self.form(case) {
            let gains = form.gains(&[]);
            verdict.trials =
                self.trials(&form, &gains).iter().map(|picks| self.weigh(&form, picks)).collect();
            for (candidate, gain) in self.candidates.iter().zip(gains) {
                if candidate.spread.is_none() && gain.odds > (NAMED_RIVAL / 10.0).ln() {
                    verdict.doubts.push(pick(candidate, gain));
                }
            }
        }

        self.candidates.retain(|candidate| candidate.kind != FindingKind::Ratio);
        self.candidates.extend(pinned_ratios(case));
        if let Some(form) = self.form(case) {
            let picks = self
                .weigh(&form, &form.pick(|candidate| candidate.kind == FindingKind::Ratio, 0.0));
            let off_tap = |pick: Pick| {
                let own = note(
                    pick.rivals.iter().map(|(says, odds)| (says, *odds)),
                    -pick.odds,
                    pick.effect,
                );
                if let Change::Widen(key, _) = pick.change { Some((key, own)) } else { None }
            };
            verdict.off_tap = picks.into_iter().filter_map(off_tap).collect();
        }
        verdict
    }

    /// The likeliest set of each kind, and for a kind whose faults mimic one another the close rivals too.
    /// A fault distorts the fit about which the form is taken, so the best of them is not always the first.
    fn trials(&self, form: &Form, gains: &[Gain]) -> Vec<Vec<usize>> {
        let mut supported: Vec<usize> = (0..gains.len()).filter(|&k| gains[k].odds > 0.0).collect();
        supported.sort_by(|&one, &other| gains[other].odds.total_cmp(&gains[one].odds));
        let (mut trials, mut seen) = (Vec::new(), BTreeSet::new());
        for &best in supported.iter().filter(|&&k| seen.insert(self.candidates[k].kind)) {
            let (kind, odds) = (self.candidates[best].kind, gains[best].odds);
            let set = |least: f64| form.pick(|candidate| candidate.kind == kind, least);
            match kind {
                FindingKind::Phase if set(0.0).len() > 1 => trials.push(set(0.0)),
                _ if is_located(kind) => trials.push(vec![best]),
                FindingKind::Phase | FindingKind::Switch | FindingKind::MovingTap => {
                    let mut tried = Vec::new();
                    let close = supported.iter().filter(|&&k| {
                        self.candidates[k].kind == kind && gains[k].odds >= CLOSE_RIVAL * odds
                    });
                    for &k in close.take(MOST_TRIALS) {
                        if !tried.contains(&&self.candidates[k].says) {
                            tried.push(&self.candidates[k].says);
                            trials.push(vec![k]);
                        }
                    }
                }
                _ => trials.extend(BTreeSet::from([vec![best], set(LEAST_SHARE_OF_BEST * odds)])),
            }
        }

        let odds = |picks: &Vec<usize>| -> f64 {
            (0..picks.len()).map(|k| form.gains(&picks[..k])[picks[k]].odds).sum()
        };
        let mut ranked: Vec<(f64, Vec<usize>)> = trials
            .into_iter()
            .filter(|picks| !picks.is_empty())
            .map(|picks| (odds(&picks), picks))
            .collect();
        ranked.sort_by(|one, other| other.0.total_cmp(&one.0));
        // The odds of added variation are not those of the form, and set no bar for the others.
        let is_in_form = |trial: &&(f64, Vec<usize>)| {
            !matches!(self.candidates[trial.1[0]].column, Column::Variance { .. })
        };
        let least = ranked.iter().find(is_in_form).map_or(0.0, |best| LEAST_SHARE_OF_BEST * best.0);
        seen.clear();
        let (firsts, seconds): (Vec<_>, Vec<_>) =
            (ranked.into_iter().filter(|trial| trial.0 >= least).map(|trial| trial.1))
                .partition(|picks| seen.insert(self.candidates[picks[0]].kind));

        let mut trials: Vec<_> = firsts
            .into_iter()
            .take(MOST_TRIALS)
            .chain(seconds.into_iter().take(MOST_TRIALS / 2))
            .collect();
        // Unmetered loads can mimic a moving tap so well that it shows only as some other misfit.
        let is_untried = |k: &usize| {
            self.candidates[*k].kind == FindingKind::MovingTap
                && !trials.is_empty()
                && !trials.contains(&vec![*k])
        };
        let taps: Vec<usize> = (0..gains.len()).filter(is_untried).take(MOST_TRIALS / 2).collect();
        trials.extend(taps.into_iter().map(|tap| vec![tap]));
        trials
    }

    fn weigh(&self, form: &Form, picks: &[usize]) -> Vec<Pick> {
        let weigh = |(&own, effect): (&usize, f64)| {
            let (gain, rivals) = form.rivals(picks, own);
            let rivals = rivals
                .into_iter()
                .map(|(rival, odds)| (self.candidates[rival].says.clone(), odds))
                .collect();
            let found =
                Pick { effect: effect * gain.amount.abs(), ..pick(&self.candidates[own], gain) };
            Pick { rivals, lookalikes: self.lookalikes(own, &found), ..found }
        };
        let mut picks: Vec<Pick> = picks.iter().zip(self.effects(picks)).map(weigh).collect();
        picks.sort_by(|one, other| other.odds.total_cmp(&one.odds));
        picks
    }

    /// The candidates of a pick's kind, and of other subjects, whose changes of the readings are most like its own.
    fn lookalikes(&self, own: usize, found: &Pick) -> Vec<Pick> {
        let (own, constants) = (&self.candidates[own], self.setting.problem.constants.len());
        let seen =
            |one: usize, other: usize| self.information.matrix[(one.max(other), one.min(other))];
        let Some((along, _)) = own.column.along(constants).filter(|_| is_located(own.kind)) else {
            return Vec::new();
        };
        let others =
            self.candidates.iter().filter(|other| other.kind == own.kind && !other.excludes(own));
        let likeness = |other: &Candidate| {
            other
                .column
                .along(constants)
                .map(|(k, _)| seen(along, k).abs() / seen(k, k).sqrt())
                .filter(|likeness| likeness.is_finite())
        };
        let mut others: Vec<_> =
            others.filter_map(|other| Some((likeness(other)?, other))).collect();
        others.sort_by(|one, other| other.0.total_cmp(&one.0));
        let mut subjects = BTreeSet::new();
        let moved = |(_, other): (f64, &Candidate)| {
            let there = pick(other, Gain { odds: found.odds, amount: 1.0 });
            Pick { change: there.change.sized_like(&found.change), effect: found.effect, ..there }
        };
        others
            .into_iter()
            .filter(|other| subjects.insert(&other.1.subjects))
            .take(MOST_LOOKALIKES)
            .map(moved)
            .collect()
    }

    /// For a unit of each pick, the largest root mean square by which a channel's predictions move, in its sigmas.
    fn effects(&self, picks: &[usize]) -> Vec<f64> {
        let (slices, problem) = (&self.setting.timeline.slices, self.setting.problem);
        let mut sums = vec![vec![(0.0, 0.0); problem.channels.len()]; picks.len()];
        let count = if picks.is_empty() { 0 } else { SAMPLED.min(slices.len()) };
        for t in (0..count).map(|k| sampled(k, count, slices.len())) {
            let frame = Frame::new(&self.setting, t);
            let mut changes = frame.by_constants(&self.setting, self.probes);
            self.families.iter().for_each(|(family, first)| {
                family.fill(&frame, &mut changes, problem.constants.len() + first)
            });
            for (&pick, sums) in picks.iter().zip(&mut sums) {
                let (own, size) =
                    self.candidates[pick].column.along(problem.constants.len()).unwrap_or((0, 0.0));
                for (k, row) in frame.rows.iter().enumerate() {
                    let sum = &mut sums[row.channel];
                    *sum = (
                        sum.0
                            + (size * changes[(own, k)] / slices[t].readings[row.position].sigma)
                                .powi(2),
                        sum.1 + 1.0,
                    );
                }
            }
        }
        sums.into_iter()
            .map(|sums| {
                sums.into_iter()
                    .map(|(sum, count): (f64, f64)| (sum / count).sqrt())
                    .fold(0.0, f64::max)
            })
            .collect()
    }
}

/// Whether a fault of a kind is a power at one place, which the readings see much alike at the next.
fn is_located(kind: FindingKind) -> bool {
    matches!(kind, FindingKind::Unaccounted | FindingKind::Generation | FindingKind::Capacitor)
}

/// The `k`th of `count` snapshots that are spread over a history, in order, and not all at one time of day.
pub(super) fn sampled(k: usize, count: usize, snapshots: usize) -> usize {
    let (first, end) = (k * snapshots / count, (k + 1) * snapshots / count);
    first + ((k as f64 * std::f64::consts::FRAC_1_SQRT_2).fract() * (end - first) as f64) as usize
}

fn pick(candidate: &Candidate, Gain { odds, amount }: Gain) -> Pick {
    let Candidate { subjects, says, cost, change, .. } = candidate;
    Pick {
        subjects: subjects.clone(),
        says: says.clone(),
        change: change(amount),
        cost: *cost,
        odds,
        rivals: Vec::new(),
        effect: 0.0,
        lookalikes: Vec::new(),
    }
}

/// The note on a correction, from the logarithms of the odds of its rivals and of the records against it.
pub(super) fn note<'a>(
    rivals: impl Iterator<Item = (&'a String, f64)>,
    records: f64,
    effect: f64,
) -> Note {
    let mut rivals: Vec<(&String, f64)> = rivals.collect();
    rivals.sort_by(|one, other| other.1.total_cmp(&one.1));
    let mut seen = BTreeSet::new();
    rivals.retain(|rival| seen.insert(rival.0));
    let top = rivals.first().map_or(0.0, |first| first.1).max(records).max(0.0);
    let whole: f64 = rivals
        .iter()
        .map(|rival| rival.1)
        .chain([0.0, records])
        .map(|odds| (odds - top).exp())
        .sum();
    let named = rivals.iter().filter(|rival| (rival.1 - top).exp() > NAMED_RIVAL).take(MOST_RIVALS);
    Note {
        confidence: (-top).exp() / whole,
        effect,
        rivals: named.map(|rival| rival.0.clone()).collect(),
    }
}
