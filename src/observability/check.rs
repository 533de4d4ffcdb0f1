//! The entry point: what a metering determines.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use super::{
    CriticalSensor, DarkGroup, Determined, ObservabilityOptions, PathCriterion, RoleCounts,
    exact::{Direction, Injections, Lines, Problem},
    options::require_snapshots,
    outlook::Outlook,
    roles::{Role, Roles},
};
use crate::{
    error::Result,
    grid::{Grid, Phase, Place},
    id::Id,
    jacobian::variables::Variable,
    metering::{
        Metering, Quantity, Sensor,
        meter::{Meter, Terminal},
        ports_of, slots,
    },
};

/// The grid as it is.
pub(super) const AS_GIVEN: (Lines, Injections) = (Lines::Given, Injections::All);

/// What the sensors of a metering determine over a window of snapshots, before any reading is taken.
///
/// The verdicts rest on the exact rank of the Jacobian, at the grid's own impedances and at a state in general
/// position: one where the metered injections and the source voltage differ between the snapshots. They are
/// local, and say nothing of accuracy, for which there is [`precision`](Self::precision). `Display` gives a
/// report for a planner. A clone is cheap, and shares all that has been worked out.
///
/// ```
/// use feederscope::{Observability, feeders::{self, Scenario}};
///
/// let grid = feeders::ieee34();
/// let report = Observability::check(&grid, &Scenario::B.metering(&grid)?)?;
/// assert!(!report.is_observable() && !report.criterion().is_met());
/// assert_eq!(report.deficiency(), 2);
/// assert!(report.determined(858)?.load() && !report.determined(890)?.load());
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Clone)]
pub struct Observability {
    pub(super) parts: Arc<Parts>,
}

pub(super) struct Parts {
    pub(super) problem: Problem,
    pub(super) roles: Roles,
    pub(super) options: ObservabilityOptions,
    direction: Direction,
    criterion: PathCriterion,
    groups: OnceLock<Vec<DarkGroup>>,
    caveats: OnceLock<Vec<Caveat>>,
    pub(super) outlook: OnceLock<Result<Outlook>>,
}

/// A coincidence that decides, or would decide, the rank.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caveat {
    /// If all branches had one r/x ratio, the deficiency would be higher.
    #[non_exhaustive]
    NeedsDifferingRatios {
        /// That deficiency.
        deficiency: usize,
    },
    /// While the conventional loads draw exactly nothing, the deficiency is higher.
    #[non_exhaustive]
    NeedsConventionalLoad {
        /// That deficiency.
        deficiency: usize,
    },
    /// Branches share an r/x ratio, or lack r or x. With unrelated impedances the deficiency would be lower.
    #[non_exhaustive]
    LoweredBySharedRatios {
        /// That deficiency.
        deficiency: usize,
    },
}

/// The deficiency alone, for callers who try many meterings of one grid.
pub(crate) fn deficiency(grid: &Grid, metering: &Metering, snapshots: usize) -> usize {
    Problem::new(grid, metering, snapshots, AS_GIVEN).deficiency()
}

impl Observability {
    /// Checks a metering for two snapshots, as in the paper. For more choices see [`options`](Self::options).
    ///
    /// # Errors
    /// If the metering was built for another grid.
    pub fn check(grid: &Grid, metering: &Metering) -> Result<Self> {
        Self::options().check(grid, metering)
    }

    /// Starts a check with another number of snapshots, or with the meters' accuracy.
    pub fn options() -> ObservabilityOptions {
        ObservabilityOptions::default()
    }

    pub(super) fn new(grid: &Grid, metering: &Metering, options: ObservabilityOptions) -> Self {
        let problem = Problem::new(grid, metering, options.window(), AS_GIVEN);
        let roles = Roles::new(grid, metering);
        let parts = Parts {
            direction: problem.direction(),
            criterion: PathCriterion::new(grid, metering, &roles),
            problem,
            roles,
            options,
            groups: OnceLock::new(),
            caveats: OnceLock::new(),
            outlook: OnceLock::new(),
        };
        Self { parts: Arc::new(parts) }
    }

