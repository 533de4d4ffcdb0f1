//! Turns checked parts into the [`Network`] that the equations work on.

use num_complex::Complex64;

use super::{
    Branch, GridBuilder, Phase, Place,
    index::IdIndex,
    matrix::{self, BALANCED, IDENTITY, ONE, PhaseMatrix, ZERO},
    network::{Coefficients, Extras, NONE, Network, Topology},
    topology::{self, Ordered},
    two_port::{self, Bases, TwoPort},
};
use crate::error::{Error, Result};

/// The impedance from a root to its farthest bus, in pu, that the inner power base is chosen to give.
const FARTHEST_IMPEDANCE: f64 = 0.1;

/// The reactance, in pu, of each switch in a loop of closed switches. Without one the loop's current would
/// have no value; with it the switches share the flow equally, and no voltage moves visibly.
const LOOP_SWITCH_REACTANCE: f64 = 1e-9;

/// The network, and how it maps to the user's buses and branches.
#[derive(Debug)]
pub(super) struct Assembled {
    pub network: Network,
    pub position: Vec<u32>,
    pub user_bus: Vec<u32>,
    pub user_branch: Vec<(u32, bool)>,
}

pub(super) fn assemble(
    parts: &GridBuilder,
    index: &IdIndex,
    branch_buses: &[[u32; 2]],
) -> Result<Assembled> {
    let closed_ends: Vec<[u32; 2]> = (parts.branches.iter().zip(branch_buses))
        .map(|(branch, buses)| [0, 1].map(|end| if branch.closed[end] { buses[end] } else { NONE }))
        .collect();
    let roots = parts.sources.iter().filter_map(|source| index.get(&source.bus));
    let mut ordered = topology::order(parts.buses.len(), &closed_ends, roots);
    let width = if parts.three_phase { 3 } else { 1 };
    let has_delta = parts.three_phase
        && parts.loads.iter().any(|load| load.place.phase.is_some_and(Phase::is_delta));
    ordered.topology.width = width;
    ordered.topology.ports_per_bus = if has_delta { 6 } else { width };

    let position =
        |bus| index.get(bus).map(|bus| ordered.position[bus]).filter(|&position| position != NONE);
    let mut sources: Vec<_> = parts
        .sources
        .iter()
        .filter_map(|source| Some((position(&source.bus)?, !source.free_phases)))
        .collect();
    sources.sort_unstable();
    sources.dedup_by_key(|&mut (bus, _)| bus);
    ordered.topology.sources =
        sources.into_iter().map(|(bus, balanced)| (bus, !balanced)).collect();
    ordered.topology.live = live_nodes(parts, &ordered);

    let mut coefficients = link_coefficients(parts, &ordered, branch_buses)?;
    let (total_kva, mut bus_load) =
        connect_appliances(parts, index, &mut ordered, &mut coefficients)?;
    let Ordered { topology, position, user_bus, user_branch } = ordered;
    let (base_mva, distance) = rebase(&topology, &mut coefficients, parts.base_mva);
    open_switch_loops(&topology, &mut coefficients);
    add_up_shunts(&topology, &mut coefficients);

    let mut reference_angle = vec![0.0; topology.islands.len()];
    for source in parts.sources.iter().rev() {
        let bus = index.get(&source.bus).map_or(0, |bus| position[bus] as usize);
        if topology.is_root(bus) {
            reference_angle[topology.island_of(bus)] = source.angle_deg.to_radians();
        }
    }
    let base_kva = 1000.0 * base_mva / width as f64;
    bus_load.iter_mut().for_each(|load| *load *= (1.0 / base_kva) as f32);
    let no_load_voltage = no_load_voltage(&topology, &coefficients, &reference_angle);
    let (size, mut shunts) = (width * width, coefficients.total_shunt.chunks(width * width));
    let extras = coefficients.ratio.chunks(size).map(|ratio| Extras {
        has_ratio: ratio != &IDENTITY[..size],
        has_shunt: shunts.next().is_some_and(|shunt| shunt.iter().any(|entry| *entry != ZERO)),
    });
    let network = Network {
        extras: extras.collect(),
        topology,
        coefficients,
        base_kva,
        total_load: total_kva / base_kva,
        bus_load,
        distance,
        reference_angle,
        no_load_voltage,
    };
    Ok(Assembled { network, position, user_bus, user_branch })
}

