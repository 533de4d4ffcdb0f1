//! Where each bus is drawn, and how far it is from its source.

use rustc_hash::FxHashSet;
use serde_json::{Value, json};

use super::limits::Limits;
use crate::{
    grid::{BranchKind, Grid},
    observability::FeederLayout,
    study::Summary,
};

/// The map is drawn at the grid's coordinates if this share of the buses has them. The rest sit on a neighbour.
const LEAST_PLACED: f64 = 0.5;

/// Coordinates are longitude and latitude if they could be, and span less than this many degrees.
const WIDEST_FEEDER_DEG: f64 = 2.0;
const KM_PER_DEGREE: f64 = 111.2;

/// Everything is indexed like [`Grid::buses`].
#[derive(Debug, Clone)]
pub(super) struct Map {
    pub grid: Grid,
    /// The bus that feeds each bus.
    pub parent: Vec<Option<usize>>,
    /// The buses, each after the one that feeds it.
    pub order: Vec<usize>,
    points: Vec<[f64; 2]>,
    /// The unit of the points, unless they are a diagram's.
    unit: Option<&'static str>,
}

impl Map {
    pub fn new(grid: &Grid) -> Self {
        let FeederLayout { cell, parent, .. } = FeederLayout::new(grid);
        let mut order: Vec<usize> = (0..parent.len()).collect();
        order.sort_by_key(|&bus| cell[bus][0]);
        let mut given: Vec<_> = grid.buses().iter().map(|bus| bus.coordinates).collect();
        let placed: Vec<_> = given.iter().flatten().copied().collect();
        let is_spread = placed.iter().any(|point| *point != placed[0]);
        if !is_spread || (placed.len() as f64) < LEAST_PLACED * given.len() as f64 {
            let points = cell.iter().map(|cell| [cell[0] as f64, -(cell[1] as f64)]).collect();
            return Self { grid: grid.clone(), parent, order, points, unit: None };
        }
        for &bus in &order {
            given[bus] = given[bus].or(parent[bus].and_then(|above| given[above]));
        }
        for &bus in order.iter().rev() {
            if let Some(above) = parent[bus] {
                given[above] = given[above].or(given[bus]);
            }
        }
        let (x0, y0) = placed[0];
        let is_degrees = placed.iter().all(|(x, y)| {
            x.abs() <= 180.0 && y.abs() <= 90.0 && (x - x0).hypot(y - y0) < WIDEST_FEEDER_DEG
        }) && x0.hypot(y0) > 2.0 * WIDEST_FEEDER_DEG;
        let (unit, across, up) = match is_degrees {
            true => ("km", KM_PER_DEGREE * y0.to_radians().cos(), KM_PER_DEGREE),
            false => ("units of the coordinates", 1.0, 1.0),
        };
        let points = given.iter().map(|point| point.unwrap_or((x0, y0)));
        let points = points.map(|(x, y)| [(x - x0) * across, (y - y0) * up]).collect();
        Self { grid: grid.clone(), parent, order, points, unit: Some(unit) }
    }

    /// Each bus's distance from its source along the feeder, and what that is measured in. A grid has no lengths,
    /// so without coordinates it is the impedance of the lines, which grows with them.
    fn distances(&self) -> (Vec<f64>, String) {
        let grid = &self.grid;
        let mut steps = vec![0.0; self.parent.len()];
        let has_ohms = grid.buses().iter().all(|bus| bus.nominal_kv.is_finite());
        for (index, branch) in grid.branches().iter().enumerate().filter(|one| one.1.is_closed()) {
            let [from, to] = grid.branch_buses(index);
            let kv = grid.buses()[to].nominal_kv;
            let length = if self.unit.is_some() {
                let ([x0, y0], [x1, y1]) = (self.points[from], self.points[to]);
                (x1 - x0).hypot(y1 - y0)
            } else if branch.kind() == BranchKind::Line {
                let (r, x) = branch.series_impedance().to_per_unit(kv, grid.base_mva());
                r.hypot(x) * if has_ohms { kv * kv / grid.base_mva() } else { 1.0 }
            } else {
                0.0
            };
            for (near, far) in [(from, to), (to, from)] {
                if self.parent[far] == Some(near) && length.is_finite() {
                    steps[far] = length;
                }
            }
        }
        for &bus in &self.order {
            steps[bus] += self.parent[bus].map_or(0.0, |above| steps[above]);
        }
        let impedance = if has_ohms { "ohms of line" } else { "pu of line impedance" };
        (steps, format!("Distance from the source, in {}", self.unit.unwrap_or(impedance)))
    }

    pub fn to_json(&self, summary: &Summary, limits: &Limits) -> Value {
        let grid = &self.grid;
        // Six figures are more than a screen shows.
        let short = |value: f64| format!("{value:.5e}").parse().unwrap_or(0.0);
        let (distances, distance_title) = self.distances();
        let unmetered: FxHashSet<_> = summary.unmetered().map(|place| &place.bus).collect();
        let sources: FxHashSet<_> = grid.sources().iter().map(|source| &source.bus).collect();
        let buses = grid.buses().iter().enumerate().map(|(index, bus)| {
            let role = match (sources.contains(&bus.id), unmetered.contains(&bus.id)) {
                (true, _) => "source",
                (_, true) => "unmetered",
                _ => "",
            };
            let ([x, y], (low, high)) = (self.points[index].map(short), limits.of_bus[index]);
            let (kv, distance) = (short(bus.nominal_kv), short(distances[index]));
            json!([bus.id.to_string(), x, y, self.parent[index], distance, kv, role, low, high])
        });
        let branches = grid.branches().iter().enumerate().map(|(index, branch)| {
            let [from, to] = grid.branch_buses(index);
            json!([from, to, u8::from(branch.is_closed())])
        });
        json!({
            "buses": buses.collect::<Vec<_>>(),
            "branches": branches.collect::<Vec<_>>(),
            "isDiagram": self.unit.is_none(),
            "distanceTitle": distance_title,
        })
    }
}
