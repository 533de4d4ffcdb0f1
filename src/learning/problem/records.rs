//! What the user says of a feeder.

use std::collections::BTreeMap;

use crate::{
    grid::{Grid, Place},
    learning::loads::{Described, Guess},
    metering::{Metering, Tolerances},
};

/// A known mean of the power of a place, over some seconds or else over the whole history.
#[derive(Debug, Clone)]
pub(in crate::learning) struct KnownMean {
    pub place: Place,
    /// 0 for active and 1 for reactive power.
    pub part: usize,
    pub period_s: Option<[f64; 2]>,
    pub mean: Guess,
}

/// What the user has on record. Places are as filed.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Records {
    pub grid: Grid,
    pub tolerances: Tolerances,
    pub described: BTreeMap<Place, Described>,
    pub means: Vec<KnownMean>,
}

impl Records {
    /// The ratings, power factors and forecasts of a metering's unmetered loads. Their drifts are learned.
    pub fn new(metering: &Metering, tolerances: Tolerances) -> Self {
        let (grid, mut described, mut means) =
            (metering.grid().clone(), BTreeMap::new(), Vec::new());
        let base_kva = grid.network().base_kva;
        for load in metering.slow_loads().iter().filter(|load| !load.assumed) {
            let Some(place) = grid.port_place(load.port as usize) else { continue };
            for (part, forecast) in load.forecast.iter().enumerate() {
                let mean =
                    forecast.map(|(value, sigma)| Guess::new(value * base_kva, sigma * base_kva));
                means.extend(mean.map(|mean| KnownMean {
                    place: place.clone(),
                    part,
                    period_s: None,
                    mean,
                }));
            }
            let own = Described {
                mean_kw: load.forecast[0].map(|forecast| forecast.0 * base_kva),
                kvar_per_kw: load.ratio.map(|(ratio, sigma)| (ratio, sigma * base_kva)),
                rating_kva: load.rating.map(|rating| rating * base_kva),
                export_kw: None,
            };
            described.insert(place, own);
        }
        Self { grid, tolerances, described, means }
    }
}