/// Spreads the sources' phases along the conductors that each link has.
fn live_nodes(parts: &GridBuilder, ordered: &Ordered) -> Vec<u8> {
    let topology = &ordered.topology;
    if !parts.three_phase {
        return vec![1; topology.buses()];
    }
    let mut live = vec![0_u8; topology.buses()];
    let mut pending: Vec<usize> = topology.sources.iter().map(|&(bus, _)| bus as usize).collect();
    pending.iter().for_each(|&bus| live[bus] = 0b111);
    while let Some(bus) = pending.pop() {
        for (link, far) in topology.links_at(bus) {
            let (branch, reversed) = ordered.user_branch[link];
            let branch = parts.branches.get(branch as usize);
            let other = topology.end(link, !far);
            let reached = live[other]
                | match branch.and_then(Branch::wiring) {
                    Some(wiring) => wiring.reached(usize::from(far != reversed), live[bus]),
                    None => live[bus] & branch.map_or(0b111, Branch::conductors),
                };
            if std::mem::replace(&mut live[other], reached) != reached {
                pending.push(other);
            }
        }
    }
    live
}

fn link_coefficients(
    parts: &GridBuilder,
    ordered: &Ordered,
    branch_buses: &[[u32; 2]],
) -> Result<Coefficients> {
    let topology = &ordered.topology;
    let size = topology.links() * topology.width * topology.width;
    let mut out = Coefficients {
        ratio: Vec::with_capacity(size),
        impedance: Vec::with_capacity(size),
        near_shunt: Vec::with_capacity(size),
        far_shunt: Vec::with_capacity(size),
        ..Coefficients::default()
    };
    for (link, &(branch, reversed)) in ordered.user_branch.iter().enumerate() {
        let described = parts.branches.get(branch as usize).map(|described| {
            let kv = branch_buses[branch as usize].map(|bus| parts.buses[bus as usize].nominal_kv);
            (described, Bases { kv, mva: parts.base_mva })
        });
        let (near, far) = (usize::from(reversed), usize::from(!reversed));
        if parts.three_phase {
            let joint =
                TwoPort { ratio: [IDENTITY; 2], impedance: [ZERO; 9], shunt: [[ZERO; 9]; 2] };
            let mut model =
                described.map_or(joint, |(branch, bases)| two_port::three_phase(branch, bases));
            if let Some((branch, wiring)) =
                described.and_then(|(branch, _)| Some((branch, branch.wiring()?)))
            {
                let live = [reversed, !reversed].map(|far| topology.live[topology.end(link, far)]);
                if !wiring.tie_down(&mut model, live, (link < topology.buses()).then_some(far)) {
                    return Err(Error::grid(
                        branch,
                        "it is fed from its centre-tapped side, which is not modelled",
                    ));
                }
            } else if topology.near[link] != NONE {
                tie_down_dead_nodes(&mut model, far, topology, link);
            }
            let (ratio, far_ratio, impedance) =
                normalise(model.ratio[near], model.ratio[far], model.impedance);
            out.ratio.extend(ratio);
            out.far_ratio.extend(far_ratio);
            out.impedance.extend(impedance);
            out.near_shunt.extend(model.shunt[near]);
            out.far_shunt.extend(model.shunt[far]);
        } else {
            let joint = TwoPort { ratio: [ONE; 2], impedance: ZERO, shunt: [ZERO; 2] };
            let model =
                described.map_or(joint, |(branch, bases)| two_port::balanced(branch, bases));
            let turned = model.ratio[far] != ONE;
            out.ratio.push(if turned {
                model.ratio[near] / model.ratio[far]
            } else {
                model.ratio[near]
            });
            out.impedance.push(if turned {
                model.impedance / model.ratio[far].norm_sqr()
            } else {
                model.impedance
            });
            out.near_shunt.push(model.shunt[near]);
            out.far_shunt.push(model.shunt[far]);
        }
    }
    if out.far_ratio.chunks(9).all(|ratio| ratio == IDENTITY) {
        out.far_ratio = Vec::new();
    }
    Ok(out)
}

/// Cuts the conductors that have a dead node at either end out of a link. A feeding link then holds each
/// dead node of its far bus at zero volts, so that every node has its equations and none is special.
fn tie_down_dead_nodes(
    model: &mut TwoPort<PhaseMatrix>,
    far: usize,
    topology: &Topology,
    link: usize,
) {
    let far_live = topology.live[topology.far[link] as usize];
    let both = far_live & topology.live[topology.near[link] as usize];
    if both == 0b111 {
        return;
    }
    for part in model.ratio.iter_mut().chain(&mut model.shunt).chain([&mut model.impedance]) {
        matrix::restrict(part, both);
    }
    for phase in (0..3).filter(|phase| both >> phase & 1 == 0) {
        let ties_down = link < topology.buses() && far_live >> phase & 1 == 0;
        model.ratio[far][4 * phase] = if ties_down { ONE } else { ZERO };
        model.impedance[4 * phase] = if ties_down { ZERO } else { ONE };
    }
}

