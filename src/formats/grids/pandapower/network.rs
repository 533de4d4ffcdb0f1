//! From pandapower's buses, lines, impedances and switches to the parts of a grid.

use std::{
    collections::BTreeMap,
    f64::consts::{PI, TAU},
};

use num_complex::Complex64;
use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::{
    file::{Net, unwrap},
    table::{Row, number},
};
use crate::{
    error::{Error, Result},
    grid::{Admittance, Branch, Bus, End, Generator, Grid, Impedance, Load, Shunt, Source},
    id::list,
};

/// pandapower's defaults: the resistance of a switch over its reactance, and the rise of a conductor's
/// resistance for each kelvin above the temperature at which it is given.
const SWITCH_RX_RATIO: f64 = 2.0;
const ALPHA_PER_K: f64 = 4e-3;
const REFERENCE_CELSIUS: f64 = 20.0;

/// Converters whose controls would change the flows.
const UNMODELLED: [&str; 5] = ["ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc"];

/// Options that a net may keep for its power flows, each with the value that is not followed here.
const UNFOLLOWED: [(&str, bool); 5] = [
    ("enforce_q_lims", true),
    ("enforce_p_lims", true),
    ("distributed_slack", true),
    ("tdpf", true),
    ("calculate_voltage_angles", false),
];

/// A grid in the making.
pub(super) struct Parts<'a> {
    pub net: &'a Net,
    pub is_three_phase: bool,
    pub has_t_model: bool,
    pub base_mva: f64,
    pub buses: Vec<Bus>,
    pub branches: Vec<Branch>,
    pub loads: Vec<Load>,
    pub sources: Vec<Source>,
    pub generators: Vec<Generator>,
    pub shunts: Vec<Shunt>,
    /// For a line or a transformer, the bus of each of its switches and whether that is closed.
    switches: FxHashMap<(&'static str, i64), Vec<(i64, bool)>>,
    /// Each bus's node: buses that closed switches without impedance join share one.
    nodes: FxHashMap<i64, usize>,
    /// The elements that each remark is about.
    notes: BTreeMap<&'static str, Vec<String>>,
}

pub(super) fn impedance(per_unit: Complex64) -> Impedance {
    Impedance::per_unit(per_unit.re, per_unit.im)
}

pub(super) fn admittance(per_unit: Complex64) -> Admittance {
    Admittance::per_unit(per_unit.re, per_unit.im)
}

/// The susceptance in siemens of a capacitor beside a thyristor-controlled reactor, at its firing angle.
pub(super) fn thyristor_siemens(row: Row<'_>) -> Result<f64> {
    let angle = row.number("thyristor_firing_angle_degree")?.to_radians();
    let conducting = (2.0 * (PI - angle) + (2.0 * angle).sin()) / PI;
    Ok(-conducting / row.number("x_l_ohm")? - 1.0 / row.number("x_cvar_ohm")?)
}

fn unmodelled(row: Row<'_>) -> Error {
    let cause = "its control is not modelled; take it out of service, or enter its power as loads";
    Error::unsupported(format!("pandapower's {row}"), cause)
}

