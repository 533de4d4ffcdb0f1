//! The expected precision as a part of the report.

use std::fmt::{self, Formatter};

use super::{
    Observability, Precision,
    operating::typical_states,
    report::{count, each, names},
};
use crate::{
    error::Result,
    grid::Place,
    jacobian::{GridState, Power},
    metering::{Accuracy, Sensor, Tolerances},
};

/// The precision, with what the report says of it.
pub(super) struct Outlook {
    precision: Precision,
    /// The least precise first.
    loads: Vec<LoadOutlook>,
    /// The largest finite sigma of a voltage magnitude.
    worst_voltage: Option<(Place, f64)>,
    /// The places whose voltage magnitude has no finite sigma.
    open_voltages: Vec<Place>,
}

struct LoadOutlook {
    place: Place,
    /// At the first operating point.
    power: Power,
    sigma: Power,
}

impl LoadOutlook {
    /// Whether the estimate would be no use: undetermined, or with a sigma above the load's own size.
    fn is_out_of_reach(&self) -> bool {
        let (size, sigma) = (self.power.p_kw.hypot(self.power.q_kvar), self.largest_sigma());
        !sigma.is_finite() || (size > 0.0 && sigma > size)
    }

    fn largest_sigma(&self) -> f64 {
        self.sigma.p_kw.max(self.sigma.q_kvar)
    }
}

impl Observability {
    /// The standard deviations that an estimate would have, at the [accuracy](super::ObservabilityOptions::accuracy)
    /// and the [operating points](super::ObservabilityOptions::operating_points) of the options. The first call works
    /// them out.
    ///
    /// ```
    /// use feederscope::{Observability, feeders::{self, Scenario}};
    ///
    /// let grid = feeders::ieee34();
    /// let report = Observability::check(&grid, &Scenario::A.metering(&grid)?)?;
    /// assert!(report.is_observable());
    /// assert!(report.precision()?.load(810)?.p_kw.is_infinite()); // unique, but lost in the noise
    /// # Ok::<(), feederscope::Error>(())
    /// ```
    ///
    /// # Errors
    /// If no operating points were given and the grid's own loads have no power flow.
    pub fn precision(&self) -> Result<&Precision> {
        self.outlook().map(|outlook| &outlook.precision)
    }

    fn outlook(&self) -> Result<&Outlook> {
        let outlook =
            self.parts.outlook.get_or_init(|| match &self.parts.options.operating_points {
                Some(states) => self.outlook_at(states),
                None => self.outlook_at(&typical_states(
                    self.grid(),
                    &self.parts.problem.metering,
                    self.snapshots(),
                )?),
            });
        outlook.as_ref().map_err(Clone::clone)
    }

    fn outlook_at(&self, states: &[GridState]) -> Result<Outlook> {
        let grid = self.grid();
        let accuracy = self.parts.options.accuracy.unwrap_or(Accuracy::TYPICAL);
        let tolerances = self.parts.options.tolerances.unwrap_or(Tolerances::exact());
        let precision = Precision::expected_within(
            grid,
            &self.parts.problem.metering,
            &accuracy,
            &tolerances,
            states,
        )?;
        let mut loads = Vec::new();
        for place in self.parts.roles.unmetered_ports(grid).filter_map(|port| grid.port_place(port))
        {
            let (power, mut sigma) = (states[0].load(&place)?, precision.load(&place)?);
            // What the rank leaves open owes any finite sigma to the broad prior.
            let determined = self.determined(&place)?;
            sigma.p_kw = if determined.active_power { sigma.p_kw } else { f64::INFINITY };
            sigma.q_kvar = if determined.reactive_power { sigma.q_kvar } else { f64::INFINITY };
            loads.push(LoadOutlook { place, power, sigma });
        }
        loads.sort_by(|a, b| b.largest_sigma().total_cmp(&a.largest_sigma()));
        let (mut worst_voltage, mut open_voltages) = (None, Vec::new());
        for place in grid.places() {
            let sigma = precision.read(&Sensor::voltage(&place))?;
            if !sigma.is_finite() {
                open_voltages.push(place);
            } else if worst_voltage.as_ref().is_none_or(|(_, worst)| sigma > *worst) {
                worst_voltage = Some((place, sigma));
            }
        }
        Ok(Outlook { precision, loads, worst_voltage, open_voltages })
    }

    /// Stands next to the verdict, so that nobody reads "observable" without it.
    pub(super) fn write_warning(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some(Ok(Outlook { loads, .. })) =
            (!self.parts.options.skip_precision).then(|| self.outlook())
        else {
            return Ok(());
        };
        match loads.iter().filter(|load| load.is_out_of_reach()).count() {
            0 => Ok(()),
            lost => writeln!(
                f,
                "warning: {lost} of {} cannot be measured with these meters and {}; see the precision",
                count(loads.len(), "unmetered load"),
                count(self.snapshots(), "snapshot"),
            ),
        }
    }

    pub(super) fn write_precision(&self, f: &mut Formatter<'_>) -> fmt::Result {
        const RISK: &str = "Even with full rank, the loads may be lost in the meters' noise.";
        if self.parts.options.skip_precision {
            return writeln!(f, "\nprecision: not evaluated\n  {RISK}");
        }
        let outlook = match self.outlook() {
            Ok(outlook) => outlook,
            Err(error) => return writeln!(f, "\nprecision: not evaluated, as {error}\n  {RISK}"),
        };
        writeln!(f, "\nprecision: the standard deviations to expect")?;
        match self.parts.options.accuracy {
            Some(_) => writeln!(f, "  Meters: as given.")?,
            None => writeln!(f, "  Meters: typical, with 0.1 % on voltage and 0.5 % on power.")?,
        }
        if self.parts.options.tolerances.is_some() {
            writeln!(f, "  Records: within the given tolerances.")?;
        }
        match self.parts.options.operating_points {
            Some(_) => writeln!(f, "  Operating points: as given.")?,
            None => writeln!(
                f,
                "  Operating points: the grid's loads, the metered ones varied by up to half."
            )?,
        }
        if !outlook.open_voltages.is_empty() {
            writeln!(f, "  voltage: undetermined at {}", names(f, &outlook.open_voltages))?;
        }
        if let Some((place, sigma)) = &outlook.worst_voltage {
            let rest = if outlook.open_voltages.is_empty() { "" } else { " elsewhere" };
            writeln!(f, "  voltage{rest}: at worst ± {sigma:.1e} pu, at {place}")?;
        }
        each(f, outlook.loads.iter(), |f, load| {
            let LoadOutlook { place, power, sigma } = load;
            let (active, reactive) =
                (spread(power.p_kw, sigma.p_kw), spread(power.q_kvar, sigma.q_kvar));
            let remark = if load.is_out_of_reach() { ": cannot be measured" } else { "" };
            writeln!(f, "  load at {place}: {active} kW, {reactive} kvar{remark}")
        })?;
        if outlook.loads.iter().any(LoadOutlook::is_out_of_reach) {
            writeln!(
                f,
                "  What helps: flow readings at the feeder head, known power factors, forecasts, more snapshots."
            )?;
        }
        Ok(())
    }
}

/// `value ± sigma`, with two digits of a small sigma.
fn spread(value: f64, sigma: f64) -> String {
    let digits =
        if sigma > 0.0 { (1.0 - sigma.log10().floor()).clamp(1.0, 4.0) } else { 1.0 } as usize;
    format!("{value:.digits$} ± {sigma:.digits$}")
}
