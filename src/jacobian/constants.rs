//! The fixed errors of a grid's records and of its meters, as unknowns that all snapshots share.
//!
//! Each is counted in its own tolerance, and the problem is linearised where all are zero. So they add terms to
//! the gradients of the laws and the readings, and nothing to their values.

use num_complex::Complex;
use rustc_hash::FxHashMap;

use super::{
    equations::{Equations, ignore},
    factors::Unknown,
    scalar::Scalar,
    window::Observation,
};
use crate::{
    grid::{BranchKind, Grid, Phase, network::Topology},
    metering::{
        Quantity, Tolerances,
        meter::{Meter, Terminal},
    },
};

/// The unknown whose real part is the error that all impedances share.
const COMMON: Unknown = Unknown::Shared(0);

/// The tolerances of one link. The real part of `unknown` is its impedance's error and the imaginary part its
/// ratio's; a transformer's no-load admittance is the next unknown.
#[derive(Debug, Clone, Copy)]
struct Link {
    unknown: usize,
    impedance: f64,
    ratio: f64,
    no_load: f64,
}

/// Names a meter's error. One gain serves its active and its reactive power.
type MeterKey = (u32, Terminal, bool, Option<Phase>);

#[derive(Debug, Clone)]
pub(crate) struct Constants {
    tolerances: Tolerances,
    /// `None` for a link that is none of the user's branches.
    links: Vec<Option<Link>>,
    meters: FxHashMap<MeterKey, usize>,
    count: usize,
}

impl Tolerances {
    /// How far a meter's fixed error moves a reading of the given value and sigma, all in pu.
    pub(crate) fn of_reading(&self, quantity: Quantity, value: f64, sigma: f64) -> f64 {
        match (quantity, self.power_gain_percent) {
            (Quantity::VoltagePu, _) => {
                self.voltage_offset_percent.map_or(sigma, |percent| percent / 100.0)
            }
            _ if quantity.power_part().is_none() => 0.0,
            (_, Some(percent)) => percent / 100.0 * value,
            (_, None) => (0.5 * sigma).copysign(value),
        }
    }
}

pub(crate) fn meter_key(meter: &Meter) -> MeterKey {
    (meter.index, meter.terminal, meter.quantity.is_voltage(), meter.phase)
}

fn along<S: Scalar>(direction: Complex<S>, change: Complex<S>, tolerance: f64) -> S {
    (direction.re * change.re + direction.im * change.im) * S::from_f64(tolerance)
}

impl Constants {
    /// `None` if the records are exact.
    pub fn new(grid: &Grid, observations: &[Observation], tolerances: &Tolerances) -> Option<Self> {
        if *tolerances == Tolerances::exact() {
            return None;
        }
        let (network, mut count) = (grid.network(), 1);
        let width = network.topology.width;
        let of_link = |link: usize| {
            let index = grid.user_branch(link)?.0;
            let impedance = tolerances.impedance_percent / 100.0;
            let mut own = Link { unknown: count, impedance, ratio: 0.0, no_load: 0.0 };
            if grid.branches()[index].kind() == BranchKind::Transformer {
                let rating = grid.core_kva(index) / (network.base_kva * width as f64);
                own.ratio = tolerances.ratio_percent / 100.0;
                own.no_load = tolerances.no_load_percent / 100.0 * rating;
            }
            count += 1 + usize::from(own.no_load > 0.0);
            Some(own)
        };
        let links = (0..network.topology.links()).map(of_link).collect();
        let mut meters = FxHashMap::default();
        for Observation { meter, value, sigma, .. } in observations {
            if tolerances.of_reading(meter.quantity, *value, *sigma) != 0.0 {
                let next = count + meters.len();
                meters.entry(meter_key(meter)).or_insert(next);
            }
        }
        Some(Self { tolerances: *tolerances, links, count: count + meters.len(), meters })
    }