pub(super) fn grid(net: &Net, is_three_phase: bool) -> Result<Grid> {
    for row in UNMODELLED.iter().flat_map(|table| net.rows(table)) {
        if row.is_in_service()? {
            return Err(unmodelled(row));
        }
    }
    let mut parts = Parts {
        net,
        is_three_phase,
        has_t_model: net.text_setting("trafo_model") != Some("pi"),
        base_mva: net.positive_setting("sn_mva", 1.0)?,
        buses: net.rows("bus").map(|row| bus(net, row)).collect::<Result<_>>()?,
        branches: Vec::new(),
        loads: Vec::new(),
        sources: Vec::new(),
        generators: Vec::new(),
        shunts: Vec::new(),
        switches: FxHashMap::default(),
        nodes: net.rows("bus").map(|row| row.index).zip(0..).collect(),
        notes: BTreeMap::new(),
    };
    let couplers = parts.read_switches()?;
    net.rows("line").try_for_each(|row| parts.line(row))?;
    parts.add_transformers()?;
    net.rows("impedance").try_for_each(|row| parts.impedance(row))?;
    net.rows("tcsc").try_for_each(|row| parts.series_capacitor(row))?;
    parts.branches.extend(couplers);
    parts.add_appliances()?;
    for (option, value) in UNFOLLOWED {
        if net.flag_setting(option) == Some(value) {
            parts.note("options in user_pf_options that are not followed", option);
        }
    }

    let Parts { base_mva, buses, branches, loads, sources, generators, shunts, notes, .. } = parts;
    let grid = (Grid::builder().base_mva(base_mva).three_phase(is_three_phase))
        .buses(buses)
        .branches(branches)
        .loads(loads)
        .sources(sources)
        .generators(generators)
        .shunts(shunts)
        .stored_voltages(net.rows("res_bus").filter_map(|row| {
            Some((row.index, row.if_positive("vm_pu")?, number(row.cell("va_degree"))?))
        }));
    let notes = notes.into_iter().map(|(remark, items)| format!("{remark}: {}", list(items)));
    notes.fold(grid, |grid, note| grid.note(note)).build()
}

fn bus(net: &Net, row: Row<'_>) -> Result<Bus> {
    let mut bus = Bus::new(row.index, row.positive("vn_kv")?);
    // A point in GeoJSON, or before version 3 a row of a table of its own.
    let point = unwrap(row.cell("geo").clone()).unwrap_or_default();
    let [x, y] = match net.find("bus_geodata", row.index).filter(|_| point.is_null()) {
        Some(old) => [old.cell("x"), old.cell("y")],
        None => [0, 1].map(|axis| &point["coordinates"][axis]),
    }
    .map(|axis| number(axis).filter(|axis| axis.is_finite()));
    bus.coordinates = x.zip(y);
    // Without limits, pandapower files 0 and 2 pu.
    let limits = row.if_positive("min_vm_pu").zip(row.if_positive("max_vm_pu"));
    bus.limits_pu = limits.filter(|(lowest, highest)| lowest < highest);
    Ok(bus)
}

impl<'a> Parts<'a> {
    pub fn note(&mut self, remark: &'static str, item: impl ToString) {
        self.notes.entry(remark).or_default().push(item.to_string());
    }

