//! What is connected to one bus: loads, generators, external grids, shunts and wards.

use num_complex::Complex64;
use rustc_hash::FxHashMap;

use super::{
    network::{Parts, admittance, impedance, thyristor_siemens},
    table::Row,
    taps::Steps,
};
use crate::{
    error::Result,
    grid::{Branch, Bus, Generator, Load, LoadModel, Phase, Place, Shunt, Source},
};

/// The tables of given powers, each with the sign that makes its power a consumption.
pub(super) const POWERS: [(&str, f64); 8] = [
    ("load", 1.0),
    ("motor", 1.0),
    ("storage", 1.0),
    ("ward", 1.0),
    ("xward", 1.0),
    ("asymmetric_load", 1.0),
    ("sgen", -1.0),
    ("asymmetric_sgen", -1.0),
];

/// The voltage factor that IEC 60909 puts in a grid's greatest short-circuit power.
const SHORT_CIRCUIT_FACTOR: f64 = 1.1;

/// The shares of a node's active (real part) and reactive power at constant current and impedance.
type Shares = [Complex64; 2];

impl<'a> Parts<'a> {
    /// The elements of a table that are in service at a bus that is, each with that bus.
    fn active(&self, table: &str) -> Result<Vec<(Row<'a>, Row<'a>)>> {
        let mut active = Vec::new();
        for row in self.net.rows(table) {
            let bus = self.bus(row, "bus")?;
            active.extend((row.is_in_service()? && bus.is_in_service()?).then_some((row, bus)));
        }
        Ok(active)
    }

    pub(super) fn add_appliances(&mut self) -> Result<()> {
        let shares = self.voltage_dependence()?;
        for (table, sign) in POWERS {
            for (row, bus) in self.active(table)? {
                let shares = shares.get(&self.node(bus)).copied().unwrap_or_default();
                let first = self.loads.len();
                for (phase, mva) in self.powers(row)? {
                    self.add_load(Place::new(bus.index, phase), 1e3 * sign * mva, shares);
                }
                // The parts of one load share its rating, in proportion to their size.
                let parts = &mut self.loads[first..];
                let size = |load: &Load| load.p_kw.hypot(load.q_kvar).max(f64::MIN_POSITIVE);
                let total: f64 = parts.iter().map(size).sum();
                for load in parts {
                    load.rating_kva =
                        row.if_positive("sn_mva").map(|mva| 1e3 * mva * (size(load) / total));
                }
            }
        }
        self.add_voltage_control()?;
        self.add_shunts()
    }

    /// An element's power in MVA and in its own direction, by phase where it has phases.
    fn powers(&self, row: Row<'_>) -> Result<Vec<(Option<Phase>, Complex64)>> {
        let scaling = row.or("scaling", 1.0)?;
        let power = |p: &str, q: &str| {
            Result::Ok(Complex64::new(row.number(p)?, row.or(q, 0.0)?) * scaling)
        };
        let is_delta = self.is_three_phase && row.text("type") == Some("delta");
        let phases = if is_delta { Phase::DELTA } else { Phase::WYE }.map(Some);
        let whole = match row.kind() {
            "ward" | "xward" => power("ps_mw", "qs_mvar")?,
            "motor" => {
                let shaft_mw =
                    row.number("pn_mech_mw")? * row.or("loading_percent", 100.0)? * scaling;
                let (p_mw, factor) =
                    (shaft_mw / row.or("efficiency_percent", 100.0)?, row.positive("cos_phi")?);
                Complex64::new(p_mw, p_mw.abs() * factor.acos().tan())
            }
            "asymmetric_load" | "asymmetric_sgen" => {
                let mut powers = Vec::new();
                for (phase, name) in phases.into_iter().zip(['a', 'b', 'c']) {
                    powers
                        .push((phase, power(&format!("p_{name}_mw"), &format!("q_{name}_mvar"))?));
                }
                // A customer on one phase is filed with zeros on the others.
                if powers.iter().any(|power| power.1 != Complex64::ZERO) {
                    powers.retain(|power| power.1 != Complex64::ZERO);
                }
                return Ok(powers);
            }
            _ => power("p_mw", "q_mvar")?,
        };
        Ok(if is_delta { phases.map(|leg| (leg, whole / 3.0)).into() } else { vec![(None, whole)] })
    }

    /// Adds a load for each model that has a share of the power.
    fn add_load(&mut self, place: Place, kva: Complex64, [current, impedance]: Shares) {
        let models = [
            (LoadModel::ConstantPower, Complex64::new(1.0, 1.0) - current - impedance),
            (LoadModel::ConstantCurrent, current),
            (LoadModel::ConstantImpedance, impedance),
        ];
        for (model, share) in models.into_iter().filter(|model| model.1 != Complex64::ZERO) {
            self.loads.push(Load::new(&place, kva.re * share.re, kva.im * share.im).model(model));
        }
    }

    /// pandapower applies the plain mean of the shares of a bus's loads to all given powers at its node.
    /// Where several buses of a node have loads, the last one decides.
    fn voltage_dependence(&self) -> Result<FxHashMap<usize, Shares>> {
        let mut loads = self.active("load")?;
        loads.retain(|_| self.net.flag_setting("voltage_depend_loads") != Some(false));
        loads.sort_by_key(|(_, bus)| bus.index);
        let mut shares = FxHashMap::default();
        for at_bus in loads.chunk_by(|a, b| a.1.index == b.1.index) {
            let mut sums = Shares::default();
            for (row, _) in at_bus {
                for (sum, model) in sums.iter_mut().zip(['i', 'z']) {
                    let both = row.or(&format!("const_{model}_percent"), 0.0)?;
                    let part = |part: char| row.or(&format!("const_{model}_{part}_percent"), both);
                    *sum += Complex64::new(part('p')?, part('q')?);
                }
            }
            shares.insert(
                self.node(at_bus[0].1),
                sums.map(|sum| sum / (100.0 * at_bus.len() as f64)),
            );
        }
        Ok(shares)
    }

