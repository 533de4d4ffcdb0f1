//! What the metered customers have in common, which describes the unmetered ones at each moment.
//!
//! Each metered consumer's load over its own mean is a smooth daily and weekly curve, plus a common factor,
//! plus a part of its own. The factor is estimated from whichever peers are read at the moment.

use std::{collections::BTreeMap, f64::consts::TAU};

use serde::{Deserialize, Serialize};

use super::statistics::{Guess, log_memory, mean, regress};
use crate::learning::history::{History, Moment, quantile};

const DAY_S: f64 = 86_400.0;
/// The cycles per day of the smooth curves: three daily harmonics and two weekly ones.
const FREQUENCIES: [f64; 5] = [1.0, 2.0, 3.0, 1.0 / 7.0, 2.0 / 7.0];
pub(in crate::learning) const WAVES: usize = 2 * FREQUENCIES.len();
/// A curve is fitted if the history spans this many of its periods, and has two snapshots in each of its cycles.
const LEAST_PERIODS: f64 = 1.9;

/// The terms of a load's expected value: the common shape, its departure from the smooth curve, the sun, and the waves.
pub(in crate::learning) const TERMS: usize = 3 + WAVES;
pub(in crate::learning) const SUN: usize = 2;

/// The common factor where no peer shows it: its sigma, and its memory in seconds.
const DEFAULT_FACTOR: (f64, f64) = (0.3, 4.0 * 3600.0);
/// No peer counts as following the factor more closely than this sigma.
const LEAST_OWN_SIGMA: f64 = 0.02;
/// A peer's deviation counts up to this many of its sigmas, so that one spike does not move all other loads.
const MOST_DEVIATION: f64 = 4.0;
/// A load's own variation follows the shape, within these bounds.
const VARIATION_RANGE: (f64, f64) = (0.4, 2.5);
/// The sun's share of its peak when no exporting customer is read, which is its mean over a day.
const MEAN_SUN: f64 = 0.25;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::learning) struct Peer {
    pub mean_kw: f64,
    /// The inverse of the variance of its own part.
    pub weight: f64,
}

/// A customer that exports, by its readings in the dark and in full sun.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::learning) struct Exporter {
    pub dark_kw: f64,
    pub sunny_kw: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::learning) struct Profile {
    /// The cosine and sine of each frequency, where the history could show them.
    pub waves: [Option<f64>; WAVES],
    pub factor_variance: f64,
    pub factor_memory_s: f64,
    /// By the name of the sensor.
    pub peers: BTreeMap<String, Peer>,
    pub exporters: BTreeMap<String, Exporter>,
}

/// The profile at one moment.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Shape {
    waves: [f64; WAVES],
    curve: f64,
    factor_variance: f64,
    /// Over the peers that are read: weight times deviation, and weight. Then the same for the sun.
    sums: [f64; 4],
    /// What each channel adds to the first two, or else to the last two, sorted.
    parts: Vec<(u32, bool, [f32; 2])>,
}

/// What a customer's load is expected to follow at one moment.
#[derive(Debug, Clone, Copy)]
pub(in crate::learning) struct Basis {
    pub terms: [f64; TERMS],
    /// The factor on the sigma of its own variation.
    pub variation: f64,
    /// The sigma of what the peers leave open of the common factor.
    pub common: f64,
}

impl Shape {
    /// For a customer whose own readings, if it has any, must not explain themselves.
    pub fn basis(&self, own_channel: Option<usize>) -> Basis {
        let mut sums = self.sums;
        let own = own_channel
            .and_then(|own| self.parts.binary_search_by_key(&(own as u32), |part| part.0).ok());
        if let Some((_, is_sun, part)) = own.map(|found| self.parts[found]) {
            let first = 2 * usize::from(is_sun);
            sums[first] -= f64::from(part[0]);
            sums[first + 1] = (sums[first + 1] - f64::from(part[1])).max(0.0);
        }
        let left_open = self.factor_variance / (1.0 + self.factor_variance * sums[1]);
        let shape = (self.curve + left_open * sums[0]).max(0.0);
        let mut terms = [0.0; TERMS];
        terms[..3].copy_from_slice(&[
            shape,
            shape - self.curve,
            if sums[3] > 0.5 { sums[2] / sums[3] } else { MEAN_SUN },
        ]);
        terms[3..].copy_from_slice(&self.waves);
        Basis {
            terms,
            variation: shape.clamp(VARIATION_RANGE.0, VARIATION_RANGE.1),
            common: left_open.sqrt(),
        }
    }
}

