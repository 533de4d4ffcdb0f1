//! Wires and cables, and how they are laid out: `WireData`, `CNData`, `TSData`, `LineSpacing`, `LineGeometry`.

use super::{
    circuit::Circuit,
    classes::Data,
    syntax::{Said, Value},
};

/// The geometric mean radius of a solid round wire over its radius, e^(−1/4), to OpenDSS's digits.
const SOLID_GMR: f64 = 0.7788;
/// What OpenDSS takes a wire's resistance to alternating current to be, over that to direct current.
const SKIN_FACTOR: f64 = 1.02;
/// The resistivity of a copper tape, in Ω·m.
const TAPE_RESISTIVITY: f64 = 2.3718e-8;
const FOOT: f64 = 0.3048;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
enum Kind {
    #[default]
    Bare,
    Concentric,
    Taped,
}

/// A wire or a cable, in the units of its definition.
#[derive(Debug, Clone, Default)]
pub(super) struct Wire {
    kind: Kind,
    dc_resistance: Option<f64>,
    ac_resistance: Option<f64>,
    gmr: Option<f64>,
    radius: Option<f64>,
    capacitive_radius: Option<f64>,
    /// The metres of the unit of length of each.
    resistance_unit: Option<f64>,
    gmr_unit: Option<f64>,
    radius_unit: Option<f64>,
    pub amperes: Option<f64>,
    permittivity: Option<f64>,
    insulation: Option<f64>,
    insulated_diameter: Option<f64>,
    cable_diameter: Option<f64>,
    strands: Option<f64>,
    strand_diameter: Option<f64>,
    strand_gmr: Option<f64>,
    strand_resistance: Option<f64>,
    shield_diameter: Option<f64>,
    tape_thickness: Option<f64>,
    tape_lap_percent: Option<f64>,
}

/// A conductor at its place, in metres and ohms per metre.
#[derive(Debug, Clone)]
pub(super) struct Laid {
    pub x: f64,
    pub height: f64,
    pub dc_resistance: f64,
    pub ac_resistance: f64,
    pub gmr: f64,
    pub capacitive_radius: f64,
    pub screen: Option<Screen>,
}

/// A cable's concentric neutral or tape, as one equivalent conductor, and the insulation under it.
#[derive(Debug, Clone)]
pub(super) struct Screen {
    pub resistance: f64,
    pub gmr: f64,
    pub radius: f64,
    /// `None` for a tape.
    pub strands: Option<f64>,
    /// The relative permittivity over the logarithm of the ratio of the insulation's radii.
    pub insulation: f64,
}

impl Wire {
    pub fn bare() -> Self {
        Self::default()
    }

    pub fn concentric() -> Self {
        Self { kind: Kind::Concentric, ..Self::default() }
    }

