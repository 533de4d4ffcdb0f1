//! Results as an SVG picture: the voltage profile, and the unmetered loads over time.

use std::ops::Range;

use plotters::{
    coord::Shift,
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};
use rustc_hash::FxHashMap;

use super::results::{ACTIVE_POWER, ResultTable, Row, VOLTAGE};
use crate::{
    error::{Error, Result},
    grid::Place,
};

/// The half-width of a 95 % interval, in sigmas.
const BAND_SIGMAS: f64 = 1.96;

/// The most loads that get a panel. More cannot be taken in at a glance.
const MOST_LOADS: usize = 12;

/// The most buses whose names fit below the profile. Larger grids are sorted by voltage.
const MOST_NAMED_BUSES: usize = 40;

/// The most points of a sorted profile, which is about one for each pixel.
const MOST_POINTS: usize = 1000;

/// The most characters of a name.
const LONGEST_NAME: usize = 28;

const WIDTH: u32 = 1200;
const PROFILE_HEIGHT: u32 = 360;
const LOAD_HEIGHT: u32 = 240;
const HEADING_HEIGHT: u32 = 36;
const FONT: &str = "sans-serif";

/// One for each phase, told apart without full colour vision too.
const COLOURS: [RGBColor; 3] = [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115)];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// A value with its sigma, at a place along the horizontal axis.
#[derive(Clone, Copy)]
struct Point {
    x: f64,
    value: f64,
    sigma: f64,
}

/// One chart: a name and points for each line, and the marks of its horizontal axis.
struct Panel {
    title: String,
    unit: &'static str,
    /// Whether neighbouring points follow each other, and so are joined by a line.
    is_joined: bool,
    lines: Vec<(String, Vec<Point>)>,
    marks: Vec<(f64, String)>,
}

impl ResultTable {
    /// A picture of the voltage profile, and of the given loads over time, each with its 95 % band.
    ///
    /// The profile is that of the moment with the lowest voltage. Of many loads the twelve largest are drawn.
    /// Undetermined values leave a gap. Pass [`Metering::unmetered`](crate::Metering::unmetered) as `loads`.
    ///
    /// # Errors
    /// Says that the table is empty, or names a load that it does not have.
    pub fn to_svg(&self, loads: impl IntoIterator<Item = impl Into<Place>>) -> Result<String> {
        let profile =
            self.profile().ok_or_else(|| Error::option("the plot", "the table has no results"))?;
        let mut loads = self.load_panels(loads.into_iter().map(Into::into))?;
        let heading = match loads.len() {
            all @ ..=MOST_LOADS => format!(
                "Active power of {all} {}, with 95 % bands",
                if all == 1 { "load" } else { "loads" }
            ),
            all => {
                format!("Active power of the {MOST_LOADS} largest of {all} loads, with 95 % bands")
            }
        };
        loads.truncate(MOST_LOADS);
        let mut svg = String::new();
        draw(&mut svg, &profile, &heading, &loads)
            .map_err(|error| Error::option("the plot", error))?;
        Ok(svg)
    }

    fn profile(&self) -> Option<Panel> {
        // A de-energised bus reads 0.
        let is_live = |row: &&Row| row.figures[VOLTAGE].0 > 0.0;
        let lowest = |rows: &[Row]| {
            let known = rows
                .iter()
                .filter(is_live)
                .map(|row| row.figures[VOLTAGE])
                .filter(|figure| figure.1.is_finite());
            known.map(|figure| figure.0).fold(f64::INFINITY, f64::min)
        };
        let moments =
            self.moments.iter().map(|moment| (moment, lowest(&self.rows[moment.rows.clone()])));
        let (moment, _) = moments.min_by(|a, b| a.1.total_cmp(&b.1))?;
        let rows: Vec<_> = self.rows[moment.rows.clone()].iter().filter(is_live).collect();
        let buses: Vec<_> = rows.chunk_by(|a, b| a.place.bus == b.place.bus).collect();
        let mut phases: Vec<_> = rows.iter().map(|row| row.place.phase).collect();
        phases.sort();
        phases.dedup();

        let is_named = buses.len() <= MOST_NAMED_BUSES;
        let line = |phase| {
            let of_bus = |(x, rows): (usize, &&[&Row])| {
                let (value, sigma) =
                    rows.iter().find(|row| row.place.phase == phase)?.figures[VOLTAGE];
                Some(Point { x: x as f64, value, sigma })
            };
            let points: Vec<_> = buses.iter().enumerate().filter_map(of_bus).collect();
            (
                phase.map(|phase| format!("phase {phase}")).unwrap_or_default(),
                if is_named { points } else { by_rank(points) },
            )
        };
        let marks = if is_named {
            buses
                .iter()
                .enumerate()
                .map(|(x, rows)| (x as f64, printable(&rows[0].place.bus.to_string())))
                .collect()
        } else {
            (0..=4)
                .map(|quarter| (f64::from(quarter) * 25.0, format!("{} %", quarter * 25)))
                .collect()
        };
        let order = if is_named { "by bus" } else { "of all buses from highest to lowest" };
        let title = format!("Voltage {order} at {}, with 95 % band", printable(&moment.label));
        Some(Panel {
            title,
            unit: "pu",
            is_joined: !is_named,
            lines: phases.into_iter().map(line).collect(),
            marks,
        })
    }

