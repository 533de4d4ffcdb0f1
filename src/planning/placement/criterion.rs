//! The cheapest meters that meet the path criterion, by dynamic programming from the leaves of a tree.
//!
//! At most one path runs through a vertex. So all that a subtree shows its parent is whether an unmetered load
//! in it still needs a way out, and whether a voltage meter in it is still free: four states. Where a load and
//! a meter arrive at one vertex they are joined, as in the maximum flow, and neither goes on.

use super::candidate::Catalogue;
use crate::{
    error::{Error, Result},
    id::list,
    metering::{Metering, Quantity, meter::Terminal},
    observability::{
        Observability, Role,
        flow::{Flow, vertices},
        roles::Roles,
    },
};

/// The bits of a state.
const LOAD: usize = 1;
const METER: usize = 2;

/// The bits of what is read at a bus.
const READS_ACTIVE: usize = 1;
const READS_REACTIVE: usize = 2;
const READS_POWER: usize = READS_ACTIVE | READS_REACTIVE;
const READS_VOLTAGE: usize = 4;

/// A cost, and then the number of meters, which decides between equal costs.
type Price = (f64, usize);

/// The cheapest way to a state of a bus and the children that have been joined to it so far.
#[derive(Debug, Clone, Copy)]
struct Way {
    price: Price,
    /// The state before the last child was joined, and that child's state.
    from: [usize; 2],
}

fn keep_cheaper(slot: &mut Option<Way>, way: Way) {
    if slot.is_none_or(|old| way.price < old.price) {
        *slot = Some(way);
    }
}

/// Whether a metering of a balanced, radial grid meets the criterion.
pub(super) fn is_met(metering: &Metering) -> bool {
    let roles = Roles::new(metering.grid(), metering);
    let has_premise = |bus| own_state(metering, &roles, bus, 0).is_some();
    (0..roles.role.len()).all(has_premise) && Flow::maximum(metering.grid(), &roles).cuts.is_empty()
}

/// The state of a bus on its own once `added` is read too, or `None` if a premise of the criterion then fails.
fn own_state(metering: &Metering, roles: &Roles, bus: usize, added: usize) -> Option<usize> {
    let has_voltage = roles.has_voltage[bus] || added & READS_VOLTAGE != 0;
    if roles.role[bus] == Role::Source {
        return has_voltage.then_some(0);
    }
    let [active, reactive] = roles.unread[bus].map(usize::from);
    let unread = (active * READS_ACTIVE + reactive * READS_REACTIVE) & !added;
    let is_coupled = || {
        let loads = metering.slow_loads();
        let found = loads.binary_search_by_key(&bus, |load| load.port as usize);
        found.is_ok_and(|load| loads[load].drift.iter().all(|drift| drift.is_finite()))
    };
    (unread != READS_POWER || is_coupled())
        .then_some(usize::from(unread != 0) * LOAD + usize::from(has_voltage) * METER)
}

/// For each state of a bus on its own, the cheapest of its offers, each given with what it reads.
fn own_choices(
    catalogue: &Catalogue,
    offers: &[(usize, usize)],
    state_of: impl Fn(usize) -> Option<usize>,
) -> [Option<Vec<usize>>; 4] {
    let keep = |slot: &mut Option<Vec<usize>>, choice: Vec<usize>| {
        let price = |choice: &[usize]| (catalogue.cost(choice), choice.len());
        if slot.as_ref().is_none_or(|old| price(&choice) < price(old)) {
            *slot = Some(choice);
        }
    };
    let mut by_reading: [Option<Vec<usize>>; 8] = Default::default();
    by_reading[0] = Some(Vec::new());
    for &(offer, reads) in offers {
        for before in (0..8).filter(|before| before | reads != *before) {
            if let Some(choice) = &by_reading[before] {
                let choice = super::candidate::plus(choice, offer);
                keep(&mut by_reading[before | reads], choice);
            }
        }
    }
    let mut by_state: [Option<Vec<usize>>; 4] = Default::default();
    for (reads, choice) in by_reading.into_iter().enumerate() {
        if let Some((state, choice)) = state_of(reads).zip(choice) {
            keep(&mut by_state[state], choice);
        }
    }
    by_state
}

