//! Constants that are beyond their tolerances, and taps that are off their filed positions or on the move.

use rustc_hash::FxHashMap;

use super::{
    candidate::{Candidate, Case, Column, Family, rarity, subject},
    form::along,
    hypothesis::{Change, LEAST_SCALE_ERROR, LEAST_TAP_SPREAD},
    wander::Wander,
};
use crate::learning::{
    FindingKind,
    circuit::Adjustment,
    filter::{Smoothed, Step},
    problem::Key,
};

/// The sigma of a constant that is wrong in kind, in its tolerances.
const WIDER: f64 = 4.0;
/// The sigma of the ratio of a transformer that is on its filed tap, and of one that is not.
const ON_TAP: f64 = 0.001;
const OFF_TAP: f64 = 0.025;
/// A wrong tap is common, so the logarithm of the odds against it is this much less than for other faults.
const TAPS_ARE_COMMON: f64 = 3.0;
/// A meter that is out by more than this factor is dead, and no factor mends it.
const LARGEST_SCALE: f64 = 1e4;

/// A transformer that is filed with a fixed tap, and the sums that would show it to move.
struct Fixed {
    branch: usize,
    ratio: usize,
    wander: Wander,
}

pub(super) struct Constants<'a> {
    case: Case<'a>,
    transformers: Vec<Fixed>,
}

/// Each transformer whose tap is seen and not followed, with the constant of its ratio.
fn fixed_ratios(case: &Case) -> Vec<(usize, usize)> {
    let problem = case.setting.problem;
    let ratio = |(index, adjustment): (usize, &Adjustment)| match adjustment {
        Adjustment::Ratio(branch, _) if !problem.plan.taps.contains(&index) => Some((
            *branch,
            problem.calibration.parts[index][0].free().filter(|k| !problem.held.contains(k))?,
        )),
        _ => None,
    };
    problem.plan.adjustments.iter().enumerate().filter_map(ratio).collect()
}

/// The candidates for a tap other than the filed one, however little that is beyond the tolerance.
pub(super) fn pinned_ratios(case: &Case) -> Vec<Candidate> {
    let ratios = fixed_ratios(case);
    let candidate = |&(_, constant): &(usize, usize)| {
        let key = &case.setting.problem.constants.keys[constant];
        let cost = rarity(ratios.len()) - TAPS_ARE_COMMON;
        Candidate {
            column: Column::Pinned(constant, ON_TAP),
            ..beyond(FindingKind::Ratio, key, constant, OFF_TAP / WIDER, cost)
        }
    };
    ratios.iter().map(candidate).collect()
}

fn beyond(kind: FindingKind, key: &Key, constant: usize, tolerance: f64, cost: f64) -> Candidate {
    let says = match kind {
        FindingKind::VoltageOffset => format!("the voltage meter at {} has an offset", key.of),
        FindingKind::NoLoad => {
            format!("the no-load power of the transformer from {} is wrong", key.of)
        }
        _ => format!("the {kind} of {} is wrong", key.of),
    };
    let (key, spread) = (key.clone(), WIDER * tolerance);
    Candidate {
        kind,
        subjects: vec![key.to_string()],
        says,
        column: Column::Prior(constant),
        spread: Some(spread),
        trifling: 0.0..0.0,
        margin: 0.0,
        cost,
        change: Box::new(move |amount| Change::Widen(key.clone(), spread.hypot(amount))),
    }
}

impl<'a> Constants<'a> {
    pub fn new(case: Case<'a>) -> Self {
        let fixed = |(branch, ratio)| Fixed { branch, ratio, wander: Wander::default() };
        Self { case, transformers: fixed_ratios(&case).into_iter().map(fixed).collect() }
    }

