//! Where each unknown lies in the state of a window.

use num_complex::Complex;

use crate::grid::network::Topology;

/// A complex unknown of one snapshot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Variable {
    /// The voltage of a node.
    Voltage(usize),
    /// The series current of a conductor.
    Current(usize),
    /// The power that a port consumes.
    Power(usize),
}

/// A snapshot's state is its voltages, then its currents, then its powers, and a window's is one snapshot
/// after the other. Complex unknown `k` owns the real *columns* `2k` and `2k + 1`.
///
/// The currents at the roots' positions, and the powers of ports that do not inject, stay zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Layout {
    pub first_current: usize,
    pub first_power: usize,
    /// The complex unknowns of one snapshot.
    pub stride: usize,
}

impl Layout {
    #[inline]
    pub fn of(topology: &Topology) -> Self {
        let first_power = topology.nodes() + topology.conductors();
        Self {
            first_current: topology.nodes(),
            first_power,
            stride: first_power + topology.ports(),
        }
    }

    /// The position of an unknown in a window's state.
    #[inline]
    pub fn index(&self, snapshot: usize, variable: Variable) -> usize {
        snapshot * self.stride
            + match variable {
                Variable::Voltage(node) => node,
                Variable::Current(conductor) => self.first_current + conductor,
                Variable::Power(port) => self.first_power + port,
            }
    }

    /// The snapshot and unknown at a position.
    #[inline]
    pub fn variable(&self, index: usize) -> (usize, Variable) {
        let offset = index % self.stride;
        let variable = if offset < self.first_current {
            Variable::Voltage(offset)
        } else if offset < self.first_power {
            Variable::Current(offset - self.first_current)
        } else {
            Variable::Power(offset - self.first_power)
        };
        (index / self.stride, variable)
    }

    #[inline]
    pub fn view<'a, S>(&self, state: &'a [Complex<S>], snapshot: usize) -> View<'a, S> {
        let (voltage, rest) =
            state[snapshot * self.stride..][..self.stride].split_at(self.first_current);
        let (current, power) = rest.split_at(self.first_power - self.first_current);
        View { voltage, current, power }
    }

    #[inline]
    pub fn view_mut<'a, S>(&self, state: &'a mut [Complex<S>], snapshot: usize) -> ViewMut<'a, S> {
        let (voltage, rest) =
            state[snapshot * self.stride..][..self.stride].split_at_mut(self.first_current);
        let (current, power) = rest.split_at_mut(self.first_power - self.first_current);
        ViewMut { voltage, current, power }
    }
}

/// One snapshot's state.
#[derive(Debug, Clone, Copy)]
pub(crate) struct View<'a, S = f64> {
    pub voltage: &'a [Complex<S>],
    pub current: &'a [Complex<S>],
    pub power: &'a [Complex<S>],
}

/// One snapshot's state, to be changed.
#[derive(Debug)]
pub(crate) struct ViewMut<'a, S = f64> {
    pub voltage: &'a mut [Complex<S>],
    pub current: &'a mut [Complex<S>],
    pub power: &'a mut [Complex<S>],
}
