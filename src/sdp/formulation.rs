//! Writes a window's readings and assumptions as linear constraints.

use super::{
    Constraint, Meaning, Relation,
    flows::{Flows, Positions, Sum},
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    id::Id,
    jacobian::{
        Part,
        factors::{Drift, Factor, Mean},
        window::{Observation, Window},
    },
    metering::{Quantity, meter::Terminal},
};

/// All constraints of a window, but for those that tie blocks together.
pub(super) fn constraints(
    grid: &Grid,
    window: &Window,
    positions: &Positions,
    consume_only: bool,
) -> Result<Vec<Constraint>> {
    let (network, topology) = (grid.network(), &grid.network().topology);
    let flows: Vec<_> = (0..window.snapshots).map(|t| positions.snapshot(network, t)).collect();
    let mut out = Vec::new();
    let mut has_voltage = vec![false; window.snapshots * topology.islands.len()];
    for observation in &window.observations {
        let snapshot = observation.snapshot as usize;
        out.push(reading(grid, &flows[snapshot], observation)?);
        let island = topology.island_of(observation.meter.bus(topology));
        has_voltage[snapshot * topology.islands.len() + island] |=
            observation.meter.quantity == Quantity::VoltagePu;
    }
    for (flows, has_voltage) in flows.iter().zip(has_voltage.chunks(topology.islands.len())) {
        add_laws(grid, window, flows, &mut out);
        // Higher voltages mean lower losses, so without a level the regulariser would raise them for ever.
        for (island, _) in topology.islands.iter().zip(has_voltage).filter(|(_, read)| !**read) {
            let root = grid.user_bus(island.start);
            let source = grid.sources().iter().find(|source| grid.bus_index(&source.bus) == root);
            out.extend(source.map(|source| {
                let terms = flows.squared_voltage(island.start).part(Part::Real);
                let meaning = Meaning::SourceVoltage { bus: source.bus.clone() };
                Constraint::new(meaning, terms, source.voltage_pu.powi(2), 0.0)
            }));
        }
    }
    let mut assumed = Vec::new();
    window
        .pseudo_measurements(&mut |factor| assumed.push(pseudo_measurement(grid, &flows, &factor)));
    out.extend(assumed.into_iter().collect::<Result<Vec<_>>>()?);
    for bus in window.slow.iter().filter(|_| consume_only).map(|load| load.port as usize) {
        out.extend(flows.iter().map(|flows| Constraint {
            meaning: Meaning::ConsumeOnly { bus: load_id(grid, bus) },
            terms: flows.load(bus).part(Part::Real),
            relation: Relation::AtLeast,
            target: 0.0,
        }));
    }
    Ok(out)
}

fn load_id(grid: &Grid, bus: usize) -> Id {
    grid.node_place(bus).expect("only the user's buses have loads").bus
}

fn reading(grid: &Grid, flows: &Flows<'_>, observation: &Observation) -> Result<Constraint> {
    let Observation { meter, value, sigma, snapshot, .. } = *observation;
    let sensor = meter.sensor(grid).expect("a reading is from one of the user's sensors");
    if observation.span > 1 {
        let what = format!("a mean over several snapshots of the {sensor} in the relaxation");
        return Err(Error::unsupported(what, "use Method::Auto or Method::Newton"));
    }
    let index = meter.index as usize;
    let (terms, target, sigma) = match (meter.quantity, meter.quantity.power_part()) {
        (Quantity::VoltagePu, _) => {
            // The second term of the square's variance matters only for a reading near zero.
            let sigma = sigma * (4.0 * value * value + 2.0 * sigma * sigma).sqrt();
            (flows.squared_voltage(index).part(Part::Real), value * value, sigma)
        }
        (_, Some(part)) => {
            let power = match meter.terminal {
                Terminal::Bus => flows.load(index),
                Terminal::Shunt => flows.shunt_power(index),
                Terminal::Near => flows.link_power(index, false),
                Terminal::Far => flows.link_power(index, true),
            };
            (power.part(Part::BOTH[part]), value, sigma)
        }
        _ => {
            return Err(Error::unsupported(
                format!("the {sensor} in the relaxation"),
                "it takes voltage magnitudes and powers only; use Method::Auto or Method::Newton",
            ));
        }
    };
    let meaning = Meaning::Reading { snapshot: snapshot as usize, sensor };
    Ok(Constraint::new(meaning, terms, target, sigma))
}

fn add_laws(grid: &Grid, window: &Window, flows: &Flows<'_>, out: &mut Vec<Constraint>) {
    let topology = &grid.network().topology;
    for link in topology.real_links() {
        let meaning =
            Meaning::VoltageDrop { branch: grid.user_branch(link).map(|(branch, _)| branch) };
        out.push(Constraint::new(meaning, flows.voltage_drop(link).part(Part::Real), 0.0, 0.0));
    }
    for bus in (0..topology.buses()).filter(|&bus| window.injecting[bus] == 0) {
        let (id, load) = (grid.node_place(bus).map(|place| place.bus), flows.load(bus));
        out.extend(Part::BOTH.map(|part| {
            Constraint::new(
                Meaning::ZeroInjection { bus: id.clone(), part },
                load.part(part),
                0.0,
                0.0,
            )
        }));
    }
}

fn pseudo_measurement(grid: &Grid, flows: &[Flows<'_>], factor: &Factor) -> Result<Constraint> {
    match *factor {
        Factor::Drift(Drift { port, snapshot: snapshot @ 1.., part, sigma, .. }) => {
            let (bus, snapshot, part) =
                (port as usize, snapshot as usize, Part::BOTH[usize::from(part)]);
            let change = flows[snapshot].load(bus) - flows[snapshot - 1].load(bus);
            Ok(Constraint::new(
                Meaning::Coupling { bus: load_id(grid, bus), part },
                change.part(part),
                0.0,
                sigma,
            ))
        }
        Factor::Mean(Mean { port, forecast, gradient, value, sigma, .. }) => {
            let total =
                flows.iter().fold(Sum::default(), |sum, flows| sum + flows.load(port as usize));
            let terms = (total * (gradient.conj() / flows.len() as f64)).part(Part::Real);
            let bus = load_id(grid, port as usize);
            let meaning = match forecast {
                Some(part) => Meaning::Forecast { bus, part: Part::BOTH[usize::from(part)] },
                None => Meaning::PowerFactor { bus },
            };
            Ok(Constraint::new(meaning, terms, value, sigma))
        }
        _ => Err(Error::unsupported(
            "a tracker's memory or a tolerance in the relaxation",
            "use Method::Auto or Method::Newton",
        )),
    }
}
