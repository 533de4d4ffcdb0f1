//! Probing design.

mod envelope;
mod exchange;
mod inverter;
mod plan;
mod safety;

pub use inverter::Inverter;
pub use plan::{ProbingPlan, SetPoint};

use std::ops::RangeInclusive;

use num_complex::Complex64;

use super::{Outlook, Target, target::Goal};
use crate::{
    error::{Error, Result},
    grid::{Grid, Place, network::Topology},
    jacobian::GridState,
    metering::{Accuracy, Metering, meter::Meter, ports_of, slots},
    observability::{options::require_snapshots, roles::Roles},
    solvers::PowerFlow,
};
use envelope::{Envelope, Outputs, Uncertain};
use exchange::{Exchange, Step};

/// How often a plan is mended for corners of the loads' range that its search did not know.
const MOST_MENDINGS: usize = 20;

/// Designs inverter set-points, for a few snapshots in quick succession, that reveal the unmetered loads.
///
/// Loads other than the inverters are taken to stay as they are while the probing lasts. The plan keeps each
/// inverter within its limits, and each voltage within its own by the full power flow, over the stated range of
/// the unmetered loads.
///
/// ```
/// use feederscope::{feeders::{self, Scenario}, planning::{Inverter, Probing}};
///
/// let grid = feeders::ieee34();
/// let plan = Probing::new(&grid, &Scenario::C.metering(&grid)?)
///     .inverters([Inverter::new(822, 270.0), Inverter::new(836, 244.0), Inverter::new(846, 136.0)])
///     .voltage_limits_pu(0.85..=1.10)
///     .load_range(0.9..=1.1)
///     .design()?;
/// // Without probing all six powers are undetermined, and with it none is.
/// assert!(plan.before().sigmas().iter().all(|(_, sigma)| sigma.is_infinite()));
/// assert!(plan.after().sigmas().iter().all(|(_, sigma)| sigma.is_finite()));
/// println!("{:?}", plan.set_points()[0]);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Probing {
    grid: Grid,
    metering: Metering,
    inverters: Vec<Inverter>,
    snapshots: usize,
    limits: (f64, f64),
    shares: (f64, f64),
    ranges: Vec<(Place, [RangeInclusive<f64>; 2])>,
    loads: Option<PowerFlow>,
    target: Target,
    accuracy: Accuracy,
}

impl Probing {
    /// Starts a design for the given meters.
    pub fn new(grid: &Grid, metering: &Metering) -> Self {
        Self {
            grid: grid.clone(),
            metering: metering.clone(),
            inverters: Vec::new(),
            snapshots: 2,
            limits: (0.9, 1.1),
            shares: (1.0, 1.0),
            ranges: Vec::new(),
            loads: None,
            target: Target::default(),
            accuracy: Accuracy::TYPICAL,
        }
    }

    /// Adds inverters. Each must be at a bus whose power is read, or at one without load, where the inverter's
    /// own report counts as that reading.
    pub fn inverters(mut self, inverters: impl IntoIterator<Item = Inverter>) -> Self {
        self.inverters.extend(inverters);
        self
    }

    /// Sets the number of snapshots. The default is 2.
    pub fn snapshots(mut self, snapshots: usize) -> Self {
        self.snapshots = snapshots;
        self
    }

    /// Sets the limits of the voltage at every bus and phase. The default is 0.9 to 1.1.
    pub fn voltage_limits_pu(mut self, limits: RangeInclusive<f64>) -> Self {
        self.limits = limits.into_inner();
        self
    }

    /// Says that the active and the reactive power of each unmetered load may be anywhere between these
    /// multiples of its expected value. The default is `1.0..=1.0`: the limits are kept at the expected loads only.
    pub fn load_range(mut self, multiples: RangeInclusive<f64>) -> Self {
        self.shares = multiples.into_inner();
        self
    }

    /// Gives the range of one load, metered or not, in the place of those multiples. It is then expected at the
    /// middle of that range.
    pub fn load_between(
        mut self,
        place: impl Into<Place>,
        p_kw: RangeInclusive<f64>,
        q_kvar: RangeInclusive<f64>,
    ) -> Self {
        self.ranges.push((place.into(), [p_kw, q_kvar]));
        self
    }

    /// Sets the loads that are expected at the time of the probing, without the inverters' output. The default
    /// is the grid's own.
    pub fn expected_loads(mut self, loads: PowerFlow) -> Self {
        self.loads = Some(loads);
        self
    }

    /// Sets the loads or voltages whose error counts.
    pub fn target(mut self, target: Target) -> Self {
        self.target = target;
        self
    }

    /// Sets the meters' errors. The default is [`Accuracy::TYPICAL`].
    pub fn accuracy(mut self, accuracy: Accuracy) -> Self {
        self.accuracy = accuracy;
        self
    }

