//! The sources and generators, which hold voltages.

use std::collections::BTreeMap;

use num_complex::Complex64;
use petgraph::unionfind::UnionFind;

use crate::{
    error::{Error, Result},
    grid::{
        Grid,
        matrix::{self, BALANCED, PhaseMatrix},
    },
};

/// Set-points that differ by less than this, in pu, are the same one after rounding.
const SAME_VOLTAGE: f64 = 1e-9;

/// The sources of one bus together: `V = voltage − impedance·I`.
pub(super) struct Supply {
    pub bus: usize,
    pub voltage: Complex64,
    /// Of the zero and of the positive sequence.
    pub impedance: [Complex64; 2],
}

impl Supply {
    /// The impedance over the phases. A balanced grid has only the first entry.
    pub fn matrix(&self, width: usize) -> PhaseMatrix {
        let [zero, positive] = self.impedance;
        matrix::from_sequences(if width == 1 { positive } else { zero }, positive, positive)
    }

    pub fn phase_voltage(&self, phase: usize) -> Complex64 {
        self.voltage * BALANCED[phase]
    }
}

/// The generators of one bus together.
pub(super) struct Control {
    pub bus: usize,
    /// The active power of each phase.
    pub output: f64,
    /// `None` where a source or another generator holds the voltage already.
    pub voltage: Option<f64>,
    /// The least and the most reactive power of each phase, if all of them have limits.
    pub reactive: Option<[f64; 2]>,
}

pub(super) struct Holds {
    pub supplies: Vec<Supply>,
    pub controls: Vec<Control>,
}

impl Holds {
    pub fn of(grid: &Grid) -> Result<Self> {
        let mut holds = Self { supplies: supplies(grid)?, controls: controls(grid)? };
        for control in &mut holds.controls {
            if grid.network().topology.source_at(control.bus).is_some() {
                control.voltage = None;
            }
        }
        if holds.supplies.len() + holds.controls.len() > 1 {
            holds.keep_one_per_busbar(grid)?;
        }
        Ok(holds)
    }

    /// Of the holds that links without impedance tie together, only the first can set the voltage.
    fn keep_one_per_busbar(&mut self, grid: &Grid) -> Result<()> {
        let network = grid.network();
        let (topology, width) = (&network.topology, network.topology.width);
        let mut busbars = UnionFind::<u32>::new(topology.buses());
        for link in topology.real_links() {
            let impedance =
                &network.coefficients.impedance[link * width * width..][..width * width];
            if impedance.iter().all(|entry| *entry == Complex64::ZERO) {
                busbars.union(topology.near[link], topology.far[link]);
            }
        }
        let relative = |bus: usize, voltage: Complex64| {
            let node = bus * width + topology.live[bus].trailing_zeros() as usize % width;
            voltage * BALANCED[node % width] / network.no_load_voltage[node]
        };
        let mut first = BTreeMap::<u32, (usize, Complex64)>::new();
        let mut at_odds = None;
        let mut is_first = |bus: usize, voltage: Complex64, with_angle: bool| {
            let own = relative(bus, voltage);
            let (holder, held) = *first.entry(busbars.find(bus as u32)).or_insert((bus, own));
            let gap =
                if with_angle { (held - own).norm() } else { (held.norm() - own.norm()).abs() };
            if gap > SAME_VOLTAGE {
                at_odds = Some([holder, bus]);
            }
            holder == bus
        };
        self.supplies.retain(|supply| {
            supply.impedance[1] != Complex64::ZERO || is_first(supply.bus, supply.voltage, true)
        });
        for control in &mut self.controls {
            control.voltage =
                control.voltage.filter(|&held| is_first(control.bus, held.into(), false));
        }
        let Some(buses) = at_odds else { return Ok(()) };
        let ids = buses.into_iter().filter_map(|bus| Some(&grid.buses()[grid.user_bus(bus)?].id));
        let cause = format!(
            "sources or generators of different voltage are tied together without impedance, at the buses {}",
            crate::id::list(ids)
        );
        Err(Error::no_solution("the power flow", cause))
    }
}

fn supplies(grid: &Grid) -> Result<Vec<Supply>> {
    let network = grid.network();
    let rebase = network.base_kva * network.topology.width as f64 / (1000.0 * grid.base_mva());
    let mut supplies = BTreeMap::<usize, Supply>::new();
    for source in grid.sources() {
        let index = grid.require_bus(&source.bus, "a source")?;
        let Some(bus) = grid.position(index) else { continue };
        let impedance =
            [source.zero_sequence_impedance.unwrap_or(source.impedance), source.impedance].map(
                |impedance| {
                    impedance.on_base(grid.buses()[index].nominal_kv, grid.base_mva()) * rebase
                },
            );
        let voltage = Complex64::from_polar(source.voltage_pu, source.angle_deg.to_radians());
        let Some(earlier) = supplies.get_mut(&bus) else {
            supplies.insert(bus, Supply { bus, voltage, impedance });
            continue;
        };
        let series = earlier.impedance[1] + impedance[1];
        if series != Complex64::ZERO {
            earlier.voltage =
                (earlier.voltage * impedance[1] + voltage * earlier.impedance[1]) / series;
        } else if earlier.voltage != voltage {
            return Err(Error::grid(
                format!("bus {}", source.bus),
                "its ideal sources have different voltages",
            ));
        }
        for (own, other) in
            earlier.impedance.iter_mut().zip(impedance).filter(|(own, _)| **own != Complex64::ZERO)
        {
            *own = *own * other / (*own + other);
        }
    }
    Ok(supplies.into_values().collect())
}

fn controls(grid: &Grid) -> Result<Vec<Control>> {
    let network = grid.network();
    let mut controls = BTreeMap::<usize, Control>::new();
    for generator in grid.generators() {
        let Some(bus) = grid.position(grid.require_bus(&generator.bus, "a generator")?) else {
            continue;
        };
        let control = controls.entry(bus).or_insert(Control {
            bus,
            output: 0.0,
            reactive: Some([0.0; 2]),
            voltage: Some(generator.voltage_pu),
        });
        if control.voltage != Some(generator.voltage_pu) {
            return Err(Error::grid(
                format!("bus {}", generator.bus),
                "its generators hold different voltages",
            ));
        }
        let base_kva = network.base_kva * f64::from(network.topology.live[bus].count_ones());
        control.output += generator.output_kw / base_kva;
        control.reactive = (control.reactive.zip(generator.limits_kvar))
            .map(|(sum, own)| [0, 1].map(|k| sum[k] + own[k] / base_kva));
    }
    Ok(controls.into_values().collect())
}
