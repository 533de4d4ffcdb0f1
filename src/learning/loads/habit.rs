//! What is believed of one customer's load: from its peers, from its own past, and from its filed size.

use serde::{Deserialize, Serialize};

use super::{
    profile::{Basis, SUN, TERMS},
    statistics::{Guess, blend, correlation, log_memory, mean, regress, slope},
};
use crate::learning::history::quantile;

/// How many peers each default counts as.
const DEFAULT_WEIGHT: f64 = 2.0;
/// A peer counts in full from this many readings on.
const FULL_PEER: f64 = 20.0;
/// A filed load is a peak or a rating. The mean is this share of it, give or take the second share of itself.
const DEFAULT_LEVEL: (f64, f64) = (0.6, 0.45);
/// A load's own variation as a share of its mean, and the sigma of the logarithm of that among loads.
const DEFAULT_SPREAD: (f64, f64) = (0.3, 0.6);
/// The memory of that variation in seconds, and the sigma of its logarithm.
const DEFAULT_MEMORY: (f64, f64) = (2.0 * 3600.0, 1.2);
/// Reactive over active power where the grid file has none, and how far a load is from its filed ratio.
const DEFAULT_RATIO: Guess = Guess::new(0.33, 0.15);
/// The variation of reactive power that active power does not explain, as a share of the mean load.
const DEFAULT_REACTIVE_SPREAD: f64 = 0.08;
/// The sigma of each further term of the shape, in units of the load's own variation.
const DEFAULT_TERM: f64 = 0.5;
/// The degrees of freedom of the Student's t that a load's changes follow.
const DEFAULT_TAILS: f64 = 4.0;
/// The mean absolute value of a Student's t over its sigma, by its degrees of freedom.
const TAILS_BY_RATIO: [(f64, f64); 5] =
    [(0.637, 3.0), (0.707, 4.0), (0.750, 6.0), (0.773, 10.0), (0.788, 20.0)];
/// The mean grows as the filed size does, and the relative variation falls as more consumers are added up.
const SIZE_EXPONENTS: [Guess; 2] = [Guess::new(1.0, 0.15), Guess::new(-0.2, 0.15)];
/// No share is taken to be known better than this, however regular the past was.
const LEAST_SHARE: f64 = 0.02;
/// A customer's level moves by this share beyond the time in which it was metered.
const LEVEL_DRIFT: f64 = 0.05;

/// The model of one load. With `x`, `c` and `z` processes that forget their past,
///
/// ```text
/// p = size·(Σ shape[k]·terms[k] + variation·x + common·c)        q = kvar_per_kw·p + size·variation·z
/// ```
///
/// For a customer without a meter, the term of the sun is left out of `q`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::learning) struct Habit {
    pub size_kw: f64,
    pub shape: [Guess; TERMS],
    pub kvar_per_kw: Guess,
    /// The logarithms of the sigma of `x`, of its memory in seconds, and of the sigma of `z`.
    pub log_spread: Guess,
    pub log_memory_s: Guess,
    pub log_reactive_spread: Guess,
    pub generates: bool,
}

/// What a customer's own readings show. Shares are of `size_kw`.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Past {
    pub size_kw: f64,
    /// What the grid file has, in kW and kvar.
    pub filed: [f64; 2],
    pub exports: bool,
    count: f64,
    /// Each reading's terms and active power, both over the variation.
    rows: Vec<([f64; TERMS], f64)>,
    shape: [Guess; TERMS],
    spread: f64,
    correlation: f64,
    log_memory_s: Option<f64>,
    /// The mean absolute change over its root mean square.
    peakedness: Option<f64>,
    /// The ratio, and the spread and the memory's logarithm of what it leaves.
    reactive: Option<(f64, f64, Option<f64>)>,
}

