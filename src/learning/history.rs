//! Readings sorted into channels, in per unit.

use rustc_hash::{FxHashMap, FxHashSet};

use super::circuit::Toggle;
use crate::{
    error::{Error, Result},
    grid::{BranchKind, End, Grid},
    id::Id,
    jacobian::window::Window,
    metering::{Metering, Quantity, Sensor, Site, Snapshot, meter::Meter},
};

/// The time between snapshots that have none, in seconds. It only sets the unit of the loads' memories.
pub(super) const NOMINAL_INTERVAL_S: f64 = 900.0;
/// An exact reading gets this sigma in pu, so that two of them do not make a covariance singular.
const LEAST_SIGMA: f64 = 1e-6;
/// A sigma beyond this many pu says nothing, and would swamp the others in a covariance.
const LARGEST_SIGMA: f64 = 1e3;
/// How far a quantity strays from its mean over an interval, as a share of its change between two intervals,
/// and as a share of its value where there is only one.
const WITHIN_INTERVAL: [f64; 2] = [0.7, 0.2];

const PLAUSIBLE_PU: std::ops::Range<f64> = 0.5..1.5;

/// All the readings of one sensor.
#[derive(Debug, Clone)]
pub(super) struct Channel {
    pub sensor: Sensor,
    /// The sensor as filed, which stays its name when it is moved to another phase.
    pub filed: Sensor,
    /// The bus that it is at.
    pub bus: Id,
    /// How many of the user's units make 1 pu.
    pub scale: f64,
    /// The medians of its stated sigmas, and of their shares of the values. Zero if it has no reading.
    pub stated: [f64; 2],
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Observation {
    pub channel: usize,
    pub value: f64,
    pub sigma: f64,
    pub axis: f64,
    /// Its snapshot and its position there, as given.
    pub origin: (u32, u32),
    /// Whether it repeats a mean over several snapshots in one but the last of them.
    pub is_echo: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Moment {
    pub time_s: f64,
    pub label: String,
    pub readings: Vec<Observation>,
    pub positions: Vec<(Site, f64)>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct History {
    pub channels: Vec<Channel>,
    pub moments: Vec<Moment>,
    /// Whether the snapshots came with their times.
    pub is_timed: bool,
    pub absent: usize,
    pub de_energised: usize,
}

impl Channel {
    /// The channel of a sensor, unless its bus is de-energised. Its branch may be filed as open.
    pub fn new(grid: &Grid, sensor: &Sensor) -> Result<Option<Self>> {
        let meter = Meter::resolve(grid, sensor, sensor)?;
        let Some((bus, _)) =
            locate(grid, &sensor.site).filter(|found| grid.position(found.0).is_some())
        else {
            return Ok(None);
        };
        let scale = match (meter, sensor.quantity.unit()) {
            (Some(meter), _) => meter.scale(grid),
            (None, _) if sensor.quantity.is_voltage() => return Ok(None),
            (None, "A") => grid.network().base_amperes(grid.buses()[bus].nominal_kv),
            (None, _) => grid.network().base_kva,
        };
        let (sensor, filed, bus) = (sensor.clone(), sensor.clone(), grid.buses()[bus].id.clone());
        Ok(scale.is_finite().then_some(Self { sensor, filed, bus, scale, stated: [0.0; 2] }))
    }
}

/// The index of the bus that a site is at, and that of its branch if it has one.
pub(super) fn locate(grid: &Grid, site: &Site) -> Option<(usize, Option<usize>)> {
    let Some(bus) = site.bus() else {
        let site = site.clone().on(None);
        let mut ends = grid
            .branches()
            .iter()
            .enumerate()
            .flat_map(|(k, one)| [End::From, End::To].map(|end| (k, one, end)));
        let (branch, _, end) = ends.find(|(_, one, end)| {
            one.given_id().is_some_and(|id| Site::branch(id, *end) == site)
        })?;
        return Some((grid.branch_buses(branch)[end as usize], Some(branch)));
    };
    let bus = grid.bus_index(bus)?;
    match site.toward() {
        Some(toward) => {
            Some((bus, Some(grid.branch_between(bus, grid.bus_index(toward)?).ok()?.0)))
        }
        None => Some((bus, None)),
    }
}

impl History {
    /// Checks the snapshots and sorts them into channels, of which the `known` ones come first.
    pub fn new(metering: &Metering, snapshots: &[Snapshot], known: &[Channel]) -> Result<Self> {
        let grid = metering.grid();
        Window::new(grid, &Metering::builder(grid).only_listed().build()?, snapshots)?;
        let is_timed = snapshots.iter().all(|snapshot| snapshot.time_s.is_some());
        let mut history = Self { channels: known.to_vec(), is_timed, ..Self::default() };
        let mut index: FxHashMap<&Sensor, Option<usize>> =
            known.iter().enumerate().map(|(k, channel)| (&channel.filed, Some(k))).collect();
        let mut spans = Vec::new();
        for (t, snapshot) in snapshots.iter().enumerate() {
            let time_s =
                snapshot.time_s.filter(|_| is_timed).unwrap_or(t as f64 * NOMINAL_INTERVAL_S);
            if !time_s.is_finite()
                || history.moments.last().is_some_and(|last| time_s <= last.time_s)
            {
                let name = format!("snapshot {}", snapshot.name(t));
                return Err(Error::reading(name, "its time is not after the one before it"));
            }
            let mut moment = Moment { time_s, label: snapshot.label.clone(), ..Moment::default() };
            for (position, reading) in snapshot.readings.iter().enumerate() {
                if reading.is_absent() {
                    history.absent += 1;
                    continue;
                }
                if reading.sensor.quantity == Quantity::Position {
                    if !reading.value.is_finite() {
                        return Err(Error::reading(
                            snapshot.describe(t, position),
                            "its value is infinite",
                        ));
                    }
                    moment.positions.push((reading.sensor.site.clone(), reading.value));
                    continue;
                }
                if !index.contains_key(&reading.sensor) {
                    let channel = Channel::new(grid, &reading.sensor)?;
                    index.insert(
                        &reading.sensor,
                        channel.is_some().then_some(history.channels.len()),
                    );
                    history.channels.extend(channel);
                }
                let Some(channel) = index[&reading.sensor] else {
                    history.de_energised += 1;
                    continue;
                };
                let scale = history.channels[channel].scale;
                if reading.span > 1 {
                    spans.push((t, moment.readings.len(), reading.span as usize));
                }
                moment.readings.push(Observation {
                    channel,
                    value: reading.value / scale,
                    sigma: reading.sigma / scale,
                    axis: reading.axis_deg.to_radians(),
                    origin: (t as u32, position as u32),
                    is_echo: false,
                });
            }
            history.moments.push(moment);
        }
        history.note_stated_sigmas();
        history.spread_means(&spans);
        for reading in history.moments.iter_mut().flat_map(|moment| &mut moment.readings) {
            reading.sigma = reading.sigma.clamp(LEAST_SIGMA, LARGEST_SIGMA);
        }
        Ok(history)
    }

    fn note_stated_sigmas(&mut self) {
        let mut stated = vec![[Vec::new(), Vec::new()]; self.channels.len()];
        for reading in self.moments.iter().flat_map(|moment| &moment.readings) {
            stated[reading.channel][0].push(reading.sigma);
            stated[reading.channel][1]
                .push(reading.sigma / reading.value.abs().max(f64::MIN_POSITIVE));
        }
        for (channel, stated) in self.channels.iter_mut().zip(stated) {
            if !stated[0].is_empty() {
                channel.stated = stated.map(|mut values| quantile(&mut values, 0.5));
            }
        }
    }

    /// Lets a mean over several snapshots stand in each of them, with a sigma for what it hides.
    fn spread_means(&mut self, spans: &[(usize, usize, usize)]) {
        let mut changes = vec![(f64::NAN, 0.0, 0.0); self.channels.len()];
        for &(t, position, _) in spans {
            let reading = self.moments[t].readings[position];
            let (before, sum, count) = &mut changes[reading.channel];
            let change = std::mem::replace(before, reading.value) - reading.value;
            if change.is_finite() {
                (*sum, *count) = (*sum + change * change, *count + 1.0);
            }
        }
        for &(t, position, span) in spans {
            let reading = &mut self.moments[t].readings[position];
            let hidden = match changes[reading.channel] {
                (_, sum, count) if count > 0.0 => WITHIN_INTERVAL[0] * (sum / count).sqrt(),
                _ if self.channels[reading.channel].sensor.quantity.is_voltage() => reading.sigma,
                _ => WITHIN_INTERVAL[1] * reading.value.abs(),
            };
            reading.sigma = reading.sigma.hypot(hidden);
            let echo = Observation { is_echo: true, ..*reading };
            for moment in &mut self.moments[(t + 1).saturating_sub(span)..t] {
                moment.readings.push(echo);
            }
        }
    }

    /// Refuses a history without readings, or with voltages that are mostly in another unit.
    pub fn check(&self) -> Result<()> {
        if self.channels.is_empty() {
            return Err(Error::option(
                "snapshots",
                "they hold no reading of an energised bus to learn from",
            ));
        }
        let readings = self.moments.iter().flat_map(|moment| &moment.readings);
        let voltages = readings.filter(|reading| {
            self.channels[reading.channel].sensor.quantity == Quantity::VoltagePu
        });
        let (plausible, others): (Vec<&Observation>, Vec<_>) =
            voltages.partition(|reading| PLAUSIBLE_PU.contains(&reading.value));
        match others.first().filter(|_| others.len() > plausible.len()) {
            None => Ok(()),
            Some(first) => {
                let cause = format!(
                    "most voltages are far from 1 pu, as the {} is with {}; check their unit",
                    self.channels[first.channel].filed, first.value
                );
                Err(Error::no_solution("learning", cause))
            }
        }
    }

    /// Leaves out the readings with some origins.
    pub fn remove(&mut self, origins: &FxHashSet<(u32, u32)>) {
        self.moments.iter_mut().for_each(|moment| {
            moment.readings.retain(|reading| !origins.contains(&reading.origin))
        });
    }

    /// The transformers whose position is read.
    pub fn read_taps(&self, grid: &Grid) -> FxHashSet<usize> {
        let branches = self.read_toggles(grid).into_iter().filter_map(|toggle| match toggle {
            Toggle::Branch(branch) => Some(branch),
            Toggle::Shunts(_) => None,
        });
        branches
            .filter(|&branch| grid.branches()[branch].kind() == BranchKind::Transformer)
            .collect()
    }

    /// The branches and shunts whose position is read.
    pub fn read_toggles(&self, grid: &Grid) -> FxHashSet<Toggle> {
        let toggle = |(bus, branch): (usize, Option<usize>)| {
            branch.map_or(Toggle::Shunts(bus), Toggle::Branch)
        };
        let sites: FxHashSet<&Site> =
            self.moments.iter().flat_map(|moment| &moment.positions).map(|read| &read.0).collect();
        sites.into_iter().filter_map(|site| locate(grid, site)).map(toggle).collect()
    }

    /// Each channel's values, with NaN where it has none.
    pub fn series(&self) -> Vec<Vec<f64>> {
        let mut series = vec![vec![f64::NAN; self.moments.len()]; self.channels.len()];
        for (t, moment) in self.moments.iter().enumerate() {
            for reading in moment.readings.iter().rev() {
                series[reading.channel][t] = reading.value;
            }
        }
        series
    }

    /// The seconds from the first snapshot to the last.
    pub fn span_s(&self) -> f64 {
        self.moments[self.moments.len() - 1].time_s - self.moments[0].time_s
    }

    /// The usual seconds between two snapshots.
    pub fn interval_s(&self) -> f64 {
        let mut gaps: Vec<f64> =
            self.moments.windows(2).map(|pair| pair[1].time_s - pair[0].time_s).collect();
        if gaps.is_empty() { NOMINAL_INTERVAL_S } else { quantile(&mut gaps, 0.5) }
    }
}

/// The value below which a share of some values lie. There must be one at least.
pub(super) fn quantile(values: &mut [f64], share: f64) -> f64 {
    let position = ((values.len() - 1) as f64 * share).round() as usize;
    *values.select_nth_unstable_by(position, f64::total_cmp).1
}
