//! Turns a transformer into series elements: one conductor for each pair of coils on a core.

use num_complex::Complex64;

use super::{
    circuit::{BusData, Terminal},
    dense::Dense,
    parts::Parts,
    series::{Conductor, Nodal, Series, Weights},
    syntax::Said,
    transformers::Transformer,
};
use crate::grid::{BranchKind, End};

/// The share of its rating that holds a winding to ground where the script asks for none (`ppm=0`) and neither
/// end of its coil is grounded. Without any, that side's voltages to ground could have no value.
const LEAST_STRAY: f64 = 1e-10;
/// The ohms that OpenDSS gives a neutral that is grounded through no impedance.
const SOLID_OHMS: f64 = 1e-6;

/// One coil, as one end of a conductor.
#[derive(Clone, Copy)]
struct Coil {
    /// Scaled so that balanced phases give the coil the voltage of one of them.
    weights: Weights,
    /// Its rated voltage on that scale.
    volts: f64,
    tap: f64,
    position: f64,
}

struct Unit<'t> {
    figures: &'t Transformer,
    terminals: &'t [&'t Terminal],
    controlled: Option<usize>,
}

impl Unit<'_> {
    /// The coil of a winding on one phase. Its stray and magnetising admittances go into `nodal`.
    fn coil(&self, winding: usize, phase: usize, nodal: &mut Nodal) -> Said<Coil> {
        let (figures, own) = (self.figures, &self.figures.windings[winding]);
        let nodes = figures
            .coil(winding, phase)
            .map(|conductor| self.terminals[winding].node(conductor, figures.phases));
        let weights = nodal.across(nodes)?;
        let touched = weights[..3].iter().filter(|&&weight| weight != 0.0).count();
        if touched == 0 {
            return Err(format!(
                "a coil of its winding {} lies between the nodes {} and {}",
                winding + 1,
                nodes[0],
                nodes[1]
            ));
        }
        let (volts, rated) =
            (figures.volts(winding), figures.phase_va() / figures.volts(winding).powi(2));
        let stray =
            if figures.stray == 0.0 && !nodes.contains(&0) { LEAST_STRAY } else { figures.stray };
        // OpenDSS holds an isolated star point once more than the coils' ends at it.
        let is_isolated = figures.is_wye(winding) && own.neutral_ohms.re < 0.0;
        for node in nodes.into_iter().chain((is_isolated && phase == 0).then_some(nodes[1])) {
            let to_ground = nodal.across([node, 0])?;
            nodal.add(to_ground, to_ground, Complex64::new(0.0, -0.5 * stray * rated));
        }
        if winding == 1 {
            nodal.add(weights, weights, figures.magnetising * (rated / own.tap.powi(2)));
        }
        let scale = if touched == 2 { 3.0_f64.sqrt() } else { 1.0 };
        let step = own.tap_step().filter(|_| self.controlled == Some(winding));
        let position = step.map_or(0.0, |step| (own.tap - 1.0) / step);
        Ok(Coil {
            weights: weights.map(|weight| weight / scale),
            volts: volts / scale,
            tap: own.tap,
            position,
        })
    }

    /// Gives a series element its conductors, from their coils and the per-unit impedances among them.
    fn wind(
        &self,
        series: &mut Series,
        coils: &[[Coil; 2]],
        per_unit: impl Fn(usize, usize) -> Complex64,
    ) {
        let turns = |k: usize| coils[k][1].volts * coils[k][1].tap;
        series.ohms = Dense::from_fn(coils.len(), |i, j| {
            per_unit(i, j) * (turns(i) * turns(j) / self.figures.phase_va())
        });
        series.conductors.extend(coils.iter().map(|[from, to]| Conductor {
            weights: [from.weights, to.weights],
            gain: to.volts / from.volts,
            tap: to.tap / from.tap,
            position: from.position + to.position,
        }));
    }
}

