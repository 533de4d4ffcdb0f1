//! The set-points of a probing run, and what they bring.

use std::fmt;

use crate::{
    grid::Place,
    jacobian::GridState,
    metering::Metering,
    planning::outlook::{Outlook, compare},
};

/// The most inverters in a report, unless all are asked for with `{:#}`.
const SHOWN_INVERTERS: usize = 20;
/// The most snapshots side by side in a report.
const SNAPSHOTS_IN_A_ROW: usize = 4;

/// What one inverter is to deliver in one snapshot. Unlike a load, output to the grid is positive.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct SetPoint {
    /// The inverter's place.
    pub place: Place,
    /// Its active power.
    pub output_kw: f64,
    /// Its reactive power, which raises the voltage if it is positive.
    pub output_kvar: f64,
}

/// Set-points for each snapshot, with the precision without and with them. `Display` gives a report, and
/// `{:#}` one that leaves out no inverter and no sigma.
#[derive(Debug, Clone)]
pub struct ProbingPlan {
    pub(super) set_points: Vec<Vec<SetPoint>>,
    pub(super) states: Vec<GridState>,
    pub(super) metering: Metering,
    pub(super) voltage_range_pu: (f64, f64),
    pub(super) outlook: [Outlook; 2],
}

impl ProbingPlan {
    /// For each snapshot, the set-point of each inverter in the order in which they were given.
    pub fn set_points(&self) -> &[Vec<SetPoint>] {
        &self.set_points
    }

    /// The power flow of each snapshot at the expected loads.
    pub fn states(&self) -> &[GridState] {
        &self.states
    }

    /// The metering to estimate with. It has power sensors at each inverter whose bus has no load.
    pub fn metering(&self) -> &Metering {
        &self.metering
    }

    /// The lowest and the highest voltage, over all snapshots and the whole range of the unknown loads.
    pub fn voltage_range_pu(&self) -> (f64, f64) {
        self.voltage_range_pu
    }

    /// The precision of as many snapshots without probing, in which each inverter delivers its available power
    /// and no reactive power. If the grid cannot carry that, they stay at the plan's first set-points.
    pub fn before(&self) -> &Outlook {
        &self.outlook[0]
    }

    /// The precision with the plan.
    pub fn after(&self) -> &Outlook {
        &self.outlook[1]
    }
}

impl fmt::Display for ProbingPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inverters = &self.set_points[0];
        let shown =
            if f.alternate() { inverters.len() } else { inverters.len().min(SHOWN_INVERTERS) };
        let names: Vec<String> = inverters[..shown].iter().map(|s| s.place.to_string()).collect();
        let width = names.iter().map(|name| name.chars().count()).fold(8, usize::max);
        for (block, snapshots) in self.set_points.chunks(SNAPSHOTS_IN_A_ROW).enumerate() {
            write!(f, "{:width$}", "")?;
            for number in (1..=snapshots.len()).map(|k| block * SNAPSHOTS_IN_A_ROW + k) {
                write!(f, "{:>20}", format!("snapshot {number}"))?;
            }
            let units = format!("{:>11}{:>9}", "kW", "kvar").repeat(snapshots.len());
            writeln!(f, "\n{:width$}{units}", "inverter")?;
            for (inverter, name) in names.iter().enumerate() {
                write!(f, "{name:width$}")?;
                for point in snapshots.iter().map(|snapshot| &snapshot[inverter]) {
                    write!(f, " {:>10.2} {:>8.2}", point.output_kw, point.output_kvar)?;
                }
                writeln!(f)?;
            }
            if shown < inverters.len() {
                writeln!(f, "and {} more inverters", inverters.len() - shown)?;
            }
            writeln!(f)?;
        }
        let (lowest, highest) = self.voltage_range_pu;
        writeln!(f, "voltages stay within {lowest:.4} and {highest:.4} pu\n")?;
        compare(f, ["no probing", "this plan"], self.outlook.each_ref(), None)
    }
}
