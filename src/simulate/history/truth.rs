//! The grid as it really is, at each moment.

use std::collections::{BTreeMap, btree_map::Entry};

use super::{Fault, fault::true_phase};
use crate::{
    error::Result,
    grid::{Admittance, BranchKind, Grid},
    metering::Tolerances,
    simulate::{profile::Swing, random::Random},
    solvers::PowerFlow,
};

/// The step of a regulator, and the most steps that it strays from its filed tap.
const TAP_STEP: f64 = 0.00625;
const TAP_RANGE: f64 = 4.0;
/// The supply's voltage: its sigma in pu, its memory in hours, and the step to which it is rounded so that a long
/// history needs few grids.
const SUPPLY: (f64, f64, f64) = (0.008, 6.0, 0.001);

pub(super) struct Truth<'a> {
    /// With the fixed errors and without loads.
    fixed: Grid,
    /// Each with its branch.
    faults: Vec<(&'a Fault, Option<usize>)>,
    /// The supply's step, and then each fault's state.
    state: Vec<i32>,
    supply: Swing,
    flows: BTreeMap<Vec<i32>, PowerFlow>,
}

impl<'a> Truth<'a> {
    pub fn new(
        filed: &Grid,
        errors: &Tolerances,
        faults: &'a [Fault],
        random: &mut Random,
    ) -> Result<Self> {
        let mut parts = filed.to_builder();
        let mut draw = |percent: f64| percent / 100.0 * random.normal();
        let common = draw(errors.common_impedance_percent);
        for (index, branch) in parts.branches_mut().iter_mut().enumerate() {
            branch.scale_impedance((common + draw(errors.impedance_percent)).exp());
            if branch.kind() == BranchKind::Transformer {
                branch.scale_ratio(draw(errors.ratio_percent).exp());
                let rating = filed.core_kva(index) / (1000.0 * filed.base_mva());
                let [g, b] = [Tolerances::CORE_LOSS_SHARE, -1.0]
                    .map(|share| share * rating * draw(errors.no_load_percent));
                let to_kv = filed.buses()[filed.branch_buses(index)[1]].nominal_kv;
                branch.add_no_load(Admittance::per_unit(g, b), to_kv, filed.base_mva());
            }
        }
        for load in parts.loads_mut() {
            load.place.phase = true_phase(faults, Some(&load.place.bus), load.place.phase);
        }
        let faults: Vec<_> =
            faults.iter().map(|fault| Ok((fault, fault.branch(filed)?))).collect::<Result<_>>()?;
        for fault in &faults {
            match *fault {
                (Fault::Ratio(.., factor), Some(branch)) => {
                    parts.branches_mut()[branch].scale_ratio(*factor)
                }
                (Fault::Impedance(.., factor), Some(branch)) => {
                    parts.branches_mut()[branch].scale_impedance(*factor)
                }
                _ => {}
            }
        }
        Ok(Self {
            fixed: parts.build()?,
            state: vec![0; 1 + faults.len()],
            faults,
            supply: Swing::default(),
            flows: BTreeMap::new(),
        })
    }

    /// The power flow of the next snapshot, without any load.
    pub fn next(
        &mut self,
        snapshot: usize,
        hour: f64,
        interval_h: f64,
        random: &mut Random,
    ) -> Result<PowerFlow> {
        self.state[0] =
            (SUPPLY.0 * self.supply.advance(hour, SUPPLY.1, random) / SUPPLY.2).round() as i32;
        for ((fault, _), state) in self.faults.iter().zip(&mut self.state[1..]) {
            match fault {
                Fault::Switched(.., since) | Fault::ShuntsOff(_, since) => {
                    *state = i32::from(snapshot >= *since)
                }
                Fault::MovingTap(.., per_day) if random.chance(per_day * interval_h / 24.0) => {
                    *state += if random.chance(0.5 - f64::from(*state) / (2.0 * TAP_RANGE)) {
                        1
                    } else {
                        -1
                    };
                }
                _ => {}
            }
        }
        let unknown = match self.flows.entry(self.state.clone()) {
            Entry::Occupied(known) => return Ok(known.get().clone()),
            Entry::Vacant(unknown) => unknown,
        };
        let mut parts = self.fixed.to_builder().map_sources(|mut source| {
            source.voltage_pu += f64::from(self.state[0]) * SUPPLY.2;
            source
        });
        for (fault, &state) in
            self.faults.iter().zip(&self.state[1..]).filter(|(_, state)| **state != 0)
        {
            match *fault {
                (Fault::Switched(..), Some(branch)) => parts.branches_mut()[branch]
                    .set_closed(!self.fixed.branches()[branch].is_closed()),
                (Fault::MovingTap(..), Some(branch)) => {
                    parts.branches_mut()[branch].scale_ratio(1.0 + TAP_STEP * f64::from(state))
                }
                (Fault::ShuntsOff(bus, _), _) => {
                    parts.shunts_mut().retain(|shunt| shunt.place.bus != *bus)
                }
                _ => {}
            }
        }
        let grid = parts.build()?;
        let mut flow = PowerFlow::new(&grid);
        for load in grid.loads() {
            flow.set_load(&load.place.bus, 0.0, 0.0)?;
        }
        Ok(unknown.insert(flow).clone())
    }
}