impl Past {
    /// From its series in kW and kvar, unless it has never drawn anything.
    pub fn new(
        [active, reactive]: [&[f64]; 2],
        bases: &[Basis],
        filed: [f64; 2],
        interval_s: f64,
    ) -> Option<Self> {
        let exports = super::profile::exports(active);
        let read = || active.iter().zip(bases).filter(|(power, _)| power.is_finite());
        let size_kw = mean(read().map(|(power, _)| power.abs()))?
            / mean(read().map(|(_, basis)| basis.terms[0]))?;
        if !size_kw.is_normal() {
            return None;
        }
        let row = |(power, basis): (&f64, &Basis)| {
            (basis.terms.map(|term| term / basis.variation), power / (size_kw * basis.variation))
        };
        let rows: Vec<_> = active.iter().zip(bases).map(row).collect();
        let mut loose = [Guess::new(0.0, 0.5); TERMS];
        (loose[0], loose[SUN].sigma) = (Guess::new(1.0, 2.0), if exports { 3.0 } else { 0.0 });
        let shape = regress(rows.iter().copied(), &loose, DEFAULT_SPREAD.0);
        let expected =
            |terms: &[f64; TERMS]| (0..TERMS).map(|k| terms[k] * shape[k].value).sum::<f64>();
        let rest: Vec<f64> = rows.iter().map(|(terms, value)| value - expected(terms)).collect();
        let root_mean_square =
            |series: &[f64]| mean(series.iter().map(|value| value * value)).map(f64::sqrt);
        let kept = correlation(&rest).unwrap_or(0.0);
        let changes: Vec<f64> = rest.windows(2).map(|pair| pair[1] - kept * pair[0]).collect();

        let both = || active.iter().zip(reactive).filter(|(p, q)| p.is_finite() && q.is_finite());
        let ratio = both().map(|(p, q)| p.signum() * q).sum::<f64>()
            / both().map(|(p, _)| p.abs()).sum::<f64>();
        let left = active
            .iter()
            .zip(reactive)
            .zip(bases)
            .map(|((p, q), basis)| (q - ratio * p) / (size_kw * basis.variation));
        let left: Vec<f64> = left.collect();
        Some(Self {
            size_kw,
            filed,
            exports,
            count: read().count() as f64,
            shape,
            spread: root_mean_square(&rest)?.max(LEAST_SHARE),
            correlation: kept,
            log_memory_s: log_memory(&rest, interval_s),
            peakedness: mean(changes.iter().map(|change| change.abs()))
                .zip(root_mean_square(&changes))
                .map(|(a, b)| a / b),
            reactive: root_mean_square(&left).map(|spread| {
                (ratio, spread.max(LEAST_SHARE / 4.0), log_memory(&left, interval_s))
            }),
            rows,
        })
    }

    fn weight(&self) -> f64 {
        ((self.count - 1.0) / FULL_PEER).min(1.0)
    }
}

/// How loads go with their filed size on this feeder.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::learning) struct Population {
    /// The filed size of a usual load, and that load's mean.
    filed_kw: f64,
    mean_kw: f64,
    /// The power of the filed size with which the mean grows, and that of the mean for the relative variation.
    exponents: [f64; 2],
    /// The sigma of one load's level, and that of the level which all share.
    pub level_sigmas: [f64; 2],
    log_spread: Guess,
    /// For each peer, the logarithms of its size over the usual one, and of its variation over that for its size.
    peers: Vec<[f32; 2]>,
    log_memory_s: Guess,
    term_sigmas: [f64; TERMS],
    /// The ratio of a load that has none filed, and what is added to a filed one.
    usual_ratio: f64,
    ratio_shift: Guess,
    log_reactive_spread: Guess,
    pub reactive_memory_s: f64,
    /// The degrees of freedom of the loads' changes, unless they are Gaussian.
    pub tails: Option<f64>,
}