/// Whether a series of active power goes clearly below zero, more often than a bad reading would.
pub(in crate::learning) fn exports(series: &[f64]) -> bool {
    let mut values: Vec<f64> = series.iter().copied().filter(|value| value.is_finite()).collect();
    !values.is_empty() && quantile(&mut values, 0.02) < -0.05 * quantile(&mut values, 0.75).abs()
}

impl Profile {
    /// From the series of the channels that read a customer's active power.
    pub fn new(history: &History, series: &[Vec<f64>], channels: &[usize]) -> Self {
        let shown = |wave: usize| {
            let frequency = FREQUENCIES[wave / 2];
            let period_s = if frequency < 1.0 { 7.0 * DAY_S } else { DAY_S };
            history.is_timed
                && history.span_s() >= LEAST_PERIODS * period_s
                && 2.0 * history.interval_s() * frequency < DAY_S
        };
        let mut profile = Self {
            waves: std::array::from_fn(|wave| shown(wave).then_some(0.0)),
            factor_variance: DEFAULT_FACTOR.0.powi(2),
            factor_memory_s: DEFAULT_FACTOR.1,
            peers: BTreeMap::new(),
            exporters: BTreeMap::new(),
        };
        let name = |channel: usize| history.channels[channel].filed.to_string();
        let mut consumers = Vec::new();
        for &channel in channels {
            let scale = history.channels[channel].scale;
            let mut values: Vec<f64> =
                series[channel].iter().copied().filter(|value| value.is_finite()).collect();
            if exports(&values) {
                let [dark_kw, sunny_kw] =
                    [0.75, 0.02].map(|share| scale * quantile(&mut values, share));
                if dark_kw > sunny_kw {
                    profile.exporters.insert(name(channel), Exporter { dark_kw, sunny_kw });
                }
            } else if let Some(level) = mean(values).filter(|level| *level > 0.0) {
                consumers.push(channel);
                profile.peers.insert(name(channel), Peer { mean_kw: level * scale, weight: 1.0 });
            }
        }
        if consumers.is_empty() || history.moments.len() < 2 {
            return profile;
        }
        // The curve, the factor and the peers' means and weights each depend on the others, and settle in a few rounds.
        let names: Vec<String> = consumers.iter().map(|&channel| name(channel)).collect();
        for _ in 0..4 {
            let peers = names.iter().zip(&consumers).map(|(name, &channel)| {
                let (peer, scale) = (&profile.peers[name], history.channels[channel].scale);
                (
                    series[channel].iter().map(|value| value * scale / peer.mean_kw).collect(),
                    peer.weight,
                )
            });
            profile.fit_common(history, &peers.collect::<Vec<_>>());
            let shapes = profile.shapes(history);
            for (name, &channel) in names.iter().zip(&consumers) {
                let read = || {
                    let both =
                        shapes.iter().zip(&series[channel]).filter(|(_, value)| value.is_finite());
                    both.map(|(shape, &value)| (shape.basis(Some(channel)), value))
                };
                let (shape, load) = read().fold((0.0, 0.0), |sum, (basis, value)| {
                    (sum.0 + basis.terms[0], sum.1 + value)
                });
                let level = load / shape.max(f64::MIN_POSITIVE);
                let missed =
                    mean(read().map(|(basis, value)| (value / level - basis.terms[0]).powi(2)))
                        .unwrap_or(1.0);
                let left_open = mean(read().map(|(basis, _)| basis.common.powi(2))).unwrap_or(0.0);
                let own = (missed - left_open).max(missed / 2.0).max(LEAST_OWN_SIGMA.powi(2));
                let peer =
                    Peer { mean_kw: level * history.channels[channel].scale, weight: 1.0 / own };
                if peer.mean_kw.is_normal() && peer.weight.is_normal() {
                    profile.peers.insert(name.clone(), peer);
                }
            }
        }
        profile
    }

