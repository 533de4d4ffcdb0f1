//! From power-grid-model's nodes, lines and appliances to the parts of a grid.

use std::f64::consts::TAU;

use num_complex::Complex64;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    Settings,
    table::{Input, Kind, Row},
    transformer,
};
use crate::{
    error::Result,
    grid::{
        Admittance, Branch, Bus, End, Generator, Grid, GridBuilder, Impedance, Load, LoadModel,
        Phase, Place, Shunt, Source,
        matrix::{self, PhaseMatrix},
    },
    id::list,
};

/// power-grid-model's defaults for a source: the short-circuit power in VA, and r/x.
const DEFAULT_SK: f64 = 1e10;
const DEFAULT_RX_RATIO: f64 = 0.1;

/// The power base of the grid, in VA.
const BASE_VA: f64 = 1e6;

pub(super) fn parts(input: &Input, settings: Settings) -> Result<GridBuilder> {
    let mut grid = Grid::builder().base_mva(BASE_VA / 1e6).three_phase(settings.three_phase);
    let regulators = regulators(input)?;
    let mut fed = FxHashSet::default();
    for row in input.rows(|kind| !kind.is_sensor()) {
        let regulator = regulators.get(&row.id());
        grid = match row.kind() {
            Kind::TapRegulator | Kind::VoltageRegulator | Kind::Fault => grid,
            Kind::Node => grid.bus(Bus::new(row.id(), row.positive("u_rated")? / 1e3)),
            Kind::ThreeWinding => {
                let (star, legs) = transformer::three_winding(input, row, regulator.is_some())?;
                grid.bus(star).branches(legs)
            }
            kind if kind.is_branch() => {
                grid.branch(branch(input, row, settings)?.regulated(regulator.is_some()))
            }
            kind => {
                let node = input.node(row, "node")?.id();
                match (kind, regulator) {
                    _ if !row.is_on("status")? => grid,
                    (Kind::Source, _) => {
                        fed.insert(node);
                        grid.source(source(row, node)?)
                    }
                    (Kind::Shunt, _) => grid.shunt(shunt(row, node, settings)?),
                    (_, Some(regulator)) if !fed.contains(&node) => {
                        let drawn_kw: f64 = loads(row, node, settings)?.map(|load| load.p_kw).sum();
                        grid.generator(Generator::new(node, -drawn_kw, regulator.or("u_ref", 1.0)?))
                    }
                    _ => grid.loads(loads(row, node, settings)?),
                }
            }
        };
    }
    for (kind, remark) in [
        (Kind::TapRegulator, "tap regulators, which are not run, so that their taps stay as filed"),
        (Kind::VoltageRegulator, "voltage regulators, whose reactive limits are not enforced"),
        (Kind::Fault, "faults, which only a short-circuit calculation takes in"),
    ] {
        let on = input.rows(|other| other == kind).filter(|row| row.is_on("status") == Ok(true));
        let ids = list(on.map(Row::id));
        if !ids.is_empty() {
            grid = grid.note(format!("{remark}: {ids}"));
        }
    }
    Ok(grid)
}

/// The regulators that are switched on, by the id of what they regulate.
fn regulators(input: &Input) -> Result<FxHashMap<i64, Row<'_>>> {
    let mut regulators = FxHashMap::default();
    for row in input.rows(|kind| matches!(kind, Kind::TapRegulator | Kind::VoltageRegulator)) {
        let object = input.referred(row, "regulated_object")?;
        match (row.kind(), object.kind()) {
            (Kind::TapRegulator, Kind::Transformer | Kind::ThreeWinding)
            | (Kind::VoltageRegulator, Kind::Generator | Kind::Load) => {
                regulators.extend(row.is_on("status")?.then_some((object.id(), row)));
            }
            _ => return Err(row.error(format_args!("it cannot regulate {object}"))),
        }
    }
    Ok(regulators)
}