impl Population {
    /// From the metered consumers, the filed sizes of all, and a size to go by where the grid file has none.
    pub fn new(peers: &[&Past], filed_kw: &[f64], fallback_kw: f64) -> Self {
        let mut sizes: Vec<f64> = filed_kw.iter().copied().filter(|size| *size > 0.0).collect();
        let filed_kw = if sizes.is_empty() { fallback_kw } else { quantile(&mut sizes, 0.5) };
        let relative =
            |past: &Past| if past.filed[0] > 0.0 { past.filed[0] / filed_kw } else { 1.0 };
        let over = |default: f64, figure: &dyn Fn(&Past) -> f64| {
            blend(default, DEFAULT_WEIGHT, peers.iter().map(|past| (figure(past), past.weight())))
        };
        let points = |point: &dyn Fn(&Past) -> (f64, f64)| {
            peers.iter().map(|past| point(past)).collect::<Vec<_>>()
        };

        let growth =
            slope(&points(&|past| (relative(past).ln(), past.size_kw.ln())), SIZE_EXPONENTS[0]);
        // The peers alone set the level, as filed sizes may be off by any common factor.
        let mean_kw = mean(peers.iter().map(|past| past.size_kw / relative(past).powf(growth)))
            .unwrap_or(DEFAULT_LEVEL.0 * filed_kw);
        let level = |past: &Past| past.size_kw / (mean_kw * relative(past).powf(growth));
        let level_sigma = blend(
            DEFAULT_LEVEL.1.powi(2),
            DEFAULT_WEIGHT,
            peers.iter().map(|past| ((level(past) - 1.0).powi(2), 1.0)),
        )
        .sqrt();

        let log_size = |past: &Past| growth * relative(past).ln();
        let fall = slope(
            &points(&|past| (log_size(past), (past.spread * level(past)).ln())),
            SIZE_EXPONENTS[1],
        );
        let usual = |past: &Past, spread: f64| spread * level(past) / (fall * log_size(past)).exp();
        // The value is that of the root mean square, so that a load which no reading sees has the right variance.
        let log_normal = |default: (f64, f64), figure: &dyn Fn(&Past) -> f64| {
            let centre = over(default.0.ln(), &|past| figure(past).ln());
            let scatter = over(default.1.powi(2), &|past| (figure(past).ln() - centre).powi(2));
            (
                centre,
                Guess::new(
                    over(default.0.powi(2), &|past| figure(past).powi(2)).ln() / 2.0,
                    scatter.sqrt(),
                ),
            )
        };
        let (log_memory_s, memories) =
            log_normal(DEFAULT_MEMORY, &|past| past.log_memory_s.map_or(f64::NAN, f64::exp));
        let (centre, log_spread) = log_normal(DEFAULT_SPREAD, &|past| usual(past, past.spread));
        let peer = |past: &&Past| {
            [log_size(past), usual(past, past.spread).ln() - centre].map(|figure| figure as f32)
        };
        let reactive = |past: &Past| past.reactive.unwrap_or((f64::NAN, f64::NAN, None));
        let usual_ratio = over(DEFAULT_RATIO.value, &|past| reactive(past).0);
        let shift = |past: &Past| reactive(past).0 - filed_ratio(past.filed).unwrap_or(usual_ratio);
        let ratio_shift = over(0.0, &shift);
        let mut peakedness: Vec<f64> = (peers.iter().filter(|past| past.weight() >= 1.0))
            .filter_map(|past| past.peakedness.filter(|ratio| ratio.is_finite()))
            .collect();
        Self {
            filed_kw,
            mean_kw,
            exponents: [growth, fall],
            level_sigmas: [level_sigma, level_sigma / (peers.len() as f64).max(1.0).sqrt()],
            log_spread,
            peers: peers.iter().filter(|past| past.weight() >= 1.0).map(peer).collect(),
            log_memory_s: Guess::new(log_memory_s, memories.sigma),
            term_sigmas: std::array::from_fn(|k| {
                over(DEFAULT_TERM.powi(2), &|past| (past.shape[k].value / past.spread).powi(2))
                    .sqrt()
            }),
            usual_ratio,
            ratio_shift: Guess::new(
                ratio_shift,
                over(DEFAULT_RATIO.sigma.powi(2), &|past| (shift(past) - ratio_shift).powi(2))
                    .sqrt(),
            ),
            log_reactive_spread: log_normal((DEFAULT_REACTIVE_SPREAD, DEFAULT_SPREAD.1), &|past| {
                usual(past, reactive(past).1)
            })
            .1,
            reactive_memory_s: over(log_memory_s, &|past| reactive(past).2.unwrap_or(f64::NAN))
                .exp(),
            tails: match peakedness.is_empty() {
                true => Some(DEFAULT_TAILS),
                false => {
                    let usual = quantile(&mut peakedness, 0.5);
                    TAILS_BY_RATIO.iter().find(|(ratio, _)| usual <= *ratio).map(|found| found.1)
                }
            },
        }
    }

    /// The mean that a load of a filed size is expected to have.
    pub fn expected_kw(&self, filed_kw: f64) -> f64 {
        self.mean_kw
            * if filed_kw > 0.0 { (filed_kw / self.filed_kw).powf(self.exponents[0]) } else { 1.0 }
    }

    /// The habit of a consumer that has never been read. `waves` says which of them the history shows.
    pub fn habit(&self, size_kw: f64, filed: [f64; 2], waves: &[Option<f64>]) -> Habit {
        // No one power holds from single homes to whole estates, so peers of about its size correct it.
        let log_size = (size_kw / self.mean_kw).ln();
        let like = |peer: &[f32; 2]| {
            (f64::from(peer[1]), (-(f64::from(peer[0]) - log_size).powi(2) / 2.0).exp())
        };
        let smaller =
            self.exponents[1] * log_size + blend(0.0, DEFAULT_WEIGHT, self.peers.iter().map(like));
        let at_size = |usual: Guess| Guess::new(usual.value + smaller, usual.sigma);
        let log_spread = at_size(self.log_spread);
        let mut shape = self
            .term_sigmas
            .map(|sigma| Guess::new(0.0, (sigma * log_spread.value.exp()).min(1.0)));
        (shape[0], shape[SUN].sigma) = (Guess::new(1.0, self.level_sigmas[0]), 0.0);
        for (term, _) in shape[SUN + 1..].iter_mut().zip(waves).filter(|(_, wave)| wave.is_none()) {
            term.sigma = 0.0;
        }
        Habit {
            size_kw,
            shape,
            kvar_per_kw: Guess::new(
                filed_ratio(filed).unwrap_or(self.usual_ratio) + self.ratio_shift.value,
                self.ratio_shift.sigma,
            ),
            log_spread,
            log_memory_s: self.log_memory_s,
            log_reactive_spread: at_size(self.log_reactive_spread),
            generates: false,
        }
    }
}

