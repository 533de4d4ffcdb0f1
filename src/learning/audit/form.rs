//! The evidence for some candidates, as one quadratic form from which the constants are eliminated.

use super::candidate::{Candidate, Column};
use crate::learning::{
    dense::{Matrix, add_product, add_scaled, dot, product, times, whitener},
    filter::Setting,
    fit::Information,
};

/// The most candidates that are picked together, and the rounds of exchanges after each.
const MOST_PICKS: usize = 200;
const MOST_EXCHANGES: usize = 3;

/// With an amount `a` of each candidate, the log-likelihood rises by `gradientᵀ·a − ½·aᵀ·matrix·a`.
pub(super) struct Form<'a> {
    pub candidates: &'a [Candidate],
    matrix: Matrix,
    gradient: Vec<f64>,
}

/// What one candidate would bring.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gain {
    /// The logarithm of the odds for it, with its prior.
    pub odds: f64,
    pub amount: f64,
}

impl<'a> Form<'a> {
    /// The variances stay as they are. `None` if the information is not positive definite.
    ///
    /// A probe's slope is that of the squared residuals alone, so it is judged against the constants' slopes of that
    /// kind, which share its bias. The other candidates are judged by the `exact` gradient.
    pub fn new(
        setting: &Setting,
        information: &Information,
        exact: &[f64],
        candidates: &'a [Candidate],
    ) -> Option<Self> {
        let (constants, prior) = (&setting.problem.constants, setting.problem.constants.prior()?);
        let free: Vec<usize> =
            (0..constants.len()).filter(|&k| !constants.keys[k].is_of_variance()).collect();
        let seen = |one: usize, other: usize| information.matrix[(one.max(other), one.min(other))];
        let mut apart = setting.values.to_vec();
        add_scaled(&mut apart, -1.0, &prior.mean);
        let pull = times(prior.information.as_ref(), &apart);
        let mut pins = vec![0.0; constants.len()];
        for candidate in candidates {
            if let Column::Pinned(k, sigma) = candidate.column {
                pins[k] = sigma.powi(-2);
            }
        }

        let own = Matrix::from_fn(free.len(), free.len(), |row, column| {
            let (one, other) = (free[row], free[column]);
            seen(one, other)
                + prior.information[(one, other)]
                + if one == other { pins[one] } else { 0.0 }
        });
        let own_gradients = Matrix::from_fn(free.len(), 2, |row, kind| {
            let k = free[row];
            [exact[k], information.gradient[(k, 0)] - pull[k]][kind] - pins[k] * setting.values[k]
        });
        let across = Matrix::from_fn(free.len(), candidates.len(), |row, column| match candidates
            [column]
            .column
        {
            Column::Probe(probe) => seen(free[row], constants.len() + probe),
            Column::Prior(k) => -prior.information[(free[row], k)],
            Column::Pinned(k, _) if k == free[row] => -pins[k],
            _ => 0.0,
        });
        let mut matrix =
            Matrix::from_fn(candidates.len(), candidates.len(), |row, column| {
                match (candidates[row].column, candidates[column].column) {
                    (Column::Probe(one), Column::Probe(other)) => {
                        seen(constants.len() + one, constants.len() + other)
                    }
                    (Column::Prior(one), Column::Prior(other)) => prior.information[(one, other)],
                    (Column::Pinned(k, _), _) if row == column => pins[k],
                    _ => 0.0,
                }
            });
        let slope = |candidate: &Candidate| match candidate.column {
            Column::Probe(probe) => information.gradient[(constants.len() + probe, 0)],
            Column::Prior(k) => pull[k],
            Column::Pinned(k, _) => pins[k] * setting.values[k],
            Column::Variance { gain, .. } => gain,
        };
        let mut gradient: Vec<f64> = candidates.iter().map(slope).collect();

        let whitener = whitener(&own)?.0;
        let [across, own_gradients] =
            [across, own_gradients].map(|matrix| product(whitener.as_ref(), matrix.as_ref()));
        add_product(&mut matrix, -1.0, across.transpose(), across.as_ref());
        for (k, candidate) in candidates.iter().enumerate() {
            let kind = usize::from(matches!(candidate.column, Column::Probe(_)));
            gradient[k] -= dot(across.col_as_slice(k), own_gradients.col_as_slice(kind));
        }
        Some(Self { candidates, matrix, gradient })
    }

