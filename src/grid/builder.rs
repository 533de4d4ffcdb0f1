//! Collects a grid's parts and checks them.

use super::{
    Branch, Bus, Generator, Grid, Load, Shunt, Source, assembly,
    index::IdIndex,
    two_port::{self, Bases},
};
use crate::{
    error::{Error, Result},
    id::Id,
};

/// The most buses or branches in one grid, which keeps every inner index within 32 bits.
const MOST_ELEMENTS: usize = 50_000_000;

/// The parts of a grid, in any order. [`build`](Self::build) checks them.
///
/// ```
/// use feederscope::{Branch, Bus, Grid, Impedance, Load, Source};
///
/// let grid = Grid::builder()
///     .buses([Bus::new("substation", 11.0), Bus::new("farm", 11.0)])
///     .source(Source::new("substation").voltage_pu(1.02))
///     .branch(Branch::line("substation", "farm", Impedance::ohms(1.2, 0.8)))
///     .load(Load::new("farm", 300.0, 90.0))
///     .build()?;
/// assert!(grid.is_radial());
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct GridBuilder {
    pub(super) base_mva: f64,
    pub(super) three_phase: bool,
    pub(super) buses: Vec<Bus>,
    pub(super) branches: Vec<Branch>,
    pub(super) loads: Vec<Load>,
    pub(super) sources: Vec<Source>,
    pub(super) generators: Vec<Generator>,
    pub(super) shunts: Vec<Shunt>,
    pub(super) notes: Vec<String>,
    pub(super) stored_voltages: Vec<(Id, f64, f64)>,
}

impl Default for GridBuilder {
    fn default() -> Self {
        Self {
            base_mva: 1.0,
            three_phase: false,
            buses: Vec::new(),
            branches: Vec::new(),
            loads: Vec::new(),
            sources: Vec::new(),
            generators: Vec::new(),
            shunts: Vec::new(),
            notes: Vec::new(),
            stored_voltages: Vec::new(),
        }
    }
}

macro_rules! adders {
    ($($one:ident, $many:ident: $part:ty;)*) => {$(
        #[doc = concat!("Adds a [`", stringify!($part), "`].")]
        #[inline]
        pub fn $one(mut self, $one: $part) -> Self {
            self.$many.push($one);
            self
        }

        #[doc = concat!("Adds several ", stringify!($many), ".")]
        pub fn $many(mut self, $many: impl IntoIterator<Item = $part>) -> Self {
            self.$many.extend($many);
            self
        }
    )*};
}

impl GridBuilder {
    /// Sets the three-phase power base of the figures that are given in per unit. The default is 1 MVA.
    pub fn base_mva(mut self, base_mva: f64) -> Self {
        self.base_mva = base_mva;
        self
    }

    /// Chooses between three phases and the balanced, positive-sequence model, which is the default.
    pub fn three_phase(mut self, three_phase: bool) -> Self {
        self.three_phase = three_phase;
        self
    }

    adders! {
        bus, buses: Bus;
        branch, branches: Branch;
        load, loads: Load;
        source, sources: Source;
        generator, generators: Generator;
        shunt, shunts: Shunt;
    }

    /// Adds a remark for the grid's user, such as what a reader passed over or assumed.
    pub fn note(mut self, text: impl Into<String>) -> Self {
        self.notes.push(text.into());
        self
    }

    /// Adds `(bus, magnitude in pu, angle in degrees)` of an earlier solution, from which a power flow can start.
    ///
    /// Those of unknown buses, and those that are not finite and positive, are not used.
    pub fn stored_voltages<T: Into<Id>>(
        mut self,
        voltages: impl IntoIterator<Item = (T, f64, f64)>,
    ) -> Self {
        self.stored_voltages
            .extend(voltages.into_iter().map(|(bus, pu, deg)| (bus.into(), pu, deg)));
        self
    }

    /// Replaces each branch by what `change` makes of it, as for opening a switch or moving a tap.
    pub fn map_branches(mut self, change: impl FnMut(Branch) -> Branch) -> Self {
        self.branches = self.branches.into_iter().map(change).collect();
        self
    }

    /// Replaces each load by what `change` makes of it.
    pub fn map_loads(mut self, change: impl FnMut(Load) -> Load) -> Self {
        self.loads = self.loads.into_iter().map(change).collect();
        self
    }

    /// Replaces each source by what `change` makes of it.
    pub fn map_sources(mut self, change: impl FnMut(Source) -> Source) -> Self {
        self.sources = self.sources.into_iter().map(change).collect();
        self
    }

    /// Checks the parts and prepares the grid for all calculations.
    ///
    /// # Errors
    /// Names the first part with a repeated id, an unknown bus, a phase that does not reach its bus, or a
    /// figure that is not finite or out of range. A grid needs a source; the buses that none reaches are
    /// de-energised, which is no error.
    pub fn build(self) -> Result<Grid> {
        if self.sources.is_empty() {
            return Err(Error::grid("the grid", "it has no source, so no bus is energised"));
        }
        self.build_de_energised()
    }