    pub(super) fn grid(&self) -> &Grid {
        &self.parts.problem.grid
    }

    /// The number of snapshots that was checked.
    pub fn snapshots(&self) -> usize {
        self.parts.problem.snapshots
    }

    /// Whether every voltage and load of the energised buses is determined.
    pub fn is_observable(&self) -> bool {
        self.deficiency() == 0
    }

    /// The unknowns less the rank: how many independent values are missing over the whole window.
    pub fn deficiency(&self) -> usize {
        self.parts.direction.deficiency
    }

    /// A bound on the chance that the rank, or any one verdict, is wrong through an unlucky draw of the random
    /// state. The draw is seeded, so the same input always gives the same answer.
    pub fn failure_probability(&self) -> f64 {
        self.parts.problem.failure_probability()
    }

    /// The paper's path criterion, with the paths or the bottlenecks.
    pub fn criterion(&self) -> &PathCriterion {
        &self.parts.criterion
    }

    /// The sizes of the paper's three sets, and with them its counting conditions.
    pub fn counts(&self) -> RoleCounts {
        RoleCounts::new(self.grid(), &self.parts.roles)
    }

    /// What is known of a bus.
    ///
    /// # Errors
    /// If the bus is not in the grid.
    pub fn role(&self, bus: impl Into<Id>) -> Result<Role> {
        let bus = self.grid().require_bus(&bus.into(), "a role")?;
        Ok(self.parts.roles.of_user_bus(self.grid(), bus))
    }

    /// What is determined at a place. For a whole three-phase bus, that is what is determined on each phase.
    ///
    /// # Errors
    /// If the bus or the phase is not in the grid.
    pub fn determined(&self, place: impl Into<Place>) -> Result<Determined> {
        let place = place.into();
        let Some((bus, _)) = ports_of(self.grid(), &place, "a verdict")? else {
            return Ok(Determined::ALL);
        };
        Ok(self.determined_at(bus, place.phase))
    }

