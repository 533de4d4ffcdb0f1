//! Random feeders of any size.

use rustc_hash::FxHashSet;

use super::random::{Random, Stream, within};
use crate::{
    error::{Error, Result},
    grid::{Branch, Bus, Grid, Impedance, Load, Phase, Place, Source},
};

const NOMINAL_KV: f64 = 11.0;

/// The range of a bus's active load, in kW.
const LOAD_KW: (f64, f64) = (5.0, 50.0);

/// The chance that a bus of a tree extends the latest lateral and does not start a new one.
const CHANCE_TO_EXTEND: f64 = 0.6;

/// Zero- over positive-sequence impedance, as on an overhead line with earth return.
const ZERO_SEQUENCE_FACTOR: f64 = 3.0;

/// The most buses, which take some gigabytes.
const MOST_BUSES: usize = 10_000_000;

/// How the buses of a [`RandomFeeder`] hang together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Shape {
    /// Short laterals that branch off anywhere.
    #[default]
    Tree,
    /// One line without branches: the deepest feeder.
    Chain,
    /// Every bus on a line of its own from the source: the widest feeder.
    Star,
}

/// A random 11 kV feeder. Its buses have the ids `0..buses`, and bus 0 is the source, at 1 pu.
///
/// Loads are 5 to 50 kW at a power factor of 0.89 to 0.98. Impedances are scaled to the chosen voltage drop,
/// so that a feeder of any size has a power flow. Branch `k` of [`Grid::branches`] feeds bus `k + 1` from a
/// bus with a lower id, and the branches that close loops come last.
///
/// # Example
/// ```
/// use feederscope::simulate::RandomFeeder;
///
/// let grid = RandomFeeder::new(1000).loops(3).zero_injection_share(0.4).seed(7).build()?;
/// assert_eq!(grid.branches().len(), 999 + 3);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct RandomFeeder {
    buses: usize,
    seed: u64,
    shape: Shape,
    loops: usize,
    three_phase: bool,
    delta_share: f64,
    r_over_x: Option<f64>,
    zero_injection_share: f64,
    voltage_drop_pu: f64,
}

/// A line in ohms, before scaling.
#[derive(Clone, Copy)]
struct Line {
    from: usize,
    to: usize,
    r: f64,
    x: f64,
}

impl RandomFeeder {
    /// A balanced radial feeder of so many buses, the source included, with a load at each other bus.
    pub fn new(buses: usize) -> Self {
        Self {
            buses,
            seed: 0,
            shape: Shape::Tree,
            loops: 0,
            three_phase: false,
            delta_share: 0.0,
            r_over_x: None,
            zero_injection_share: 0.0,
            voltage_drop_pu: 0.05,
        }
    }

    /// Sets the seed. The default is 0.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Sets the shape.
    pub fn shape(mut self, shape: Shape) -> Self {
        self.shape = shape;
        self
    }

    /// Adds so many lines between buses that have none, each of which closes a loop.
    pub fn loops(mut self, loops: usize) -> Self {
        self.loops = loops;
        self
    }

    /// Chooses three phases, with coupled conductors and unequal loads on the phases of each bus.
    pub fn three_phase(mut self, three_phase: bool) -> Self {
        self.three_phase = three_phase;
        self
    }

    /// Sets the chance that a three-phase load is connected in delta. The default is 0.
    pub fn delta_share(mut self, share: f64) -> Self {
        self.delta_share = share;
        self
    }

    /// Gives all lines one ratio of resistance to reactance. By default each has its own, from 0.5 to 3.
    pub fn r_over_x(mut self, ratio: f64) -> Self {
        self.r_over_x = Some(ratio);
        self
    }

    /// Sets the chance that a bus has no load. The default is 0.
    pub fn zero_injection_share(mut self, share: f64) -> Self {
        self.zero_injection_share = share;
        self
    }

    /// Sets the drop from the source to the lowest voltage, up to 0.15 pu. The default is 0.05 pu.
    ///
    /// It holds for the linearised, balanced, radial feeder. Losses and unbalance add to it, and loops lessen it.
    pub fn voltage_drop_pu(mut self, drop_pu: f64) -> Self {
        self.voltage_drop_pu = drop_pu;
        self
    }

