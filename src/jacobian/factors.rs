//! The list of factors: each row of the problem, with its value, its gradient, its noise and its label.
//!
//! The solvers, the exact rank, the labelled Jacobian and the relaxation all read this list. One that is
//! specialised to some kinds of factor matches on those, and declines a problem that has any other.

use std::ops::Range;

use num_complex::{Complex, Complex64};
use num_traits::One;

use super::{
    equations::Equations,
    scalar::Scalar,
    variables::{Layout, Variable},
    window::{Observation, Window},
};
use crate::{
    grid::network::{Coefficients, Network, Topology},
    metering::{Quantity, meter::Meter},
};

/// A complex unknown of a window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unknown {
    /// One that belongs to a snapshot.
    In(usize, Variable),
    /// One that belongs to all snapshots; see [`Window::shared`]. These follow the last snapshot in a state.
    Shared(usize),
}

/// One real row. `part` is 0 for the real or active part, and 1 for the other.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Factor<'a> {
    Ohm {
        snapshot: usize,
        link: usize,
        phase: usize,
        part: usize,
    },
    Kirchhoff {
        snapshot: usize,
        bus: usize,
        phase: usize,
        part: usize,
    },
    /// Holds the angle of a root whose island has no phasor reading where the state has it.
    ReferenceAngle {
        snapshot: usize,
        bus: usize,
    },
    /// Ties a later phase of a source to its first.
    BalancedSource {
        snapshot: usize,
        bus: usize,
        phase: usize,
        part: usize,
    },
    /// The observation with this index.
    Reading(usize, &'a Observation),
    Drift(Drift),
    Mean(Mean),
    Combination(&'a Combination),
    /// A row of what a tracker remembers, with the broad priors behind it as they were or widened.
    Memory {
        memory: &'a Memory,
        row: usize,
        widened: bool,
    },
    /// Says that a [constant's error](super::constants) is zero, give or take its tolerance.
    Tolerance {
        constant: usize,
        part: usize,
    },
    Prior(&'a Prior),
}

/// The change of `slow[load]` into a snapshot. Into the first, it is from what a tracker remembers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Drift {
    pub load: u32,
    pub port: u32,
    pub snapshot: u32,
    pub part: u8,
    /// Zero for a constant load.
    pub sigma: f64,
}

/// A pseudo-measurement of `gradient.re·mean(p) + gradient.im·mean(q)` of `slow[load]` over the window.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mean {
    pub load: u32,
    pub port: u32,
    /// The part that it forecasts, or `None` for a power factor.
    pub forecast: Option<u8>,
    pub gradient: Complex64,
    pub value: f64,
    pub sigma: f64,
}

/// A pseudo-measurement of any weighted sum of what meters would read, in any snapshots.
#[derive(Debug, Clone)]
pub(crate) struct Combination {
    /// `(snapshot, meter, weight)`, one or more.
    pub terms: Vec<(usize, Meter, f64)>,
    pub value: f64,
    pub sigma: f64,
}

/// What earlier snapshots showed of the slow loads just before a window. Those powers are its shared unknowns.
#[derive(Debug, Clone, Default)]
pub(crate) struct Memory {
    pub mean: Vec<Complex64>,
    /// Rows that turn the deviations of their parts into independent errors of unit variance, each with the
    /// position of its first entry: with the broad priors as they were, and with them widened.
    pub whitening: [Vec<(usize, Vec<f64>)>; 2],
}

/// What a broad prior is on.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Subject {
    Power {
        port: u32,
        part: u8,
    },
    /// The magnitude or angle of a source's voltage.
    Voltage(Meter),
}

/// A broad prior, which a solver adds where nothing else speaks of an unknown.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Prior {
    pub subject: Subject,
    pub snapshot: u32,
    /// Where it was first put.
    pub origin: f64,
    pub centre: f64,
    pub width: f64,
}

/// What kind of row a factor is, for those who judge its residual.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// An exact law of the network, or a solver's running sum.
    Law,
    Reading(u32),
    Drift {
        load: u32,
        snapshot: u32,
    },
    /// Any other pseudo-measurement.
    Pseudo,
    /// A broad prior, which is no part of the chi-square.
    Prior,
}

