//! From what a meter's data sheet says to the sigma of a reading.

use super::Quantity;
use crate::error::{Error, Result};

/// The errors of a set of meters: for each kind of quantity, a share of the value and a least sigma.
///
/// ```
/// use feederscope::{Accuracy, Quantity};
/// let meters = Accuracy::exact().voltage_percent(0.1).power_percent(0.5).power_floor_kw(0.01);
/// assert_eq!(meters.sigma(Quantity::ActivePowerKw, -200.0), 1.0);
/// assert_eq!(meters.sigma(Quantity::ActivePowerKw, 0.0), 0.01);
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[must_use]
pub struct Accuracy {
    voltage: Spread,
    power: Spread,
    current: Spread,
    angle_deg: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
struct Spread {
    percent: f64,
    floor: f64,
}

impl Accuracy {
    /// The meters that checks and plans assume by default. The sigmas are 0.1 % of a voltage, 0.5 % of a power
    /// or a current (at least 1 W or 1 mA), and 0.05° of an angle.
    pub const TYPICAL: Self = Self::exact()
        .voltage_percent(0.1)
        .power_percent(0.5)
        .power_floor_kw(0.001)
        .current_percent(0.5)
        .current_floor_a(0.001)
        .angle_deg(0.05);

    /// Meters without error, from which to set the errors that there are.
    pub const fn exact() -> Self {
        let none = Spread { percent: 0.0, floor: 0.0 };
        Self { voltage: none, power: none, current: none, angle_deg: 0.0 }
    }

    /// Meters of an accuracy class, such as 0.5 or 1: the largest error in percent of the value.
    ///
    /// The error is taken to be uniform within that limit, so sigma is the limit over √3. For angles the
    /// limit is the same share of a radian. A class says nothing near zero, so give floors as well.
    pub fn class(class: f64) -> Self {
        let percent = class / 3.0_f64.sqrt();
        let spread = Spread { percent, floor: 0.0 };
        Self {
            voltage: spread,
            power: spread,
            current: spread,
            angle_deg: (percent / 100.0).to_degrees(),
        }
    }

    /// Sets the sigma of a voltage, in percent of the value.
    pub const fn voltage_percent(mut self, percent: f64) -> Self {
        self.voltage.percent = percent;
        self
    }

    /// Sets the least sigma of a voltage.
    pub const fn voltage_floor_pu(mut self, sigma_pu: f64) -> Self {
        self.voltage.floor = sigma_pu;
        self
    }

    /// Sets the sigma of an active or reactive power, in percent of the value.
    pub const fn power_percent(mut self, percent: f64) -> Self {
        self.power.percent = percent;
        self
    }

    /// Sets the least sigma of a power, in kW or kvar.
    pub const fn power_floor_kw(mut self, sigma_kw: f64) -> Self {
        self.power.floor = sigma_kw;
        self
    }

    /// Sets the sigma of a current, in percent of the value.
    pub const fn current_percent(mut self, percent: f64) -> Self {
        self.current.percent = percent;
        self
    }

    /// Sets the least sigma of a current.
    pub const fn current_floor_a(mut self, sigma_a: f64) -> Self {
        self.current.floor = sigma_a;
        self
    }

    /// Sets the sigma of a voltage angle.
    pub const fn angle_deg(mut self, sigma_deg: f64) -> Self {
        self.angle_deg = sigma_deg;
        self
    }

    /// The sigma of a reading of `value`, in the quantity's unit.
    pub fn sigma(&self, quantity: Quantity, value: f64) -> f64 {
        let spread = match quantity {
            Quantity::VoltageAngleDeg => return self.angle_deg,
            Quantity::Position => return 0.0,
            Quantity::VoltagePu => self.voltage,
            Quantity::ActivePowerKw | Quantity::ReactivePowerKvar => self.power,
            _ => self.current,
        };
        (spread.percent / 100.0 * value.abs()).max(spread.floor)
    }

    /// Refuses a figure that is negative or not finite.
    pub(crate) fn check(&self) -> Result<()> {
        let spreads = [("voltage", self.voltage), ("power", self.power), ("current", self.current)];
        let figures = spreads
            .into_iter()
            .flat_map(|(name, spread)| [(name, spread.percent), (name, spread.floor)]);
        match figures
            .chain([("angle", self.angle_deg)])
            .find(|(_, figure)| !(figure.is_finite() && *figure >= 0.0))
        {
            Some((name, figure)) => Err(Error::option(
                format!("{name} accuracy"),
                format!("it is {figure}, and must be finite and not negative"),
            )),
            None => Ok(()),
        }
    }
}