fn branch(input: &Input, row: Row, settings: Settings) -> Result<Branch> {
    let nodes = [input.node(row, "from_node")?, input.node(row, "to_node")?];
    let [from, to] = nodes.map(Row::id);
    let mut branch = match row.kind() {
        Kind::Line => line(row, from, to, settings)?,
        Kind::AsymLine => asym_line(row, from, to, settings)?,
        Kind::GenericBranch => generic_branch(row, nodes, settings)?,
        Kind::Transformer => transformer::two_winding(row, nodes)?,
        _ => Branch::switch(from, to),
    };
    for (status, end) in [("from_status", End::From), ("to_status", End::To)] {
        if !row.is_on(status)? {
            branch = branch.open_at(end);
        }
    }
    let rated_va = match row.kind() {
        Kind::Line | Kind::AsymLine => {
            3.0_f64.sqrt() * row.values("i_n")[0] * nodes[0].values("u_rated")[0]
        }
        Kind::GenericBranch => row.values("sn")[0],
        _ => f64::NAN,
    };
    if rated_va.is_normal() && rated_va > 0.0 {
        branch = branch.rating_kva(rated_va / 1e3);
    }
    Ok(branch.id(row.id()))
}

/// The zero-sequence figures of a component, which only three phases need.
fn zero_sequence<const N: usize>(
    row: Row,
    names: [&str; N],
    settings: Settings,
) -> Result<Option<[f64; N]>> {
    match names.iter().find(|name| row.optional(name).is_none()) {
        None => Ok(Some(names.map(|name| row.values(name)[0]))),
        Some(_) if !settings.three_phase => Ok(None),
        Some(name) => Err(row.error(format_args!("{name} is missing, and three phases need it"))),
    }
}

fn line(row: Row, from: i64, to: i64, settings: Settings) -> Result<Branch> {
    let charging = |farads: f64, loss_factor: f64| {
        let susceptance = TAU * settings.frequency_hz * farads;
        Admittance::siemens(susceptance * loss_factor, susceptance)
    };
    let line = Branch::line(from, to, Impedance::ohms(row.number("r1")?, row.number("x1")?))
        .charging(charging(row.number("c1")?, row.number("tan1")?));
    Ok(match zero_sequence(row, ["r0", "x0", "c0", "tan0"], settings)? {
        None => line,
        Some([r, x, farads, loss_factor]) => line
            .zero_sequence_impedance(Impedance::ohms(r, x))
            .zero_sequence_charging(charging(farads, loss_factor)),
    })
}

fn asym_line(row: Row, from: i64, to: i64, settings: Settings) -> Result<Branch> {
    const CONDUCTORS: [char; 4] = ['a', 'b', 'c', 'n'];
    // The file gives the lower triangle.
    let entry = |symbol: char, i: usize, j: usize| {
        row.number(&format!("{symbol}_{}{}", CONDUCTORS[i.max(j)], CONDUCTORS[i.min(j)]))
    };
    let ohms = |i, j| Result::Ok(Complex64::new(entry('r', i, j)?, entry('x', i, j)?));
    let has_neutral = ["r_na", "x_na", "r_nn", "x_nn"].iter().any(|n| row.optional(n).is_some());
    let (mut impedance, mut farads) = ([matrix::ZERO; 9], [matrix::ZERO; 9]);
    for (k, (i, j)) in (0..9).map(|k| (k, (k / 3, k % 3))) {
        impedance[k] = ohms(i, j)?;
        if has_neutral {
            impedance[k] -= ohms(i, 3)? * ohms(3, j)? / ohms(3, 3)?;
        }
        farads[k].re = match (row.optional("c0"), row.optional("c1")) {
            (Some(c0), Some(c1)) => (c0 - c1) / 3.0 + if i == j { c1 } else { 0.0 },
            _ => entry('c', i, j)?,
        };
    }
    let siemens = |c: Complex64| Admittance::siemens(0.0, TAU * settings.frequency_hz * c.re);
    let in_ohms = |z: Complex64| Impedance::ohms(z.re, z.im);
    let charging = std::array::from_fn(|i| std::array::from_fn(|j| siemens(farads[3 * i + j])));
    let line = if settings.three_phase {
        let rows = std::array::from_fn(|i| std::array::from_fn(|j| in_ohms(impedance[3 * i + j])));
        Branch::line_from_matrix(from, to, rows)
    } else {
        let zero = impedance.iter().sum::<Complex64>() / 3.0;
        Branch::line(from, to, in_ohms(balanced_impedance(&impedance)))
            .zero_sequence_impedance(in_ohms(zero))
    };
    Ok(line.charging_matrix(charging))
}

