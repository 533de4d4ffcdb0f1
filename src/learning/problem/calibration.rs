//! The constants of the grid and of its meters, each with its tolerance.

use num_complex::Complex64;
use rustc_hash::FxHashSet;

use super::{Constants, Parameter, Process};
use crate::{
    grid::{BranchKind, End, Grid},
    id::Id,
    learning::{
        circuit::{Adjustment, Plan, Section, branch_names, sections},
        corrections::Corrections,
        history::{Channel, History},
        loads::{Customer, Guess},
    },
    metering::{Quantity, Tolerances, slots},
};

/// No meter of any class has a larger gain error. A larger stated share comes from a sigma with a fixed part.
const LARGEST_GAIN_TOLERANCE: f64 = 0.02;
/// The sigma of the mean position of a tap that moves, which the records hardly tell.
const MOVING_RATIO: f64 = 0.04;
/// The sigma of a tap's step, wide enough for a changer on the other winding.
const STEP_SIGMA: f64 = 0.015;
/// How far a tap strays from its mean, for how long in seconds, and how abruptly.
const TAP_SPREAD: (f64, f64) = (0.008, 1.0);
const TAP_MEMORY_S: (f64, f64) = (6.0 * 3600.0, 1.0);
const TAP_TAILS: f64 = 3.0;

/// How a channel errs: it reads `value / (1 + gain) + offset`.
#[derive(Debug, Clone, Copy)]
pub(in crate::learning) struct MeterModel {
    pub offset: Parameter,
    pub gain: Parameter,
    /// The input that it reads as it is, if any.
    pub input: Option<usize>,
    /// Meters of one class are expected to be equally much better than stated.
    pub class: usize,
}

impl MeterModel {
    pub const CLASSES: usize = 3;

    pub fn new(
        channel: &Channel,
        input: Option<usize>,
        gain_share: f64,
        tolerances: &Tolerances,
        constants: &mut Constants,
    ) -> Self {
        let (mut offset, mut gain) = (Parameter::Fixed(0.0), Parameter::Fixed(0.0));
        let class = match channel.sensor.quantity {
            Quantity::VoltagePu => {
                let sigma = tolerances
                    .voltage_offset_percent
                    .map_or(channel.stated[0], |percent| percent / 100.0);
                offset =
                    constants.add("voltage_offset", &channel.filed.site, Guess::new(0.0, sigma));
                0
            }
            Quantity::VoltageAngleDeg => 1,
            _ => {
                let stated = (gain_share / 2.0).min(LARGEST_GAIN_TOLERANCE);
                let sigma = tolerances.power_gain_percent.map_or(stated, |percent| percent / 100.0);
                gain = constants.add("gain", &channel.filed.site, Guess::new(0.0, sigma));
                2
            }
        };
        Self { offset, gain, input, class }
    }
}

/// A tap that moves within the history. Its input is the share by which the ratio exceeds its mean.
#[derive(Debug, Clone)]
pub(in crate::learning) struct TapModel {
    pub branch: usize,
    pub unit: Option<usize>,
    /// Where its position is not read.
    pub process: usize,
    /// Where it is: the input is `step·(position − filed_position)`.
    pub step: Parameter,
    pub filed_position: f64,
}

/// The grid's adjustable figures.
#[derive(Debug, Clone, Default)]
pub(in crate::learning) struct Calibration {
    pub branch_names: Vec<String>,
    /// They are the first adjustments.
    pub sections: Vec<Section>,
    /// For each adjustment, its own part and the part that it shares.
    pub parts: Vec<[Parameter; 2]>,
    pub taps: Vec<TapModel>,
}