/// A ratio beyond this is that of a capacitor or a reactor, whose active power says nothing.
const LARGEST_RATIO: f64 = 3.0;

fn filed_ratio([p_kw, q_kvar]: [f64; 2]) -> Option<f64> {
    (p_kw != 0.0 && q_kvar != 0.0).then(|| (q_kvar / p_kw).clamp(-LARGEST_RATIO, LARGEST_RATIO))
}

impl Habit {
    /// The same for a customer that may also generate up to about `capacity_kw`, with the sun or without.
    pub fn generating(mut self, consumed_kw: f64, capacity_kw: f64) -> Self {
        let size_kw = consumed_kw + capacity_kw;
        let (consumed, generated) = (consumed_kw / size_kw, capacity_kw / size_kw);
        for (k, term) in self.shape.iter_mut().enumerate().filter(|(_, term)| term.sigma > 0.0) {
            let free = generated * if k <= 1 { 0.6 } else { 0.25 };
            *term = Guess::new(term.value * consumed, (term.sigma * consumed).hypot(free));
        }
        self.shape[SUN] = Guess::new(-0.7 * generated, 0.7 * generated);
        let widen = |guess: Guess, free: f64| {
            Guess::new(
                (guess.value.exp() * consumed).hypot(free * generated).ln(),
                guess.sigma.max(1.0),
            )
        };
        self.log_spread = widen(self.log_spread, DEFAULT_SPREAD.0);
        self.log_reactive_spread = widen(self.log_reactive_spread, DEFAULT_SPREAD.0 / 2.0);
        self.kvar_per_kw = Guess::new(self.kvar_per_kw.value * consumed, 2.0 * DEFAULT_RATIO.sigma);
        Self { size_kw, generates: true, ..self }
    }

    /// The belief after the customer's own readings.
    pub fn after(mut self, past: &Past) -> Self {
        let independent =
            (past.count * (1.0 - past.correlation) / (1.0 + past.correlation)).max(1.0);
        let rescale = past.size_kw / self.size_kw;
        // A variance from `n` values has a logarithm that is good to `√(2/n)`. One value is spent on the mean.
        let seen =
            |log_value: f64| Guess::new(log_value, (0.5 / (independent - 1.0).max(1e-3)).sqrt());
        self.log_spread = self.log_spread.and(seen((past.spread * rescale).ln()));
        if let Some(log_memory_s) = past.log_memory_s {
            self.log_memory_s =
                self.log_memory_s.and(Guess::new(log_memory_s, 3.0 * seen(0.0).sigma));
        }
        let sigma = self.log_spread.value.exp() * (past.count / independent).sqrt();
        let rows = past.rows.iter().map(|&(terms, value)| (terms, value * rescale));
        self.shape = regress(rows, &self.shape, sigma);
        self.shape[0].sigma = self.shape[0].sigma.hypot(LEVEL_DRIFT);
        if let Some((ratio, spread, _)) = past.reactive {
            self.kvar_per_kw = self
                .kvar_per_kw
                .and(Guess::new(ratio, (spread / independent.sqrt()).hypot(LEAST_SHARE)));
            self.log_reactive_spread = self.log_reactive_spread.and(seen((spread * rescale).ln()));
        }
        // What was seen holds only so far for the time in which it was not.
        for guess in [&mut self.log_spread, &mut self.log_memory_s, &mut self.log_reactive_spread] {
            guess.sigma = guess.sigma.max(DEFAULT_SPREAD.1 / 2.0);
        }
        self
    }

    /// Gives up learning the terms from `first` on, and counts what is unknown of them as variation.
    pub fn settle_terms(&mut self, first: usize) {
        let mut variance = (2.0 * self.log_spread.value).exp();
        for (k, term) in self.shape.iter_mut().enumerate().skip(first) {
            // The mean square of the level's term is about one, and that of no other is above a half.
            variance += std::mem::take(&mut term.sigma).powi(2) * if k == 0 { 1.0 } else { 0.5 };
        }
        self.log_spread.value = variance.ln() / 2.0;
    }
}