    /// Finds the set-points, by a local search from many starts.
    ///
    /// # Errors
    /// [`Error::NoSolution`] if no set-points keep the voltages within their limits. It names the voltage limit,
    /// the bus, the best voltage there, and the inverters' limits that are reached. Other errors name an
    /// inverter, a range or an option that is not valid, or a metering or loads of another grid.
    pub fn design(&self) -> Result<ProbingPlan> {
        self.check()?;
        let (metering, order) = self.connect()?;
        let goal = Goal::new(&self.target, &metering, self.accuracy)?;
        let mut envelope = self.envelope()?;
        let exchange = |envelope: &Envelope, old: Option<Vec<Step>>| -> Result<Vec<Step>> {
            let safe = safety::safe_outputs(envelope)?;
            let mut exchange =
                Exchange::new(envelope, (&metering, &goal), self.snapshots, &order, safe)?;
            Ok(match old {
                None => exchange.search(),
                Some(old) => {
                    old.into_iter().map(|step| exchange.nearest_safe(step.outputs)).collect()
                }
            })
        };
        envelope.find_cases(&safety::safe_outputs(&envelope)?)?;
        let mut steps = exchange(&envelope, None)?;
        for _ in 0..MOST_MENDINGS {
            if let Some(range) = verify(&mut envelope, &steps)? {
                return self.plan(&envelope, &goal, metering, steps, range);
            }
            steps = exchange(&envelope, Some(steps))?;
        }
        let cause = "the voltage limits are in the way: each plan breaks one at a further corner of the \
                     unknown loads' range";
        Err(Error::no_solution("probing within the limits", cause))
    }

    fn check(&self) -> Result<()> {
        self.metering.require_grid(&self.grid)?;
        require_snapshots(&self.grid, self.snapshots, "snapshots")?;
        if self.inverters.is_empty() {
            return Err(Error::option("inverters", "there are none, and at least one is needed"));
        }
        self.inverters.iter().try_for_each(Inverter::check)?;
        let (lowest, highest) = self.limits;
        if !(lowest >= 0.0 && lowest < highest && highest.is_finite()) {
            let cause = format!(
                "they are {lowest} and {highest} pu, and must be finite, rising and not negative"
            );
            return Err(Error::option("voltage limits", cause));
        }
        let (lowest, highest) = self.shares;
        if !(lowest.is_finite() && highest.is_finite() && (lowest..=highest).contains(&1.0)) {
            let cause = format!(
                "it is {lowest} to {highest} times the expected loads, and must be finite and include 1"
            );
            return Err(Error::option("load range", cause));
        }
        Ok(())
    }

    /// The metering with sensors for the inverters that have none, and the inverters in depth-first order.
    fn connect(&self) -> Result<(Metering, Vec<usize>)> {
        let (grid, topology) = (&self.grid, &self.grid.network().topology);
        let (roles, depth_first) = (Roles::new(grid, &self.metering), depth_first(topology));
        let mut injecting = self.metering.injecting().to_vec();
        let (mut sensors, mut order) = (Vec::new(), Vec::new());
        for (index, inverter) in self.inverters.iter().enumerate() {
            let (bus, mut ports) = ports_of(grid, inverter.place(), "an inverter")?
                .ok_or_else(|| inverter.error("no source reaches the bus"))?;
            ports = inverter.place().phase.map_or(ports, |phase| 1 << phase.slot());
            if topology.source_at(bus).is_some() {
                return Err(
                    inverter.error("the bus has a source, which takes up whatever it delivers")
                );
            }
            if roles.unread[bus].iter().any(|unread| unread & ports != 0) {
                return Err(inverter.error(
                    "the bus's power is not read, so the probing would look like a change of the \
                     unmetered load; meter the bus, or give the inverter a bus of its own",
                ));
            }
            if ports & !injecting[bus] != 0 && topology.loaded[bus] > 0b111 {
                return Err(
                    inverter.error("the bus's load is in delta; name one of its legs, or no phase")
                );
            }
            for port in slots(ports & !injecting[bus]).map(|s| bus * topology.ports_per_bus + s) {
                sensors.extend(
                    (0..2).filter_map(|part| Meter::of_port(topology, port, part).sensor(grid)),
                );
            }
            injecting[bus] |= ports;
            order.push((depth_first[bus], index));
        }
        order.sort_unstable();
        Ok((self.metering.with_sensors(sensors)?, order.into_iter().map(|entry| entry.1).collect()))
    }

