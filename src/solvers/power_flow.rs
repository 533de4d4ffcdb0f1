//! The power flow: the state that given loads and sources lead to.

use std::sync::Arc;

use num_complex::Complex64;

use super::{
    linear::{Linear, Unknowns, advance, largest},
    sweep,
};
use crate::{
    error::{Error, Result},
    grid::{
        Grid, LoadModel, Place,
        matrix::{self, BALANCED, PhaseMatrix},
    },
    jacobian::{
        GridState,
        equations::{Equations, PortCurrent, ignore},
        system::Origin,
        variables::{Layout, Variable, View},
    },
    metering::{
        Quantity,
        meter::{Meter, Terminal},
        ports_of, slots,
    },
};

/// A sweep has converged when no voltage moves by more than this, in pu: a few roundings.
const SWEEP_TOLERANCE: f64 = 4e-15;
/// A sweep that needs more passes is close to voltage collapse, where Newton's method does better.
const MOST_SWEEPS: usize = 60;
/// Newton's method converges quadratically, so a step of this size leaves an error of rounding size.
const NEWTON_TOLERANCE: f64 = 1e-10;
const MOST_NEWTON_STEPS: usize = 60;
/// The most that one Newton step may move a voltage, in pu, which keeps it from a low-voltage solution.
const LONGEST_STEP: f64 = 0.3;

/// A power flow on a grid's own loads, any of which may be changed first.
///
/// It covers radial and meshed grids, one or three phases, several sources and voltage-controlled buses.
///
/// ```
/// use feederscope::{PowerFlow, feeders};
///
/// let mut flow = PowerFlow::new(&feeders::ieee34());
/// let before = flow.solve()?.voltage(890)?.magnitude_pu;
/// flow.add_load(890, -300.0, 0.0)?; // solar
/// assert!(flow.solve()?.voltage(890)?.magnitude_pu > before);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct PowerFlow {
    grid: Grid,
    injecting: Arc<Vec<u8>>,
    /// For each port, the power at 1 pu that is constant, that follows the voltage, and that follows its square.
    demand: Vec<[Complex64; 3]>,
}

/// The sources of one bus together: `V = voltage − impedance·I`.
struct Supply {
    bus: usize,
    voltage: Complex64,
    /// Of the zero and of the positive sequence.
    impedance: [Complex64; 2],
}

/// The generators of one bus together.
struct Control {
    bus: usize,
    output: f64,
    voltage: f64,
}

impl PowerFlow {
    /// A power flow with the grid's own loads.
    pub fn new(grid: &Grid) -> Self {
        let topology = &grid.network().topology;
        let mut injecting = topology.loaded.clone();
        topology
            .sources
            .iter()
            .for_each(|&(bus, _)| injecting[bus as usize] |= topology.live[bus as usize]);
        let mut flow = Self {
            grid: grid.clone(),
            injecting: Arc::new(injecting),
            demand: vec![[Complex64::ZERO; 3]; topology.ports()],
        };
        for load in grid.loads() {
            let Some(bus) = grid.bus_index(&load.place.bus).and_then(|bus| grid.position(bus))
            else {
                continue;
            };
            let phase = load.place.phase.filter(|_| grid.is_three_phase());
            let ports = phase.map_or(topology.live[bus], |phase| 1 << phase.slot());
            flow.share(bus, ports, Complex64::new(load.p_kw, load.q_kvar), load.model);
        }
        flow
    }

    fn share(&mut self, bus: usize, ports: u8, power_kva: Complex64, model: LoadModel) {
        let network = self.grid.network();
        let each = power_kva / (network.base_kva * f64::from(ports.count_ones()));
        slots(ports).for_each(|slot| {
            self.demand[bus * network.topology.ports_per_bus + slot][model as usize] += each
        });
    }

    /// Replaces the load of a place by a constant power, which a whole bus shares among its loaded phases.
    ///
    /// # Errors
    /// Names a place that is not in the grid, or a power that is not finite.
    pub fn set_load(
        &mut self,
        place: impl Into<Place>,
        p_kw: f64,
        q_kvar: f64,
    ) -> Result<&mut Self> {
        self.change_load(&place.into(), Complex64::new(p_kw, q_kvar), true)
    }

