//! The state of a grid at one moment, in the user's ids and units.

use std::{fmt, sync::Arc};

use num_complex::Complex64;

use super::{
    equations::{Equations, ignore},
    variables::{Layout, View},
};
use crate::{
    error::Result,
    grid::{End, Grid, Place},
    metering::{
        Quantity, Sensor, Site,
        meter::{Meter, Terminal},
        slots,
    },
};

/// A voltage phasor. The parts are plain numbers, or [`Measured`](crate::Measured) ones in an estimate.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Voltage<T = f64> {
    /// The magnitude, which is 0 at a de-energised bus.
    pub magnitude_pu: T,
    /// The angle, from −180° to 180°.
    pub angle_deg: T,
}

/// A power that is consumed at a bus, or that flows from a bus into a branch.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Power<T = f64> {
    /// Its active part.
    pub p_kw: T,
    /// Its reactive part.
    pub q_kvar: T,
}

/// What flows into a branch at each of its ends, over all phases. Their sum is the branch's loss.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct BranchFlow<T = f64> {
    /// At the `from` end.
    pub from: Power<T>,
    /// At the `to` end.
    pub to: Power<T>,
}

/// All voltages, loads and flows at one moment: the result of a power flow, or one snapshot of an estimate.
///
/// A de-energised part reads zero throughout. A clone is cheap.
#[derive(Clone)]
pub struct GridState {
    grid: Grid,
    injecting: Arc<Vec<u8>>,
    window: Arc<Vec<Complex64>>,
    snapshot: usize,
}

impl GridState {
    /// One snapshot of a window's state.
    pub(crate) fn new(
        grid: Grid,
        injecting: Arc<Vec<u8>>,
        window: Arc<Vec<Complex64>>,
        snapshot: usize,
    ) -> Self {
        Self { grid, injecting, window, snapshot }
    }

    /// The grid that it is a state of.
    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    /// What a sensor without error would read, in the unit of its quantity.
    ///
    /// # Errors
    /// Names a site that is not in the grid, as do the other calls that take a place or a site.
    pub fn read(&self, sensor: &Sensor) -> Result<f64> {
        Ok(Meter::asked(&self.grid, sensor)?.map_or(0.0, |meter| self.read_meter(&meter)))
    }

    /// The voltage of a bus, or on a three-phase grid of one of its phases.
    pub fn voltage(&self, place: impl Into<Place>) -> Result<Voltage> {
        Voltage::from_sensors(place.into(), |sensor| self.read(sensor))
    }

    /// The net consumption of a bus or of one of its phases. At a source it is minus the supply.
    pub fn load(&self, place: impl Into<Place>) -> Result<Power> {
        self.flow(place.into())
    }

    /// The power at a site, such as [`Site::flow`].
    pub fn flow(&self, site: impl Into<Site>) -> Result<Power> {
        Power::from_sensors(site.into(), |sensor| self.read(sensor))
    }

    /// The current magnitude at a site.
    pub fn current_a(&self, site: impl Into<Site>) -> Result<f64> {
        self.read(&Sensor::current(site))
    }

    /// The flows of all branches, in the order of [`Grid::branches`].
    pub fn branch_flows(&self) -> impl Iterator<Item = BranchFlow> + '_ {
        (0..self.grid.branches().len()).map(|branch| {
            BranchFlow::from_meters(&self.grid, branch, |meter| {
                meter.map_or(0.0, |m| self.read_meter(&m))
            })
        })
    }

    /// The power that all branches together consume, net of their charging.
    pub fn losses(&self) -> Power {
        self.branch_flows().fold(Power { p_kw: 0.0, q_kvar: 0.0 }, |sum, flow| Power {
            p_kw: sum.p_kw + flow.from.p_kw + flow.to.p_kw,
            q_kvar: sum.q_kvar + flow.from.q_kvar + flow.to.q_kvar,
        })
    }

    /// The lowest and the highest voltage magnitude of the energised buses.
    pub fn voltage_range_pu(&self) -> (f64, f64) {
        let (topology, voltage) = (&self.grid.network().topology, self.view().voltage);
        (0..topology.buses())
            .filter(|&bus| self.grid.user_bus(bus).is_some())
            .flat_map(|bus| {
                slots(topology.live[bus])
                    .map(move |slot| voltage[bus * topology.width + slot].norm())
            })
            .fold((f64::INFINITY, 0.0), |(low, high), magnitude| {
                (magnitude.min(low), magnitude.max(high))
            })
    }

    /// What a meter reads, in the user's unit.
    pub(crate) fn read_meter(&self, meter: &Meter) -> f64 {
        self.equations().read(meter, &mut ignore) * meter.scale(&self.grid)
    }

    pub(crate) fn equations(&self) -> Equations<'_> {
        Equations::new(self.grid.network(), &self.injecting, self.view())
    }

    pub(crate) fn view(&self) -> View<'_> {
        Layout::of(&self.grid.network().topology).view(&self.window, self.snapshot)
    }

    /// Its unknowns, as one snapshot of a window's state.
    pub(crate) fn unknowns(&self) -> &[Complex64] {
        let stride = Layout::of(&self.grid.network().topology).stride;
        &self.window[self.snapshot * stride..][..stride]
    }
}

impl<T> Voltage<T> {
    pub(crate) fn from_sensors(place: Place, read: impl Fn(&Sensor) -> Result<T>) -> Result<Self> {
        Ok(Self {
            magnitude_pu: read(&Sensor::voltage(&place))?,
            angle_deg: read(&Sensor::new(Quantity::VoltageAngleDeg, place))?,
        })
    }
}

impl<T> Power<T> {
    pub(crate) fn from_sensors(site: Site, read: impl Fn(&Sensor) -> Result<T>) -> Result<Self> {
        let [active, reactive] = Sensor::power(site);
        Ok(Self { p_kw: read(&active)?, q_kvar: read(&reactive)? })
    }
}

impl<T> BranchFlow<T> {
    /// `read` gets `None` for a de-energised branch.
    pub(crate) fn from_meters(
        grid: &Grid,
        branch: usize,
        read: impl Fn(Option<Meter>) -> T,
    ) -> Self {
        let [from, to] = [End::From, End::To].map(|end| {
            let meter = |quantity| {
                let (link, far) = grid.link_end(branch, end)?;
                Some(Meter::new(
                    quantity,
                    if far { Terminal::Far } else { Terminal::Near },
                    link,
                    None,
                ))
            };
            Power {
                p_kw: read(meter(Quantity::ActivePowerKw)),
                q_kvar: read(meter(Quantity::ReactivePowerKvar)),
            }
        });
        Self { from, to }
    }
}

impl<T: fmt::Display> fmt::Display for Voltage<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(4);
        write!(
            f,
            "{:.digits$} pu at {:.*}°",
            self.magnitude_pu,
            digits.saturating_sub(2),
            self.angle_deg
        )
    }
}

impl<T: fmt::Display> fmt::Display for Power<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(1);
        write!(f, "{:.digits$} kW, {:.digits$} kvar", self.p_kw, self.q_kvar)
    }
}

impl fmt::Debug for GridState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GridState")
            .field("voltage_range_pu", &self.voltage_range_pu())
            .finish_non_exhaustive()
    }
}
