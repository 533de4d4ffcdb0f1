//! From pandapower's table of measurements to readings.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{appliances::POWERS, file::Net, table::Row, transformer::SIDES};
use crate::{
    error::Result,
    formats::MeterData,
    grid::{BranchKind, End, Grid},
    id::list,
    metering::{Metering, Quantity, Reading, Sensor, Site, Snapshot},
    observability::deficiency,
};

/// Why a measurement gives no reading.
const CURRENT_ANGLE: &str = "the angle of a current has no defined direction in pandapower";
const NOT_A_POWER: &str = "only the power of a load, a generator or a shunt is read";
const OUT_OF_SERVICE: &str = "what they measure is out of service";
const NEIGHBOUR_UNMEASURED: &str = "another element at the same bus is not measured";
const PARTLY_SHUNT: &str = "a ward's power is partly that of a shunt";

/// The elements that one site sums up: the shunts of a bus, or else all that injects there.
type Group = (i64, bool);

/// The readings of each element of a group, which is named by its table and index.
type ByElement<'a> = BTreeMap<(&'a str, i64), Vec<(Row<'a>, Reading)>>;

pub(super) fn read(net: &Net, grid: &Grid) -> Result<MeterData> {
    let (mut readings, mut unused) = (Vec::new(), BTreeMap::<&str, Vec<i64>>::new());
    let mut on_elements = BTreeMap::<(Group, Quantity), ByElement<'_>>::new();
    for row in net.rows("measurement") {
        let mut skip = |cause| unused.entry(cause).or_default().push(row.index);
        let in_kilo = if net.version < (2, 0) { 1.0 } else { 1e3 };
        let (quantity, scale) = match row.text("measurement_type").map(str::to_lowercase).as_deref()
        {
            Some("v") => (Quantity::VoltagePu, 1.0),
            Some("va") => (Quantity::VoltageAngleDeg, 1.0),
            Some("p") => (Quantity::ActivePowerKw, in_kilo),
            Some("q") => (Quantity::ReactivePowerKvar, in_kilo),
            Some("i") => (Quantity::CurrentA, in_kilo),
            Some("ia") => {
                skip(CURRENT_ANGLE);
                continue;
            }
            _ => return Err(row.error("measurement_type must be v, va, p, q, i or ia")),
        };
        let value = row.or("value", f64::NAN)? * scale;
        let sigma = if value.is_nan() { f64::INFINITY } else { row.number("std_dev")? * scale };
        if sigma < 0.0 {
            return Err(row.error("std_dev must not be negative"));
        }
        if value.is_infinite() {
            return Err(row.error("its value is too large to be a number"));
        }
        let reading =
            |site: Site, sign: f64| Reading::new(Sensor::new(quantity, site), sign * value, sigma);
        let is_power = quantity.power_part().is_some();
        let table = match row.text("element_type") {
            Some("transformer") => "trafo",
            table => table.ok_or_else(|| row.error("element_type is missing"))?,
        };
        // Version 1 names the bus in a column of its own.
        let column = if table == "bus" && row.has("bus") { "bus" } else { "element" };
        let element = net.referred(row, column, table)?;
        match table {
            // Before version 2.4, the power of a bus is what it injects.
            "bus" if is_power && net.version < (2, 4) => {
                readings.push(reading(element.index.into(), -1.0))
            }
            "bus" => readings.push(reading(element.index.into(), 1.0)),
            "line" | "trafo" | "trafo3w" | "impedance" => {
                readings.push(reading(branch_end(row, element, grid)?, 1.0))
            }
            "ward" | "xward" => skip(PARTLY_SHUNT),
            _ if !is_power => skip(NOT_A_POWER),
            _ if !element.is_in_service()? => skip(OUT_OF_SERVICE),
            _ => {
                let bus = element.integer("bus")?;
                let site = if table == "shunt" { Site::shunt(bus) } else { bus.into() };
                let sign = POWERS.iter().find(|power| power.0 == table).map(|power| power.1);
                let sign = sign.unwrap_or(if table == "shunt" { 1.0 } else { -1.0 });
                let group = on_elements.entry(((bus, table == "shunt"), quantity)).or_default();
                group.entry((table, element.index)).or_default().push((row, reading(site, sign)));
            }
        }
    }
    let sizes = group_sizes(net)?;
    for ((group, _), elements) in on_elements {
        if elements.len() < sizes.get(&group).copied().unwrap_or(0) {
            let rows = elements.values().flatten().map(|(row, _)| row.index);
            unused.entry(NEIGHBOUR_UNMEASURED).or_default().extend(rows);
        } else if elements.len() == 1 {
            readings.extend(elements.into_values().flatten().map(|(_, reading)| reading));
        } else {
            readings.extend(elements.values().filter_map(|own| merged(own)).reduce(
                |mut total, one| {
                    (total.value, total.sigma) =
                        (total.value + one.value, total.sigma.hypot(one.sigma));
                    total
                },
            ));
        }
    }

    let mut notes: Vec<_> = (unused.into_iter())
        .map(|(cause, rows)| format!("measurements that are not used, as {cause}: {}", list(rows)))
        .collect();
    notes.extend(hold_source_angles(grid, &mut readings));
    notes.extend(free_empty_buses(net, grid, &mut readings));
    Ok(MeterData::new(vec![Snapshot::new(readings).label("0")], notes))
}

/// The end of a line or a transformer that a measurement names by its side or by its bus.
fn branch_end(row: Row<'_>, element: Row<'_>, grid: &Grid) -> Result<Site> {
    let sides: &[_] = match element.kind() {
        "trafo" => &["hv", "lv"],
        "trafo3w" => &SIDES,
        _ => &["from", "to"],
    };
    let bus = row.integer("side").or_else(|_| row.integer("bus")).ok();
    let is_meant = |side: &&str| {
        row.text("side") == Some(side)
            || bus.is_some_and(|bus| element.integer(&format!("{side}_bus")) == Ok(bus))
    };
    let position = sides.iter().position(is_meant).ok_or_else(|| {
        row.error(format_args!("side must be {}, or a bus of {element}", sides.join(" or ")))
    })?;
    let part = Some(element.part_id(sides[position])).filter(|id| grid.branch_index(id).is_some());
    Ok(Site::branch(
        part.unwrap_or_else(|| element.id()),
        if position == 0 { End::From } else { End::To },
    ))
}

/// How many elements in service each group has.
fn group_sizes(net: &Net) -> Result<FxHashMap<Group, usize>> {
    let injecting = POWERS.iter().map(|power| power.0).chain(["gen", "ext_grid", "svc"]);
    let tables = (injecting.map(|table| (table, "bus", false)))
        .chain([("dcline", "from_bus", false), ("dcline", "to_bus", false)])
        .chain(["shunt", "ward", "xward"].map(|table| (table, "bus", true)));
    let mut sizes = FxHashMap::default();
    for (table, column, is_shunt) in tables {
        for row in net.rows(table) {
            *sizes.entry((row.integer(column)?, is_shunt)).or_default() +=
                usize::from(row.is_in_service()?);
        }
    }
    Ok(sizes)
}

/// The weighted mean of an element's readings.
fn merged(readings: &[(Row<'_>, Reading)]) -> Option<Reading> {
    let readings = || readings.iter().map(|(_, reading)| reading);
    let mut best = readings().min_by(|a, b| a.sigma.total_cmp(&b.sigma))?.clone();
    if best.sigma > 0.0 && !best.is_absent() {
        let weights = || {
            readings()
                .filter(|one| !one.is_absent())
                .map(|one| ((best.sigma / one.sigma).powi(2), one.value))
        };
        let total: f64 = weights().map(|(weight, _)| weight).sum();
        let mean = weights().map(|(weight, value)| weight * value).sum::<f64>() / total;
        (best.value, best.sigma) = (mean, best.sigma / total.sqrt());
    }
    Some(best)
}

/// pandapower's estimator takes the angle of each slack as exact. That matters where angles are read, and
/// where several slacks feed one part of the grid. Returns a note if it does.
fn hold_source_angles(grid: &Grid, readings: &mut Vec<Reading>) -> Option<String> {
    let has_angles =
        readings.iter().any(|reading| reading.sensor.quantity == Quantity::VoltageAngleDeg);
    let has_loop = grid.sources().len() > grid.network().topology.islands.len();
    (has_angles || has_loop).then(|| {
        readings.extend(grid.sources().iter().map(|source| {
            Reading::new(Sensor::new(Quantity::VoltageAngleDeg, &source.bus), source.angle_deg, 0.0)
        }));
        let buses = list(grid.sources().iter().map(|source| &source.bus));
        format!(
            "as in pandapower, the filed angle of each slack counts as exact, at the buses {buses}"
        )
    })
}

/// pandapower's estimator does not take a bus with nothing connected for one without injection. So each such bus gets
/// a reading that says next to nothing, unless the measurements then leave the grid unobservable, and that estimator
/// has no answer. Buses that are joined by closed switches count as one. Returns a note if it frees any.
fn free_empty_buses(net: &Net, grid: &Grid, readings: &mut Vec<Reading>) -> Option<String> {
    let mut joined = UnionFind::new(grid.buses().len());
    for (index, branch) in grid.branches().iter().enumerate() {
        if branch.kind() == BranchKind::Switch && branch.is_closed() {
            let [from, to] = grid.branch_buses(index);
            joined.union(from, to);
        }
    }
    let powers = || {
        readings.iter().filter(|one| one.sensor.quantity.power_part().is_some() && !one.is_absent())
    };
    let is_at_bus = |site: &Site| site.bus().is_some_and(|bus| *site == Site::from(bus));
    let read =
        powers().map(|one| &one.sensor.site).filter(|site| is_at_bus(site)).filter_map(Site::bus);
    let connected = (grid.loads().iter().map(|load| &load.place.bus))
        .chain(grid.generators().iter().map(|generator| &generator.bus))
        .chain(grid.sources().iter().map(|source| &source.bus));
    let mut taken: FxHashSet<usize> =
        read.chain(connected).filter_map(|bus| Some(joined.find(grid.bus_index(bus)?))).collect();
    let is_free = |bus: &i64| {
        let index = grid.bus_index(&bus.into()).filter(|&index| grid.position(index).is_some());
        index.is_some_and(|index| taken.insert(joined.find(index)))
    };
    let free: Vec<i64> = net.rows("bus").map(|row| row.index).filter(is_free).collect();
    let sigma = powers().map(|one| one.value.abs()).fold(0.0, f64::max);
    if free.is_empty() || sigma == 0.0 {
        return None;
    }
    let snapshots = [Snapshot::new(readings.clone())];
    let metering = Metering::builder(grid).read_in(&snapshots).unmetered(&free).build().ok()?;
    (deficiency(grid, &metering, 1) == 0).then(|| {
        let sensors = free.iter().flat_map(Sensor::power);
        readings.extend(sensors.map(|sensor| Reading::new(sensor, 0.0, sigma)));
        format!(
            "as in pandapower, the power is estimated at buses that have nothing connected: {}",
            list(&free)
        )
    })
}