    /// Adds a constant power to the load of a place; generation is negative.
    ///
    /// # Errors
    /// As for [`set_load`](Self::set_load).
    pub fn add_load(
        &mut self,
        place: impl Into<Place>,
        p_kw: f64,
        q_kvar: f64,
    ) -> Result<&mut Self> {
        self.change_load(&place.into(), Complex64::new(p_kw, q_kvar), false)
    }

    fn change_load(
        &mut self,
        place: &Place,
        power_kva: Complex64,
        replace: bool,
    ) -> Result<&mut Self> {
        if !power_kva.is_finite() {
            return Err(Error::grid(format!("load at bus {place}"), "its power must be finite"));
        }
        if let Some((bus, mut ports)) = ports_of(&self.grid, place, "a load")? {
            let per_bus = self.grid.network().topology.ports_per_bus;
            if let Some(phase) = place.phase {
                ports = 1 << phase.slot();
            }
            if replace {
                let cleared = if place.phase.is_none() { self.injecting[bus] } else { ports };
                slots(cleared)
                    .for_each(|slot| self.demand[bus * per_bus + slot] = [Complex64::ZERO; 3]);
            }
            if self.injecting[bus] & ports != ports {
                Arc::make_mut(&mut self.injecting)[bus] |= ports;
            }
            self.share(bus, ports, power_kva, LoadModel::ConstantPower);
        }
        Ok(self)
    }

    /// Solves it, to rounding error.
    ///
    /// # Errors
    /// [`Error::NoSolution`] names the bus with the lowest voltage if the grid cannot carry the loads, and
    /// [`Error::InvalidGrid`] a bus whose ideal sources or generators ask for different voltages.
    pub fn solve(&self) -> Result<GridState> {
        let (supplies, controls) = (self.supplies()?, self.controls()?);
        let mut state = self.start(&supplies, &controls);
        if !(controls.is_empty()
            && sweep::applies(self.grid.network())
            && self.sweep(&supplies, &mut state))
        {
            state = self.start(&supplies, &controls);
            self.newton(&supplies, &controls, &mut state)?;
        }
        Ok(GridState::new(self.grid.clone(), self.injecting.clone(), Arc::new(state), 0))
    }

