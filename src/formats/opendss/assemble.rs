//! Builds the grid from a circuit's parts.

use std::sync::Arc;

use num_complex::Complex64;

use super::{
    circuit::{Circuit, Object, Terminal},
    levels,
    loads::Injection,
    parts::Parts,
    series::{Nodal, Series, explicit_neutral},
    syntax::Said,
};
use crate::{
    error::{Error, Result},
    grid::{
        Admittance, Bus, Generator, Grid, GridBuilder, Impedance, Load, Phase, Place, Shunt,
        Source, response::Response,
    },
    id::{self, Id},
};

const DEAD_PHASE: &str = "what lies on a phase that no source reaches is left out";

/// Where all loads together drop more than this within a source, a tenth of unbalance shows in a good voltage meter.
const WEAK_SOURCE_PU: f64 = 0.01;

/// A bus, and its energised nodes.
#[derive(Clone, Copy)]
struct At<'a> {
    bus: &'a Bus,
    live: u8,
}

impl At<'_> {
    /// Whether something can be connected. A bus that is dead as a whole keeps all that it has.
    fn has(self, phase: Phase) -> bool {
        self.live == 0 || phase.conductors() & !self.live == 0
    }
}

pub(super) fn grid(circuit: &Circuit, master: &str) -> Result<Grid> {
    let mut parts = Parts::of(circuit)?;
    if parts.sources.is_empty() {
        let cause =
            "it defines no circuit with a source; give the master file, which has `New Circuit`";
        return Err(Error::parse(format!("OpenDSS file {master}"), None, cause));
    }
    let levels = levels::of(&parts);
    let buses: Vec<Bus> = (parts.buses.iter().zip(levels.nominal_kv))
        .map(|(data, kv)| Bus {
            coordinates: data.coordinates,
            limits_pu: circuit.settings.limits_pu,
            ..Bus::new(Id::from(&*data.name), kv)
        })
        .collect();
    let at = |bus: usize| At { bus: &buses[bus], live: levels.live[bus] };

    let mut builder = Grid::builder().three_phase(true);
    let load_kva: f64 = parts.injections.iter().map(|(.., own)| own.power_kva.norm()).sum();
    for &(bus, source, [zero, positive]) in &parts.sources {
        let kv = buses[bus].nominal_kv;
        let drop_pu = 1e-3 * load_kva * positive.norm().max(zero.norm()) / (kv * kv);
        let is_unbalanced = drop_pu > WEAK_SOURCE_PU && feeds_single_phases(&parts, &buses, kv);
        if drop_pu > WEAK_SOURCE_PU {
            let taken = if is_unbalanced {
                "finds each phase's voltage"
            } else {
                "still takes the voltages as balanced"
            };
            builder = builder.note(format!(
                "the source at {} is weak, and an estimate {taken} there",
                buses[bus].id
            ));
        }
        let supply = Source::new(&buses[bus].id)
            .free_phases(is_unbalanced)
            .voltage_pu(source.voltage_pu * source.base_kv / kv)
            .angle_deg(source.angle_deg)
            .impedance(Impedance::ohms(positive.re, positive.im))
            .zero_sequence_impedance(Impedance::ohms(zero.re, zero.im));
        builder = builder.source(supply);
    }
    for series in std::mem::take(&mut parts.series) {
        check(&series, series.buses.map(|bus| levels.live[bus]))
            .map_err(|cause| series.object.error(cause))?;
        let ends = series.buses.map(|bus| &buses[bus]);
        builder = builder.branch(series.into_branch(ends));
    }
    for (object, bus, nodal) in std::mem::take(&mut parts.shunts) {
        builder = builder.shunts(shunts(&nodal, at(bus), object, &mut parts)?);
    }
    for (object, terminal, injection) in std::mem::take(&mut parts.injections) {
        builder = inject(builder, injection, (terminal, at(terminal.bus)), object, &mut parts)
            .map_err(|cause| object.error(cause))?;
    }

    if circuit.settings.voltage_bases_kv.is_none() {
        builder = builder.note("the script sets no VoltageBases, so the nominal voltages follow from the source and the transformers");
    }
    let remarks =
        parts.remarks.iter().map(|(text, objects)| format!("{text}: {}", id::list(objects)));
    builder = circuit.notes.iter().cloned().chain(remarks).fold(builder, GridBuilder::note);
    builder
        .buses(
            buses
                .into_iter()
                .zip(parts.is_used)
                .filter_map(|(bus, is_used)| is_used.then_some(bus)),
        )
        .build()
}

/// Whether a voltage level has a load or a branch on fewer than three phases. Else the feeder lies behind a
/// transformer, through which meters cannot see each of the source's phases.
fn feeds_single_phases(parts: &Parts, buses: &[Bus], kv: f64) -> bool {
    let loads = parts.injections.iter().map(|(_, at, own)| (at.bus, own.connection.phases));
    let branches = parts.series.iter().map(|series| (series.buses[0], series.conductors.len()));
    loads.chain(branches).any(|(bus, phases)| phases < 3 && buses[bus].nominal_kv == kv)
}

