//! The error bars of a problem at a state, and the rule for what counts as undetermined.
//!
//! Where there are broad priors, each sigma is computed twice: with them as they are, and with them
//! [`WIDENING`] times as wide, which is close to having none. What the readings
//! determine has the same sigma in both.

use std::sync::{Arc, OnceLock};

use num_complex::Complex64;

use super::{
    linear::Linear,
    local::LocalCovariance,
    priors::{Priors, read_port},
    problem::{Problem, WIDENING},
    restore::Restorer,
    tree::{Smoother, Tree},
};
use crate::{
    grid::Grid,
    jacobian::{
        equations::ignore,
        factors::Subject,
        system::sink,
        variables::{Layout, Variable},
        window::Window,
    },
    metering::{
        Quantity,
        meter::{Meter, Terminal},
        slots,
    },
};

/// The sigma that is reported is the one without priors, but at most this many times the one with them.
/// The priors did shape the estimate, so its error cannot be much larger than that.
const MOST_INFLATION: f64 = 1.5;
/// A voltage is undetermined if the priors' part in its sigma exceeds this, in pu or radians…
const USEFUL_VOLTAGE: f64 = 5e-3;
/// …or, at a bus whose load is undetermined, this share of its sigma.
const LEANING: f64 = 0.7;
/// A flow or total that rests on the priors is still answered if it is known to this share of their width.
const USEFUL_SHARE: f64 = 0.05;
/// The priors' leverages add up to at least their share in any variance, so below this no sigma owes them 1 %.
const NEGLIGIBLE_LEVERAGE: f64 = 0.02;
/// A power counts as within its error bar of zero up to this many sigmas.
const WITHIN: f64 = 3.0;
/// A load is faintly seen if its sigma is more than this share of it.
const FAINT: f64 = 0.05;
/// A power that moves its own voltage by this much, in pu, bends the curve of the states that fit.
const BENDING: f64 = 0.03;
/// A power is unusual from this many times what the grid says is connected there.
const UNUSUAL: f64 = 10.0;
/// A sigma beyond this, in pu, comes from readings that say nothing.
const ABSURD: f64 = 1e5;

/// What the fast solvers give; see [`Tree::covariance`].
type Fast = (LocalCovariance, Option<Smoother>);

/// The linearised problem around a state. Each part of it is computed when it is first asked for.
#[derive(Debug)]
pub(crate) struct Posterior {
    pub grid: Grid,
    pub window: Window,
    pub priors: Priors,
    pub floor: f64,
    pub state: Arc<Vec<Complex64>>,
    /// A factor on all sigmas: above 1 for an estimator that is less efficient than least squares, and infinite
    /// for a state that is no optimum.
    pub inefficiency: f64,
    /// Whether the state is an estimate, which noise may have carried to where the linearisation flatters it.
    pub is_estimate: bool,
    second_look: OnceLock<Option<Box<Self>>>,
    leverage: OnceLock<f64>,
    /// With the priors as they are and widened: by the fast solvers, and by the sparse one.
    fast: [OnceLock<Option<Fast>>; 2],
    local: [OnceLock<LocalCovariance>; 2],
    linear: [OnceLock<Linear>; 2],
}

impl Posterior {
    pub fn new(
        grid: &Grid,
        window: Window,
        priors: Priors,
        floor: f64,
        state: Arc<Vec<Complex64>>,
    ) -> Self {
        let (second_look, leverage, fast, local, linear) = Default::default();
        Self {
            grid: grid.clone(),
            window,
            priors,
            floor,
            state,
            inefficiency: 1.0,
            is_estimate: false,
            second_look,
            leverage,
            fast,
            local,
            linear,
        }
    }

    /// The posterior that a window's sensors would give at a state, whatever they read.
    pub fn expected(grid: &Grid, window: Window, state: Arc<Vec<Complex64>>) -> Self {
        let priors = Priors::choose(grid.network(), &window, &state);
        Self::new(grid, window, priors, super::problem::EXACT_SIGMA, state)
    }

