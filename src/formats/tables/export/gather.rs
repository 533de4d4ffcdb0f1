//! From the meters' channels to snapshots. The customers of one bus add up to its load.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    intervals::{CLOCK_SLACK, is_about},
    meters::Meter,
    net::{Channel, Value},
    tracks::{Rows, Sample},
};
use crate::{
    error::Result,
    grid::Phase,
    id::list,
    metering::{Quantity, Reading, Sensor, Site, Snapshot},
};

/// What one channel of one meter goes into.
struct Route {
    sensor: Sensor,
    values: Vec<Value>,
}

/// The readings of one sensor: those of one meter, or for a bus's power the sums of some parts.
struct Output {
    sensor: Sensor,
    parts: Vec<Vec<Value>>,
    /// How many parts there must be.
    needed: usize,
}

/// Fills the snapshots with the channels of each meter. The `silent` ones have none.
pub(super) fn gather(
    snapshots: &mut [Snapshot],
    meters: Vec<(&Meter, Vec<Channel>)>,
    silent: &[Meter],
    rows: Rows<'_>,
    notes: &mut Vec<String>,
) -> Result<()> {
    let mut outputs = outputs(meters, silent, rows, notes)?;
    let mut counts = vec![0; snapshots.len()];
    for output in &mut outputs {
        if output.needed > 1 {
            output.parts = vec![sums(output, rows)];
        }
        output.parts[0].iter().for_each(|value| counts[value.sample.snapshot as usize] += 1);
    }
    let times_s: Vec<_> =
        snapshots.iter().map(|snapshot| snapshot.time_s.unwrap_or(f64::NAN)).collect();
    snapshots
        .iter_mut()
        .zip(counts)
        .for_each(|(snapshot, count)| snapshot.readings.reserve_exact(count));
    // Meters with one interval and clocks that are far apart still read one snapshot each.
    let steps_s = rows
        .timeline
        .steps_s
        .iter()
        .filter(|step| step.1 > 0 && rows.timeline.is_dated)
        .map(|step| step.0);
    let shortest_s = steps_s.reduce(f64::min).unwrap_or(f64::INFINITY);
    let mut means = 0;
    for Output { sensor, parts, .. } in outputs {
        for Value { sample, sigma } in &parts[0] {
            let (last, length_s) = (sample.snapshot as usize, sample.length_s);
            let mut reading =
                Reading::new(sensor.clone(), sample.value, *sigma).at_row(rows.line(sample));
            if length_s > shortest_s && !is_about(shortest_s, length_s) && !sample.value.is_nan() {
                let start_s = times_s[last] - length_s * (1.0 - CLOCK_SLACK);
                let span = last + 1 - times_s[..last].partition_point(|&time_s| time_s <= start_s);
                means += usize::from(span > 1);
                reading = reading.mean_of_last(span as u32);
            }
            snapshots[last].readings.push(reading);
        }
    }
    notes.extend((means > 0).then(|| format!("readings that are means over several snapshots, as their meters' intervals are longer: {means}")));
    Ok(())
}

/// The sum of the parts at each time at which one of them has a row, over the longest interval that ends then.
fn sums(output: &Output, rows: Rows<'_>) -> Vec<Value> {
    let mut places: Vec<_> = (output.parts.iter().enumerate())
        .flat_map(|(part, values)| {
            values
                .iter()
                .enumerate()
                .map(move |(index, value)| (value.sample.snapshot, part, index))
        })
        .collect();
    places.sort_unstable();
    let sum = |places: &[(u32, usize, usize)]| {
        let until_now = places.iter().map(|&(_, part, index)| &output.parts[part][..=index]);
        let lengths_s = until_now.clone().map(|values| values[values.len() - 1].sample.length_s);
        let length_s = lengths_s.fold(f64::NAN, f64::max);
        let first = output.parts[places[0].1][places[0].2].sample;
        let start = if places.len() < output.needed { f64::NAN } else { 0.0 };
        let means = until_now.map(|values| mean_over(values, length_s, rows));
        let (value, sigma) =
            means.fold((start, 0.0_f64), |sum, mean| (sum.0 + mean.0, sum.1.hypot(mean.1)));
        Value { sample: Sample { value, length_s, ..first }, sigma }
    };
    places.chunk_by(|a, b| a.0 == b.0).map(sum).collect()
}

