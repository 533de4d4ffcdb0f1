//! Changes to the figures of a grid's parts, from which a corrected grid is built.

use num_complex::Complex64;

use super::{Admittance, Branch, GridBuilder, Load, Phase, Shunt, branch::PhaseDetail};

impl GridBuilder {
    /// In the order of [`Grid::branches`](super::Grid::branches).
    pub(crate) fn branches_mut(&mut self) -> &mut Vec<Branch> {
        &mut self.branches
    }

    /// In the order of [`Grid::loads`](super::Grid::loads).
    pub(crate) fn loads_mut(&mut self) -> &mut Vec<Load> {
        &mut self.loads
    }

    /// In the order of [`Grid::shunts`](super::Grid::shunts).
    pub(crate) fn shunts_mut(&mut self) -> &mut Vec<Shunt> {
        &mut self.shunts
    }
}

impl Phase {
    /// Where it is when phases a, b and c are really on the slots of `order`.
    pub(crate) fn moved(self, order: [usize; 3]) -> Self {
        if !self.is_delta() {
            return Self::from_slot(order[self.slot()]);
        }
        // A leg is named by the phase that it does not touch.
        Self::from_slot(3 + (order[(self.slot() + 2) % 3] + 1) % 3)
    }
}

impl Branch {
    /// Multiplies the series impedance, in every sequence and conductor.
    pub(crate) fn scale_impedance(&mut self, factor: f64) {
        self.impedance = self.impedance.scaled(factor);
        if let Some(detail) = &mut self.detail {
            let matrix = detail.impedance_matrix.iter_mut().flatten().flatten();
            for impedance in matrix.chain(&mut detail.zero_impedance) {
                *impedance = impedance.scaled(factor);
            }
        }
    }

    /// Multiplies [`off_nominal_ratio`](Self::off_nominal_ratio), so that the `to` voltage falls by `factor`.
    pub(crate) fn scale_ratio(&mut self, factor: f64) {
        self.ratio *= factor;
    }

    /// The same for one conductor of a bank, 0 to 2.
    pub(crate) fn scale_phase_ratio(&mut self, conductor: usize, factor: f64) {
        self.detail.get_or_insert_with(|| Box::new(PhaseDetail::DEFAULT)).phase_ratios
            [conductor] *= factor;
    }

    /// The whole off-nominal ratio of one conductor, 0 to 2.
    pub(crate) fn phase_ratio(&self, conductor: usize) -> f64 {
        self.ratio * self.detail.as_ref().map_or(1.0, |detail| detail.phase_ratios[conductor])
    }

    /// One bit for each conductor, or each unit of a bank, that it has.
    pub(crate) fn conductors(&self) -> u8 {
        self.detail.as_ref().map_or(0b111, |detail| detail.conductors)
    }

    /// Adds to the total charging, half of which lies at each end. `to_kv` is the `to` bus's nominal voltage.
    pub(crate) fn add_no_load(&mut self, added: Admittance, to_kv: f64, base_mva: f64) {
        let add = |own: &mut Admittance| {
            let sum: Complex64 = own.on_base(to_kv, base_mva) + added.on_base(to_kv, base_mva);
            *own = Admittance::per_unit(sum.re, sum.im);
        };
        add(&mut self.charging);
        if let Some(matrix) = self.detail.as_mut().and_then(|d| d.charging_matrix.as_mut()) {
            (0..3).for_each(|phase| add(&mut matrix[phase][phase]));
        }
    }

    /// Opens or closes both ends.
    pub(crate) fn set_closed(&mut self, closed: bool) {
        self.closed = [closed; 2];
    }
}