fn check(series: &Series, live: [u8; 2]) -> Said<()> {
    let order = series.ohms.order();
    let ohms = (0..order * order).map(|k| series.ohms[(k / order, k % order)]);
    let siemens = series.shunts.iter().flat_map(|shunt| shunt.siemens.as_flattened()).copied();
    if !ohms.chain(siemens).all(|figure| figure.is_finite()) {
        return Err("its figures give no finite impedance and charging".into());
    }
    // Two coils that meet at a dead node would carry one current in series.
    for (end, live) in live.into_iter().enumerate().filter(|&(end, _)| series.closed[end]) {
        let meeting = |node: u8| {
            let nodes = series.conductors.iter().map(|conductor| conductor.nodes(end));
            nodes.filter(|nodes| nodes >> node & 1 == 1 && nodes & live != 0).count()
        };
        if let Some(node) =
            (0..3).find(|&node| live >> node & 1 == 0 && live.count_ones() > 1 && meeting(node) > 1)
        {
            return Err(format!(
                "no source reaches its node {}, and a winding that has lost a phase is not modelled",
                node + 1
            ));
        }
    }
    Ok(())
}

/// The legs to ground and between phases that make up a nodal admittance.
fn shunts(nodal: &Nodal, at: At, object: &Object, parts: &mut Parts) -> Result<Vec<Shunt>> {
    /// A leg this much smaller than the largest is what rounding leaves of a sum that is zero.
    const ROUNDING: f64 = 1e-12;
    let siemens = &nodal.siemens;
    let legs: [Complex64; 6] = std::array::from_fn(|slot| {
        if slot < 3 { siemens[slot][..3].iter().sum() } else { -siemens[slot - 3][(slot - 2) % 3] }
    });
    if !legs.iter().all(|leg| leg.is_finite()) {
        return Err(object.error("its figures give no finite admittance"));
    }
    let least = ROUNDING * legs.iter().map(|leg| leg.norm()).fold(0.0, f64::max);
    let shunt = |phase: Option<Phase>, y: Complex64| {
        Shunt::new(Place::new(&at.bus.id, phase), Admittance::siemens(y.re, y.im))
    };
    let is_whole = legs[0].norm() > least
        && legs[1..3] == [legs[0]; 2]
        && Phase::WYE.iter().all(|&phase| at.has(phase));
    let mut shunts = Vec::from_iter(is_whole.then(|| shunt(None, legs[0])));
    let own = (if is_whole { 3 } else { 0 }..6)
        .filter(|&slot| legs[slot].norm() > least)
        .map(Phase::from_slot);
    let (kept, dead): (Vec<_>, Vec<_>) = own.partition(|&phase| at.has(phase));
    shunts.extend(kept.into_iter().map(|phase| shunt(Some(phase), legs[phase.slot()])));
    if !dead.is_empty() {
        parts.remark(DEAD_PHASE, object);
    }
    Ok(shunts)
}

fn inject(
    builder: GridBuilder,
    injection: Injection,
    (terminal, at): (&Terminal, At),
    object: &Object,
    parts: &mut Parts,
) -> Said<GridBuilder> {
    let Injection { connection, power_kva, rating_kva, model, response, held } = injection;
    if !power_kva.is_finite() {
        return Err("its figures give no finite power; a power factor of 0 needs kvar".into());
    }
    let mut legs = Vec::with_capacity(connection.phases);
    for leg in 0..connection.phases {
        let [a, b] = connection.nodes(leg, terminal);
        let phase = match (a.min(b), a.max(b)) {
            (_, node @ 4..) => return Err(explicit_neutral(node)),
            (0, node @ 1..) => Some(Phase::from_slot(node as usize - 1)),
            (1, 2) => Some(Phase::AB),
            (2, 3) => Some(Phase::BC),
            (1, 3) => Some(Phase::CA),
            _ => None,
        };
        legs.extend(phase.filter(|&phase| at.has(phase)));
    }
    if legs.len() < connection.phases {
        parts.remark(DEAD_PHASE, object);
    }
    let rated_pu = |is_delta: bool| {
        connection.leg_kv() / at.bus.nominal_kv * if is_delta { 1.0 } else { 3.0_f64.sqrt() }
    };
    legs.sort_unstable();
    let is_whole = legs == Phase::WYE;
    if let Some((held_pu, limits_kvar)) = held {
        if !is_whole && legs != Phase::DELTA {
            return Err(
                "a generator that holds its voltage (model 3) must have all three phases".into()
            );
        }
        if !(limits_kvar.iter().all(|kvar| kvar.is_finite()) && limits_kvar[0] <= limits_kvar[1]) {
            return Err("its Minkvar and Maxkvar must be finite, and in that order".into());
        }
        let generator = Generator::new(&at.bus.id, -power_kva.re, held_pu * rated_pu(!is_whole));
        return Ok(builder.generator(Generator { limits_kvar: Some(limits_kvar), ..generator }));
    }

    let places = if is_whole { vec![None] } else { legs.iter().copied().map(Some).collect() };
    let share = if is_whole { 3.0 } else { 1.0 } / connection.phases as f64;
    Ok(builder.loads(places.into_iter().map(|phase| Load {
        rating_kva: rating_kva.map(|kva| kva * share),
        model,
        response: Some(Arc::new(Response {
            rated_pu: rated_pu(phase.is_some_and(Phase::is_delta)),
            ..response.clone()
        })),
        ..Load::new(Place::new(&at.bus.id, phase), power_kva.re * share, power_kva.im * share)
    })))
}
