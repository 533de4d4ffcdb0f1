//! The ways in which a simulated feeder differs in kind from its records.

use crate::{
    error::{Error, Result},
    grid::{BranchKind, Grid, Phase, Place},
    id::Id,
    metering::Site,
    simulate::random::within,
};

/// Something that is true of a simulated [`History`](super::History) and that its records do not say.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Fault {
    /// What is filed at a bus on phases a, b and c, both loads and meters, is on these.
    Phases(Id, [Phase; 3]),
    /// The ratio of the transformer between two buses is this multiple of the filed one.
    Ratio(Id, Id, f64),
    /// The tap of the transformer between two buses moves by 0.625 % about this many times a day.
    MovingTap(Id, Id, f64),
    /// The impedance of the branch between two buses is this multiple of the filed one.
    Impedance(Id, Id, f64),
    /// From this snapshot on, the branch between two buses is open if it is filed as closed, and the reverse.
    Switched(Id, Id, usize),
    /// From this snapshot on, the shunts of a bus are off.
    ShuntsOff(Id, usize),
    /// A meter reads its voltage too high by this many pu.
    VoltageOffset(Site, f64),
    /// A meter reads this multiple of the true power.
    MeterScale(Site, f64),
    /// The readings of a bus are stamped so many snapshots too late. The first ones are absent.
    LateClock(Id, usize),
    /// A load with this mean in kW bypasses the meter of a place.
    Unaccounted(Place, f64),
}

impl Fault {
    /// The index of the branch that it is about, if it is about one.
    pub(super) fn branch(&self, grid: &Grid) -> Result<Option<usize>> {
        let (Self::Ratio(one, other, _)
        | Self::MovingTap(one, other, _)
        | Self::Impedance(one, other, _)
        | Self::Switched(one, other, _)) = self
        else {
            return Ok(None);
        };
        let ends = [grid.require_bus(one, "a fault")?, grid.require_bus(other, "a fault")?];
        let refuse = |cause: String| Error::option(format!("fault from {one} to {other}"), cause);
        let branch = grid.branch_between(ends[0], ends[1]).map_err(refuse)?.0;
        let needs_tap = matches!(self, Self::Ratio(..) | Self::MovingTap(..));
        if needs_tap && grid.branches()[branch].kind() != BranchKind::Transformer {
            return Err(refuse("the branch is no transformer".into()));
        }
        Ok(Some(branch))
    }

    pub(super) fn check(&self, grid: &Grid) -> Result<()> {
        self.branch(grid)?;
        let known = |bus: Option<&Id>| {
            bus.map(|bus| grid.require_bus(bus, "a fault")).transpose().map(drop)
        };
        match self {
            Self::Phases(bus, order) => {
                if !(grid.is_three_phase() && Phase::WYE.iter().all(|phase| order.contains(phase)))
                {
                    let cause = "they must be a, b and c in some order, on a grid in three phases";
                    return Err(Error::option(format!("phases at bus {bus}"), cause));
                }
                known(Some(bus))
            }
            Self::Ratio(.., factor) | Self::Impedance(.., factor) => {
                within("factor of a fault", *factor, 1e-3..=1e3)
            }
            Self::MovingTap(.., moves) => within("moves of a tap per day", *moves, 0.0..=f64::MAX),
            Self::Switched(..) => Ok(()),
            Self::ShuntsOff(bus, _) | Self::LateClock(bus, _) => known(Some(bus)),
            Self::VoltageOffset(site, figure) | Self::MeterScale(site, figure) => known(site.bus())
                .and(within(
                    &format!("error of the meter at {site}"),
                    *figure,
                    f64::MIN..=f64::MAX,
                )),
            Self::Unaccounted(place, mean_kw) => known(Some(&place.bus)).and(within(
                &format!("unaccounted load at bus {place}"),
                *mean_kw,
                0.0..=f64::MAX,
            )),
        }
    }
}

/// The phase that what is filed on some phase of a bus is really on.
pub(super) fn true_phase(
    faults: &[Fault],
    bus: Option<&Id>,
    filed: Option<Phase>,
) -> Option<Phase> {
    let order = faults.iter().find_map(|fault| match fault {
        Fault::Phases(own, order) if Some(own) == bus => Some(order.map(Phase::slot)),
        _ => None,
    });
    filed.map(|phase| order.map_or(phase, |order| phase.moved(order)))
}