/// The cheapest choice, and of those one with the fewest meters.
pub(super) fn cheapest(catalogue: &Catalogue) -> Result<Vec<usize>> {
    let (metering, grid) = (&catalogue.metering, catalogue.metering.grid());
    if grid.is_three_phase() || !grid.is_radial() {
        let cause = "the criterion covers only balanced, radial grids; ask for full rank instead";
        let kind = if grid.is_three_phase() { "three-phase" } else { "meshed" };
        return Err(Error::unsupported(format!("the path criterion on a {kind} grid"), cause));
    }
    let (topology, roles) = (&grid.network().topology, Roles::new(grid, metering));
    let mut at_bus = vec![Vec::new(); topology.buses()];
    for (index, offer) in catalogue.offers.iter().enumerate() {
        let reads = offer.readings.iter().fold(0, |reads, (_, meter)| {
            reads
                | match (meter.terminal, meter.quantity) {
                    (Terminal::Bus, Quantity::ActivePowerKw) => READS_ACTIVE,
                    (Terminal::Bus, Quantity::ReactivePowerKvar) => READS_REACTIVE,
                    (_, Quantity::VoltagePu) => READS_VOLTAGE,
                    _ => 0,
                }
        });
        at_bus[offer.readings[0].1.bus(topology)].push((index, reads));
    }
    let own: Vec<_> = (at_bus.iter().enumerate())
        .map(|(bus, offers)| {
            own_choices(catalogue, offers, |added| own_state(metering, &roles, bus, added))
        })
        .collect();

    let vertex = vertices(grid);
    let alone = |choice: &Option<Vec<usize>>| {
        choice.as_ref().map(|c| Way { price: (catalogue.cost(c), c.len()), from: [0; 2] })
    };
    let mut ways: Vec<_> = own.iter().map(|choices| choices.each_ref().map(alone)).collect();
    // For each bus, its parent's ways just after it was joined.
    let mut joined = vec![[None; 4]; topology.buses()];
    for bus in (0..topology.buses()).rev().filter(|&bus| !topology.is_root(bus)) {
        let parent = topology.end(bus, false);
        for (above, below) in (0..4).flat_map(|above| (0..4).map(move |below| (above, below))) {
            let ends_here = below == LOAD | METER && vertex[bus] as usize == bus;
            let passed = if ends_here { 0 } else { below };
            if let (Some(a), Some(b), 0) =
                (ways[parent][above], ways[bus][below], above & passed & LOAD)
            {
                let price = (a.price.0 + b.price.0, a.price.1 + b.price.1);
                keep_cheaper(&mut joined[bus][above | passed], Way { price, from: [above, below] });
            }
        }
        ways[parent] = joined[bus];
    }

    // Undo the joins in reverse. No path may end at a source's vertex, so no load may arrive there.
    let mut state = vec![0; topology.buses()];
    for bus in 0..topology.buses() {
        if topology.is_root(bus) {
            let ends = [0, METER].into_iter().filter_map(|end| Some((ways[bus][end]?.price, end)));
            let best = ends.reduce(|best, other| if other.0 < best.0 { other } else { best });
            let Some((_, end)) = best else { return Err(obstacle(catalogue)?) };
            state[bus] = end;
        } else {
            let parent = topology.end(bus, false);
            [state[parent], state[bus]] = joined[bus][state[parent]].map_or([0; 2], |way| way.from);
        }
    }
    Ok(own
        .iter()
        .zip(state)
        .flat_map(|(own, state)| own[state].iter().flatten())
        .copied()
        .collect())
}

/// What fails even with all the offers.
fn obstacle(catalogue: &Catalogue) -> Result<Error> {
    let metering = catalogue.with(&Vec::from_iter(0..catalogue.offers.len()))?;
    let report = Observability::check(metering.grid(), &metering)?;
    let bottlenecks = report.criterion().bottlenecks().iter().map(|bottleneck| {
        let unmetered = list(&bottleneck.unmetered);
        match &bottleneck.buses[..] {
            [] => format!("no voltage meter can be reached from the unmetered {unmetered}"),
            buses => {
                format!("the unmetered {unmetered} must share the way through {}", list(buses))
            }
        }
    });
    let cause = report.criterion().not_applicable().map_or_else(|| list(bottlenecks), String::from);
    Ok(Error::no_solution("meeting the path criterion", format!("with every candidate, {cause}")))
}