    /// Fits the curve and the factor to the peers' loads over their means, each with its weight.
    fn fit_common(&mut self, history: &History, peers: &[(Vec<f64>, f64)]) {
        let at = |t: usize| {
            peers
                .iter()
                .map(move |(loads, weight)| (loads[t], *weight))
                .filter(|(load, _)| load.is_finite())
        };
        let average: Vec<f64> = (0..history.moments.len())
            .map(|t| {
                at(t).map(|(load, weight)| load * weight).sum::<f64>()
                    / at(t).map(|peer| peer.1).sum::<f64>()
                    - 1.0
            })
            .collect();
        let rows = history
            .moments
            .iter()
            .zip(&average)
            .map(|(moment, &value)| (self.waves_at(moment.time_s), value));
        // The prior only keeps the fit defined where the peers are read at few times of the day.
        let fitted = regress(rows, &[Guess::new(0.0, 1.0); WAVES], DEFAULT_FACTOR.0);
        for (wave, fitted) in self.waves.iter_mut().zip(fitted) {
            *wave = wave.and(Some(fitted.value));
        }

        // The factor's variance is the mean product of two different peers' deviations.
        let (mut products, mut weights, mut deviations) = (0.0, 0.0, Vec::new());
        for (t, moment) in history.moments.iter().enumerate() {
            let curve = self.curve(&self.waves_at(moment.time_s));
            let sum = |term: &dyn Fn(f64, f64) -> f64| {
                at(t).map(|(load, weight)| term(load - curve, weight)).sum::<f64>()
            };
            products += sum(&|deviation, weight| deviation * weight).powi(2)
                - sum(&|deviation, weight| (deviation * weight).powi(2));
            weights += sum(&|_, weight| weight).powi(2) - sum(&|_, weight| weight * weight);
            deviations.push(average[t] + 1.0 - curve);
        }
        let whole = mean(deviations.iter().map(|deviation| deviation * deviation)).unwrap_or(0.0);
        let shared =
            if peers.len() > 1 && weights > 0.0 { products / weights } else { whole / 2.0 };
        self.factor_variance = shared.max(whole / 10.0).max(LEAST_OWN_SIGMA.powi(2));
        self.factor_memory_s =
            log_memory(&deviations, history.interval_s()).map_or(DEFAULT_FACTOR.1, f64::exp);
    }

    fn waves_at(&self, time_s: f64) -> [f64; WAVES] {
        std::array::from_fn(|wave| {
            let turns = FREQUENCIES[wave / 2] * time_s / DAY_S - 0.25 * (wave % 2) as f64;
            self.waves[wave].map_or(0.0, |_| (TAU * turns).cos())
        })
    }

    fn curve(&self, waves: &[f64; WAVES]) -> f64 {
        1.0 + waves
            .iter()
            .zip(&self.waves)
            .map(|(wave, share)| wave * share.unwrap_or(0.0))
            .sum::<f64>()
    }

    /// The profile at each moment. Without times, the curves cannot be placed and count as flat.
    pub fn shapes(&self, history: &History) -> Vec<Shape> {
        let roles: Vec<_> = (history.channels.iter())
            .map(|channel| channel.filed.to_string())
            .map(|name| (self.peers.get(&name), self.exporters.get(&name)))
            .collect();
        let hidden: f64 = self.waves.iter().flatten().map(|share| share * share / 2.0).sum();
        let factor_variance = self.factor_variance + if history.is_timed { 0.0 } else { hidden };
        let shape = |moment: &Moment| {
            let waves = if history.is_timed { self.waves_at(moment.time_s) } else { [0.0; WAVES] };
            let (curve, mut parts) = (self.curve(&waves), Vec::new());
            for reading in &moment.readings {
                let kw = reading.value * history.channels[reading.channel].scale;
                let (is_sun, value, weight) = match roles[reading.channel] {
                    (Some(peer), _) => {
                        let bound = MOST_DEVIATION * (1.0 / peer.weight + factor_variance).sqrt();
                        (false, (kw / peer.mean_kw - curve).clamp(-bound, bound), peer.weight)
                    }
                    (_, Some(one)) => (
                        true,
                        ((one.dark_kw - kw) / (one.dark_kw - one.sunny_kw)).clamp(0.0, 1.2),
                        1.0,
                    ),
                    _ => continue,
                };
                parts.push((
                    reading.channel as u32,
                    is_sun,
                    [(value * weight) as f32, weight as f32],
                ));
            }
            parts.sort_by_key(|part| part.0);
            parts.dedup_by_key(|part| part.0);
            let mut sums = [0.0; 4];
            for &(_, is_sun, part) in &parts {
                (0..2).for_each(|k| sums[2 * usize::from(is_sun) + k] += f64::from(part[k]));
            }
            Shape { waves, curve, factor_variance, sums, parts }
        };
        history.moments.iter().map(shape).collect()
    }
}
