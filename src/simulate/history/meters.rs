//! Meters whose errors are mostly fixed.

use std::collections::BTreeMap;

use super::{Fault, History, fault::true_phase};
use crate::{
    error::Result,
    grid::Place,
    jacobian::GridState,
    metering::{Quantity, Reading, Sensor, Site, Snapshot},
    simulate::random::Random,
};

/// A value so large that no floor of a sigma counts beside it.
const LARGE_KW: f64 = 1e9;

pub(super) struct Meter {
    filed: Sensor,
    real: Sensor,
    /// It reads `scale·value + offset`, this many snapshots late.
    scale: f64,
    offset: f64,
    late: usize,
}

impl Meter {
    pub fn all(history: &History, random: &mut Random) -> Vec<Self> {
        let (errors, accuracy) = (&history.errors, &history.accuracy);
        let offset = errors
            .voltage_offset_percent
            .map_or(accuracy.sigma(Quantity::VoltagePu, 1.0), |percent| percent / 100.0);
        let stated = accuracy.sigma(Quantity::ActivePowerKw, LARGE_KW) / LARGE_KW;
        let gain = errors.power_gain_percent.map_or(stated / 2.0, |percent| percent / 100.0);
        let mut gains = BTreeMap::new();
        let meter = |filed: Sensor| {
            let (site, quantity) = (&filed.site, filed.quantity);
            let real = Sensor::new(
                quantity,
                site.clone().on(true_phase(&history.faults, site.bus(), site.phase())),
            );
            let mut meter = Self { real, scale: 1.0, offset: 0.0, late: 0, filed: filed.clone() };
            match quantity {
                Quantity::VoltagePu => meter.offset = offset * random.normal(),
                Quantity::VoltageAngleDeg | Quantity::Position => {}
                _ => {
                    meter.scale /=
                        1.0 + *gains.entry(site.clone()).or_insert_with(|| gain * random.normal())
                }
            }
            let is_at = |at: &Site| *at == *site || *at == site.clone().on(None);
            for fault in &history.faults {
                match fault {
                    Fault::VoltageOffset(at, pu)
                        if is_at(at) && quantity == Quantity::VoltagePu =>
                    {
                        meter.offset += pu
                    }
                    Fault::MeterScale(at, factor) if is_at(at) && !quantity.is_voltage() => {
                        meter.scale *= factor
                    }
                    Fault::LateClock(bus, late) if site.bus() == Some(bus) => meter.late = *late,
                    _ => {}
                }
            }
            meter
        };
        history.metering.sensors().map(meter).collect()
    }
}

/// The readings of the latest state. With each state comes what bypasses the meters, in kW and kvar by true place.
pub(super) fn read(
    history: &History,
    meters: &[Meter],
    states: &[GridState],
    bypassing: &[Vec<(Place, [f64; 2])>],
    random: &mut Random,
) -> Result<Snapshot> {
    let mut snapshot = Snapshot::default();
    for Meter { filed, real, scale, offset, late } in meters {
        let noise = history.noise_share * random.normal();
        let Some(t) = states.len().checked_sub(1 + late) else { continue };
        let mut truth = states[t].read(real)?;
        for (place, power) in &bypassing[t] {
            let is_own = [Site::from(place), Site::from(&place.bus)].contains(&real.site);
            truth -= real.quantity.power_part().filter(|_| is_own).map_or(0.0, |part| power[part]);
        }
        let shown = scale * truth + offset;
        let sigma = history.accuracy.sigma(filed.quantity, shown);
        let value = shown + sigma * noise;
        let is_magnitude = matches!(filed.quantity, Quantity::VoltagePu | Quantity::CurrentA);
        snapshot.readings.push(Reading::new(
            filed.clone(),
            if is_magnitude { value.abs() } else { value },
            sigma,
        ));
    }
    Ok(snapshot)
}
