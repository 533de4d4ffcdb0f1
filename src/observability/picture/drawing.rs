//! Writes the diagram as SVG.

use std::fmt::{self, Write};

use super::layout::Layout;
use crate::{
    id::Id,
    observability::{Determined, Observability, Role},
};

/// A longer id is cut short in its label, and is whole in the tooltip.
const LONGEST_LABEL: usize = 14;

/// Sizes, in pixels.
const CHARACTER_WIDTH: f64 = 6.0;
const ROW_HEIGHT: f64 = 30.0;
const MARGIN: f64 = 24.0;
const HEADER_HEIGHT: f64 = 124.0;
const KEY_WIDTH: f64 = 205.0;
const KEYS_IN_A_ROW: usize = 4;

/// Colours that stay apart for colour-blind readers (Okabe and Ito's); each role has its own shape as well.
const INK: &str = "#222222";
const BLUE: &str = "#0072b2";
const ORANGE: &str = "#e69f00";
const RED: &str = "#d55e00";
const GREEN: &str = "#009e73";
const PURPLE: &str = "#cc79a7";
const SHADOW: &str = "#d4d4d4";

#[derive(Clone, Copy, PartialEq)]
enum Symbol {
    Role(Role),
    DarkLoad,
    Bottleneck,
    DarkVoltage,
    Path,
    Loop,
}

const KEYS: [(Symbol, &str); 11] = [
    (Symbol::Role(Role::Source), "source"),
    (Symbol::Role(Role::Metered), "voltage and power read"),
    (Symbol::Role(Role::Conventional), "power read"),
    (Symbol::Role(Role::ZeroInjection), "no load"),
    (Symbol::Role(Role::Unmetered), "unmetered, determined"),
    (Symbol::DarkLoad, "undetermined load, its group"),
    (Symbol::DarkVoltage, "undetermined voltage magnitude"),
    (Symbol::Path, "path to a voltage meter"),
    (Symbol::Bottleneck, "bottleneck"),
    (Symbol::Loop, "branch that closes a loop"),
    (Symbol::Role(Role::DeEnergised), "de-energised"),
];

impl Observability {
    /// A single-line diagram as an SVG document: each bus's role, the criterion's paths and bottlenecks, the
    /// undetermined loads with the number of their group, and a shadow over the undetermined voltages.
    ///
    /// ```
    /// use feederscope::{Observability, feeders::{self, Scenario}};
    ///
    /// let grid = feeders::ieee34();
    /// let svg = Observability::check(&grid, &Scenario::B.metering(&grid)?)?.to_svg();
    /// assert!(svg.starts_with("<svg") && svg.contains("not observable"));
    /// # Ok::<(), feederscope::Error>(())
    /// ```
    pub fn to_svg(&self) -> String {
        let grid = self.grid();
        let verdict =
            |bus| grid.position(bus).map_or(Determined::ALL, |k| self.determined_at(k, None));
        let longest = grid.buses().iter().map(|bus| label(&bus.id).chars().count()).max();
        Picture {
            report: self,
            layout: Layout::new(grid),
            verdicts: (0..grid.buses().len()).map(verdict).collect(),
            column_width: (longest.unwrap_or(0) as f64 * CHARACTER_WIDTH + 14.0).max(40.0),
        }
        .to_string()
    }
}

struct Picture<'a> {
    report: &'a Observability,
    layout: Layout,
    verdicts: Vec<Determined>,
    column_width: f64,
}

impl fmt::Display for Picture<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inner = self.layout.columns as f64 * self.column_width;
        let width = 2.0 * MARGIN + inner.max(KEYS_IN_A_ROW as f64 * KEY_WIDTH);
        let height = HEADER_HEIGHT + self.layout.rows as f64 * ROW_HEIGHT + MARGIN;
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="10" fill="{INK}" stroke-linecap="round" stroke-linejoin="round">"#
        )?;
        writeln!(f, r#"<rect width="{width}" height="{height}" fill="white"/>"#)?;
        self.header(f)?;
        self.branches(f)?;
        self.buses(f)?;
        writeln!(f, "</svg>")
    }
}