    /// A panel for each load, the largest first.
    fn load_panels(&self, loads: impl Iterator<Item = Place>) -> Result<Vec<Panel>> {
        let mut series: FxHashMap<Place, Vec<Point>> =
            loads.map(|place| (place, Vec::new())).collect();
        for (x, moment) in self.moments.iter().enumerate() {
            for Row { place, figures } in &self.rows[moment.rows.clone()] {
                if let Some(points) = series.get_mut(place) {
                    points.push(Point {
                        x: x as f64,
                        value: figures[ACTIVE_POWER].0,
                        sigma: figures[ACTIVE_POWER].1,
                    });
                }
            }
        }
        // A delta load is between phases, and the table has its bus's phases.
        series.retain(|place, _| !place.phase.is_some_and(|phase| phase.is_delta()));
        let size = |points: &[Point]| {
            points
                .iter()
                .filter(|point| point.sigma.is_finite())
                .map(|point| point.value.abs())
                .sum::<f64>()
        };
        let mut series: Vec<_> =
            series.into_iter().map(|(place, points)| (size(&points), place, points)).collect();
        series.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));

        let count = self.moments.len();
        let mut marked = vec![0, count / 2, count - 1];
        marked.dedup();
        let marks: Vec<_> = marked.iter().map(|&at| (at as f64, self.short_label(at))).collect();
        let panel = |(_, place, points): (f64, Place, Vec<Point>)| {
            if points.is_empty() {
                return Err(Error::option(
                    "the plot",
                    format!("the table has no load at bus {place}"),
                ));
            }
            let remark = match points.iter().filter(|point| !point.sigma.is_finite()).count() {
                0 => "",
                count if count == points.len() => ": undetermined",
                _ => ": undetermined in the gaps",
            };
            let title = format!("Bus {}{remark}", printable(&place.to_string()));
            Ok(Panel {
                title,
                unit: "kW",
                is_joined: true,
                lines: vec![(String::new(), points)],
                marks: marks.clone(),
            })
        };
        series.into_iter().map(panel).collect()
    }

    /// A moment's label, without a date that all share.
    fn short_label(&self, moment: usize) -> String {
        let label = &self.moments[moment].label;
        let date = label
            .split_inclusive(['T', ' '])
            .next()
            .filter(|date| date.len() < label.len() && label.contains(':'));
        let shared = date.filter(|date| {
            !date.contains(':') && self.moments.iter().all(|moment| moment.label.starts_with(date))
        });
        printable(&label[shared.map_or(0, str::len)..])
    }
}

/// The determined points from highest to lowest, thinned out and placed from 0 to 100.
fn by_rank(mut points: Vec<Point>) -> Vec<Point> {
    points.retain(|point| point.sigma.is_finite());
    points.sort_by(|a, b| b.value.total_cmp(&a.value));
    let kept = points.len().min(MOST_POINTS);
    let gaps = kept.saturating_sub(1).max(1);
    (0..kept)
        .map(|rank| Point {
            x: 100.0 * rank as f64 / gaps as f64,
            ..points[rank * (points.len() - 1) / gaps]
        })
        .collect()
}

