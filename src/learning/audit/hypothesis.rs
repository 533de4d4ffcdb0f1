//! One account of how the records are wrong, and the steps from it to another.

use super::candidate::subject;
use crate::{
    learning::{
        FindingKind,
        circuit::Toggle,
        corrections::{AS_FILED, Corrections, Order},
        fit::Fit,
        loads::Guess,
        problem::Key,
    },
    metering::Site,
};

/// A meter that is nearer to the truth than this share has an error of gain, and no wrong transformer.
pub(super) const LEAST_SCALE_ERROR: f64 = 0.05;
/// The sigma of a corrected meter's gain.
const SCALED_GAIN: f64 = 0.3;
/// A tap that strays less than this is not moving, as it is a third of the smallest step in use.
pub(super) const LEAST_TAP_SPREAD: f64 = 0.002;
/// One that strays more than the whole range of a tap changer stands in for some other fault.
const MOST_TAP_SPREAD: f64 = 0.15;
/// A correction whose figure is not this many sigmas from the records is taken back.
const LEAST_SIGMAS: f64 = 3.0;

#[derive(Debug, Clone)]
pub(super) struct Hypothesis {
    pub corrections: Corrections,
    /// For each snapshot, what is not in its filed state.
    pub toggled: Vec<Vec<Toggle>>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Change {
    Phases(Site, Order),
    /// What is toggled in the marked snapshots.
    Switching(Vec<Toggle>, Vec<bool>),
    /// A further factor on a site's powers.
    Scale(Site, f64),
    Clock(Site, i32),
    /// The customer beside which it is drawn, and its rough size in kW.
    Unaccounted(String, f64),
    Generation(String, f64),
    Moving(String),
    /// A constant with a new prior sigma.
    Widen(Key, f64),
}

impl Change {
    /// The same with the power of another of its kind.
    pub fn sized_like(self, other: &Self) -> Self {
        match (self, other) {
            (Self::Unaccounted(host, _), Self::Unaccounted(_, kw)) => Self::Unaccounted(host, *kw),
            (Self::Generation(customer, _), Self::Generation(_, kw)) => {
                Self::Generation(customer, *kw)
            }
            (same, _) => same,
        }
    }
}

impl Hypothesis {
    pub fn apply(&mut self, change: &Change) {
        let own = &mut self.corrections;
        match change.clone() {
            Change::Phases(site, AS_FILED) => _ = own.phases.remove(&site.to_string()),
            Change::Phases(site, order) => _ = own.phases.insert(site.to_string(), order),
            Change::Switching(toggles, when) => {
                self.toggled
                    .iter_mut()
                    .zip(when)
                    .filter(|(_, is_so)| *is_so)
                    .for_each(|(own, _)| own.clone_from(&toggles));
            }
            Change::Scale(site, further) => {
                let (factor, gain) = (
                    own.scales.entry(site.to_string()).or_insert(1.0),
                    Key::new("gain", &site).to_string(),
                );
                *factor *= further;
                // A reversed transformer is mostly that alone. If it is not, a later round says so.
                if *factor < 0.0 && further < 0.0 {
                    *factor = -1.0;
                    own.widened.remove(&gain);
                } else {
                    own.widened.insert(gain, SCALED_GAIN);
                }
            }
            Change::Clock(site, 0) => _ = own.clocks.remove(&site.to_string()),
            Change::Clock(site, late) => _ = own.clocks.insert(site.to_string(), late),
            Change::Unaccounted(host, size_kw) => _ = own.unaccounted.insert(host, size_kw),
            Change::Generation(customer, export_kw) => {
                _ = own.generating.insert(customer, export_kw)
            }
            Change::Moving(branch) => _ = own.moving.insert(branch),
            Change::Widen(key, sigma) => _ = own.widened.insert(key.to_string(), sigma),
        }
    }

    /// Takes back the corrections of this history that its fit does not need, and returns their subjects.
    pub fn prune(&mut self, fit: &Fit, inherited: &Corrections) -> Vec<String> {
        let (own, constants, mut pruned) =
            (&mut self.corrections, &fit.problem.constants, Vec::new());
        let found = |what: &str, of: &String| {
            constants
                .position(&Key::new(what, of))
                .map(|k| Guess::new(fit.belief.values[k], fit.belief.sigma(k)))
        };
        let mut keep = |is_needed: bool, subject: String| {
            pruned.extend((!is_needed).then_some(subject));
            is_needed
        };
        own.scales.retain(|site, factor| {
            let gain = found("gain", site).unwrap_or_default();
            let (whole, sigma) = (*factor * (1.0 + gain.value), factor.abs() * gain.sigma);
            let is_needed = inherited.scales.contains_key(site)
                || (whole - 1.0).abs() > (LEAST_SIGMAS * sigma).max(LEAST_SCALE_ERROR / 2.0);
            if !is_needed {
                own.widened.remove(&Key::new("gain", site).to_string());
            }
            keep(is_needed, subject(FindingKind::MeterScale, site))
        });
        own.unaccounted.retain(|host, _| {
            let level = found("shape_0", &format!("{host}, unaccounted"));
            let is_needed = level.is_some_and(|level| level.value > LEAST_SIGMAS * level.sigma);
            keep(
                is_needed || inherited.unaccounted.contains_key(host),
                subject(FindingKind::Unaccounted, host),
            )
        });
        own.moving.retain(|branch| {
            let mut taps = fit
                .problem
                .calibration
                .taps
                .iter()
                .filter(|tap| fit.problem.calibration.branch_names[tap.branch] == *branch);
            let is_needed = taps.any(|tap| {
                (LEAST_TAP_SPREAD..MOST_TAP_SPREAD).contains(&fit.tap_spread(tap.process))
            });
            keep(
                is_needed || inherited.moving.contains(branch),
                subject(FindingKind::MovingTap, branch),
            )
        });
        for (k, key) in constants.keys.iter().enumerate().filter(|(_, key)| key.what != "gain") {
            let name = key.to_string();
            let Some(&tolerance) =
                constants.usual_sigmas.get(&k).filter(|_| !inherited.widened.contains_key(&name))
            else {
                continue;
            };
            if !keep(fit.belief.values[k].abs() > LEAST_SIGMAS * tolerance, name.clone()) {
                own.widened.remove(&name);
            }
        }
        pruned
    }
}