impl<'a> Parts<'a> {
    pub fn transformer(
        &mut self,
        index: usize,
        figures: &Transformer,
        terminals: &[&Terminal],
    ) -> Said<()> {
        let (object, phases, count) =
            (&self.circuit.objects[index], figures.phases, figures.windings.len());
        let unit = Unit { figures, terminals, controlled: self.controlled.get(&index).copied() };
        let all = (1 << phases) - 1;
        if object.open.iter().any(|open| open & all != 0 && open & all != all) {
            return Err("only some of its conductors are open, which is not modelled".into());
        }
        for (winding, own) in figures
            .windings
            .iter()
            .enumerate()
            .filter(|&(k, _)| object.enabled && figures.is_wye(k))
        {
            let (bus, node) = (terminals[winding].bus, terminals[winding].node(phases, phases));
            if own.neutral_ohms.re >= 0.0 && node > 3 {
                let ohms = if own.neutral_ohms == Complex64::ZERO {
                    SOLID_OHMS.into()
                } else {
                    own.neutral_ohms
                };
                *self.groundings.entry((bus, node)).or_default() += ohms.inv();
            } else if own.neutral_ohms.re >= 0.0 && node > 0 {
                return Err(format!(
                    "its Rneut grounds the phase on node {node}, which is not modelled"
                ));
            }
        }
        // An element from one winding to another, where `None` is the star bus of three.
        let between = |windings: [Option<usize>; 2], star_bus: usize| {
            let buses = windings.map(|winding| winding.map_or(star_bus, |k| terminals[k].bus));
            let mut series = Series::new(
                object,
                BranchKind::Transformer,
                buses,
                Dense::diagonal(0, Complex64::ZERO),
            );
            series.closed = windings
                .map(|winding| object.enabled && winding.is_none_or(|k| object.open[k] & all == 0));
            series.is_switch = series.closed != [true; 2];
            series.rating.kva = figures.rating_kva(windings[0].or(windings[1]).unwrap_or(0));
            let end = windings
                .iter()
                .position(|&winding| winding.is_some() && winding == unit.controlled);
            let step = unit.controlled.and_then(|k| figures.windings.get(k)?.tap_step());
            series.tap_changer = end.map(|end| [End::From, End::To][end]).zip(step);
            series
        };
        let diagonal =
            |z: Complex64| move |i: usize, j: usize| if i == j { z } else { Complex64::ZERO };

        let is_centre_tapped = count == 3
            && phases == 1
            && terminals[1].bus == terminals[2].bus
            && object.open[1] == object.open[2];
        if count == 2 || is_centre_tapped {
            let mut series = between([Some(0), Some(1)], 0);
            let mut coils = Vec::with_capacity(3);
            for phase in 0..phases {
                let primary = unit.coil(0, phase, &mut series.shunts[0])?;
                for winding in 1..count {
                    coils.push([primary, unit.coil(winding, phase, &mut series.shunts[1])?]);
                }
            }
            if is_centre_tapped {
                unit.wind(&mut series, &coils, |i, j| {
                    if i == j { figures.leakage(0, i + 1) } else { figures.arm(0) }
                });
            } else {
                unit.wind(&mut series, &coils, diagonal(figures.leakage(0, 1)));
            }
            return self.push(series);
        }

        if !object.enabled {
            return Err("it is disabled".into());
        }
        let (star_bus, first_node) =
            self.star_bus([0, 1, 2].map(|k| terminals[k].bus), phases, &object.name);
        for winding in 0..count {
            // The first winding leads to the star bus, and the others from it.
            let own = usize::from(winding > 0);
            let mut series =
                between(if own == 0 { [Some(0), None] } else { [None, Some(winding)] }, star_bus);
            series.id = format!("{}/{}", series.id, winding + 1);
            let mut coils = Vec::with_capacity(phases);
            for phase in 0..phases {
                let coil = unit.coil(winding, phase, &mut series.shunts[own])?;
                let weights = [0, 1, 2, 3].map(|slot| f64::from(slot == first_node + phase));
                let volts = unit.coil(0, phase, &mut Nodal::default())?.volts;
                let core = Coil { weights, volts, tap: 1.0, position: 0.0 };
                coils.push(if own == 0 { [coil, core] } else { [core, coil] });
            }
            unit.wind(&mut series, &coils, diagonal(figures.arm(winding)));
            self.push(series)?;
        }
        Ok(())
    }

    /// The star bus for a unit of three windings, and the first of its nodes there. The units of a bank share one.
    fn star_bus(&mut self, buses: [usize; 3], phases: usize, name: &str) -> (usize, usize) {
        let (bus, taken) = self.star_buses.entry(buses).or_insert((0, 3));
        if usize::from(*taken) + phases > 3 {
            (*bus, *taken) = (self.buses.len(), 0);
            let coordinates = self.buses[buses[0]].coordinates;
            self.buses.push(BusData {
                name: format!("transformer.{name}/star").into(),
                coordinates,
                base_kv: None,
            });
            self.is_used.push(true);
        }
        *taken += phases as u8;
        (*bus, usize::from(*taken) - phases)
    }
}
