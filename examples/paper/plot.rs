//! Draws panels of curves as one SVG, with one legend under them.

use std::ops::Range;

use feederscope_cli::Result;
use plotters::{coord::Shift, prelude::*};

const WIDTH: u32 = 920;
const PANEL_HEIGHT: u32 = 320;
const LEGEND_HEIGHT: u32 = 36;
const FONT: &str = "sans-serif";

/// Blue, vermilion, green and purple, which readers with a colour deficiency can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

#[derive(Clone, Copy, PartialEq)]
enum Scale {
    Linear,
    Percent,
    Decades,
}

#[derive(Clone, Copy)]
pub struct Axis {
    label: &'static str,
    scale: Scale,
}

pub struct Curve {
    pub label: String,
    pub colour: usize,
    pub dashed: bool,
    pub points: Vec<(f64, f64)>,
}

pub struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    /// Whether its curves are the outlines of histograms.
    pub filled: bool,
    pub curves: Vec<Curve>,
}

impl Axis {
    pub fn linear(label: &'static str) -> Self {
        Self { label, scale: Scale::Linear }
    }

    pub fn percent(label: &'static str) -> Self {
        Self { label, scale: Scale::Percent }
    }

    pub fn decades(label: &'static str) -> Self {
        Self { label, scale: Scale::Decades }
    }

    fn position(self, value: f64) -> f64 {
        if self.scale == Scale::Decades { value.log10() } else { value }
    }

    fn range(self, positions: impl Iterator<Item = f64>) -> Range<f64> {
        let (low, high) =
            positions.fold((f64::MAX, f64::MIN), |(low, high), at| (low.min(at), high.max(at)));
        let margin = 0.04 * (high - low);
        match self.scale {
            _ if low >= high => 0.0..1.0,
            Scale::Linear if low == 0.0 => low..high + margin,
            Scale::Linear => low - margin..high + margin,
            Scale::Percent => -4.0..104.0,
            Scale::Decades => low.floor()..high.ceil(),
        }
    }

    /// The most ticks, which on a logarithmic axis keeps them at whole decades.
    fn ticks(self, range: &Range<f64>) -> usize {
        if self.scale == Scale::Decades {
            ((range.end - range.start) as usize + 1).min(12)
        } else {
            10
        }
    }

    fn tick(self, position: f64) -> String {
        let rounded = (position * 1e3).round() / 1e3 + 0.0;
        match self.scale {
            Scale::Decades if rounded.fract() != 0.0 => String::new(),
            Scale::Decades if (-3.0..=4.0).contains(&rounded) => {
                10_f64.powi(rounded as i32).to_string()
            }
            Scale::Decades => format!("1e{rounded}"),
            _ => rounded.to_string(),
        }
    }
}

/// The panels, two to a row. They must all have the same kinds of curve.
pub fn draw(panels: &[Panel]) -> Result<String> {
    let (rows, columns) = (panels.len().div_ceil(2), panels.len().min(2));
    let height = rows as u32 * PANEL_HEIGHT;
    let mut svg = String::new();
    {
        let page =
            SVGBackend::with_string(&mut svg, (WIDTH, height + LEGEND_HEIGHT)).into_drawing_area();
        page.fill(&WHITE)?;
        let (body, legend) = page.split_vertically(height);
        for (area, panel) in body.split_evenly((rows, columns)).iter().zip(panels) {
            draw_panel(area, panel)?;
        }
        draw_legend(&legend, &panels[0].curves)?;
        page.present()?;
    }
    Ok(svg)
}

fn draw_panel(area: &DrawingArea<SVGBackend<'_>, Shift>, panel: &Panel) -> Result {
    let Panel { x, y, .. } = *panel;
    let positions = |curve: &Curve| -> Vec<(f64, f64)> {
        let all = curve.points.iter().map(|point| (x.position(point.0), y.position(point.1)));
        all.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    };
    let all = || panel.curves.iter().flat_map(positions);
    let (across, up) = (x.range(all().map(|at| at.0)), y.range(all().map(|at| at.1)));
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT, 18))
        .margin(12)
        .margin_right(24)
        .x_label_area_size(42)
        .y_label_area_size(62)
        .build_cartesian_2d(across.clone(), up.clone())?;
    (chart.configure_mesh())
        .max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .label_style((FONT, 15))
        .x_desc(x.label)
        .y_desc(y.label)
        .x_labels(x.ticks(&across))
        .y_labels(y.ticks(&up))
        .x_label_formatter(&|at| x.tick(*at))
        .y_label_formatter(&|at| y.tick(*at))
        .draw()?;
    for curve in &panel.curves {
        let (colour, points) = (COLOURS[curve.colour], positions(curve));
        let line = colour.stroke_width(2);
        if panel.filled {
            chart.draw_series(AreaSeries::new(points, 0.0, colour.mix(0.3)).border_style(line))?;
            continue;
        }
        chart.draw_series(points.iter().map(|&at| Circle::new(at, 3, colour.filled())))?;
        if curve.dashed {
            chart.draw_series(DashedLineSeries::new(points, 7, 5, line))?;
        } else {
            chart.draw_series(LineSeries::new(points, line))?;
        }
    }
    Ok(())
}

fn draw_legend(area: &DrawingArea<SVGBackend<'_>, Shift>, curves: &[Curve]) -> Result {
    let width = |curve: &Curve| 70 + 7 * curve.label.chars().count() as i32;
    let mut left = (WIDTH as i32 - curves.iter().map(width).sum::<i32>()) / 2;
    for curve in curves {
        let line = COLOURS[curve.colour].stroke_width(2);
        let strokes: &[_] = if curve.dashed { &[(0, 7), (12, 19), (24, 31)] } else { &[(0, 31)] };
        for (from, to) in strokes {
            area.draw(&PathElement::new([(left + from, 14), (left + to, 14)], line))?;
        }
        area.draw(&Text::new(curve.label.as_str(), (left + 38, 8), (FONT, 16)))?;
        left += width(curve);
    }
    Ok(())
}