/// A window at a state, in floating point or in an exact field.
#[derive(Clone, Copy)]
pub(crate) struct Point<'a, S = f64> {
    pub topology: &'a Topology,
    pub coefficients: &'a Coefficients<S>,
    pub window: &'a Window,
    pub state: &'a [Complex<S>],
    pub layout: Layout,
}

impl Window {
    #[inline]
    pub fn at<'a>(&'a self, network: &'a Network, state: &'a [Complex64]) -> Point<'a> {
        let Network { topology, coefficients, .. } = network;
        Point { topology, coefficients, window: self, state, layout: Layout::of(topology) }
    }
}

impl<'a, S: Scalar> Point<'a, S> {
    #[inline]
    pub fn equations(&self, snapshot: usize) -> Equations<'a, S> {
        Equations {
            topology: self.topology,
            coefficients: self.coefficients,
            injecting: &self.window.injecting,
            state: self.layout.view(self.state, snapshot),
        }
    }

    /// The position of an unknown in the state.
    #[inline]
    pub fn index(&self, unknown: Unknown) -> usize {
        match unknown {
            Unknown::In(snapshot, variable) => self.layout.index(snapshot, variable),
            Unknown::Shared(index) => self.layout.stride * self.window.snapshots + index,
        }
    }

    /// `Re(conj(gradient)·unknown)`, which is its own linearisation.
    #[inline]
    fn linear(
        &self,
        unknown: Unknown,
        gradient: Complex<S>,
        sink: &mut impl FnMut(Unknown, Complex<S>),
    ) -> S {
        sink(unknown, gradient);
        let value = self.state[self.index(unknown)];
        gradient.re * value.re + gradient.im * value.im
    }

    /// `weight` times the mean over some snapshots of what a meter without error would read.
    #[inline]
    pub fn read(
        &self,
        snapshots: Range<usize>,
        meter: &Meter,
        mut weight: S,
        sink: &mut impl FnMut(Unknown, Complex<S>),
    ) -> S {
        if snapshots.len() > 1 {
            weight /= S::from_f64(snapshots.len() as f64);
        }
        let mut sum = S::zero();
        for snapshot in snapshots {
            let mut weighted = |variable, term: Complex<S>| {
                sink(Unknown::In(snapshot, variable), term.scale(weight))
            };
            let value = self.equations(snapshot).read(meter, &mut weighted);
            if let Some(constants) = &self.window.constants {
                constants.of_flow(self.topology, meter, value, &mut |unknown, term| {
                    sink(unknown, term.scale(weight))
                });
            }
            sum += value * weight;
        }
        sum
    }
}

/// The sink of a caller who wants only the value.
#[inline]
pub(crate) fn discard<S>(_: Unknown, _: Complex<S>) {}

#[inline]
fn axis<S: Scalar>(part: usize) -> Complex<S> {
    if part == 0 { Complex::one() } else { Complex::i() }
}

