//! What the audit has found wrong in kind, and not merely in degree.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::history::History;
use crate::{
    error::Result,
    grid::{Grid, Place},
    metering::{Quantity, Site},
};

/// For each filed phase, the one that it really is.
pub(super) type Order = [usize; 3];

pub(super) const AS_FILED: Order = [0, 1, 2];

/// Everything is keyed by the names of the filed sites and branches, so that it can be saved.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Corrections {
    /// By a site without its phase. At a bus it moves the loads as well as the meters.
    pub phases: BTreeMap<String, Order>,
    /// The factor that makes a site's powers true.
    pub scales: BTreeMap<String, f64>,
    /// By a site without its phase, the snapshots by which its readings are stamped too late.
    pub clocks: BTreeMap<String, i32>,
    /// By the customer beside which it is drawn, the rough size in kW of consumption that no meter sees.
    pub unaccounted: BTreeMap<String, f64>,
    /// By customer, the most that it has exported, in kW.
    pub generating: BTreeMap<String, f64>,
    /// The transformers whose taps move although the records do not say so.
    pub moving: BTreeSet<String>,
    /// The constants that are beyond their tolerances, each with the prior sigma that it has instead.
    pub widened: BTreeMap<String, f64>,
    /// By what is corrected.
    pub notes: BTreeMap<String, Note>,
}

/// What a [`Finding`](super::Finding) says beside its values.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Note {
    pub confidence: f64,
    pub effect: f64,
    pub rivals: Vec<String>,
}

/// The name of a site without its phase.
pub(super) fn whole(site: &Site) -> String {
    site.clone().on(None).to_string()
}

impl Corrections {
    /// Says what no audit could have found, as in a damaged file.
    pub fn check(&self) -> Result<(), String> {
        let disordered = self
            .phases
            .iter()
            .find(|(_, order)| !AS_FILED.iter().all(|phase| order.contains(phase)));
        let mut figures = self.scales.iter().chain(&self.unaccounted).chain(&self.generating);
        match (disordered, figures.find(|(_, figure)| **figure == 0.0)) {
            (Some((site, _)), _) => Err(format!("the phases at {site} are no order of 0, 1 and 2")),
            (_, Some((site, _))) => Err(format!("the correction at {site} is zero")),
            _ => Ok(()),
        }
    }

    pub fn order(&self, site: &Site) -> Order {
        self.phases.get(&whole(site)).copied().unwrap_or(AS_FILED)
    }

    /// Where a filed place really is.
    pub fn place(&self, filed: &Place) -> Place {
        Place::new(
            &filed.bus,
            filed.phase.map(|phase| phase.moved(self.order(&Site::from(&filed.bus)))),
        )
    }

    /// The grid with its loads on their true phases.
    pub fn grid(&self, filed: &Grid) -> Result<Grid> {
        if self.phases.is_empty() {
            return Ok(filed.clone());
        }
        let mut parts = filed.to_builder();
        parts.loads_mut().iter_mut().for_each(|load| load.place = self.place(&load.place));
        parts.build()
    }

    /// The readings on their true phases, at their true size and time.
    pub fn history(&self, filed: &History) -> History {
        let mut history = filed.clone();
        let mut changes = Vec::new();
        for channel in &mut history.channels {
            let (site, quantity) = (&channel.filed.site, channel.filed.quantity);
            channel.sensor.site =
                site.clone().on(site.phase().map(|phase| phase.moved(self.order(site))));
            let factor = match self.scales.get(&site.to_string()).filter(|_| !quantity.is_voltage())
            {
                Some(factor) if quantity == Quantity::CurrentA => factor.abs(),
                factor => factor.copied().unwrap_or(1.0),
            };
            changes.push((factor, self.clocks.get(&whole(site)).copied().unwrap_or(0)));
        }
        if changes.iter().all(|&change| change == (1.0, 0)) {
            return history;
        }
        history.moments.iter_mut().for_each(|moment| moment.readings.clear());
        for (t, moment) in filed.moments.iter().enumerate() {
            for mut reading in moment.readings.iter().copied() {
                let (factor, late) = changes[reading.channel];
                (reading.value, reading.sigma) =
                    (reading.value * factor, reading.sigma * factor.abs());
                match t.checked_add_signed(-late as isize).and_then(|t| history.moments.get_mut(t))
                {
                    Some(moment) => moment.readings.push(reading),
                    None => history.absent += usize::from(!reading.is_echo),
                }
            }
        }
        history
    }
}