    /// The same for each of [`Grid::places`].
    pub fn verdicts(&self) -> impl Iterator<Item = (Place, Determined)> + '_ {
        self.grid().places().map(|place| {
            let bus = self.grid().bus_index(&place.bus).and_then(|bus| self.grid().position(bus));
            let verdict = bus.map_or(Determined::ALL, |bus| self.determined_at(bus, place.phase));
            (place, verdict)
        })
    }

    pub(super) fn determined_at(&self, bus: usize, phase: Option<Phase>) -> Determined {
        let topology = self.parts.problem.topology();
        let moved = match phase {
            None => {
                let any = |mask: u8, variable: &dyn Fn(usize) -> Variable| {
                    (slots(mask).map(|slot| {
                        self.parts.problem.moves(&self.parts.direction, variable(slot))
                    }))
                    .fold([false; 2], |any, moves| [any[0] | moves[0], any[1] | moves[1]])
                };
                let (node, port) = (bus * topology.width, bus * topology.ports_per_bus);
                let injecting = self.parts.problem.metering.injecting()[bus];
                [
                    any(topology.live[bus], &|slot| Variable::Voltage(node + slot)),
                    any(injecting, &|slot| Variable::Power(port + slot)),
                ]
            }
            Some(_) => [
                [Quantity::VoltagePu, Quantity::VoltageAngleDeg],
                [Quantity::ActivePowerKw, Quantity::ReactivePowerKvar],
            ]
            .map(|pair| {
                pair.map(|quantity| {
                    let meter = Meter::new(quantity, Terminal::Bus, bus, phase);
                    self.parts.problem.moves_meter(&self.parts.direction, &meter)
                })
            }),
        };
        let [[voltage_magnitude, voltage_angle], [active_power, reactive_power]] =
            moved.map(|pair| pair.map(|moves| !moves));
        Determined { voltage_magnitude, voltage_angle, active_power, reactive_power }
    }

    /// Whether the readings determine what any sensor would read, such as a branch flow or a sum over phases.
    ///
    /// # Errors
    /// If its site is not in the grid.
    pub fn determines(&self, sensor: &Sensor) -> Result<bool> {
        let meter = Meter::resolve(self.grid(), sensor, sensor)?;
        Ok(!meter
            .is_some_and(|meter| self.parts.problem.moves_meter(&self.parts.direction, &meter)))
    }

    /// The sets of loads that the meters cannot tell apart, in feeding order. The first call works them out.
    pub fn groups(&self) -> &[DarkGroup] {
        self.parts.groups.get_or_init(|| {
            let mut clusters = self.parts.problem.clusters(&self.parts.direction);
            clusters.sort_by_key(|c| (c.ports.first().copied(), c.sources.first().copied()));
            clusters.iter().map(|cluster| DarkGroup::new(self.grid(), cluster)).collect()
        })
    }

    /// The coincidences in impedances and loads that the rank is sensitive to. The first call works them out.
    pub fn caveats(&self) -> &[Caveat] {
        self.parts.caveats.get_or_init(|| {
            let Problem { grid, metering, snapshots, .. } = &self.parts.problem;
            let with = |case| Problem::new(grid, metering, *snapshots, case).deficiency();
            let mut caveats = Vec::new();
            if self.parts.criterion.is_met() && self.is_observable() && *snapshots > 1 {
                // The paths give full rank without help from the ratios or the conventional loads.
                return caveats;
            }
            let deficiency = with((Lines::OneRatio, Injections::All));
            if deficiency > self.deficiency() {
                caveats.push(Caveat::NeedsDifferingRatios { deficiency });
            }
            let deficiency = with((Lines::Given, Injections::ConventionalIdle));
            if deficiency > self.deficiency() {
                caveats.push(Caveat::NeedsConventionalLoad { deficiency });
            }
            if !self.is_observable() {
                let deficiency = with((Lines::Random, Injections::All));
                if deficiency < self.deficiency() {
                    caveats.push(Caveat::LoweredBySharedRatios { deficiency });
                }
            }
            caveats
        })
    }

    /// Whether it is observable, but would not be with one r/x ratio on all branches or with idle conventional
    /// loads. Near such a case the estimate is poor.
    pub fn is_generic_only(&self) -> bool {
        self.is_observable() && !self.caveats().is_empty()
    }

    /// The fewest snapshots that make the grid observable, or `None` if no number up to `limit` does.
    ///
    /// # Errors
    /// If `limit` is zero, or if the search comes to a window that is too long to check.
    pub fn fewest_snapshots(&self, limit: usize) -> Result<Option<usize>> {
        let Problem { grid, metering, .. } = &self.parts.problem;
        require_snapshots(grid, limit.min(1), "the limit on snapshots")?;
        let (mut snapshots, mut previous) = (1, None::<(usize, usize)>);
        while snapshots <= limit {
            require_snapshots(grid, snapshots, "the search for the fewest snapshots")?;
            let missing = match snapshots == self.snapshots() {
                true => self.deficiency(),
                false => deficiency(grid, metering, snapshots),
            };
            // No snapshot adds more than the one before it, so the deficiency falls no faster than it just did.
            let step = match previous {
                _ if missing == 0 => return Ok(Some(snapshots)),
                None => 1,
                Some((_, before)) if before <= missing => break,
                Some((earlier, before)) => {
                    (missing * (snapshots - earlier)).div_ceil(before - missing)
                }
            };
            previous = Some((snapshots, missing));
            snapshots += step;
        }
        Ok(None)
    }

    /// The sensors whose loss would raise the deficiency, in the order of [`Metering::sensors`].
    ///
    /// A load that loses a power sensor is taken to be free in each snapshot.
    pub fn critical_sensors(&self) -> Vec<CriticalSensor> {
        let meters = self.parts.problem.metering.meters();
        let named = |(meter, in_each_snapshot): (usize, bool)| {
            Some(CriticalSensor { sensor: meters[meter].sensor(self.grid())?, in_each_snapshot })
        };
        self.parts.problem.critical_meters().into_iter().filter_map(named).collect()
    }
}

impl fmt::Debug for Observability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Observability")
            .field("snapshots", &self.snapshots())
            .field("deficiency", &self.deficiency())
            .field("criterion_is_met", &self.parts.criterion.is_met())
            .finish_non_exhaustive()
    }
}