impl Calibration {
    /// With the adjustments, and for each moving tap the position of its ratio among them.
    pub fn new(
        (grid, history, corrections): (&Grid, &History, &Corrections),
        junctions: &FxHashSet<Id>,
        tolerances: &Tolerances,
        constants: &mut Constants,
        processes: &mut Vec<Process>,
    ) -> (Self, Vec<Adjustment>, Vec<usize>) {
        let (names, sections) = (branch_names(grid), sections(grid, junctions));
        let within = |percent: f64| Guess::new(0.0, percent / 100.0);
        let (mut adjustments, mut parts, mut taps, mut tap_ratios) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let common = constants.add(
            "impedance",
            &"all branches",
            within(tolerances.common_impedance_percent),
        );
        for section in &sections {
            let name = match &section.branches[..] {
                [(only, _)] => names[*only].clone(),
                all => format!("{} and {} more in series", names[all[0].0], all.len() - 1),
            };
            adjustments.push(Adjustment::Impedance(section.branches.clone()));
            parts.push([
                constants.add("impedance", &name, within(tolerances.impedance_percent)),
                common,
            ]);
        }

        let with_position = history.read_taps(grid);
        let none = Parameter::Fixed(0.0);
        for (index, branch) in grid
            .branches()
            .iter()
            .enumerate()
            .filter(|(_, one)| one.kind() == BranchKind::Transformer)
        {
            let is_bank = grid.is_three_phase() && branch.is_regulated();
            let units: Vec<Option<usize>> =
                if is_bank { slots(branch.conductors()).map(Some).collect() } else { vec![None] };
            for unit in units {
                let name = unit.map_or_else(
                    || names[index].clone(),
                    |unit| format!("{}, unit {}", names[index], unit + 1),
                );
                let is_read = with_position.contains(&index)
                    || constants.position(&super::Key::new("tap_step", &name)).is_some();
                let moves =
                    is_read || branch.is_regulated() || corrections.moving.contains(&names[index]);
                if moves {
                    let changer = branch.tap_changer();
                    let filed_position = changer.filed[unit.unwrap_or(0)];
                    let step = changer.step / (1.0 + changer.step * filed_position)
                        * if changer.end == End::To { -1.0 } else { 1.0 };
                    let step = constants.add(
                        "tap_step",
                        &name,
                        Guess::new(step, if is_read { STEP_SIGMA } else { 0.0 }),
                    );
                    taps.push(TapModel {
                        branch: index,
                        unit,
                        process: processes.len(),
                        step,
                        filed_position,
                    });
                    tap_ratios.push(adjustments.len());
                    let [spread, memory] = [TAP_SPREAD, TAP_MEMORY_S]
                        .map(|(value, sigma)| Guess::new(value.ln(), sigma));
                    processes.push(Process::new(
                        constants,
                        "tap",
                        &name,
                        spread,
                        Some(memory),
                        Some(TAP_TAILS),
                    ));
                }
                let prior = if moves {
                    Guess::new(0.0, MOVING_RATIO)
                } else {
                    within(tolerances.ratio_percent)
                };
                adjustments.push(Adjustment::Ratio(index, unit));
                parts.push([constants.add("ratio", &name, prior), none]);
            }
            let rating = grid.core_kva(index) / (1000.0 * grid.base_mva());
            for (what, admittance) in [
                ("core_loss", Complex64::from(Tolerances::CORE_LOSS_SHARE)),
                ("magnetising", -Complex64::I),
            ] {
                if let (part @ Parameter::Free(_), true) = (
                    constants.add(what, &names[index], within(tolerances.no_load_percent)),
                    rating > 0.0,
                ) {
                    adjustments.push(Adjustment::NoLoad(index, admittance * rating));
                    parts.push([part, none]);
                }
            }
        }
        (Self { branch_names: names, sections, parts, taps }, adjustments, tap_ratios)
    }

    /// The impedances and ratios of the sections that lead to an unmetered load and to no voltage meter.
    ///
    /// Only their losses show them, which bend the distribution of that load as the head sees it. A long history would
    /// use them to mend the shape that is assumed for it.
    pub fn unseen_constants(
        &self,
        Plan { grid, adjustments, .. }: &Plan,
        channels: &[Channel],
        customers: &[Customer],
    ) -> Vec<usize> {
        let marked = |ids: &mut dyn Iterator<Item = &Id>| {
            let mut is_marked = vec![false; grid.buses().len()];
            ids.filter_map(|id| grid.bus_index(id)).for_each(|bus| is_marked[bus] = true);
            is_marked
        };
        let voltages = channels
            .iter()
            .filter(|channel| channel.sensor.quantity.is_voltage())
            .map(|channel| &channel.bus);
        let is_seen = marked(&mut voltages.chain(grid.sources().iter().map(|source| &source.bus)));
        let mut is_unmetered = marked(
            &mut customers.iter().filter(|one| one.channels[0].is_none()).map(|one| &one.place.bus),
        );
        let mut at_bus = vec![Vec::new(); is_seen.len()];
        for (index, section) in self.sections.iter().enumerate() {
            if section.branches.iter().all(|&(branch, _)| grid.branches()[branch].is_closed()) {
                section.ends.into_iter().for_each(|bus| at_bus[bus].push(index));
            }
        }
        let (mut leaves, mut unseen): (Vec<usize>, _) =
            ((0..is_seen.len()).collect(), vec![false; grid.branches().len()]);
        while let Some(bus) = leaves.pop() {
            if let (false, &[section]) = (is_seen[bus], &at_bus[bus][..]) {
                let inner = self.sections[section].ends.iter().sum::<usize>() - bus;
                at_bus[bus].clear();
                at_bus[inner].retain(|&kept| kept != section);
                is_unmetered[inner] |= is_unmetered[bus];
                for &(branch, _) in &self.sections[section].branches {
                    unseen[branch] = is_unmetered[bus];
                }
                leaves.push(inner);
            }
        }
        let is_unseen = |adjustment: &Adjustment| {
            !matches!(adjustment, Adjustment::NoLoad(..)) && unseen[adjustment.branches()[0].0]
        };
        let own =
            adjustments.iter().zip(&self.parts).filter(|(adjustment, _)| is_unseen(adjustment));
        own.filter_map(|(_, parts)| parts[0].free()).collect()
    }

    /// The value of each adjustment.
    pub fn adjustments(&self, values: &[f64]) -> Vec<f64> {
        self.parts.iter().map(|[own, shared]| own.at(values) + shared.at(values)).collect()
    }

    /// Each adjustment with each constant that is a part of it.
    pub fn links(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        let parts = self.parts.iter().enumerate();
        parts.flat_map(|(adjustment, parts)| {
            parts.iter().filter_map(move |part| Some((adjustment, part.free()?)))
        })
    }
}