    pub fn taped() -> Self {
        Self { kind: Kind::Taped, ..Self::default() }
    }

    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        let figure = match name {
            "runits" => return value.unit().map(|unit| self.resistance_unit = unit),
            "gmrunits" | "radunits" => {
                let (own, other) = (&mut self.gmr_unit, &mut self.radius_unit);
                let (own, other) = if name == "gmrunits" { (own, other) } else { (other, own) };
                *own = value.unit()?;
                *other = other.or(*own);
                return Ok(());
            }
            "rdc" => &mut self.dc_resistance,
            "rac" => &mut self.ac_resistance,
            "gmrac" => &mut self.gmr,
            "radius" | "diam" => &mut self.radius,
            "capradius" => &mut self.capacitive_radius,
            "normamps" => &mut self.amperes,
            "epsr" => &mut self.permittivity,
            "inslayer" => &mut self.insulation,
            "diains" => &mut self.insulated_diameter,
            "diacable" => &mut self.cable_diameter,
            "k" => &mut self.strands,
            "diastrand" => &mut self.strand_diameter,
            "gmrstrand" => &mut self.strand_gmr,
            "rstrand" => &mut self.strand_resistance,
            "diashield" => &mut self.shield_diameter,
            "tapelayer" => &mut self.tape_thickness,
            "tapelap" => &mut self.tape_lap_percent,
            _ => return Ok(()),
        };
        // Saved circuits write −1 for a figure that was never given.
        *figure = Some(value.number()? / if name == "diam" { 2.0 } else { 1.0 })
            .filter(|&figure| figure >= 0.0);
        if matches!(name, "radius" | "diam") {
            self.capacitive_radius = self.capacitive_radius.or(self.radius);
        }
        Ok(())
    }

    /// Fills in the one of each pair of figures that was not given.
    pub fn settle(&mut self) {
        self.ac_resistance = self.ac_resistance.or(self.dc_resistance.map(|r| r * SKIN_FACTOR));
        self.dc_resistance = self.dc_resistance.or(self.ac_resistance.map(|r| r / SKIN_FACTOR));
        self.gmr = self.gmr.or(self.radius.map(|radius| radius * SOLID_GMR));
        self.radius = self.radius.or(self.gmr.map(|gmr| gmr / SOLID_GMR));
    }

    fn laid(&self, x: f64, height: f64) -> Said<Laid> {
        let need =
            |figure: Option<f64>, name: &str| figure.ok_or_else(|| format!("it has no {name}"));
        let [per, gmr_unit, unit] =
            [self.resistance_unit, self.gmr_unit, self.radius_unit].map(|unit| unit.unwrap_or(1.0));
        let insulation = || -> Said<f64> {
            let outer = need(self.insulated_diameter, "DiaIns")? / 2.0;
            let inner = outer - need(self.insulation, "InsLayer")?;
            Ok(self.permittivity.unwrap_or(2.3) / (outer / inner).ln())
        };
        let screen = match self.kind {
            Kind::Bare => None,
            Kind::Concentric => {
                let (strands, diameter) =
                    (self.strands.unwrap_or(2.0), need(self.strand_diameter, "DiaStrand")?);
                let radius = (need(self.cable_diameter, "DiaCable")? - diameter) / 2.0 * unit;
                let strand_gmr = self.strand_gmr.unwrap_or(SOLID_GMR * diameter / 2.0) * gmr_unit;
                Some(Screen {
                    resistance: need(self.strand_resistance, "Rstrand")? / per / strands,
                    gmr: radius * (strand_gmr * strands / radius).powf(1.0 / strands),
                    radius,
                    strands: Some(strands),
                    insulation: insulation()?,
                })
            }
            Kind::Taped => {
                let diameter = need(self.shield_diameter, "DiaShield")? * unit;
                let thickness = need(self.tape_thickness, "TapeLayer")? * unit;
                let lap = (50.0 / (100.0 - self.tape_lap_percent.unwrap_or(20.0))).sqrt();
                let radius = (diameter - thickness) / 2.0;
                let resistance =
                    TAPE_RESISTIVITY / (std::f64::consts::PI * diameter * thickness * lap);
                Some(Screen {
                    resistance,
                    gmr: radius,
                    radius,
                    strands: None,
                    insulation: insulation()?,
                })
            }
        };
        Ok(Laid {
            x,
            height,
            dc_resistance: need(self.dc_resistance, "Rdc or Rac")? / per,
            ac_resistance: need(self.ac_resistance, "Rdc or Rac")? / per,
            gmr: need(self.gmr, "GMRac or Radius")? * gmr_unit,
            capacitive_radius: need(self.capacitive_radius.or(self.radius), "Radius")? * unit,
            screen,
        })
    }
}

#[derive(Debug, Clone)]
pub(super) struct Spacing {
    conductors: usize,
    phases: usize,
    x: Vec<f64>,
    heights: Vec<f64>,
    unit: f64,
}

impl Default for Spacing {
    fn default() -> Self {
        Self { conductors: 3, phases: 3, x: Vec::new(), heights: Vec::new(), unit: FOOT }
    }
}