    /// The same, where the grid may have no source, as when a batch switches its only one off.
    pub(crate) fn build_de_energised(self) -> Result<Grid> {
        positive(self.base_mva, "base power").map_err(|cause| Error::grid("the grid", cause))?;
        if self.buses.len().max(self.branches.len()) > MOST_ELEMENTS {
            return Err(Error::grid(
                "the grid",
                format!("it has more than {MOST_ELEMENTS} buses or branches"),
            ));
        }
        for bus in self.buses.iter().filter(|bus| !bus.nominal_kv.is_nan()) {
            positive(bus.nominal_kv, "nominal voltage")
                .map_err(|cause| Error::grid(format!("bus {}", bus.id), cause))?;
        }
        for bus in &self.buses {
            let name = |cause| Error::grid(format!("bus {}", bus.id), cause);
            if let Some((x, y)) = bus.coordinates {
                finite(x, "x coordinate").and(finite(y, "y coordinate")).map_err(name)?;
            }
            if let Some((lowest, highest)) = bus.limits_pu
                && lowest.partial_cmp(&highest).is_none_or(|order| order.is_gt())
            {
                return Err(name(format!(
                    "its voltage limits {lowest} and {highest} are not in order"
                )));
            }
        }
        let bus_index = IdIndex::new(self.buses.iter().map(|bus| &bus.id).enumerate())
            .map_err(|id| Error::grid(format!("bus {id}"), "its id is used twice"))?;
        let named = self
            .branches
            .iter()
            .enumerate()
            .filter_map(|(k, branch)| Some((k, branch.id.as_ref()?)));
        let branch_index = IdIndex::new(named)
            .map_err(|id| Error::grid(format!("branch {id}"), "its id is used twice"))?;
        let branch_buses = self.check_branches(&bus_index)?;
        self.check_appliances(&bus_index)?;
        let assembled = assembly::assemble(&self, &bus_index, &branch_buses)?;
        Ok(Grid::new(self, bus_index, branch_index, branch_buses, assembled))
    }

    fn check_branches(&self, index: &IdIndex) -> Result<Vec<[u32; 2]>> {
        let mut branch_buses = Vec::with_capacity(self.branches.len());
        for branch in &self.branches {
            let find = |id: &Id| index.get(id).ok_or_else(|| Error::unknown_bus(id, branch));
            let buses = [find(&branch.from)?, find(&branch.to)?];
            if buses[0] == buses[1] {
                return Err(Error::grid(branch, "both its ends are at one bus"));
            }
            let bases =
                Bases { kv: buses.map(|bus| self.buses[bus].nominal_kv), mva: self.base_mva };
            if let Some(cause) = two_port::fault(branch, bases, self.three_phase) {
                return Err(Error::grid(branch, cause));
            }
            if let Some(rating) = branch.rating_kva {
                positive(rating, "rating").map_err(|cause| Error::grid(branch, cause))?;
            }
            branch_buses.push(buses.map(|bus| bus as u32));
        }
        Ok(branch_buses)
    }

    fn check_appliances(&self, index: &IdIndex) -> Result<()> {
        let check = |kind: &str, bus: &Id, test: &dyn Fn(f64) -> Result<(), String>| {
            let position =
                index.get(bus).ok_or_else(|| Error::unknown_bus(bus, format!("a {kind}")))?;
            test(self.buses[position].nominal_kv)
                .map_err(|cause| Error::grid(format!("{kind} at bus {bus}"), cause))
        };
        for load in &self.loads {
            if let Some(rating) = load.rating_kva {
                check("load", &load.place.bus, &|_| positive(rating, "rating"))?;
            }
            if index.get(&load.place.bus).is_none() || !(load.p_kw + load.q_kvar).is_finite() {
                check("load", &load.place.bus, &|_| finite(load.p_kw + load.q_kvar, "power"))?;
            }
        }
        for source in &self.sources {
            check("source", &source.bus, &|kv| {
                positive(source.voltage_pu, "voltage")?;
                finite(source.angle_deg, "angle")?;
                let impedances =
                    source.zero_sequence_impedance.into_iter().chain([source.impedance]);
                finite(
                    impedances.map(|z| z.on_base(kv, self.base_mva).l1_norm()).sum(),
                    "impedance in per unit",
                )
            })?;
        }
        for generator in &self.generators {
            check("generator", &generator.bus, &|_| {
                positive(generator.voltage_pu, "voltage")?;
                finite(generator.output_kw, "output")
            })?;
        }
        for shunt in &self.shunts {
            check("shunt", &shunt.place.bus, &|kv| {
                let admittances =
                    shunt.zero_sequence_admittance.into_iter().chain([shunt.admittance]);
                finite(
                    admittances.map(|y| y.on_base(kv, self.base_mva).l1_norm()).sum(),
                    "admittance in per unit",
                )
            })?;
        }
        Ok(())
    }
}

fn finite(value: f64, name: &str) -> Result<(), String> {
    if value.is_finite() {
        Ok(())
    } else {
        Err(format!("its {name} is {value}, and must be finite"))
    }
}

#[inline]
fn positive(value: f64, name: &str) -> Result<(), String> {
    if value.is_finite() && value > 0.0 {
        Ok(())
    } else {
        Err(format!("its {name} is {value}, and must be positive"))
    }
}