    fn tolerances(&self) -> Vec<Candidate> {
        let (constants, mut kinds) =
            (&self.case.setting.problem.constants, FxHashMap::<_, Vec<usize>>::default());
        // What an earlier history has taught is no tolerance that could be widened.
        for (constant, key) in constants.keys.iter().enumerate().skip(constants.inherited()) {
            let kind = match key.what.as_str() {
                _ if constants.usual_sigmas.contains_key(&constant)
                    || self.case.setting.problem.held.contains(&constant) =>
                {
                    continue;
                }
                "impedance" => FindingKind::Impedance,
                "ratio" => FindingKind::Ratio,
                "core_loss" | "magnetising" => FindingKind::NoLoad,
                "voltage_offset" => FindingKind::VoltageOffset,
                _ => continue,
            };
            kinds.entry(kind).or_default().push(constant);
        }
        let candidate = |kind: FindingKind, k: usize, count: usize| {
            beyond(kind, &constants.keys[k], k, constants.priors[k].sigma, rarity(count))
        };
        kinds
            .iter()
            .flat_map(|(&kind, own)| own.iter().map(move |&k| candidate(kind, k, own.len())))
            .collect()
    }

    /// A gain's change is linear in the factor on a reading that is an input, and in the factor's inverse on a row.
    fn scales(&self) -> Vec<Candidate> {
        let (problem, slices) = (self.case.setting.problem, &self.case.setting.timeline.slices);
        let mut gains = std::collections::BTreeMap::<usize, (usize, isize)>::new();
        for slice in slices {
            for (channel, meter) in slice
                .readings
                .iter()
                .map(|reading| (reading.channel, &problem.meters[reading.channel]))
            {
                let is_direct = meter.input.is_some_and(|input| !slice.is_modelled[input]);
                meter.gain.free().into_iter().for_each(|gain| {
                    gains.entry(gain).or_insert((channel, 0)).1 += if is_direct { 1 } else { -1 }
                });
            }
        }
        let candidate = |(&gain, &(channel, votes)): (&usize, &(usize, isize))| {
            let site = problem.channels[channel].filed.site.clone();
            Candidate {
                kind: FindingKind::MeterScale,
                subjects: vec![subject(FindingKind::MeterScale, &site)],
                says: format!("the meter at {site} is wrongly scaled"),
                column: Column::Prior(gain),
                spread: Some(1.0),
                trifling: -LEAST_SCALE_ERROR..LEAST_SCALE_ERROR,
                margin: 0.0,
                cost: rarity(gains.len()),
                change: Box::new(move |amount| {
                    let factor = if votes > 0 { 1.0 + amount } else { 1.0 / (1.0 - amount) };
                    Change::Scale(
                        site.clone(),
                        factor.abs().clamp(1.0 / LARGEST_SCALE, LARGEST_SCALE).copysign(factor),
                    )
                }),
            }
        };
        gains.iter().map(candidate).collect()
    }

    fn moving(&self) -> Vec<Candidate> {
        let candidate = |fixed: &Fixed| {
            let grid = &self.case.setting.problem.plan.grid;
            let [from_kv, to_kv] =
                grid.branch_buses(fixed.branch).map(|bus| grid.buses()[bus].nominal_kv);
            // One between equal voltages is a regulator, and so a candidate in any case.
            let unseen = (from_kv == to_kv).then_some((0.0, 2.0 * LEAST_TAP_SPREAD));
            let (gain, sigma) = fixed
                .wander
                .shown(LEAST_TAP_SPREAD / 2.0, self.case.setting.timeline.weight)
                .or(unseen)?;
            let (kind, name) = (
                FindingKind::MovingTap,
                &self.case.setting.problem.calibration.branch_names[fixed.branch],
            );
            let column = Column::Variance { gain, like: Some((fixed.ratio, sigma)) };
            let says = format!("the tap of the transformer from {name} moves");
            Some(Candidate::fixed(
                kind,
                vec![subject(kind, name)],
                says,
                column,
                rarity(self.transformers.len()),
                Change::Moving(name.clone()),
            ))
        };
        self.transformers.iter().filter_map(candidate).collect()
    }
}

impl Family for Constants<'_> {
    fn survey(&mut self, step: &Step, smoothed: &Smoothed) {
        if self.transformers.is_empty() {
            return;
        }
        let by_constants = step.frame.by_constants(&self.case.setting, 0);
        for Fixed { ratio, wander, .. } in &mut self.transformers {
            wander.add(along(
                smoothed,
                &by_constants.row(*ratio).iter().copied().collect::<Vec<_>>(),
            ));
        }
    }

    fn candidates(&mut self, _: usize) -> Vec<Candidate> {
        [self.tolerances(), self.scales(), self.moving()].into_iter().flatten().collect()
    }
}