impl Picture<'_> {
    fn point(&self, bus: usize) -> (f64, f64) {
        let [column, row] = self.layout.cell[bus].map(|k| k as f64 + 0.5);
        (MARGIN + column * self.column_width, HEADER_HEIGHT + row * ROW_HEIGHT)
    }

    fn index(&self, id: &Id) -> Option<usize> {
        self.report.grid().bus_index(id)
    }

    fn header(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.report;
        let window = crate::observability::report::count(report.snapshots(), "snapshot");
        let verdict = match report.deficiency() {
            0 => "observable".to_owned(),
            deficiency => format!("not observable, deficiency {deficiency}"),
        };
        let met = if report.criterion().is_met() { "met" } else { "not met" };
        let criterion = report.criterion().not_applicable().map_or(met, |_| "does not apply");
        writeln!(
            f,
            r#"<text x="{MARGIN}" y="28" font-size="15" font-weight="bold">{window}: {verdict}; path criterion {criterion}</text>"#
        )?;
        let is_used = |symbol: Symbol| match symbol {
            Symbol::Loop => !self.layout.loops.is_empty(),
            Symbol::Role(Role::DeEnergised) => report.grid().de_energised().next().is_some(),
            _ => true,
        };
        for (k, (symbol, text)) in KEYS.into_iter().filter(|key| is_used(key.0)).enumerate() {
            let x = MARGIN + 10.0 + (k % KEYS_IN_A_ROW) as f64 * KEY_WIDTH;
            let y = 52.0 + (k / KEYS_IN_A_ROW) as f64 * 21.0;
            draw(f, symbol, (x, y))?;
            writeln!(f, r#"<text x="{}" y="{}">{text}</text>"#, x + 15.0, y + 3.5)?;
        }
        Ok(())
    }

    fn branches(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fed = || (0..self.verdicts.len()).filter_map(|k| Some((self.layout.parent[k]?, k)));
        let is_dark = |bus: usize| !self.verdicts[bus].voltage_magnitude;
        let line = |f: &mut fmt::Formatter<'_>, (above, bus), style: &str| {
            let ((x, y), (to_x, to_y)) = (self.point(above), self.point(bus));
            writeln!(f, r#"<path d="M{x} {y}V{to_y}H{to_x}" fill="none" {style}/>"#)
        };
        let shadow = format!(r#"stroke="{SHADOW}" stroke-width="20""#);
        for ends in fed().filter(|&(above, bus)| is_dark(above) && is_dark(bus)) {
            line(f, ends, &shadow)?;
        }
        for bus in (0..self.verdicts.len()).filter(|&bus| is_dark(bus)) {
            draw(f, Symbol::DarkVoltage, self.point(bus))?;
        }
        for ends in &self.layout.loops {
            let [(x, y), (to_x, to_y)] = ends.map(|bus| self.point(bus));
            // Bent, so that it does not hide behind the branches of one row or column.
            let (via_x, via_y) = ((x + to_x) / 2.0 + 16.0, (y + to_y) / 2.0 + 24.0);
            writeln!(f, r#"<path d="M{x} {y}Q{via_x} {via_y} {to_x} {to_y}" {LOOP_STYLE}/>"#)?;
        }
        fed().try_for_each(|ends| line(f, ends, r##"stroke="#666666""##))?;
        let path_style = format!(r#"stroke="{GREEN}" stroke-width="4""#);
        for pair in self.report.criterion().paths().iter().flat_map(|path| path.windows(2)) {
            if let (Some(a), Some(b)) = (self.index(&pair[0]), self.index(&pair[1])) {
                line(
                    f,
                    if self.layout.parent[b] == Some(a) { (a, b) } else { (b, a) },
                    &path_style,
                )?;
            }
        }
        Ok(())
    }

    fn buses(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (report, grid) = (self.report, self.report.grid());
        let bottlenecks = report.criterion().bottlenecks().iter().flat_map(|each| &each.buses);
        for bus in bottlenecks.filter_map(|id| self.index(id)) {
            draw(f, Symbol::Bottleneck, self.point(bus))?;
        }
        let mut group_of = vec![None; grid.buses().len()];
        for (group, number) in report.groups().iter().zip(1..) {
            for bus in group.loads.iter().filter_map(|place| self.index(&place.bus)) {
                group_of[bus].get_or_insert(number);
            }
        }
        for (index, bus) in grid.buses().iter().enumerate() {
            let (role, (x, y)) = (report.parts.roles.of_user_bus(grid, index), self.point(index));
            let word = |known: bool| if known { "determined" } else { "undetermined" };
            let verdict = self.verdicts[index];
            write!(
                f,
                "<g><title>bus {}: {role}; voltage magnitude {}, angle {}, power {}</title>",
                Escaped(&bus.id.to_string()),
                word(verdict.voltage_magnitude),
                word(verdict.voltage_angle),
                word(verdict.load()),
            )?;
            draw(f, group_of[index].map_or(Symbol::Role(role), |_| Symbol::DarkLoad), (x, y))?;
            // Above and to the left, where no branch runs.
            let text = Escaped(&label(&bus.id));
            write!(f, r#"<text x="{}" y="{}" text-anchor="end">{text}</text>"#, x - 4.0, y - 8.0)?;
            if let Some(number) = group_of[index] {
                let (x, y) = (x + 7.0, y - 5.0);
                write!(
                    f,
                    r#"<text x="{x}" y="{y}" fill="{RED}" font-weight="bold">{number}</text>"#
                )?;
            }
            writeln!(f, "</g>")?;
        }
        Ok(())
    }
}

const LOOP_STYLE: &str = r##"fill="none" stroke="#666666" stroke-dasharray="4 4""##;

fn draw(f: &mut fmt::Formatter<'_>, symbol: Symbol, (x, y): (f64, f64)) -> fmt::Result {
    let circle = |f: &mut fmt::Formatter<'_>, radius: f64, style: fmt::Arguments<'_>| {
        write!(f, r#"<circle cx="{x}" cy="{y}" r="{radius}" {style}/>"#)
    };
    let shape = |f: &mut fmt::Formatter<'_>, outline: &str, style: fmt::Arguments<'_>| {
        write!(f, r#"<path d="M{x} {y}{outline}" {style}/>"#)
    };
    let triangle = "m0 -7l6.5 12h-13z";
    match symbol {
        Symbol::Role(Role::Source) => {
            shape(f, "m-6 -6h12v12h-12z", format_args!(r#"fill="{INK}""#))
        }
        Symbol::Role(Role::Metered) => circle(f, 6.0, format_args!(r#"fill="{BLUE}""#)),
        Symbol::Role(Role::Conventional) => {
            circle(f, 3.5, format_args!(r#"fill="white" stroke="{INK}""#))
        }
        Symbol::Role(Role::ZeroInjection) => circle(f, 2.0, format_args!(r#"fill="{INK}""#)),
        Symbol::Role(Role::Unmetered) => {
            shape(f, triangle, format_args!(r#"fill="white" stroke="{ORANGE}" stroke-width="2.5""#))
        }
        Symbol::Role(Role::DeEnergised) => {
            shape(f, "m-4 -4l8 8m0 -8l-8 8", format_args!(r#"stroke="{INK}""#))
        }
        Symbol::DarkLoad => shape(f, triangle, format_args!(r#"fill="{RED}" stroke="{RED}""#)),
        Symbol::Bottleneck => {
            circle(f, 9.0, format_args!(r#"fill="none" stroke="{PURPLE}" stroke-width="3""#))
        }
        Symbol::DarkVoltage => circle(f, 10.0, format_args!(r#"fill="{SHADOW}""#)),
        Symbol::Path => shape(f, "m-8 0h16", format_args!(r#"stroke="{GREEN}" stroke-width="4""#)),
        Symbol::Loop => shape(f, "m-10 0h20", format_args!("{LOOP_STYLE}")),
    }
}

fn label(id: &Id) -> String {
    let text = id.to_string();
    match text.chars().count() {
        ..=LONGEST_LABEL => text,
        _ => text.chars().take(LONGEST_LABEL - 1).chain(['…']).collect(),
    }
}

/// Text that stays text in XML, whatever it holds.
struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            // XML has no way to write most of these.
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => f.write_char(char::REPLACEMENT_CHARACTER),
            _ => f.write_char(character),
        })
    }
}