impl Factor<'_> {
    /// Its function's value at a point. The gradient goes to `sink`, as [`Equations`] describes.
    #[inline]
    pub fn evaluate<S: Scalar>(
        &self,
        at: &Point<S>,
        sink: &mut impl FnMut(Unknown, Complex<S>),
    ) -> S {
        let pick = |z: Complex<S>, part: usize| if part == 0 { z.re } else { z.im };
        let power =
            |snapshot: usize, port: u32| Unknown::In(snapshot, Variable::Power(port as usize));
        let constants = at.window.constants.as_deref();
        match *self {
            Self::Ohm { snapshot, link, phase, part } => {
                let equations = at.equations(snapshot);
                if let Some(constants) = constants {
                    constants.of_ohm(&equations, (link, phase), axis(part), sink);
                }
                let mut own = |variable, term| sink(Unknown::In(snapshot, variable), term);
                pick(equations.ohm(link, phase, axis(part), &mut own), part)
            }
            Self::Kirchhoff { snapshot, bus, phase, part } => {
                let equations = at.equations(snapshot);
                if let Some(constants) = constants {
                    constants.of_kirchhoff(&equations, (bus, phase), axis(part), sink);
                }
                let mut own = |variable, term| sink(Unknown::In(snapshot, variable), term);
                pick(equations.kirchhoff(bus, phase, axis(part), &mut own), part)
            }
            Self::ReferenceAngle { snapshot, bus } => {
                let first = Meter::of_port(at.topology, bus * at.topology.ports_per_bus, 0);
                let angle = Meter { quantity: Quantity::VoltageAngleDeg, ..first };
                at.read(snapshot..snapshot + 1, &angle, S::one(), sink);
                S::zero()
            }
            Self::BalancedSource { snapshot, bus, phase, part } => {
                let node = |phase| {
                    Unknown::In(snapshot, Variable::Voltage(bus * at.topology.width + phase))
                };
                at.linear(node(phase), axis(part), sink)
                    + at.linear(node(0), -(S::balanced()[phase].conj() * axis(part)), sink)
            }
            Self::Reading(_, observation) => {
                let value = at.read(observation.snapshots(), &observation.meter, S::one(), sink);
                if let Some(constants) = constants {
                    constants.of_reading(observation, sink);
                }
                value
            }
            Self::Drift(Drift { load, port, snapshot, part, .. }) => {
                let (snapshot, along) = (snapshot as usize, axis(part.into()));
                let before = snapshot
                    .checked_sub(1)
                    .map_or(Unknown::Shared(load as usize), |earlier| power(earlier, port));
                at.linear(power(snapshot, port), along, sink) + at.linear(before, -along, sink)
            }
            Self::Mean(Mean { port, gradient, .. }) => {
                let share = Complex::new(S::from_f64(gradient.re), S::from_f64(gradient.im))
                    .scale(S::one() / S::from_f64(at.window.snapshots as f64));
                (0..at.window.snapshots)
                    .fold(S::zero(), |sum, t| sum + at.linear(power(t, port), share, sink))
            }
            Self::Combination(Combination { terms, .. }) => {
                terms.iter().fold(S::zero(), |sum, (t, meter, weight)| {
                    sum + at.read(*t..t + 1, meter, S::from_f64(*weight), sink)
                })
            }
            Self::Memory { memory, row, widened } => {
                let (first, entries) = &memory.whitening[usize::from(widened)][row];
                (*first..).zip(entries).fold(S::zero(), |sum, (position, &entry)| {
                    let (unknown, part, entry) =
                        (Unknown::Shared(position / 2), position % 2, S::from_f64(entry));
                    sink(unknown, axis(part).scale(entry));
                    let mean = [memory.mean[position / 2].re, memory.mean[position / 2].im][part];
                    sum + entry * (pick(at.state[at.index(unknown)], part) - S::from_f64(mean))
                })
            }
            Self::Tolerance { constant, part } => {
                sink(Unknown::Shared(constant), axis(part));
                S::zero()
            }
            Self::Prior(&Prior { subject, snapshot, .. }) => match (subject, snapshot as usize) {
                (Subject::Power { port, part }, t) => {
                    at.linear(power(t, port), axis(part.into()), sink)
                }
                (Subject::Voltage(meter), t) => at.read(t..t + 1, &meter, S::one(), sink),
            },
        }
    }

    /// What its function should be, less the `value` that it is.
    #[inline]
    pub fn residual(&self, value: f64) -> f64 {
        match *self {
            Self::Reading(_, observation) => observation.residual(value),
            Self::Mean(Mean { value: target, .. })
            | Self::Combination(&Combination { value: target, .. }) => target - value,
            Self::Prior(&Prior { subject: Subject::Voltage(meter), centre, .. }) => {
                Observation::new(meter, 0, centre, 0.0).residual(value)
            }
            Self::Prior(prior) => prior.centre - value,
            _ => -value,
        }
    }

    /// Its residual at a point.
    #[inline]
    pub fn residual_at(&self, at: &Point) -> f64 {
        self.residual(self.evaluate(at, &mut discard))
    }

    /// The standard deviation of its residual, which is zero if it is exact, and its kind.
    #[inline]
    pub fn noise(&self) -> (f64, Origin) {
        match *self {
            Self::Ohm { .. }
            | Self::Kirchhoff { .. }
            | Self::ReferenceAngle { .. }
            | Self::BalancedSource { .. } => (0.0, Origin::Law),
            Self::Reading(index, observation) => (observation.sigma, Origin::Reading(index as u32)),
            Self::Drift(Drift { load, snapshot, sigma, .. }) => {
                (sigma, Origin::Drift { load, snapshot })
            }
            Self::Mean(Mean { sigma, .. }) | Self::Combination(&Combination { sigma, .. }) => {
                (sigma, Origin::Pseudo)
            }
            Self::Memory { .. } | Self::Tolerance { .. } => (1.0, Origin::Pseudo),
            Self::Prior(prior) => (prior.width, Origin::Prior),
        }
    }

    /// The laws of a link.
    #[inline]
    pub fn of_link(
        topology: &Topology,
        snapshot: usize,
        link: usize,
        visit: &mut impl FnMut(Self),
    ) {
        (0..2 * topology.width)
            .for_each(|k| visit(Self::Ohm { snapshot, link, phase: k / 2, part: k % 2 }));
    }

    /// The laws of a bus. `synchronised` is the list of [`Window::synchronised`].
    #[inline]
    pub fn of_bus(
        topology: &Topology,
        (snapshot, bus): (usize, usize),
        synchronised: &[bool],
        visit: &mut impl FnMut(Self),
    ) {
        let rows = 2 * topology.width;
        (0..rows).for_each(|k| visit(Self::Kirchhoff { snapshot, bus, phase: k / 2, part: k % 2 }));
        if topology.is_root(bus)
            && !synchronised[snapshot * topology.islands.len() + topology.island_of(bus)]
        {
            visit(Self::ReferenceAngle { snapshot, bus });
        }
        if rows > 2 && topology.source_at(bus) == Some(false) {
            (2..rows).for_each(|k| {
                visit(Self::BalancedSource { snapshot, bus, phase: k / 2, part: k % 2 })
            });
        }
    }
}