    /// Draws the feeder.
    ///
    /// # Errors
    /// Names an option that is out of range, such as more loops than there are pairs of buses to join.
    pub fn build(&self) -> Result<Grid> {
        self.check()?;
        let mut random = Random::new(self.seed, Stream::Feeder);
        let mut lines = Vec::with_capacity(self.buses + self.loops);
        let mut loads = Vec::with_capacity(self.buses);
        // Each bus's load in kW and kvar.
        let mut demand = vec![[0.0; 2]; self.buses];
        for (bus, demand) in demand.iter_mut().enumerate().skip(1) {
            let parent = match self.shape {
                Shape::Star => 0,
                Shape::Tree if !random.chance(CHANCE_TO_EXTEND) => random.below(bus),
                Shape::Tree | Shape::Chain => bus - 1,
            };
            lines.push(self.line(parent, bus, &mut random));
            if !random.chance(self.zero_injection_share) {
                *demand = self.add_loads(bus, &mut loads, &mut random);
            }
        }
        let drop = largest_drop_pu(&lines, demand);
        let scale = if drop > 0.0 { self.voltage_drop_pu / drop } else { 1.0 };
        self.close_loops(&mut lines, &mut random);

        let branch = |line: &Line| {
            let ohms = |factor: f64| Impedance::ohms(line.r * factor, line.x * factor);
            let branch = Branch::line(line.from, line.to, ohms(scale));
            if self.three_phase {
                branch.zero_sequence_impedance(ohms(scale * ZERO_SEQUENCE_FACTOR))
            } else {
                branch
            }
        };
        Grid::builder()
            .three_phase(self.three_phase)
            .buses((0..self.buses).map(|bus| Bus::new(bus, NOMINAL_KV)))
            .source(Source::new(0))
            .branches(lines.iter().map(branch))
            .loads(loads)
            .build()
    }

    fn check(&self) -> Result<()> {
        within("buses", self.buses as f64, 1.0..=MOST_BUSES as f64)?;
        within("delta share", self.delta_share, 0.0..=1.0)?;
        within("zero-injection share", self.zero_injection_share, 0.0..=1.0)?;
        within("voltage drop", self.voltage_drop_pu, 0.0..=0.15)?;
        within("r over x", self.r_over_x.unwrap_or(1.0), 0.0..=f64::MAX)?;
        let free_pairs = (self.buses - 1).saturating_mul(self.buses.saturating_sub(2)) / 2;
        let most = free_pairs.min(MOST_BUSES);
        if self.loops > most {
            let cause = format!("it is {}, and {} buses allow {most}", self.loops, self.buses);
            return Err(Error::option("loops", cause));
        }
        Ok(())
    }

    fn line(&self, from: usize, to: usize, random: &mut Random) -> Line {
        let (length, own_ratio) = (random.between(0.3, 1.0), random.between(0.5, 3.0));
        let ratio = self.r_over_x.unwrap_or(own_ratio);
        let x = length / ratio.hypot(1.0);
        Line { from, to, r: ratio * x, x }
    }

    /// Adds the loads of a bus, and returns their sum.
    fn add_loads(&self, bus: usize, loads: &mut Vec<Load>, random: &mut Random) -> [f64; 2] {
        let bus_kw = random.between(LOAD_KW.0, LOAD_KW.1);
        let mut sum = [0.0; 2];
        let mut add = |place: Place, p_kw: f64, random: &mut Random| {
            let q_kvar = p_kw * random.between(0.2, 0.5);
            sum = [sum[0] + p_kw, sum[1] + q_kvar];
            loads.push(Load::new(place, p_kw, q_kvar));
        };
        if self.three_phase {
            for phase in if random.chance(self.delta_share) { Phase::DELTA } else { Phase::WYE } {
                add((bus, phase).into(), bus_kw / 3.0 * random.between(0.7, 1.3), random);
            }
        } else {
            add(bus.into(), bus_kw, random);
        }
        sum
    }

    fn close_loops(&self, lines: &mut Vec<Line>, random: &mut Random) {
        let mut joined = FxHashSet::default();
        while joined.len() < self.loops {
            let ends = [random.below(self.buses), random.below(self.buses)];
            let (from, to) = (ends[0].min(ends[1]), ends[0].max(ends[1]));
            if from != to && lines[to - 1].from != from && joined.insert((from, to)) {
                lines.push(self.line(from, to, random));
            }
        }
    }
}

/// The largest sum of `(r·P + x·Q) / V²` along a path from the source.
fn largest_drop_pu(lines: &[Line], mut flow: Vec<[f64; 2]>) -> f64 {
    for line in lines.iter().rev() {
        flow[line.from] = [0, 1].map(|part| flow[line.from][part] + flow[line.to][part]);
    }
    let mut drop = vec![0.0; flow.len()];
    for line in lines {
        let [p_kw, q_kvar] = flow[line.to];
        drop[line.to] =
            drop[line.from] + (line.r * p_kw + line.x * q_kvar) / (1e3 * NOMINAL_KV * NOMINAL_KV);
    }
    drop.into_iter().fold(0.0, f64::max)
}