    fn add_voltage_control(&mut self) -> Result<()> {
        // Each holds a bus's voltage: the element, the bus, the voltage, and the output in MW unless it is a slack.
        let mut controls = Vec::new();
        for (row, bus) in self.active("ext_grid")? {
            controls.push((row, bus, row.positive("vm_pu")?, None));
        }
        for (row, bus) in self.active("gen")? {
            let output = || Result::Ok(row.number("p_mw")? * row.or("scaling", 1.0)?);
            let output = (!row.flag("slack", false)?).then(output).transpose()?;
            controls.push((row, bus, row.positive("vm_pu")?, output));
        }
        for row in self.net.rows("dcline") {
            if !row.is_in_service()? {
                continue;
            }
            let sent = row.number("p_mw")?;
            let arriving = sent.abs() * (1.0 - row.or("loss_percent", 0.0)? / 100.0)
                - row.or("loss_mw", 0.0)?;
            let outputs = if sent > 0.0 { [-sent, arriving] } else { [arriving, sent] };
            for (end, output) in ["from", "to"].into_iter().zip(outputs) {
                let bus = self.bus(row, &format!("{end}_bus"))?;
                let voltage = row.positive(&format!("vm_{end}_pu"))?;
                controls.extend(bus.is_in_service()?.then_some((row, bus, voltage, Some(output))));
            }
        }
        for (row, bus) in self.active("svc")? {
            if row.flag("controllable", true)? {
                controls.push((row, bus, row.positive("set_vm_pu")?, Some(0.0)));
            }
        }

        // A node has one voltage, so one element holds it. The others there only inject.
        controls.sort_by_key(|control| control.3.is_some());
        let mut held = FxHashMap::default();
        for (row, bus, voltage_pu, output_mw) in controls {
            match (held.get(&self.node(bus)), output_mw) {
                (Some(&(other, other_pu)), _) => {
                    if !is_close(voltage_pu, other_pu) {
                        return Err(row.error(format_args!(
                            "it holds {bus} at {voltage_pu} pu, where {other} holds {other_pu} pu"
                        )));
                    }
                    self.loads.push(Load::new(bus.index, -1e3 * output_mw.unwrap_or(0.0), 0.0));
                    continue;
                }
                (None, Some(mw)) => {
                    self.generators.push(Generator::new(bus.index, 1e3 * mw, voltage_pu))
                }
                (None, None) => self.sources.push(self.source(row, bus)?.voltage_pu(voltage_pu)),
            }
            held.insert(self.node(bus), (row, voltage_pu));
        }

        for (row, bus) in self.active("xward")? {
            let inner = row.part_id("source");
            let series =
                Complex64::new(row.number("r_ohm")?, row.number("x_ohm")?) / self.base_ohms(bus)?;
            self.buses.push(Bus::new(&inner, bus.positive("vn_kv")?));
            self.branches.push(Branch::line(bus.index, &inner, impedance(series)).id(row.id()));
            self.generators.push(Generator::new(inner, 0.0, row.positive("vm_pu")?));
        }
        Ok(())
    }

    /// An external grid is ideal in the positive sequence.
    fn source(&self, row: Row<'_>, bus: Row<'_>) -> Result<Source> {
        let source = Source::new(bus.index).angle_deg(row.or("va_degree", 0.0)?);
        let figures = row.if_positive("s_sc_max_mva").zip(row.if_positive("x0x_max"));
        let Some((short_circuit_mva, x0_by_x)) = figures.filter(|_| self.is_three_phase) else {
            return Ok(source);
        };
        let magnitude = SHORT_CIRCUIT_FACTOR * self.base_mva / short_circuit_mva;
        let x0 = x0_by_x * magnitude / row.or("rx_max", 0.0)?.hypot(1.0);
        Ok(source
            .zero_sequence_impedance(impedance(Complex64::new(row.or("r0x0_max", 0.0)? * x0, x0))))
    }

    fn add_shunts(&mut self) -> Result<()> {
        let steps = Steps::new(self.net, "shunt_characteristic_table")?;
        let power =
            |row: Row<'_>, p, q| Result::Ok(Complex64::new(row.or(p, 0.0)?, row.number(q)?));
        for table in ["shunt", "ward", "xward", "svc"] {
            for (row, bus) in self.active(table)? {
                let nominal_kv = bus.positive("vn_kv")?;
                // What it consumes at 1 pu.
                let mva = match table {
                    "shunt" => {
                        let rated = match steps.of(row, "step_dependency_table", "step")? {
                            Some(step) => power(step, "p_mw", "q_mvar")?,
                            None => power(row, "p_mw", "q_mvar")? * row.or("step", 1.0)?,
                        };
                        rated * (nominal_kv / row.or("vn_kv", nominal_kv)?).powi(2)
                    }
                    "svc" if row.flag("controllable", true)? => continue,
                    "svc" => {
                        Complex64::new(0.0, -thyristor_siemens(row)? * nominal_kv * nominal_kv)
                    }
                    _ => power(row, "pz_mw", "qz_mvar")?,
                };
                if mva != Complex64::ZERO {
                    self.shunts.push(Shunt::new(bus.index, admittance(mva.conj() / self.base_mva)));
                }
            }
        }
        Ok(())
    }
}

/// Whether two set points are the same, within what pandapower itself lets pass.
fn is_close(first_pu: f64, second_pu: f64) -> bool {
    const SAME_PU: f64 = 1.1e-5;
    (first_pu - second_pu).abs() <= SAME_PU
}
