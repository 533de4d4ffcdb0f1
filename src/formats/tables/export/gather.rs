//! From an export's rows to readings. The customers of one bus add up to its load.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    Rows,
    channels::{Channel, Channels},
    meters::Meter,
};
use crate::{
    error::Result,
    formats::tables::{align::Timeline, cell::quote, table::Table},
    grid::Phase,
    id::list,
    metering::{Accuracy, Quantity, Reading, Sensor, Site, Snapshot},
};

pub(super) struct Gatherer<'a> {
    pub accuracy: Accuracy,
    pub table: &'a Table<'a>,
    pub channels: &'a Channels,
    pub data: &'a Rows,
}

/// What one channel of one meter goes into.
struct Route {
    channel: usize,
    sensor: Sensor,
    /// For a bus's power, which sum it is a part of, and how many parts that has.
    sum: Option<(usize, usize)>,
}

/// A sum in the making.
#[derive(Clone, Copy)]
struct Sum {
    snapshot: usize,
    reading: usize,
    lacking: usize,
}

impl Gatherer<'_> {
    pub fn run(
        &self,
        timeline: Timeline,
        mut rows: Vec<usize>,
        silent: &[&Meter],
        notes: &mut Vec<String>,
    ) -> Result<Vec<Snapshot>> {
        let Timeline { mut snapshots, snapshot_of, entries, .. } = timeline;
        let channels = &self.channels.channels;
        let mut is_filled = vec![false; self.data.meters.len() * channels.len()];
        for &row in &rows {
            for (index, channel) in channels.iter().enumerate() {
                is_filled[entries[row].series as usize * channels.len() + index] |=
                    channel.terms.iter().any(|term| !self.value(row, term.0).is_nan());
            }
        }
        let (routes, sums) = self.routes(&is_filled, silent, notes)?;
        let mut sums = vec![Sum { snapshot: usize::MAX, reading: 0, lacking: 0 }; sums];
        let mut opened = Vec::new();

        rows.sort_by_cached_key(|&row| snapshot_of[row]);
        for rows in rows.chunk_by(|&a, &b| snapshot_of[a] == snapshot_of[b]) {
            let snapshot = snapshot_of[rows[0]] as usize;
            let routes_of = |row: usize| &routes[entries[row].series as usize];
            let readings = &mut snapshots[snapshot].readings;
            readings.reserve_exact(rows.iter().map(|&row| routes_of(row).len()).sum());
            for (row, route) in
                rows.iter().flat_map(|&row| routes_of(row).iter().map(move |route| (row, route)))
            {
                let (value, sigma) = self.read(row, &channels[route.channel])?;
                if let Some((index, parts)) = route.sum {
                    let sum = &mut sums[index];
                    if sum.snapshot == snapshot {
                        let total: &mut Reading = &mut readings[sum.reading];
                        (total.value, total.sigma) =
                            (total.value + value, total.sigma.hypot(sigma));
                        sum.lacking -= 1;
                        continue;
                    }
                    *sum = Sum { snapshot, reading: readings.len(), lacking: parts - 1 };
                    opened.push(index);
                }
                readings.push(
                    Reading::new(route.sensor.clone(), value, sigma).at_row(self.data.lines[row]),
                );
            }
            for sum in opened.drain(..).map(|index| sums[index]).filter(|sum| sum.lacking > 0) {
                readings[sum.reading].value = f64::NAN;
            }
        }
        Ok(snapshots)
    }

    fn value(&self, row: usize, column: usize) -> f64 {
        self.data.values[row * self.channels.columns.len() + column]
    }

    /// A channel's value and sigma.
    fn read(&self, row: usize, channel: &Channel) -> Result<(f64, f64)> {
        let (mut net, mut gross) = (0.0, 0.0);
        for &(column, sign) in &channel.terms {
            let value = self.value(row, column);
            if value < 0.0 && channel.terms.len() > 1 {
                let name = quote(&self.table.names[self.channels.columns[column].0]);
                return Err(self.table.error(self.data.lines[row], format!(
                    "column {name}: it is negative, which has no clear meaning where import and export stand apart")));
            }
            (net, gross) = (net + sign * value, gross + value.abs());
        }
        if gross.is_infinite() {
            return Err(self.table.error(
                self.data.lines[row],
                format!("the {} is too large to be a number", channel.quantity),
            ));
        }
        Ok((net, self.accuracy.sigma(channel.quantity, gross)))
    }

    /// Each meter's routes, and the number of sums.
    fn routes(
        &self,
        is_filled: &[bool],
        silent: &[&Meter],
        notes: &mut Vec<String>,
    ) -> Result<(Vec<Vec<Route>>, usize)> {
        let channels = &self.channels.channels;
        let mut routes = Vec::new();
        // A site for each part of a bus's load: each phase of each meter.
        let mut parts: Vec<Site> = silent.iter().map(|meter| meter.site.clone()).collect();
        for (meter, is_filled) in self.data.meters.iter().zip(is_filled.chunks(channels.len())) {
            let own = self.own_routes(meter, is_filled)?;
            let powers = own.iter().filter(|route| route.sensor.quantity.power_part().is_some());
            let mut sites: Vec<_> = powers.map(|route| route.sensor.site.clone()).collect();
            sites.extend(own.is_empty().then(|| meter.site.clone()));
            sites.sort();
            sites.dedup();
            parts.extend(sites);
            routes.push(own);
        }

        // Where one customer is read as a whole, so is its bus.
        let whole: FxHashSet<Site> =
            parts.iter().filter(|site| site.phase().is_none()).cloned().collect();
        let target = |site: &Site| {
            Some(site.clone().on(None))
                .filter(|all| whole.contains(all))
                .unwrap_or_else(|| site.clone())
        };
        let is_load = |site: &Site| site.bus().is_some() && site.toward().is_none();
        let mut counts = FxHashMap::<Site, usize>::default();
        for site in parts.iter().filter(|site| is_load(site)) {
            *counts.entry(target(site)).or_default() += 1;
        }
        let (mut sums, mut shared_currents) = (FxHashMap::default(), Vec::new());
        for (meter, routes) in self.data.meters.iter().zip(&mut routes) {
            routes.retain_mut(|route| {
                let site = target(&route.sensor.site);
                let parts = counts.get(&site).copied().unwrap_or(0);
                if parts > 1 && route.sensor.quantity.power_part().is_some() {
                    route.sensor.site = site;
                    let next = sums.len();
                    route.sum = Some((*sums.entry(route.sensor.clone()).or_insert(next), parts));
                }
                let is_shared_current = parts > 1 && route.sensor.quantity == Quantity::CurrentA;
                shared_currents.extend(is_shared_current.then_some(&meter.id));
                !is_shared_current
            });
        }
        shared_currents.dedup();
        if !shared_currents.is_empty() {
            notes.push(format!(
                "meters whose current is not used, as others share their bus: {}",
                list(shared_currents)
            ));
        }
        Ok((routes, sums.len()))
    }

    /// The channels that a meter fills. Its power by phase goes before its total.
    fn own_routes(&self, meter: &Meter, is_filled: &[bool]) -> Result<Vec<Route>> {
        let filled =
            || self.channels.channels.iter().enumerate().filter(|(index, _)| is_filled[*index]);
        let is_power = |channel: &Channel| channel.quantity.power_part().is_some();
        let phases_of = |quantity| {
            filled()
                .filter(move |(_, channel)| channel.quantity == quantity && channel.phase.is_some())
                .count()
        };
        let has_total = |quantity| {
            filled().any(|(_, channel)| channel.quantity == quantity && channel.phase.is_none())
        };
        // If either power is there only as a total, both are taken as totals where they can be.
        let powers = [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar];
        let prefers_total =
            powers.iter().any(|&quantity| has_total(quantity) && phases_of(quantity) == 0);
        let mut routes = Vec::new();
        for (index, channel) in filled() {
            let has_both =
                is_power(channel) && has_total(channel.quantity) && phases_of(channel.quantity) > 0;
            if has_both && channel.phase.is_some() == prefers_total {
                continue;
            }
            let phase = match (meter.site.phase(), channel.phase) {
                // A single-phase meter calls its one phase L1, whichever it is on.
                (Some(own), Some(named))
                    if phases_of(channel.quantity) > 1 || ![own, Phase::A].contains(&named) =>
                {
                    return Err(self.table.header_error(format!(
                        "meter {} is on phase {own} alone, and has a {} on other phases",
                        meter.id, channel.quantity
                    )));
                }
                (own, named) => own.or(named),
            };
            routes.push(Route {
                channel: index,
                sensor: Sensor::new(channel.quantity, meter.site.clone().on(phase)),
                sum: None,
            });
        }
        Ok(routes)
    }
}