    fn supplies(&self) -> Result<Vec<Supply>> {
        let (grid, network) = (&self.grid, self.grid.network());
        let rebase = network.base_kva * network.topology.width as f64 / (1000.0 * grid.base_mva());
        let mut supplies = std::collections::BTreeMap::<usize, Supply>::new();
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
            for (own, other) in earlier
                .impedance
                .iter_mut()
                .zip(impedance)
                .filter(|(own, _)| **own != Complex64::ZERO)
            {
                *own = *own * other / (*own + other);
            }
        }
        Ok(supplies.into_values().collect())
    }

    fn controls(&self) -> Result<Vec<Control>> {
        let (grid, network) = (&self.grid, self.grid.network());
        let mut controls = std::collections::BTreeMap::<usize, Control>::new();
        for generator in grid.generators() {
            let Some(bus) = grid.position(grid.require_bus(&generator.bus, "a generator")?) else {
                continue;
            };
            let control = controls.entry(bus).or_insert(Control {
                bus,
                output: 0.0,
                voltage: generator.voltage_pu,
            });
            if control.voltage != generator.voltage_pu {
                return Err(Error::grid(
                    format!("bus {}", generator.bus),
                    "its generators hold different voltages",
                ));
            }
            control.output += generator.output_kw
                / (network.base_kva * f64::from(network.topology.live[bus].count_ones()));
        }
        Ok(controls.into_values().collect())
    }

    fn start(&self, supplies: &[Supply], controls: &[Control]) -> Vec<Complex64> {
        let network = self.grid.network();
        let (topology, width) = (&network.topology, network.topology.width);
        let mut state = network.no_load_voltage.clone();
        for supply in supplies.iter().filter(|supply| topology.is_root(supply.bus)) {
            let island = &topology.islands[topology.island_of(supply.bus)];
            let factor = supply.voltage / state[supply.bus * width];
            state[island.start * width..island.end * width]
                .iter_mut()
                .for_each(|voltage| *voltage *= factor);
        }
        for control in controls {
            for node in slots(topology.live[control.bus]).map(|phase| control.bus * width + phase) {
                state[node] = Complex64::from_polar(control.voltage, state[node].arg());
            }
        }
        state.resize(Layout::of(topology).stride, Complex64::ZERO);
        state
    }

    /// What a port draws at a state, and its derivative by the magnitude of the port's voltage.
    fn demand_at(&self, port: usize, state: View) -> (Complex64, Complex64) {
        let [constant, linear, square] = self.demand[port];
        if linear == Complex64::ZERO && square == Complex64::ZERO {
            return (constant, Complex64::ZERO);
        }
        let magnitude = Equations::new(self.grid.network(), &self.injecting, state)
            .read(&self.voltmeter(port), &mut ignore);
        (constant + (linear + square * magnitude) * magnitude, linear + square * (2.0 * magnitude))
    }

    fn voltmeter(&self, port: usize) -> Meter {
        Meter {
            quantity: Quantity::VoltagePu,
            ..Meter::of_port(&self.grid.network().topology, port, 0)
        }
    }

    /// The voltage that a supply gives a node of its bus, and that node's row of its impedance matrix.
    fn supplied(
        &self,
        supply: &Supply,
        phase: usize,
        output: f64,
        state: View,
    ) -> (Complex64, [Complex64; 3]) {
        let topology = &self.grid.network().topology;
        let [zero, positive] = supply.impedance;
        let zero = if topology.width == 1 { positive } else { zero };
        let impedance: PhaseMatrix = matrix::from_sequences(zero, positive, positive);
        let row: [Complex64; 3] = std::array::from_fn(|other| impedance[3 * phase + other]);
        let drop = (0..topology.width).map(|other| {
            let port = supply.bus * topology.ports_per_bus + other;
            let delivered = self.demand_at(port, state).0 - output - state.power[port];
            row[other]
                * PortCurrent::new(delivered, state.voltage[supply.bus * topology.width + other])
                    .current
        });
        (supply.voltage * BALANCED[phase] - drop.sum::<Complex64>(), row)
    }

    fn sweep(&self, supplies: &[Supply], state: &mut [Complex64]) -> bool {
        let network = self.grid.network();
        let (topology, layout) = (&network.topology, Layout::of(&network.topology));
        let is_supplied = |port: usize| {
            topology.is_root(port / topology.ports_per_bus) && port % topology.ports_per_bus < 3
        };
        let follows_voltage = self.demand.iter().any(|demand| demand[1..] != [Complex64::ZERO; 2]);
        let mut previous = f64::INFINITY;
        for pass in 0..MOST_SWEEPS {
            if pass == 0 || follows_voltage {
                for port in (0..topology.ports()).filter(|&port| !is_supplied(port)) {
                    state[layout.first_power + port] =
                        self.demand_at(port, layout.view(state, 0)).0;
                }
            }
            let mut change = sweep::sweep(network, &self.injecting, &mut layout.view_mut(state, 0));
            for supply in supplies.iter().filter(|supply| supply.impedance != [Complex64::ZERO; 2])
            {
                let at = |phase: usize| {
                    self.supplied(supply, phase.min(topology.width - 1), 0.0, layout.view(state, 0))
                        .0
                };
                for (phase, voltage) in
                    [0, 1, 2].map(at).into_iter().enumerate().take(topology.width)
                {
                    let old =
                        std::mem::replace(&mut state[supply.bus * topology.width + phase], voltage);
                    change = largest([change, (voltage - old).l1_norm()]);
                }
            }
            // On a deep feeder rounding alone may keep the change above the tolerance.
            if pass > 0
                && (change <= SWEEP_TOLERANCE
                    || (change >= previous && change < 1e3 * SWEEP_TOLERANCE))
            {
                return true;
            }
            if change.is_nan() {
                break;
            }
            previous = change;
        }
        false
    }

    fn newton(
        &self,
        supplies: &[Supply],
        controls: &[Control],
        state: &mut [Complex64],
    ) -> Result<()> {
        let topology = &self.grid.network().topology;
        let (mut linear, mut step) = (Linear::default(), Vec::new());
        let layout = Layout::of(topology);
        // Behind an ungrounded winding only the loads hold the star point, and constant powers hold it at
        // several places. A first step with the loads as impedances leads to the one that is meant.
        let starts_as_impedances = topology.width == 3;
        for port in (0..topology.ports()).filter(|_| starts_as_impedances) {
            state[layout.first_power + port] = self.demand[port].iter().sum();
        }
        for iteration in 0..MOST_NEWTON_STEPS {
            let as_impedances = starts_as_impedances && iteration == 0;
            self.linearise(supplies, controls, layout.view(state, 0), as_impedances, &mut linear);
            let mismatch = largest(linear.targets.iter().map(|target| target.residual.abs()));
            linear.factorise(Unknowns {
                topology,
                injecting: &self.injecting,
                slow: &[],
                snapshots: 1,
            });
            linear.factor.solve(&mut step);
            let size = largest(step[..2 * topology.nodes()].iter().map(|change| change.abs()));
            if !step.iter().all(|change| change.is_finite()) {
                break;
            }
            advance(state, &step, (LONGEST_STEP / size).min(1.0));
            // A small step with a large mismatch means that ideal sources are at odds.
            if iteration > 0 && size < NEWTON_TOLERANCE && mismatch < NEWTON_TOLERANCE.sqrt() {
                return Ok(());
            }
        }
        let lowest = (0..topology.nodes())
            .filter(|&node| topology.is_live(node))
            .filter_map(|node| Some((state[node].norm(), self.grid.node_place(node)?)))
            .min_by(|a, b| a.0.total_cmp(&b.0));
        let hint = lowest
            .map(|(_, place)| format!("; the voltage is lowest at bus {place}"))
            .unwrap_or_default();
        let cause = format!(
            "the grid cannot carry these loads, or sources of different voltage are tied together{hint}"
        );
        Err(Error::no_solution("the power flow", cause))
    }

    fn linearise(
        &self,
        supplies: &[Supply],
        controls: &[Control],
        state: View,
        as_impedances: bool,
        linear: &mut Linear,
    ) {
        let network = self.grid.network();
        let (topology, layout) = (&network.topology, Layout::of(&network.topology));
        let equations = Equations::new(network, &self.injecting, state);
        let system = &mut linear.system;
        system.clear(2 * layout.stride);
        system.add_laws(&equations, 0);
        for bus in 0..topology.buses() {
            let supply =
                supplies.binary_search_by_key(&bus, |supply| supply.bus).ok().map(|k| &supplies[k]);
            let control = controls
                .binary_search_by_key(&bus, |control| control.bus)
                .ok()
                .map(|k| &controls[k]);
            for slot in slots(self.injecting[bus]) {
                let (port, node) =
                    (bus * topology.ports_per_bus + slot, bus * topology.width + slot);
                let control = control.filter(|_| slot < 3);
                let output = control.map_or(0.0, |control| control.output);
                if let Some(supply) = supply.filter(|_| slot < 3) {
                    let (voltage, impedances) = self.supplied(supply, slot, output, state);
                    system.add_complex(|system, direction| {
                        let mut sink = system.sink(layout, 0);
                        sink(Variable::Voltage(node), direction);
                        for (other, impedance) in impedances.iter().enumerate().take(topology.width)
                        {
                            equations.terminal_current(
                                (Terminal::Bus, bus),
                                other,
                                -impedance.conj() * direction,
                                &mut sink,
                            );
                        }
                        state.voltage[node] - voltage
                    });
                    continue;
                }
                let (demand, mut slope) = self.demand_at(port, state);
                if as_impedances {
                    slope = demand * (2.0 / equations.read(&self.voltmeter(port), &mut ignore));
                }
                let miss = state.power[port] - demand + output;
                for (part, (miss, slope)) in
                    [(miss.re, slope.re), (miss.im, slope.im)].into_iter().enumerate()
                {
                    let mut sink = system.sink(layout, 0);
                    let value = if let Some(control) = control.filter(|_| part == 1) {
                        equations.read(&self.voltmeter(port), &mut sink) - control.voltage
                    } else {
                        sink(Variable::Power(port), [Complex64::ONE, Complex64::I][part]);
                        equations.read(&self.voltmeter(port), &mut |variable, gradient| {
                            sink(variable, gradient * -slope)
                        });
                        miss
                    };
                    drop(sink);
                    system.end_row(Origin::Law, value);
                }
            }
        }
        linear.targets.clear();
        linear.require_rest();
    }
}