/// The list, in three parts.
impl Window {
    pub fn laws<'a>(&self, network: &Network, visit: &mut impl FnMut(Factor<'a>)) {
        let (topology, synchronised) = (&network.topology, self.synchronised(network));
        for snapshot in 0..self.snapshots {
            for link in 0..topology.links() {
                if !topology.is_root(link) {
                    Factor::of_link(topology, snapshot, link, visit);
                }
                if link < topology.buses() {
                    Factor::of_bus(topology, (snapshot, link), &synchronised, visit);
                }
            }
        }
    }

    #[inline]
    pub fn readings(&self) -> impl Iterator<Item = Factor<'_>> {
        self.observations
            .iter()
            .enumerate()
            .map(|(index, observation)| Factor::Reading(index, observation))
    }

    /// All that is assumed and not read. Those on the slow loads come first, load by load.
    #[inline]
    pub fn pseudo_measurements<'a>(&'a self, visit: &mut impl FnMut(Factor<'a>)) {
        for (slow, load) in self.slow.iter().zip(0..) {
            let port = slow.port;
            for snapshot in self.transitions() {
                for part in 0..2 {
                    let sigma = self.drift(load as usize, snapshot, part.into());
                    if sigma.is_finite() {
                        visit(Factor::Drift(Drift {
                            load,
                            port,
                            snapshot: snapshot as u32,
                            part,
                            sigma,
                        }));
                    }
                }
            }
            let means = [
                slow.ratio.map(|(ratio, sigma)| (None, Complex64::new(-ratio, 1.0), (0.0, sigma))),
                slow.forecast[0].map(|forecast| (Some(0), Complex64::ONE, forecast)),
                slow.forecast[1].map(|forecast| (Some(1), Complex64::I, forecast)),
            ];
            for (forecast, gradient, (value, sigma)) in means.into_iter().flatten() {
                visit(Factor::Mean(Mean { load, port, forecast, gradient, value, sigma }));
            }
        }
        self.combinations.iter().map(Factor::Combination).for_each(&mut *visit);
        if let Some(memory) = &self.memory {
            (0..2 * memory.mean.len())
                .for_each(|row| visit(Factor::Memory { memory, row, widened: false }));
        }
        if let Some(constants) = &self.constants {
            (0..2 * constants.count())
                .for_each(|k| visit(Factor::Tolerance { constant: k / 2, part: k % 2 }));
        }
    }
}