    /// What each candidate would bring on top of some picks. One that a pick excludes has no odds.
    pub fn gains(&self, picks: &[usize]) -> Vec<Gain> {
        let mut gradient = self.gradient.clone();
        let mut diagonal: Vec<f64> = (0..gradient.len()).map(|k| self.matrix[(k, k)]).collect();
        for &pick in picks.iter().filter(|&&pick| self.candidates[pick].spread.is_none()) {
            add_scaled(&mut gradient, -1.0, self.matrix.col_as_slice(pick));
        }
        let mut eliminated: Vec<Vec<f64>> = Vec::new();
        for (pick, spread) in
            picks.iter().filter_map(|&pick| Some((pick, self.candidates[pick].spread?)))
        {
            let mut column = self.matrix.col_as_slice(pick).to_vec();
            eliminated.iter().for_each(|earlier| add_scaled(&mut column, -earlier[pick], earlier));
            let root = (column[pick].max(0.0) + spread.powi(-2)).sqrt();
            column.iter_mut().for_each(|entry| *entry /= root);
            let share = gradient[pick] / root;
            add_scaled(&mut gradient, -share, &column);
            diagonal.iter_mut().zip(&column).for_each(|(entry, part)| *entry -= part * part);
            eliminated.push(column);
        }
        let gain = |((candidate, slope), curvature): ((&Candidate, f64), f64)| {
            let (rise, amount) = match (candidate.spread, curvature.max(0.0)) {
                (None, curvature) => {
                    (slope - curvature / 2.0 - candidate.margin * curvature.sqrt(), 1.0)
                }
                (Some(spread), curvature) => {
                    let amount = slope / (curvature + spread.powi(-2));
                    ((slope * amount - (curvature * spread * spread).ln_1p()) / 2.0, amount)
                }
            };
            let is_open = rise.is_finite()
                && !candidate.trifling.contains(&amount)
                && !picks.iter().any(|&pick| self.candidates[pick].excludes(candidate));
            Gain { odds: if is_open { rise - candidate.cost } else { f64::NEG_INFINITY }, amount }
        };
        self.candidates.iter().zip(gradient).zip(diagonal).map(gain).collect()
    }

    /// The likeliest set of the eligible candidates, each of which has more than the `least` odds beside the others.
    /// It adds the best in turn, and exchanges or drops those that it makes redundant.
    pub fn pick(&self, is_eligible: impl Fn(&Candidate) -> bool, least: f64) -> Vec<usize> {
        let best = |picks: &[usize]| {
            let gains = self.gains(picks);
            let eligible = (0..gains.len())
                .filter(|&k| is_eligible(&self.candidates[k]) && gains[k].odds > least);
            eligible.max_by(|&one, &other| gains[one].odds.total_cmp(&gains[other].odds))
        };
        let mut picks = Vec::new();
        for _ in 0..MOST_EXCHANGES {
            let before = picks.clone();
            while let Some(next) = best(&picks).filter(|_| picks.len() < MOST_PICKS) {
                picks.push(next);
            }
            for pick in picks.clone() {
                picks.retain(|&kept| kept != pick);
                picks.extend(best(&picks));
            }
            if picks == before {
                break;
            }
        }
        picks
    }

    /// A pick's gain beside the others, and the odds against it of each candidate that could take its place.
    pub fn rivals(&self, picks: &[usize], pick: usize) -> (Gain, Vec<(usize, f64)>) {
        let others: Vec<usize> = picks.iter().copied().filter(|&other| other != pick).collect();
        let (without, with) = (self.gains(&others), self.gains(picks));
        // The form does not say how added variation bears on the others, so any of its kind may be its rival.
        let is_apart = |k: usize| matches!(self.candidates[k].column, Column::Variance { .. });
        let is_rival = |&k: &usize| {
            let is_replaced = with[k].odds < 0.0
                || (is_apart(k) || is_apart(pick))
                    && self.candidates[k].kind == self.candidates[pick].kind;
            self.candidates[k].says != self.candidates[pick].says
                && is_replaced
                && without[k].odds > 0.0
        };
        (
            without[pick],
            (0..with.len())
                .filter(is_rival)
                .map(|k| (k, without[k].odds - without[pick].odds))
                .collect(),
        )
    }
}

/// For a change of a snapshot's predicted rows, the slope and the curvature of the log-likelihood.
pub(super) fn along(smoothed: &crate::learning::filter::Smoothed, change: &[f64]) -> [f64; 2] {
    [
        dot(smoothed.scores.col_as_slice(0), change),
        dot(&times(smoothed.information.as_ref(), change), change),
    ]
}