/// Divides a link's law by its far ratio, where that has an inverse.
fn normalise(
    near: PhaseMatrix,
    far: PhaseMatrix,
    impedance: PhaseMatrix,
) -> (PhaseMatrix, PhaseMatrix, PhaseMatrix) {
    match (far != IDENTITY).then(|| matrix::inverse(&far)).flatten() {
        Some(inverse) => {
            let impedance =
                matrix::product(&inverse, &matrix::product(&impedance, &matrix::adjoint(&inverse)));
            (matrix::product(&inverse, &near), IDENTITY, impedance)
        }
        None => (near, far, impedance),
    }
}

/// Marks the loaded ports and enters the shunts. Returns the total apparent load, and each bus's with
/// its generators, in kVA.
fn connect_appliances(
    parts: &GridBuilder,
    index: &IdIndex,
    ordered: &mut Ordered,
    coefficients: &mut Coefficients,
) -> Result<(f64, Vec<f32>)> {
    let (width, live, position) =
        (ordered.topology.width, &ordered.topology.live, &ordered.position);
    // The energised bus of a place, and its ports there.
    let ports = |kind: &str, place: &Place| -> Result<Option<(usize, u8)>> {
        let Some(bus) = index.get(&place.bus).map(|bus| position[bus]).filter(|&bus| bus != NONE)
        else {
            return Ok(None);
        };
        let live = live[bus as usize];
        match place.phase.filter(|_| width == 3) {
            None => Ok(Some((bus as usize, live))),
            Some(phase) if phase.conductors() & !live == 0 => {
                Ok(Some((bus as usize, 1 << phase.slot())))
            }
            Some(_) => Err(Error::grid(
                format!("{kind} at bus {place}"),
                "no branch brings that phase to the bus",
            )),
        }
    };

    let mut loaded = vec![0_u8; live.len()];
    let (mut total_kva, mut bus_kva) = (0.0, vec![0.0_f32; live.len()]);
    for load in &parts.loads {
        if let Some((bus, mask)) = ports("load", &load.place)? {
            loaded[bus] |= mask;
            let size = (load.p_kw * load.p_kw + load.q_kvar * load.q_kvar).sqrt();
            total_kva += size;
            bus_kva[bus] += size as f32;
        }
    }
    for generator in &parts.generators {
        if let Some((bus, mask)) = ports("generator", &Place::from(&generator.bus))? {
            loaded[bus] |= mask;
            bus_kva[bus] += generator.output_kw.abs() as f32;
        }
    }

    coefficients.bus_shunt = vec![ZERO; live.len() * width * width];
    for shunt in &parts.shunts {
        let Some((bus, _)) = ports("shunt", &shunt.place)? else { continue };
        let kv = parts.buses[ordered.user_bus[bus] as usize].nominal_kv;
        let admittance = shunt.admittance.on_base(kv, parts.base_mva);
        let mut added = [ZERO; 9];
        match shunt.place.phase {
            None => {
                let zero = shunt
                    .zero_sequence_admittance
                    .map_or(admittance, |y| y.on_base(kv, parts.base_mva));
                added = matrix::from_sequences(zero, admittance, admittance);
            }
            Some(phase) if phase.is_delta() => {
                let (i, j) = (phase.slot() % 3, (phase.slot() + 1) % 3);
                (added[4 * i], added[4 * j]) = (admittance, admittance);
                (added[3 * i + j], added[3 * j + i]) = (-admittance, -admittance);
            }
            Some(phase) => added[4 * phase.slot()] = admittance,
        }
        if width == 1 {
            coefficients.bus_shunt[bus] += matrix::positive_sequence(&added, 0b111);
        } else {
            matrix::restrict(&mut added, live[bus]);
            coefficients.bus_shunt[9 * bus..]
                .iter_mut()
                .zip(added)
                .for_each(|(sum, added)| *sum += added);
        }
    }
    ordered.topology.loaded = loaded;
    Ok((total_kva, bus_kva))
}