impl Spacing {
    pub fn set(&mut self, name: &str, value: Value) -> Said<()> {
        match name {
            "nconds" => self.conductors = value.conductors()?,
            "nphases" => self.phases = value.conductors()?,
            "x" => self.x = value.numbers()?,
            "h" => self.heights = value.numbers()?,
            "units" => self.unit = value.unit()?.unwrap_or(1.0),
            _ => {}
        }
        // What no conductor can use is not worth copying.
        [&mut self.x, &mut self.heights]
            .into_iter()
            .for_each(|list| list.truncate(super::syntax::MOST_CONDUCTORS));
        Ok(())
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Position {
    /// The object of its wire.
    wire: Option<usize>,
    x: f64,
    height: f64,
    unit: Option<f64>,
}

#[derive(Debug, Clone)]
pub(super) struct Geometry {
    positions: Vec<Position>,
    pub phases: usize,
    pub is_reduced: bool,
    active: usize,
    last_unit: f64,
    has_cables: bool,
    amperes: Option<f64>,
}

impl Default for Geometry {
    fn default() -> Self {
        Self {
            positions: vec![Position::default(); 3],
            phases: 3,
            is_reduced: false,
            active: 0,
            last_unit: FOOT,
            has_cables: false,
            amperes: None,
        }
    }
}

impl Geometry {
    /// What a line makes of a spacing: its neutrals are always reduced.
    pub fn spaced(name: Value, circuit: &Circuit) -> Said<Self> {
        let mut geometry = Self { is_reduced: true, ..Self::default() };
        if let Data::Spacing(spacing) = circuit.data("linespacing", name)? {
            geometry.positions = vec![Position::default(); spacing.conductors];
            geometry.phases = spacing.phases;
        }
        geometry.set("spacing", name, circuit)?;
        Ok(geometry)
    }

    pub fn set(&mut self, name: &str, value: Value, circuit: &Circuit) -> Said<()> {
        let count = self.positions.len();
        let active = &mut self.positions[self.active];
        let class = match name.as_bytes()[0] {
            b'c' => "cndata",
            b't' => "tsdata",
            _ => "wiredata",
        };
        match name {
            "nconds" => {
                (self.positions, self.active) = (vec![Position::default(); value.conductors()?], 0);
                self.has_cables = false;
            }
            "nphases" => self.phases = value.conductors()?,
            "cond" => {
                self.active = value.count(1, count)? - 1;
                self.positions[self.active].unit.get_or_insert(self.last_unit);
            }
            "x" => active.x = value.number()?,
            "h" => active.height = value.number()?,
            "units" => self.last_unit = *active.unit.insert(value.unit()?.unwrap_or(1.0)),
            "wire" | "cncable" | "tscable" => active.wire = Some(circuit.find(class, value.text)?),
            "wires" | "cncables" | "tscables" => {
                // Bare wires that follow cables are their neutrals.
                let given = value.items().count();
                let are_neutrals = name == "wires" && self.has_cables && given < count;
                let first = if are_neutrals { self.phases.min(count) } else { 0 };
                if given > count - first {
                    return Err(format!("it has {given} names, for {} conductors", count - first));
                }
                for (position, wire) in self.positions[first..].iter_mut().zip(value.items()) {
                    position.wire = Some(circuit.find(class, wire.text)?);
                }
                self.has_cables |= name != "wires";
            }
            "spacing" => {
                let Data::Spacing(spacing) = circuit.data("linespacing", value)? else {
                    return Ok(());
                };
                if spacing.conductors != count || spacing.x.len().min(spacing.heights.len()) < count
                {
                    return Err(format!("{value} does not place {count} conductors"));
                }
                for (k, position) in self.positions.iter_mut().enumerate() {
                    (position.x, position.height, position.unit) =
                        (spacing.x[k], spacing.heights[k], Some(spacing.unit));
                }
            }
            "reduce" => self.is_reduced = value.yes(),
            "normamps" => self.amperes = Some(value.number()?),
            _ => {}
        }
        Ok(())
    }

    /// The conductors of a line that has this geometry.
    pub fn conductors(&self) -> usize {
        if self.is_reduced { self.phases.min(self.positions.len()) } else { self.positions.len() }
    }

    fn wire<'a>(&self, conductor: usize, circuit: &'a Circuit) -> Option<(&'a str, &'a Wire)> {
        let object = &circuit.objects[self.positions[conductor].wire?];
        if let Data::Wire(wire) = &object.data { Some((&object.name, wire)) } else { None }
    }

    /// Its own rating, or else its first wire's.
    pub fn amperes(&self, circuit: &Circuit) -> Option<f64> {
        self.amperes.or_else(|| self.wire(0, circuit)?.1.amperes)
    }

    pub fn laid(&self, circuit: &Circuit) -> Said<Vec<Laid>> {
        let lay = |(k, position): (usize, &Position)| {
            let (name, wire) = self
                .wire(k, circuit)
                .ok_or_else(|| format!("its conductor {} has no wire", k + 1))?;
            let unit = position.unit.unwrap_or(self.last_unit);
            wire.laid(position.x * unit, position.height * unit)
                .map_err(|cause| format!("its wire {name}: {cause}"))
        };
        self.positions.iter().enumerate().map(lay).collect()
    }
}