/// The mean and the sigma of the last values over an interval, or NaN if their own intervals do not fill it.
fn mean_over(values: &[Value], length_s: f64, rows: Rows<'_>) -> (f64, f64) {
    let last = values[values.len() - 1];
    if length_s.is_nan() || is_about(last.sample.length_s, length_s) {
        return (last.sample.value, last.sigma);
    }
    let start_s = rows.time_s(&last.sample) - length_s * (1.0 - CLOCK_SLACK);
    let within = &values[values
        .partition_point(|value| rows.time_s(&value.sample) <= start_s)
        .min(values.len() - 1)..];
    // Values of an instant stand for equal shares of it.
    let weight = |value: &Value| {
        Some(value.sample.length_s)
            .filter(|own| !own.is_nan())
            .unwrap_or(length_s / within.len() as f64)
    };
    let total_s: f64 = within.iter().map(weight).sum();
    let mean = within.iter().map(|value| value.sample.value * (weight(value) / total_s)).sum();
    let sigma =
        within.iter().map(|value| value.sigma * (weight(value) / total_s)).fold(0.0, f64::hypot);
    (if is_about(total_s, length_s) { mean } else { f64::NAN }, sigma)
}

fn outputs(
    meters: Vec<(&Meter, Vec<Channel>)>,
    silent: &[Meter],
    rows: Rows<'_>,
    notes: &mut Vec<String>,
) -> Result<Vec<Output>> {
    let mut routes = Vec::new();
    // A site for each part of a bus's load: each phase of each meter.
    let mut parts: Vec<Site> = silent.iter().map(|meter| meter.site.clone()).collect();
    for (meter, channels) in meters {
        let own = own_routes(meter, channels, rows)?;
        let powers = own.iter().filter(|route| route.sensor.quantity.power_part().is_some());
        let mut sites: Vec<_> = powers.map(|route| route.sensor.site.clone()).collect();
        sites.extend(own.is_empty().then(|| meter.site.clone()));
        sites.sort();
        sites.dedup();
        parts.extend(sites);
        routes.extend(own.into_iter().map(|route| (meter, route)));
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
    let (mut outputs, mut sums, mut shared_currents) =
        (Vec::new(), FxHashMap::default(), Vec::new());
    for (meter, Route { sensor, values }) in routes {
        let site = target(&sensor.site);
        let needed = counts.get(&site).copied().unwrap_or(0);
        if needed > 1 && sensor.quantity.power_part().is_some() {
            let sensor = Sensor::new(sensor.quantity, site);
            let index = *sums.entry(sensor.clone()).or_insert(outputs.len());
            if index == outputs.len() {
                outputs.push(Output { sensor, parts: Vec::new(), needed });
            }
            outputs[index].parts.push(values);
        } else if needed > 1 && sensor.quantity == Quantity::CurrentA {
            shared_currents.push(&meter.id);
        } else {
            outputs.push(Output { sensor, parts: vec![values], needed: 1 });
        }
    }
    shared_currents.dedup();
    if !shared_currents.is_empty() {
        notes.push(format!(
            "meters whose current is not used, as others share their bus: {}",
            list(shared_currents)
        ));
    }
    Ok(outputs)
}

/// The channels of a meter that are used. Its power by phase goes before its total.
fn own_routes(meter: &Meter, channels: Vec<Channel>, rows: Rows<'_>) -> Result<Vec<Route>> {
    let kinds: Vec<_> = channels.iter().map(|channel| (channel.quantity, channel.phase)).collect();
    let phases_of =
        |quantity| kinds.iter().filter(|kind| kind.0 == quantity && kind.1.is_some()).count();
    let has_total = |quantity| kinds.contains(&(quantity, None));
    // If either power is there only as a total, both are taken as totals where they can be.
    let powers = [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar];
    let prefers_total =
        powers.iter().any(|&quantity| has_total(quantity) && phases_of(quantity) == 0);
    let mut routes = Vec::new();
    for Channel { quantity, phase, values, .. } in channels {
        let has_both = powers.contains(&quantity) && has_total(quantity) && phases_of(quantity) > 0;
        if has_both && phase.is_some() == prefers_total {
            continue;
        }
        let phase = match (meter.site.phase(), phase) {
            // A single-phase meter calls its one phase L1, whichever it is on.
            (Some(own), Some(named))
                if phases_of(quantity) > 1 || ![own, Phase::A].contains(&named) =>
            {
                let cause = format!(
                    "meter {} is on phase {own} alone, and has a {quantity} on other phases",
                    meter.id
                );
                return Err(rows.error(&values[0].sample, cause));
            }
            (own, named) => own.or(named),
        };
        routes.push(Route { sensor: Sensor::new(quantity, meter.site.clone().on(phase)), values });
    }
    Ok(routes)
}