    pub fn problem(&self, widened: bool) -> Problem<'_> {
        Problem {
            floor: self.floor,
            widened,
            ..Problem::new(self.grid.network(), &self.window, &self.priors)
        }
    }

    /// Whether widening the priors could change any sigma.
    pub fn has_priors(&self) -> bool {
        self.window.memory.is_some()
            || (!self.priors.list.is_empty() && self.fixed_by_priors() > NEGLIGIBLE_LEVERAGE)
    }

    /// The sparse factor, which gives the covariance of anything with anything.
    pub fn linear(&self, widened: bool) -> &Linear {
        let widened = widened && self.has_priors();
        self.linear[usize::from(widened)].get_or_init(|| {
            let mut linear = self.problem(widened).factorise(&self.state);
            linear.factor.shrink();
            linear
        })
    }

    #[inline]
    fn fast(&self, widened: bool) -> Option<&Fast> {
        self.fast[usize::from(widened)]
            .get_or_init(|| Tree::covariance(&self.problem(widened), &self.state))
            .as_ref()
    }

    #[inline]
    fn local(&self, widened: bool) -> &LocalCovariance {
        self.local[usize::from(widened)].get_or_init(|| {
            LocalCovariance::from_factor(&self.problem(widened), self.linear(widened))
        })
    }

    /// The table that has most of the variances.
    fn table(&self, widened: bool) -> &LocalCovariance {
        self.fast(widened).map_or_else(|| self.local(widened), |fast| &fast.0)
    }

    /// The variance of what a meter would read, with the priors as they are or widened.
    #[inline]
    pub fn variance(&self, snapshot: usize, meter: &Meter, widened: bool) -> f64 {
        if self.window.constants.as_ref().is_some_and(|constants| constants.moves(meter)) {
            return self
                .linear(widened)
                .factor
                .variance(&self.gradient(snapshot..snapshot + 1, &[*meter]));
        }
        let widened = widened && self.has_priors();
        let equations = self.window.equations(self.grid.network(), &self.state, snapshot);
        match self.table(widened).variance(&equations, snapshot, meter) {
            lacking if lacking.is_nan() => {
                self.local(widened).variance(&equations, snapshot, meter).max(0.0)
            }
            variance => variance,
        }
    }

    /// Appends the [`sigma`](Self::sigma) of each meter times its unit, and zero where there is no meter.
    pub fn sigmas(&self, snapshot: usize, meters: &[Option<(Meter, f64)>], sigmas: &mut Vec<f64>) {
        let equations = self.window.equations(self.grid.network(), &self.state, snapshot);
        let (table, has_priors) = (self.table(false), self.has_priors());
        let wide = if has_priors { self.table(true) } else { table };
        let other = self.second_look().map(|other| {
            (
                other.table(false),
                other.window.equations(self.grid.network(), &other.state, snapshot),
            )
        });
        sigmas.extend(meters.iter().map(|found| {
            let Some((meter, unit)) = found else { return 0.0 };
            let variance = table.variance(&equations, snapshot, meter);
            let narrow = variance.sqrt();
            if !has_priors
                && narrow <= ABSURD
                && self.inefficiency == 1.0
                && self.window.constants.is_none()
            {
                return narrow * unit;
            }
            let wide = wide.variance(&equations, snapshot, meter).sqrt();
            let elsewhere = other
                .as_ref()
                .map_or(0.0, |(table, at)| table.variance(at, snapshot, meter).sqrt());
            if (narrow + wide + elsewhere).is_nan() || self.window.constants.is_some() {
                return self.sigma(snapshot, meter) * unit;
            }
            self.judge(snapshot, std::slice::from_ref(meter), narrow, wide, || elsewhere) * unit
        }));
    }

    /// The variance of the mean over some snapshots of the sum of some meters.
    fn variance_of_sum(
        &self,
        snapshots: std::ops::Range<usize>,
        meters: &[Meter],
        widened: bool,
    ) -> f64 {
        let widened = widened && self.has_priors();
        let of_slow_loads = || {
            let mut weights = vec![0.0; 2 * self.window.slow.len()];
            for meter in meters {
                let (port, part) = read_port(self.grid.network(), &self.window, meter)?;
                let load =
                    self.window.slow.binary_search_by_key(&(port as u32), |load| load.port).ok()?;
                weights[2 * load + part] += 1.0 / snapshots.len() as f64;
            }
            let smoother = self.fast(widened)?.1.as_ref()?;
            Some(smoother.variance(|t, k| if snapshots.contains(&t) { weights[k] } else { 0.0 }))
        };
        of_slow_loads().unwrap_or_else(|| {
            self.linear(widened).factor.variance(&self.gradient(snapshots.clone(), meters))
        })
    }

    /// The sigma of what a meter would read, in pu, or infinity if that is undetermined.
    pub fn sigma(&self, snapshot: usize, meter: &Meter) -> f64 {
        let narrow = self.variance(snapshot, meter, false).sqrt();
        let wide =
            if self.has_priors() { self.variance(snapshot, meter, true).sqrt() } else { narrow };
        let elsewhere = || {
            self.second_look().map_or(0.0, |other| other.variance(snapshot, meter, false).sqrt())
        };
        self.judge(snapshot, std::slice::from_ref(meter), narrow, wide, elsewhere)
    }

    /// The gradient, over the window's columns, of the mean over `snapshots` of the sum of some meters.
    pub fn gradient(&self, snapshots: std::ops::Range<usize>, meters: &[Meter]) -> Vec<(u32, f64)> {
        let (at, mut entries) = (self.window.at(self.grid.network(), &self.state), Vec::new());
        for meter in meters {
            at.read(snapshots.clone(), meter, 1.0, &mut sink(&mut entries, &at));
        }
        entries
    }

    /// The sigma of that mean, in pu, or infinity if it is undetermined.
    pub fn sigma_of_sum(&self, snapshots: std::ops::Range<usize>, meters: &[Meter]) -> f64 {
        match (meters, snapshots.len()) {
            ([], _) => 0.0,
            ([meter], 1) => self.sigma(snapshots.start, meter),
            _ => {
                let of = |widened| self.variance_of_sum(snapshots.clone(), meters, widened).sqrt();
                let narrow = of(false);
                let wide = if self.has_priors() { of(true) } else { narrow };
                // The mean of one meter grows as its first snapshot does.
                let elsewhere = || {
                    let other = self.second_look().filter(|_| meters.len() == 1);
                    let variance = |at: &Self| at.variance(snapshots.start, &meters[0], false);
                    other.map_or(0.0, |other| narrow * (variance(other) / variance(self)).sqrt())
                };
                self.judge(snapshots.start, meters, narrow, wide, elsewhere)
            }
        }
    }

    /// The problem linearised at another state that the readings allow: that with each power at zero which has
    /// a broad prior and is within its error bar of zero.
    ///
    /// What the readings leave open is a curve, not a line. Where noise has put the estimate at a bend, one
    /// power looks sharp only because the curve runs across it there.
    fn second_look(&self) -> Option<&Self> {
        let look = || {
            let (network, mut state) = (self.grid.network(), self.state.to_vec());
            for prior in &self.priors.list {
                let Subject::Power { port, part } = prior.subject else { continue };
                let (snapshot, port) = (prior.snapshot as usize, port as usize);
                let variance = self.variance(
                    snapshot,
                    &Meter::of_port(&network.topology, port, part.into()),
                    false,
                );
                let power = &mut state
                    [Layout::of(&network.topology).index(snapshot, Variable::Power(port))];
                let value = if part == 0 { &mut power.re } else { &mut power.im };
                if *value * *value < WITHIN * WITHIN * variance {
                    *value = 0.0;
                }
            }
            let is_restored = Restorer::default().restore(network, &self.window, &mut state);
            is_restored.then(|| {
                Box::new(Self::new(
                    &self.grid,
                    self.window.clone(),
                    self.priors.clone(),
                    self.floor,
                    Arc::new(state),
                ))
            })
        };
        self.second_look
            .get_or_init(|| {
                (self.is_estimate && self.window.memory.is_none() && self.has_priors())
                    .then(look)?
            })
            .as_deref()
    }

    /// The rule for undetermined quantities, which `docs/uncertainty.md` states. `elsewhere` gives the sigma at the
    /// second look.
    #[inline]
    fn judge(
        &self,
        snapshot: usize,
        meters: &[Meter],
        narrow: f64,
        wide: f64,
        elsewhere: impl FnOnce() -> f64,
    ) -> f64 {
        let (topology, meter) = (&self.grid.network().topology, &meters[0]);
        let bus = meter.bus(topology);
        let is_open = if narrow.is_nan() || wide.is_nan() || narrow > ABSURD {
            true
        } else if wide <= 1.001 * narrow {
            false
        } else if meter.quantity.is_voltage() {
            let from_priors = wide / WIDENING;
            from_priors > USEFUL_VOLTAGE
                || (from_priors > LEANING * narrow && self.has_open_load(snapshot, bus))
        } else if meters.len() == 1 && meter.terminal == Terminal::Bus && !topology.is_root(bus) {
            // A total over the phases may be known though the losses make it lean on how they share it.
            let is_total = meter.covered_ports(topology).count_ones() > 1;
            let size = self.plausible_size(meter);
            (wide > size && !(is_total && narrow <= USEFUL_SHARE * size))
                || self.has_strayed(snapshot, meter, narrow)
        } else {
            let size = self.priors.feeder_size * (meters.len() as f64).sqrt();
            wide > size && narrow > USEFUL_SHARE * size
        };
        if is_open || self.inefficiency.is_infinite() {
            return f64::INFINITY;
        }
        let elsewhere = if narrow > 0.0 { elsewhere() } else { 0.0 };
        let sigma = wide.min(MOST_INFLATION * narrow).max(narrow);
        self.inefficiency * if elsewhere.is_finite() { sigma.max(elsewhere) } else { sigma }
    }

    /// Whether noise has carried a faintly seen load so far out that its linearised sigma means nothing.
    fn has_strayed(&self, snapshot: usize, meter: &Meter, sigma: f64) -> bool {
        let (network, size) = (self.grid.network(), self.plausible_size(meter));
        let Some(part) = meter.quantity.power_part().filter(|_| self.is_estimate) else {
            return false;
        };
        let other = Meter {
            quantity: [Quantity::ReactivePowerKvar, Quantity::ActivePowerKw][part],
            ..*meter
        };
        let [own, beside] = [meter, &other].map(|meter| {
            self.window.equations(network, &self.state, snapshot).read(meter, &mut ignore).abs()
        });
        let bends = beside * f64::from(network.distance[meter.index as usize]) > BENDING;
        // The grid's own loads say what is usual, unless they are placeholders beside what the meters read.
        let usual = f64::from(network.bus_load[meter.index as usize]);
        let is_unusual = usual > 0.0
            && own * f64::from(network.distance[meter.index as usize]) > BENDING
            && own > UNUSUAL * usual
            && 2.0 * network.total_load > self.priors.feeder_size;
        sigma > FAINT * own
            && (own > size
                || is_unusual
                || (bends && self.variance(snapshot, &other, true) > size * size))
    }

    fn has_open_load(&self, snapshot: usize, bus: usize) -> bool {
        let topology = &self.grid.network().topology;
        let ports =
            slots(self.window.injecting[bus]).map(|slot| bus * topology.ports_per_bus + slot);
        let mut meters =
            ports.flat_map(|port| [0, 1].map(|part| Meter::of_port(topology, port, part)));
        meters.any(|meter| self.sigma(snapshot, &meter).is_infinite())
    }

    /// The width of the priors of the loads that a meter at a bus covers, or else the size of the feeder.
    fn plausible_size(&self, meter: &Meter) -> f64 {
        let topology = &self.grid.network().topology;
        let rating = |slot: usize| {
            let port = meter.index as usize * topology.ports_per_bus + slot;
            let slow = self.window.slow.binary_search_by_key(&(port as u32), |load| load.port);
            self.priors.width_at(port).or_else(|| self.window.slow[slow.ok()?].rating)
        };
        let ratings: Option<f64> = slots(meter.covered_ports(topology)).map(rating).sum();
        ratings.unwrap_or(self.priors.feeder_size)
    }

    /// The ports that have an undetermined power in some snapshot, and the nodes that have an undetermined
    /// voltage magnitude, each sorted.
    pub fn undetermined(&self) -> (Vec<usize>, Vec<usize>) {
        let topology = &self.grid.network().topology;
        if self.inefficiency.is_finite()
            && !self.has_priors()
            && self.window.observations.iter().all(|observation| observation.sigma < 1.0)
        {
            return (Vec::new(), Vec::new());
        }
        let is_open = |meter: Meter| {
            (0..self.window.snapshots).any(|snapshot| self.sigma(snapshot, &meter).is_infinite())
        };
        let (mut ports, mut nodes) = (Vec::new(), Vec::new());
        for bus in 0..topology.buses() {
            let meter = |slot: usize, part| {
                Meter::of_port(topology, bus * topology.ports_per_bus + slot, part)
            };
            let open_ports = slots(self.window.injecting[bus])
                .filter(|&slot| is_open(meter(slot, 0)) || is_open(meter(slot, 1)));
            ports.extend(open_ports.map(|slot| bus * topology.ports_per_bus + slot));
            let open_nodes = slots(topology.live[bus])
                .filter(|&slot| is_open(Meter { quantity: Quantity::VoltagePu, ..meter(slot, 0) }));
            nodes.extend(open_nodes.map(|slot| bus * topology.width + slot));
        }
        (ports, nodes)
    }

    /// Whether a port's power in the last snapshot owes next to nothing to a broad prior.
    pub fn is_settled(&self, port: usize) -> bool {
        let variance = |part| {
            self.variance(
                self.window.snapshots - 1,
                &Meter::of_port(&self.grid.network().topology, port, part),
                false,
            )
        };
        self.priors.width_at(port).is_none_or(|width| {
            variance(0) + variance(1) < 0.1 * NEGLIGIBLE_LEVERAGE * width * width
        })
    }

    /// How many unknowns the priors fix and the readings do not: the sum of the priors' leverages.
    pub fn fixed_by_priors(&self) -> f64 {
        let topology = &self.grid.network().topology;
        let leverages = self.priors.list.iter().map(|prior| {
            let meter = match prior.subject {
                Subject::Power { port, part } => {
                    Meter::of_port(topology, port as usize, part.into())
                }
                Subject::Voltage(meter) => meter,
            };
            (self.variance(prior.snapshot as usize, &meter, false) / (prior.width * prior.width))
                .min(1.0)
        });
        *self.leverage.get_or_init(|| leverages.sum())
    }
}
