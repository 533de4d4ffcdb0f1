//! Buses, and what is connected to one bus.

use std::sync::Arc;

use super::{Admittance, Impedance, Phase, Place, response::Response};
use crate::id::Id;

/// A node of the grid.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Bus {
    /// The user's id.
    pub id: Id,
    /// The nominal line-to-line voltage, which is 1 pu. NaN where it is not known.
    pub nominal_kv: f64,
    /// Where it lies on a map: east and north, in the unit of the grid's file.
    pub coordinates: Option<(f64, f64)>,
    /// The lowest and the highest voltage that it is meant to have.
    pub limits_pu: Option<(f64, f64)>,
}

impl Bus {
    /// A bus with a nominal line-to-line voltage.
    pub fn new(id: impl Into<Id>, nominal_kv: f64) -> Self {
        Self { id: id.into(), nominal_kv, coordinates: None, limits_pu: None }
    }

    /// A bus of a grid that is given in per unit alone. Ohms, siemens and amperes have no meaning at it.
    pub fn per_unit(id: impl Into<Id>) -> Self {
        Self::new(id, f64::NAN)
    }

    /// Sets the coordinates.
    #[must_use]
    pub fn at(mut self, x: f64, y: f64) -> Self {
        self.coordinates = Some((x, y));
        self
    }

    /// Sets the voltage limits.
    #[must_use]
    pub fn limits_pu(mut self, lowest: f64, highest: f64) -> Self {
        self.limits_pu = Some((lowest, highest));
        self
    }
}

/// How a load's power follows its voltage in a power flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum LoadModel {
    /// It does not.
    #[default]
    ConstantPower,
    /// In proportion.
    ConstantCurrent,
    /// With the square.
    ConstantImpedance,
}

/// A customer: a load, or with negative power a generator that does not control its voltage.
///
/// The estimator takes from it that the place injects power, and the feeder's size. Its power is no reading.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// Where it is connected. Without a phase it is shared equally by the bus's phases, in wye.
    pub place: Place,
    /// Active power consumed at nominal voltage.
    pub p_kw: f64,
    /// Reactive power consumed at nominal voltage.
    pub q_kvar: f64,
    /// How the power follows the voltage.
    pub model: LoadModel,
    /// The most apparent power that its connection is meant to carry.
    pub rating_kva: Option<f64>,
    /// A reader's finer account of how the power follows the voltage, for which `model` is the nearest.
    pub(crate) response: Option<Arc<Response>>,
}

impl Load {
    /// A constant-power load. A leg of a delta load is at `(bus, Phase::AB)` and so on.
    pub fn new(place: impl Into<Place>, p_kw: f64, q_kvar: f64) -> Self {
        Self {
            place: place.into(),
            p_kw,
            q_kvar,
            model: LoadModel::ConstantPower,
            rating_kva: None,
            response: None,
        }
    }

    /// Sets how the power follows the voltage.
    #[must_use]
    pub fn model(mut self, model: LoadModel) -> Self {
        self.model = model;
        self.response = None;
        self
    }

    /// Sets the rating.
    #[must_use]
    pub fn rating_kva(mut self, rating_kva: f64) -> Self {
        self.rating_kva = Some(rating_kva);
        self
    }
}

/// A substation or another link to an outer grid, which supplies whatever the feeder draws.
///
/// Its voltage and impedance serve the power flow. The estimator treats the voltage at its bus as unknown.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Source {
    /// Where it is connected.
    pub bus: Id,
    /// The magnitude of its voltage.
    pub voltage_pu: f64,
    /// The angle of its voltage, on phase a.
    pub angle_deg: f64,
    /// The impedance behind which it holds that voltage.
    pub impedance: Impedance,
    /// The same for the zero sequence, if it differs.
    pub zero_sequence_impedance: Option<Impedance>,
    /// Whether the estimator lets the three phase voltages at its bus differ.
    pub free_phases: bool,
}

impl Source {
    /// An ideal, balanced source at 1 pu and 0°.
    pub fn new(bus: impl Into<Id>) -> Self {
        Self {
            bus: bus.into(),
            voltage_pu: 1.0,
            angle_deg: 0.0,
            impedance: Impedance::ZERO,
            zero_sequence_impedance: None,
            free_phases: false,
        }
    }

    /// Sets the voltage magnitude.
    #[must_use]
    pub fn voltage_pu(mut self, voltage_pu: f64) -> Self {
        self.voltage_pu = voltage_pu;
        self
    }

    /// Sets the voltage angle.
    #[must_use]
    pub fn angle_deg(mut self, angle_deg: f64) -> Self {
        self.angle_deg = angle_deg;
        self
    }

    /// Sets the inner impedance.
    #[must_use]
    pub fn impedance(mut self, impedance: Impedance) -> Self {
        self.impedance = impedance;
        self
    }

    /// Sets the inner zero-sequence impedance.
    #[must_use]
    pub fn zero_sequence_impedance(mut self, impedance: Impedance) -> Self {
        self.zero_sequence_impedance = Some(impedance);
        self
    }

    /// Sets whether each phase's voltage at the bus is an unknown of its own for the estimator.
    #[must_use]
    pub fn free_phases(mut self, free: bool) -> Self {
        self.free_phases = free;
        self
    }
}

/// A generator that holds its bus's voltage in a power flow, with unlimited reactive power.
///
/// To the estimator it is one more injection.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Generator {
    /// Where it is connected.
    pub bus: Id,
    /// Active power produced.
    pub output_kw: f64,
    /// The voltage magnitude that it holds, on each phase; one from an OpenDSS circuit holds the phases' mean.
    pub voltage_pu: f64,
    /// The least and the most reactive power produced. With them, each phase has an equal share of it.
    pub(crate) limits_kvar: Option<[f64; 2]>,
}

impl Generator {
    /// A generator that produces `output_kw` and holds `voltage_pu`.
    pub fn new(bus: impl Into<Id>, output_kw: f64, voltage_pu: f64) -> Self {
        Self { bus: bus.into(), output_kw, voltage_pu, limits_kvar: None }
    }
}

/// A fixed admittance at a bus, such as a capacitor bank. It belongs to the grid, not to the bus's load.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Shunt {
    /// Where it is connected. Without a phase, each phase of the bus has this admittance to neutral.
    pub place: Place,
    /// Its admittance.
    pub admittance: Admittance,
    /// The zero-sequence admittance of a shunt on all phases, if it differs.
    pub zero_sequence_admittance: Option<Admittance>,
}

impl Shunt {
    /// A shunt of the given admittance.
    pub fn new(place: impl Into<Place>, admittance: Admittance) -> Self {
        Self { place: place.into(), admittance, zero_sequence_admittance: None }
    }

    /// Sets the zero-sequence admittance.
    #[must_use]
    pub fn zero_sequence_admittance(mut self, admittance: Admittance) -> Self {
        self.zero_sequence_admittance = Some(admittance);
        self
    }
}

/// The conductors that a list of phases touches, one bit each.
pub(super) fn conductors(phases: impl IntoIterator<Item = Phase>) -> u8 {
    phases.into_iter().fold(0, |mask, phase| mask | phase.conductors())
}