    fn envelope(&self) -> Result<Envelope<'_>> {
        let (grid, topology) = (&self.grid, &self.grid.network().topology);
        let mut flow = self.loads.clone().unwrap_or_else(|| PowerFlow::new(grid));
        let nominal = self.nominal(&flow)?;
        if self.metering.require_grid(nominal.grid()).is_err() {
            return Err(Error::option("expected loads", "they are those of another grid"));
        }
        let mut uncertain = Vec::new();
        let mut add = |place: &Place, deviations: [[f64; 2]; 2]| {
            for (part, [a, b]) in [Complex64::ONE, Complex64::I].into_iter().zip(deviations) {
                if [a, b] != [0.0; 2] {
                    uncertain.push(Uncertain {
                        place: place.clone(),
                        part,
                        deviation: [a.min(b), a.max(b)],
                    });
                }
            }
        };
        let mut stated = vec![0_u8; topology.buses()];
        for (place, ranges) in &self.ranges {
            let refuse =
                |cause: &str| Error::option(format!("range of the load at bus {place}"), cause);
            if ranges.iter().any(|r| r.is_empty() || !(r.end() - r.start()).is_finite()) {
                return Err(refuse("it must be finite and not falling"));
            }
            let (bus, ports) = ports_of(grid, place, "a load's range")?
                .ok_or_else(|| refuse("no source reaches the bus"))?;
            if stated[bus] & ports != 0 {
                return Err(refuse("it is given twice"));
            }
            stated[bus] |= ports;
            let [p_kw, q_kvar] =
                ranges.each_ref().map(|range| range.start().midpoint(*range.end()));
            flow.set_load(place, p_kw, q_kvar)?;
            add(
                place,
                ranges.each_ref().map(|r| [-0.5, 0.5].map(|half| half * (r.end() - r.start()))),
            );
        }
        for port in Roles::new(grid, &self.metering).unmetered_ports(grid) {
            let is_stated =
                stated[port / topology.ports_per_bus] >> (port % topology.ports_per_bus) & 1 == 1;
            if let Some(place) = grid.port_place(port).filter(|_| !is_stated) {
                let power = nominal.view().power[port] * grid.network().base_kva;
                let shares = [self.shares.0, self.shares.1];
                add(
                    &place,
                    [power.re, power.im].map(|part| shares.map(|share| (share - 1.0) * part)),
                );
            }
        }
        let live = (0..topology.nodes()).filter(|&node| topology.is_live(node));
        let nodes = live.filter_map(|node| Some((node, grid.node_place(node)?))).collect();
        Envelope::new(flow, nodes, &self.inverters, uncertain, self.limits)
    }

    /// A state with the expected loads, which a weak grid may carry only with the inverters' help.
    fn nominal(&self, flow: &PowerFlow) -> Result<GridState> {
        flow.solve().or_else(|error| {
            let mut helped = flow.clone();
            for inverter in &self.inverters {
                let output = inverter.corner(0);
                helped.add_load(inverter.place(), -output.re, -output.im)?;
            }
            helped.solve().map_err(|_| error)
        })
    }

    fn plan(
        &self,
        envelope: &Envelope,
        goal: &Goal,
        metering: Metering,
        steps: Vec<Step>,
        voltage_range_pu: (f64, f64),
    ) -> Result<ProbingPlan> {
        let set_point = |(inverter, output): (&Inverter, &Complex64)| SetPoint {
            place: inverter.place().clone(),
            // Adding zero turns −0 into 0.
            output_kw: output.re + 0.0,
            output_kvar: output.im + 0.0,
        };
        let of_step =
            |step: &Step| self.inverters.iter().zip(&step.outputs).map(set_point).collect();
        let set_points = steps.iter().map(of_step).collect();
        let states: Vec<GridState> = steps.into_iter().map(|step| step.state).collect();
        let undisturbed: Outputs = self.inverters.iter().map(Inverter::undisturbed).collect();
        let idle = vec![
            envelope.expected(&undisturbed).unwrap_or_else(|_| states[0].clone());
            states.len()
        ];
        let outlook =
            [Outlook::new(goal, &metering, &idle)?, Outlook::new(goal, &metering, &states)?];
        Ok(ProbingPlan { set_points, states, metering, voltage_range_pu, outlook })
    }
}

/// The steps' range of voltages over the whole range of the loads, unless it breaks a limit.
fn verify(envelope: &mut Envelope, steps: &[Step]) -> Result<Option<(f64, f64)>> {
    let mut range = (f64::INFINITY, 0.0_f64);
    for (index, step) in steps.iter().enumerate() {
        if steps[..index].iter().any(|earlier| earlier.outputs == step.outputs) {
            continue;
        }
        envelope.find_cases(&step.outputs)?;
        let Ok(states) = envelope.states(&step.outputs) else { return Ok(None) };
        if !envelope.worst(&states).is_kept() {
            return Ok(None);
        }
        let voltages = envelope.margins(&states).map(|margin| margin.voltage);
        range = voltages.fold(range, |(lowest, highest), v| (lowest.min(v), highest.max(v)));
    }
    Ok(Some(range))
}

/// For each bus, its position in an order in which the buses of each subtree follow each other.
fn depth_first(topology: &Topology) -> Vec<usize> {
    let mut position = vec![0; topology.buses()];
    let mut pending: Vec<usize> = topology.islands.iter().map(|island| island.start).collect();
    let mut next = 0;
    while let Some(bus) = pending.pop() {
        position[bus] = next;
        next += 1;
        pending.extend(topology.children_of(bus));
    }
    position
}