/// Moves the coefficients to the inner power base, which it returns in MVA with each bus's distance from its
/// root. That base is a power of two, so that it is the same whichever base the user's figures had.
fn rebase(topology: &Topology, coefficients: &mut Coefficients, user_mva: f64) -> (f64, Vec<f32>) {
    let block = topology.width * topology.width;
    let mut distance = vec![0.0_f64; topology.buses()];
    let mut farthest = 0.0_f64;
    for bus in (0..topology.buses()).filter(|&bus| !topology.is_root(bus)) {
        let impedance = &coefficients.impedance[bus * block..][..block];
        let size = match <&PhaseMatrix>::try_from(impedance) {
            Ok(matrix) => matrix::positive_sequence(matrix, topology.live[bus].max(1)),
            Err(_) => impedance[0],
        };
        distance[bus] = distance[topology.near[bus] as usize] + size.l1_norm();
        farthest = farthest.max(distance[bus]);
    }
    // A grid of switches and links alone would otherwise get an absurd base.
    let wanted = if farthest > 0.0 {
        (user_mva * FARTHEST_IMPEDANCE / farthest).clamp(1e-12, 1024.0)
    } else {
        1.0
    };
    let base_mva = wanted.log2().round().exp2();
    let factor = base_mva / user_mva;
    if factor != 1.0 {
        coefficients.impedance.iter_mut().for_each(|impedance| *impedance *= factor);
        let inverse = 1.0 / factor;
        for shunts in
            [&mut coefficients.near_shunt, &mut coefficients.far_shunt, &mut coefficients.bus_shunt]
        {
            shunts.iter_mut().for_each(|admittance| *admittance *= inverse);
        }
    }
    (base_mva, distance.into_iter().map(|distance| (distance * factor) as f32).collect())
}

/// Gives a small reactance to the links of each group of zero-impedance links that contains a loop.
fn open_switch_loops(topology: &Topology, coefficients: &mut Coefficients) {
    let (width, block) = (topology.width, topology.width * topology.width);
    if topology.links() == topology.buses() {
        return;
    }
    for phase in 0..width {
        let entry = |link: usize| link * block + phase * (width + 1);
        let switches: Vec<usize> =
            topology.real_links().filter(|&k| coefficients.impedance[entry(k)] == ZERO).collect();
        let mut groups = petgraph::unionfind::UnionFind::<u32>::new(topology.buses());
        let closing: Vec<u32> = (switches
            .iter()
            .filter(|&&link| !groups.union(topology.near[link], topology.far[link])))
        .map(|&link| topology.near[link])
        .collect();
        let looped: rustc_hash::FxHashSet<u32> =
            closing.into_iter().map(|bus| groups.find_mut(bus)).collect();
        for link in switches
            .into_iter()
            .filter(|&link| looped.contains(&groups.find_mut(topology.near[link])))
        {
            coefficients.impedance[entry(link)] = Complex64::new(0.0, LOOP_SWITCH_REACTANCE);
        }
    }
}

fn add_up_shunts(topology: &Topology, coefficients: &mut Coefficients) {
    let block = topology.width * topology.width;
    let mut total = coefficients.bus_shunt.clone();
    for link in topology.real_links() {
        for k in 0..block {
            total[topology.near[link] as usize * block + k] +=
                coefficients.near_shunt[link * block + k];
            total[topology.far[link] as usize * block + k] +=
                coefficients.far_shunt[link * block + k];
        }
    }
    coefficients.total_shunt = total;
}

/// Carries the roots' voltages through the ratios and phase shifts of the feeding links.
fn no_load_voltage(
    topology: &Topology,
    coefficients: &Coefficients,
    reference_angle: &[f64],
) -> Vec<Complex64> {
    let width = topology.width;
    let mut voltage: Vec<Complex64> = Vec::with_capacity(topology.nodes());
    for (island, &angle) in topology.islands.iter().zip(reference_angle) {
        voltage.extend(BALANCED[..width].iter().map(|phase| phase * Complex64::cis(angle)));
        for bus in island.start + 1..island.end {
            let parent = topology.near[bus] as usize * width;
            for phase in 0..width {
                let row = &coefficients.ratio[(bus * width + phase) * width..][..width];
                let carried: Complex64 =
                    row.iter().zip(&voltage[parent..]).map(|(ratio, v)| ratio * v).sum();
                voltage.push(carried);
            }
            if let Some(own) = voltage.last_chunk_mut::<3>().filter(|_| width == 3) {
                if let Some(far_ratio) = coefficients.far_ratio.as_chunks::<9>().0.get(bus) {
                    *own = matrix::least_solution(far_ratio, *own);
                }
                complete_phases(own, topology.live[bus], angle);
            }
        }
    }
    voltage
}

/// Gives the live phases that arrive through a loop, and not from the parent, their place in a balanced set.
fn complete_phases(voltage: &mut [Complex64; 3], live: u8, angle: f64) {
    let first = (0..3).find(|&phase| voltage[phase] != ZERO);
    let phase_a = first.map_or(Complex64::cis(angle), |phase| voltage[phase] / BALANCED[phase]);
    for phase in 0..3 {
        if live >> phase & 1 == 1 && voltage[phase] == ZERO {
            voltage[phase] = phase_a * BALANCED[phase];
        }
    }
}