/// A name without the characters that XML forbids, and cut short. The backend escapes markup.
fn printable(name: &str) -> String {
    let mut letters = name
        .chars()
        .map(|c| if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') { ' ' } else { c });
    let shown: String = letters.by_ref().take(LONGEST_NAME).collect();
    if letters.next().is_some() { shown + "…" } else { shown }
}

fn draw(svg: &mut String, profile: &Panel, heading: &str, loads: &[Panel]) -> Drawn {
    let columns = loads.len().clamp(1, 3);
    let rows = loads.len().div_ceil(columns);
    let below = if loads.is_empty() { 0 } else { HEADING_HEIGHT + rows as u32 * LOAD_HEIGHT };
    let root = SVGBackend::with_string(svg, (WIDTH, PROFILE_HEIGHT + below)).into_drawing_area();
    root.fill(&WHITE)?;
    let (top, bottom) = root.split_vertically(PROFILE_HEIGHT);
    profile.draw(&top, 20)?;
    if !loads.is_empty() {
        let areas = bottom.titled(heading, (FONT, 20))?.split_evenly((rows, columns));
        loads.iter().zip(&areas).try_for_each(|(panel, area)| panel.draw(area, 17))?;
    }
    root.present()
}

/// The range of some numbers with a margin, which is never empty.
fn span(numbers: impl Iterator<Item = f64>, margin: f64) -> Range<f64> {
    let (low, high) = numbers
        .filter(|number| number.is_finite())
        .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), number| {
            (low.min(number), high.max(number))
        });
    if low > high {
        return 0.0..1.0;
    }
    // Less than this share of the values is rounding error, and not worth magnifying.
    const FLAT: f64 = 1e-4;
    let size = low.abs().max(high.abs());
    let room =
        if high - low > FLAT * size { margin * (high - low) } else { margin * size.max(1.0) };
    low - room..high + room
}

impl Panel {
    fn draw(&self, area: &Area<'_>, title_size: u32) -> Drawn {
        let edge =
            |point: &Point, side: f64| (point.x, point.value + side * BAND_SIGMAS * point.sigma);
        let points = || self.lines.iter().flat_map(|line| &line.1);
        let xs = span(points().map(|point| point.x), 0.02);
        let ys = span(points().flat_map(|point| [edge(point, -1.0).1, edge(point, 1.0).1]), 0.06);
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, (FONT, title_size))
            .margin(10)
            .margin_right(36)
            .x_label_area_size(26)
            .y_label_area_size(64)
            .build_cartesian_2d(xs, ys.clone())?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .x_labels(0)
            .y_labels(6)
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style((FONT, 14))
            .y_desc(self.unit)
            .draw()?;
        let centred = Pos::new(HPos::Center, VPos::Top);
        let style = TextStyle::from((FONT, 13)).pos(centred);
        // Long names take the room of their neighbours.
        let letters: usize = self.marks.iter().map(|mark| mark.1.chars().count() + 1).sum();
        let every = (letters * 6).div_ceil(area.dim_in_pixel().0 as usize).max(1);
        let marks = self.marks.iter().step_by(every);
        chart.draw_series(marks.map(|(x, name)| {
            EmptyElement::at((*x, ys.start)) + Text::new(name.clone(), (0, 7), style.clone())
        }))?;

        for ((name, points), colour) in self.lines.iter().zip(COLOURS) {
            let runs = points.split(|point| !point.sigma.is_finite());
            for run in runs.flat_map(|run| run.chunk_by(|_, _| self.is_joined)) {
                if let [point] = run {
                    chart.draw_series([PathElement::new(
                        [edge(point, -1.0), edge(point, 1.0)],
                        colour.mix(0.3).stroke_width(14),
                    )])?;
                    chart.draw_series([Circle::new(edge(point, 0.0), 2, colour.filled())])?;
                } else {
                    let outline = run
                        .iter()
                        .map(|point| edge(point, 1.0))
                        .chain(run.iter().rev().map(|point| edge(point, -1.0)));
                    chart.draw_series([Polygon::new(
                        outline.collect::<Vec<_>>(),
                        colour.mix(0.22),
                    )])?;
                    chart.draw_series(LineSeries::new(
                        run.iter().map(|point| edge(point, 0.0)),
                        colour.stroke_width(2),
                    ))?;
                }
            }
            if !name.is_empty() {
                let sample =
                    move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2));
                chart.draw_series(LineSeries::new([], colour))?.label(name).legend(sample);
            }
        }
        if self.lines.iter().any(|line| !line.0.is_empty()) {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperRight)
                .label_font((FONT, 14))
                .draw()?;
        }
        Ok(())
    }
}
