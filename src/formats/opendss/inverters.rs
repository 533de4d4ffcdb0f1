//! `PVSystem` and `Storage` at their filed output, and the `XYCurve`s that they refer to.

use std::rc::Rc;

use num_complex::Complex64;

use super::{
    circuit::Circuit,
    classes::Data,
    loads::{Connection, IMPEDANCE, Injection, POWER, power_factor, reactive, response},
    syntax::{Said, Value},
};
use crate::grid::{LoadModel, response::Below};

/// The most points of a curve that is looked up. Efficiencies and temperature factors have a handful.
const MOST_POINTS: usize = 1000;
/// A storage's default rating. It stays the limit of its reactive power until `kVA` is given, whatever `kWrated` is.
const STORAGE_KW: f64 = 25.0;

#[derive(Debug, Clone, Default)]
pub(super) struct Curve {
    x: Rc<[f64]>,
    y: Rc<[f64]>,
}

impl Curve {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        // Most curves serve controls, which are not run, so one that cannot be read is a fault only when used.
        let numbers = || value.numbers().unwrap_or_default();
        match name {
            "xarray" => self.x = numbers().into(),
            "yarray" => self.y = numbers().into(),
            "points" => {
                [self.x, self.y] =
                    [0, 1].map(|first| numbers().into_iter().skip(first).step_by(2).collect())
            }
            _ => {}
        }
        Ok(())
    }

    /// Straight between the points, and straight on beyond them.
    fn at(&self, x: f64) -> Option<f64> {
        match self.x.len().min(self.y.len()) {
            1 => Some(self.y[0]),
            count @ 2..=MOST_POINTS => {
                let k = (1..count - 1).find(|&k| x <= self.x[k]).unwrap_or(count - 1);
                let slope = (self.y[k] - self.y[k - 1]) / (self.x[k] - self.x[k - 1]);
                Some(self.y[k - 1] + slope * (x - self.x[k - 1]))
            }
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    Charging,
    Discharging,
    Idling,
}

#[derive(Debug, Clone)]
pub(super) struct Inverter {
    connection: Connection,
    /// `None` for solar panels.
    state: Option<State>,
    /// Pmpp or kWrated, and the share of it that the output may reach.
    rated_kw: f64,
    most_share: f64,
    kva: Option<f64>,
    /// `None` where it follows the power factor.
    kvar: Option<f64>,
    power_factor: f64,
    /// The most that it absorbs and produces.
    most_kvar: [Option<f64>; 2],
    /// The shares of the rated power from which it has any reactive power, and all of it.
    kvar_from: [f64; 2],
    cut_out: f64,
    kvar_needs_power: bool,
    keeps_power: bool,
    keeps_factor: bool,
    /// The objects of the curves.
    efficiency: Option<usize>,
    derating: Option<usize>,
    irradiance: f64,
    temperature: f64,
    rated_kwh: f64,
    /// Shares of the rated energy and power.
    stored: f64,
    reserve: f64,
    charge: f64,
    discharge: f64,
    idling: f64,
    model: usize,
    band: (f64, f64),
    limits_current: bool,
}

impl Inverter {
    pub fn solar() -> Self {
        Self {
            connection: Connection::default(),
            state: None,
            rated_kw: 500.0,
            most_share: 1.0,
            kva: Some(500.0),
            kvar: None,
            power_factor: 1.0,
            most_kvar: [None; 2],
            kvar_from: [0.0; 2],
            cut_out: 0.2,
            kvar_needs_power: false,
            keeps_power: false,
            keeps_factor: false,
            efficiency: None,
            derating: None,
            irradiance: 1.0,
            temperature: 25.0,
            rated_kwh: 50.0,
            stored: 1.0,
            reserve: 0.2,
            charge: 1.0,
            discharge: 1.0,
            idling: 0.01,
            model: 1,
            band: (0.9, 1.1),
            limits_current: false,
        }
    }

    pub fn storage() -> Self {
        Self {
            state: Some(State::Idling),
            rated_kw: STORAGE_KW,
            kva: None,
            cut_out: 0.0,
            ..Self::solar()
        }
    }

    pub fn set(&mut self, name: &str, value: Value, circuit: &Circuit) -> Said<()> {
        match name {
            "pmpp" | "kwrated" => self.rated_kw = value.number()?,
            "%pmpp" | "pctpmpp" | "%kwrated" => self.most_share = value.percent()?,
            "kva" => self.kva = Some(value.positive()?),
            "kvar" => self.kvar = Some(value.number()?),
            "pf" => (self.power_factor, self.kvar) = (power_factor(value)?, None),
            "kvarmax" | "kvarlimit" => {
                let most = Some(value.number()?.abs());
                self.most_kvar = [self.most_kvar[0].or(most), most];
            }
            "kvarmaxabs" => self.most_kvar[0] = Some(value.number()?.abs()),
            "%pminnovars" => self.kvar_from[0] = value.percent()?,
            "%pminkvarmax" => self.kvar_from[1] = value.percent()?,
            "%cutout" => self.cut_out = value.percent()?,
            "varfollowinverter" => self.kvar_needs_power = value.yes(),
            "wattpriority" => self.keeps_power = value.yes(),
            "pfpriority" => self.keeps_factor = value.yes(),
            "effcurve" => self.efficiency = Some(circuit.find("xycurve", value.text)?),
            "p-tcurve" => self.derating = Some(circuit.find("xycurve", value.text)?),
            "irradiance" => self.irradiance = value.number()?,
            "temperature" => self.temperature = value.number()?,
            "kwhrated" => (self.rated_kwh, self.stored) = (value.positive()?, 1.0),
            "kwhstored" => self.stored = value.number()? / self.rated_kwh,
            "%stored" => self.stored = value.percent()?,
            "%reserve" => self.reserve = value.percent()?,
            "%charge" => self.charge = value.percent()?,
            "%discharge" => self.discharge = value.percent()?,
            "%idlingkw" => self.idling = value.percent()?,
            "state" => {
                let states = [State::Charging, State::Discharging, State::Idling];
                self.state = Some(
                    states[["c", "d"]
                        .iter()
                        .position(|c| value.text.to_lowercase().starts_with(c))
                        .unwrap_or(2)],
                );
            }
            "kw" => match value.number()? / self.rated_kw {
                share if share > 0.0 => {
                    (self.state, self.discharge) = (Some(State::Discharging), share)
                }
                share if share < 0.0 => (self.state, self.charge) = (Some(State::Charging), -share),
                _ => self.state = Some(State::Idling),
            },
            "model" => self.model = value.count(1, 3)?,
            "vminpu" => self.band.0 = value.number()?,
            "vmaxpu" => self.band.1 = value.number()?,
            "limitcurrent" => self.limits_current = value.yes(),
            "controlmode" if !value.text.eq_ignore_ascii_case("gfl") => {
                return Err("an inverter that forms the grid is not modelled".into());
            }
            _ => self.connection.set(name, value)?,
        }
        Ok(())
    }

    /// The active power that it would produce with no limit on its apparent power, and whether it is on.
    fn available_kw(&self, kva: f64, circuit: &Circuit) -> Said<(f64, bool)> {
        let look_up =
            |curve: Option<usize>, x: f64| match curve.map(|curve| &circuit.objects[curve]) {
                Some(object) => match &object.data {
                    Data::Curve(curve) => curve.at(x),
                    _ => None,
                }
                .ok_or_else(|| {
                    format!(
                        "{} must have 1 to {MOST_POINTS} points, written in the script",
                        object.label()
                    )
                }),
                None => Ok(1.0),
            };
        let (most_kw, least_kw) = (self.rated_kw * self.most_share, self.cut_out * kva);
        let wanted_kw = match self.state {
            None => {
                let panel_kw =
                    self.irradiance * self.rated_kw * look_up(self.derating, self.temperature)?;
                let kw = (panel_kw * look_up(self.efficiency, panel_kw / kva)?).min(most_kw);
                return Ok(if panel_kw < least_kw { (0.0, false) } else { (kw, true) });
            }
            Some(State::Discharging) if self.stored > self.reserve => {
                self.rated_kw * self.discharge
            }
            Some(State::Charging) if self.stored < 1.0 => -self.rated_kw * self.charge,
            Some(_) => 0.0,
        };
        if wanted_kw != 0.0 && wanted_kw.abs() >= least_kw {
            return Ok((wanted_kw.abs().min(most_kw).copysign(wanted_kw), true));
        }
        let idling_kw = self.rated_kw * self.idling;
        Ok((-idling_kw / look_up(self.efficiency, idling_kw / kva)?, least_kw == 0.0))
    }

    pub fn injection(&self, circuit: &Circuit) -> Said<Injection> {
        let kva = self.kva.unwrap_or(self.rated_kw);
        let (mut kw, is_on) = self.available_kw(kva, circuit)?;
        let wanted_kvar = self.kvar.unwrap_or_else(|| reactive(kw, self.power_factor));
        let share = kw.abs() / self.rated_kw;
        let mut most_kvar =
            self.most_kvar[usize::from(wanted_kvar > 0.0)].or(self.kva).unwrap_or(STORAGE_KW);
        if share < self.kvar_from[0] || (self.kvar_needs_power && !is_on) {
            most_kvar = 0.0;
        } else if share < self.kvar_from[1] {
            most_kvar *= share / self.kvar_from[1];
        }
        let mut kvar = wanted_kvar.abs().min(most_kvar).copysign(wanted_kvar);
        if self.keeps_factor && kvar != wanted_kvar && kvar != 0.0 {
            kw *= kvar / wanted_kvar;
        }
        let size = kw.hypot(kvar);
        if size > kva {
            let rest = |kept: f64| (kva * kva - kept * kept).max(0.0).sqrt();
            (kw, kvar) = if self.keeps_factor {
                (kw * kva / size, kvar * kva / size)
            } else if self.keeps_power {
                (kw.abs().min(kva).copysign(kw), rest(kw).copysign(kvar))
            } else {
                (rest(kvar).copysign(kw), kvar)
            };
        }
        let (terms, model) = match self.model {
            1 => ([POWER; 2], LoadModel::ConstantPower),
            2 => ([IMPEDANCE; 2], LoadModel::ConstantImpedance),
            _ => return Err("model 3 is a user's own program, which cannot be run here".into()),
        };
        let below =
            if self.limits_current && self.model == 1 { Below::Current } else { Below::Impedance };
        Ok(Injection {
            connection: self.connection.clone(),
            power_kva: -Complex64::new(kw, kvar),
            rating_kva: Some(kva).filter(|&kva| kva > 0.0),
            model,
            response: response(terms, self.band, below),
            held: None,
        })
    }
}