/// The impedance that balanced voltages meet: power-grid-model averages the admittances of the phases.
fn balanced_impedance(impedance: &PhaseMatrix) -> Complex64 {
    let mean = matrix::positive_sequence(impedance, 0b111);
    let admittance = matrix::inverse(&impedance.map(|entry| entry / mean));
    admittance.map_or(mean, |admittance| mean / matrix::positive_sequence(&admittance, 0b111))
}

fn generic_branch(row: Row, [from, to]: [Row; 2], settings: Settings) -> Result<Branch> {
    if settings.three_phase {
        return Err(row.error("it has no zero-sequence figures, and three phases need them"));
    }
    let impedance = Impedance::ohms(row.number("r1")?, row.number("x1")?);
    let (ratio, shift) = (row.or("k", 1.0)?, row.or("theta", 0.0)?);
    let branch = if (ratio, shift) == (1.0, 0.0) && from.values("u_rated") == to.values("u_rated") {
        Branch::line(from.id(), to.id(), impedance)
    } else {
        Branch::transformer(from.id(), to.id(), impedance)
            .ratio(ratio)
            .shift_deg(shift.to_degrees())
    };
    Ok(branch.charging(Admittance::siemens(row.number("g1")?, row.number("b1")?)))
}

fn source(row: Row, node: i64) -> Result<Source> {
    let short_circuit_va = row.optional("sk").unwrap_or(DEFAULT_SK);
    if short_circuit_va <= 0.0 {
        return Err(row.error(format_args!("sk is {short_circuit_va}, and must be positive")));
    }
    let angle = 1.0_f64.atan2(row.optional("rx_ratio").unwrap_or(DEFAULT_RX_RATIO));
    let positive = Complex64::from_polar(BASE_VA / short_circuit_va, angle);
    let zero = positive * row.or("z01_ratio", 1.0)?;
    Ok(Source::new(node)
        .voltage_pu(row.or("u_ref", 1.0)?)
        .angle_deg(row.or("u_ref_angle", 0.0)?.to_degrees())
        .impedance(Impedance::per_unit(positive.re, positive.im))
        .zero_sequence_impedance(Impedance::per_unit(zero.re, zero.im)))
}

fn shunt(row: Row, node: i64, settings: Settings) -> Result<Shunt> {
    let shunt = Shunt::new(node, Admittance::siemens(row.number("g1")?, row.number("b1")?));
    Ok(match zero_sequence(row, ["g0", "b0"], settings)? {
        None => shunt,
        Some([g, b]) => shunt.zero_sequence_admittance(Admittance::siemens(g, b)),
    })
}

/// The phases that an appliance is on, one bit each: all, but for the exactly zero phases of an asymmetric
/// load or generator that is not zero altogether.
fn connected_phases(row: Row, settings: Settings) -> u8 {
    if !row.component.is_asymmetric || settings.uses_own_sensors {
        return 0b111;
    }
    let (p, q) = (row.values("p_specified"), row.values("q_specified"));
    match (0..3).filter(|&k| p[k] != 0.0 || q[k] != 0.0).fold(0, |mask, k| mask | 1 << k) {
        0 => 0b111,
        mask => mask,
    }
}

/// A load or generator, as one load or as one for each of its phases.
fn loads(row: Row, node: i64, settings: Settings) -> Result<impl Iterator<Item = Load>> {
    use LoadModel::{ConstantCurrent, ConstantImpedance, ConstantPower};
    let (p, q) = (row.values("p_specified"), row.values("q_specified"));
    // Files that are made for estimation leave the power out, and with it often a valid type.
    let model = if p.iter().chain(q).all(|power| power.is_nan()) {
        ConstantPower
    } else {
        row.choice("type", &[ConstantPower, ConstantImpedance, ConstantCurrent])?
    };
    let sign = if row.kind() == Kind::Generator { -1.0 } else { 1.0 };
    let kilo = move |power: f64| if power.is_nan() { 0.0 } else { sign * power / 1e3 };
    let phases = connected_phases(row, settings);
    Ok((0..p.len()).filter(move |k| phases >> k & 1 == 1).map(move |k| {
        let place = Place::new(node, (p.len() == 3).then_some(Phase::WYE[k]));
        Load::new(place, kilo(p[k]), kilo(q[k])).model(model)
    }))
}