    /// The complex unknowns that it adds.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn tolerances(&self) -> &Tolerances {
        &self.tolerances
    }

    /// Ohm's law loses `δ·impedance·I`, and gains `δ·ratio·V_near`.
    pub fn of_ohm<S: Scalar>(
        &self,
        equations: &Equations<S>,
        (link, phase): (usize, usize),
        direction: Complex<S>,
        sink: &mut impl FnMut(Unknown, Complex<S>),
    ) {
        let Some(own) = self.links[link] else { return };
        let (carried, drop) = equations.carried_and_dropped(link, phase);
        let gradient = Complex::new(
            along(direction, -drop, own.impedance),
            along(direction, carried, own.ratio),
        );
        sink(Unknown::Shared(own.unknown), gradient);
        let common = self.tolerances.common_impedance_percent / 100.0;
        if common > 0.0 {
            sink(COMMON, along(direction, -drop, common).into());
        }
    }

    /// The current into a transformer's near end follows its ratio, and includes its no-load current.
    pub fn of_kirchhoff<S: Scalar>(
        &self,
        equations: &Equations<S>,
        (bus, phase): (usize, usize),
        direction: Complex<S>,
        sink: &mut impl FnMut(Unknown, Complex<S>),
    ) {
        let voltage = equations.state.voltage[bus * equations.topology.width + phase];
        for (link, _) in equations.topology.links_at(bus).filter(|(_, far)| !far) {
            let Some(own) = self.links[link] else { continue };
            if own.ratio > 0.0 {
                let current = equations.series_current(link, false, phase, direction, &mut ignore);
                sink(
                    Unknown::Shared(own.unknown),
                    Complex::new(S::zero(), along(direction, current, own.ratio)),
                );
            }
            if own.no_load > 0.0 {
                let Complex { re, im } =
                    (voltage.conj() * direction).scale(S::from_f64(own.no_load));
                sink(
                    Unknown::Shared(own.unknown + 1),
                    Complex::new(re * S::from_f64(Tolerances::CORE_LOSS_SHARE), im),
                );
            }
        }
    }

    /// Whether the true value of what a meter reads depends on a constant, at a given state.
    pub fn moves(&self, meter: &Meter) -> bool {
        meter.terminal == Terminal::Near
            && self.links[meter.index as usize]
                .is_some_and(|own| own.ratio > 0.0 || own.no_load > 0.0)
    }

    /// The terms of such a flow, whose value is given. The no-load power is taken at 1 pu.
    pub fn of_flow<S: Scalar>(
        &self,
        topology: &Topology,
        meter: &Meter,
        value: S,
        sink: &mut impl FnMut(Unknown, Complex<S>),
    ) {
        let Some(own) = self.moves(meter).then(|| self.links[meter.index as usize]).flatten()
        else {
            return;
        };
        sink(Unknown::Shared(own.unknown), Complex::new(S::zero(), value * S::from_f64(own.ratio)));
        if let Some(part) = meter.quantity.power_part().filter(|_| own.no_load > 0.0) {
            let phases = if meter.phase.is_some() {
                1
            } else {
                topology.live[meter.bus(topology)].count_ones()
            };
            let size = S::from_f64(own.no_load * f64::from(phases));
            sink(
                Unknown::Shared(own.unknown + 1),
                if part == 0 {
                    (size * S::from_f64(Tolerances::CORE_LOSS_SHARE)).into()
                } else {
                    Complex::new(S::zero(), -size)
                },
            );
        }
    }

    /// A voltage meter's offset, or a power meter's gain.
    pub fn of_reading<S: Scalar>(
        &self,
        observation: &Observation,
        sink: &mut impl FnMut(Unknown, Complex<S>),
    ) {
        let Observation { meter, value, sigma, .. } = observation;
        if let Some(&unknown) = self.meters.get(&meter_key(meter)) {
            let size = self.tolerances.of_reading(meter.quantity, *value, *sigma);
            sink(Unknown::Shared(unknown), S::from_f64(size).into());
        }
    }
}