    /// The bus in one of an element's columns.
    pub fn bus(&self, row: Row<'_>, column: &str) -> Result<Row<'a>> {
        self.net.referred(row, column, "bus")
    }

    pub fn node(&self, bus: Row<'_>) -> usize {
        self.nodes[&bus.index]
    }

    /// The ohms of 1 pu at a bus.
    pub fn base_ohms(&self, bus: Row<'_>) -> Result<f64> {
        Ok(bus.positive("vn_kv")?.powi(2) / self.base_mva)
    }

    /// Notes the switches of lines and transformers, and returns those between two buses.
    fn read_switches(&mut self) -> Result<Vec<Branch>> {
        let (mut couplers, mut joined) = (Vec::new(), UnionFind::new(self.nodes.len()));
        let angle = 1.0_f64.atan2(self.net.positive_setting("switch_rx_ratio", SWITCH_RX_RATIO)?);
        for row in self.net.rows("switch") {
            let (bus, is_closed) = (self.bus(row, "bus")?, row.flag("closed", true)?);
            let (table, columns): (_, &[_]) = match row.text("et") {
                Some("l") => ("line", &["from_bus", "to_bus"]),
                Some("t") => ("trafo", &["hv_bus", "lv_bus"]),
                Some("t3") => ("trafo3w", &["hv_bus", "mv_bus", "lv_bus"]),
                Some("b") => ("bus", &[]),
                _ => return Err(row.error("et must be b, l, t or t3")),
            };
            let element = self.net.referred(row, "element", table)?;
            if table != "bus" {
                if columns.iter().any(|column| element.integer(column) == Ok(bus.index)) {
                    let switches = self.switches.entry((table, element.index)).or_default();
                    switches.push((bus.index, is_closed));
                } else if !is_closed {
                    return Err(row
                        .error(format_args!("it is open at {bus}, where {element} does not end")));
                }
                continue;
            }
            if element.index == bus.index {
                continue;
            }
            let is_closed = is_closed && bus.is_in_service()? && element.is_in_service()?;
            let mut coupler = match row.if_positive("z_ohm") {
                Some(ohms) => {
                    let series = Complex64::from_polar(ohms / self.base_ohms(bus)?, angle);
                    Branch::line(bus.index, element.index, impedance(series)).switchable(true)
                }
                None => {
                    if is_closed {
                        joined.union(self.node(bus), self.node(element));
                    }
                    Branch::switch(bus.index, element.index)
                }
            }
            .id(row.id());
            if let Some(rated_ka) = row.if_positive("in_ka") {
                coupler = coupler.rating_kva(kva(rated_ka, bus)?);
            }
            couplers.push(if is_closed { coupler } else { coupler.open() });
        }
        self.nodes.values_mut().for_each(|node| *node = joined.find_mut(*node));
        Ok(couplers)
    }

    /// Adds an element's branch, opened where its switches or its buses say so. An inner bus is `None`.
    pub fn connect(
        &mut self,
        mut branch: Branch,
        row: Row<'_>,
        buses: [Option<Row<'_>>; 2],
    ) -> Result<()> {
        let switches = self.switches.get(&(row.kind(), row.index)).map_or(&[][..], Vec::as_slice);
        let mut is_out = !row.is_in_service()?;
        for (end, bus) in [End::From, End::To].into_iter().zip(buses) {
            let Some(bus) = bus else { continue };
            if switches.iter().any(|switch| switch.0 == bus.index) {
                branch = branch.switchable(true);
            }
            let is_switched_off = switches.contains(&(bus.index, false));
            if is_switched_off || !bus.is_in_service()? {
                branch = branch.open_at(end);
            }
            // A line that leads to a bus out of service still draws its charging current. Nothing else does.
            is_out |= !is_switched_off && !bus.is_in_service()? && row.kind() != "line";
            is_out |= is_switched_off
                && self.net.flag_setting("neglect_open_switch_branches") == Some(true);
        }
        self.branches.push(if is_out { branch.open() } else { branch });
        Ok(())
    }

    fn line(&mut self, row: Row<'a>) -> Result<()> {
        let [from, to] = [self.bus(row, "from_bus")?, self.bus(row, "to_bus")?];
        let (length, parallel) = (row.number("length_km")?, row.parallel()?);
        let (base_ohms, hz) = (self.base_ohms(from)?, self.net.positive_setting("f_hz", 50.0)?);
        let mut warming = 1.0;
        if self.net.flag_setting("consider_line_temperature") == Some(true) {
            let alpha = row.or("alpha", if row.has("alpha") { 0.0 } else { ALPHA_PER_K })?;
            warming += alpha * (row.number("temperature_degree_celsius")? - REFERENCE_CELSIUS);
        }
        // The series impedance and the charging of the positive sequence, or with "0" of the zero sequence.
        let section = |sequence: &str| {
            let ohms = |part: char| row.number(&format!("{part}{sequence}_ohm_per_km"));
            let siemens = Complex64::new(
                1e-6 * row.or(&format!("g{sequence}_us_per_km"), 0.0)?,
                1e-9 * TAU * hz * row.or(&format!("c{sequence}_nf_per_km"), 0.0)?,
            );
            Result::Ok((
                impedance(
                    Complex64::new(ohms('r')? * warming, ohms('x')?) * length
                        / parallel
                        / base_ohms,
                ),
                admittance(siemens * length * parallel * base_ohms),
            ))
        };
        let (series, charging) = section("")?;
        if from.index == to.index {
            self.note("lines with both ends at one bus, of which the charging is kept", row);
            self.shunts.extend(row.is_in_service()?.then(|| Shunt::new(from.index, charging)));
            return Ok(());
        }
        let mut line = Branch::line(from.index, to.index, series).charging(charging).id(row.id());
        if self.is_three_phase
            && row.if_positive("r0_ohm_per_km").or(row.if_positive("x0_ohm_per_km")).is_some()
        {
            let (series, charging) = section("0")?;
            line = line.zero_sequence_impedance(series).zero_sequence_charging(charging);
        } else if self.is_three_phase {
            self.note(
                "lines without zero-sequence figures, which get their positive-sequence ones",
                row,
            );
        }
        if let Some(rated_ka) = row.if_positive("max_i_ka") {
            let derating = row.if_positive("df").unwrap_or(1.0);
            line = line.rating_kva(kva(rated_ka * derating * parallel, from)?);
        }
        self.connect(line, row, [Some(from), Some(to)])
    }

    fn impedance(&mut self, row: Row<'a>) -> Result<()> {
        let [from, to] = [self.bus(row, "from_bus")?, self.bus(row, "to_bus")?];
        let rebase = self.base_mva / row.positive("sn_mva")?;
        let series = |way: &str| {
            let way = if row.has("rft_pu") { way } else { "" };
            let part = |part: char| row.number(&format!("{part}{way}_pu"));
            Result::Ok(Complex64::new(part('r')?, part('x')?) * rebase)
        };
        let shunt = |end: char| {
            let part = |part: char| row.or(&format!("{part}{end}_pu"), 0.0);
            Result::Ok(Complex64::new(part('g')?, part('b')?) / rebase)
        };
        let (forward, backward, shunts) =
            (series("ft")?, series("tf")?, [shunt('f')?, shunt('t')?]);
        let is_reciprocal = forward == backward;
        let mean = if is_reciprocal { forward } else { 2.0 / (forward.inv() + backward.inv()) };
        let is_line = from.positive("vn_kv")? == to.positive("vn_kv")?;
        let new = if is_line { Branch::line } else { Branch::transformer };
        let mut branch = new(from.index, to.index, impedance(mean))
            .charging(admittance(shunts[0] + shunts[1]))
            .id(row.id());
        if self.is_three_phase && row.optional("xft0_pu")?.is_some() {
            branch = branch.zero_sequence_impedance(impedance(series("ft0")?));
        }
        self.connect(branch, row, [Some(from), Some(to)])?;
        if !self.branches.last().is_some_and(Branch::is_closed) {
            return Ok(());
        }

        // What a symmetric π section lacks at its `from` end, it has too much at the other.
        let (mut uneven, mut common) = ((shunts[0] - shunts[1]) / 2.0, Complex64::ZERO);
        if !is_reciprocal {
            // Across a shift of 90°, the admittance y gives the transfer admittances −jy and +jy.
            let skew = (forward.inv() - backward.inv()) / 2.0;
            let across = skew / Complex64::I;
            let shifter = Branch::transformer(from.index, to.index, impedance(across.inv()));
            self.branches.push(shifter.shift_deg(90.0).id(row.part_id("skew")));
            (uneven, common) = (uneven + skew, -across);
        }
        for (bus, rest) in [(from, common + uneven), (to, common - uneven)] {
            self.shunts
                .extend((rest != Complex64::ZERO).then(|| Shunt::new(bus.index, admittance(rest))));
        }
        Ok(())
    }

    fn series_capacitor(&mut self, row: Row<'a>) -> Result<()> {
        if row.is_in_service()? && row.flag("controllable", true)? {
            return Err(unmodelled(row));
        }
        let [from, to] = [self.bus(row, "from_bus")?, self.bus(row, "to_bus")?];
        let reactance = -1.0 / (thyristor_siemens(row)? * self.base_ohms(from)?);
        let branch = Branch::line(from.index, to.index, Impedance::per_unit(0.0, reactance));
        self.connect(branch.id(row.id()), row, [Some(from), Some(to)])
    }
}

/// The power of a current at a bus's nominal voltage.
fn kva(current_ka: f64, bus: Row<'_>) -> Result<f64> {
    Ok(1e3 * 3.0_f64.sqrt() * current_ka * bus.positive("vn_kv")?)
}
