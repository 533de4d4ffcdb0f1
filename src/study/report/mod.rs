//! One page that an engineer can read and send on.

mod frames;
mod html;
mod limits;
mod map;
mod next_meter;
mod verdict;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;

use super::{
    error::{Result, usage},
    summary::Summary,
};
use crate::{estimator::Estimate, metering::Snapshot};
use frames::Frames;
use html::escape;
use limits::Limits;
use map::Map;

/// A report as one HTML page that needs no network: whether the estimate can be trusted, where limits are
/// exceeded and what is wrong in the records, then a map with a time slider, each bus's series, the voltage
/// profile, and the meter to add next.
///
/// Give it each [`Event::Solved`](super::Event::Solved) of a run. However long that is, the page stays under
/// about 10 MB: the pictures then show the most stressed of every few snapshots, while the text covers all.
#[derive(Debug, Clone)]
pub struct Report {
    title: String,
    limits_pu: Option<(f64, f64)>,
    gathered: Option<Gathered>,
}

#[derive(Debug, Clone)]
struct Gathered {
    map: Map,
    frames: Frames,
    limits: Limits,
}

impl Report {
    /// An empty report. `limits_pu` replaces each bus's own voltage limits, which are 0.9 and 1.1 where the grid
    /// has none.
    ///
    /// # Errors
    /// If the lower limit is not below the upper one.
    pub fn new(title: impl Into<String>, limits_pu: Option<(f64, f64)>) -> Result<Self> {
        match limits_pu {
            Some((low, high)) if !(low < high && (high - low).is_finite()) => usage(format!(
                "the option `limits` takes a lower and a higher voltage in pu, and not {low} and {high}"
            )),
            _ => Ok(Self { title: title.into(), limits_pu, gathered: None }),
        }
    }

    /// Adds some snapshots with their estimate.
    ///
    /// # Errors
    /// If the estimate lacks a place that the first one had.
    pub fn add(&mut self, window: &[Snapshot], estimate: &Estimate) -> Result<()> {
        let Gathered { frames, limits, .. } = match &mut self.gathered {
            Some(gathered) => gathered,
            none => {
                let map = Map::new(estimate.grid());
                let frames = Frames::new(&map, estimate)?;
                let limits = Limits::new(estimate.grid(), self.limits_pu);
                none.insert(Gathered { map, frames, limits })
            }
        };
        Ok(frames.add(window, estimate, limits)?)
    }

    /// The page.
    pub fn to_html(&self, summary: &Summary) -> String {
        let title = escape(&self.title);
        let (period, exceeded, explorer) = match &self.gathered {
            Some(gathered) => (
                gathered.frames.period(),
                gathered.limits.section(&gathered.map.grid),
                gathered.explorer(summary),
            ),
            None => Default::default(),
        };
        let precision = self.gathered.as_ref().and_then(|all| all.frames.precision(summary));
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; img-src data:; \
             style-src 'unsafe-inline'; script-src 'unsafe-inline'\">\n\
             <link rel=\"icon\" href=\"data:,\">\n<title>{title}: state estimate</title>\n\
             <style>\n{style}</style>\n</head>\n<body>\n\
             <header><h1>{title}</h1><p>State estimate of {snapshots}{period}, {mode}</p></header>\n\
             <main>\n{trust}{exceeded}{records}{explorer}{next_meter}{details}</main>\n\
             <footer>Made by feederscope {version}. Each ± and each band is a 95 % interval.</footer>\n\
             </body>\n</html>\n",
            style = include_str!("page.css"),
            snapshots = html::counted(summary.snapshots, "snapshot", "snapshots"),
            mode = summary.manner(),
            trust = verdict::trust(summary, precision),
            records = verdict::records(summary),
            next_meter = next_meter::section(summary),
            details = verdict::details(summary),
            version = env!("CARGO_PKG_VERSION"),
        )
    }
}

impl Gathered {
    /// The pictures: their frame, their data and their code.
    fn explorer(&self, summary: &Summary) -> String {
        let (series, packed) = self.frames.pack();
        let data = json!({
            "map": self.map.to_json(summary, &self.limits),
            "series": series,
            "packed": STANDARD.encode(packed),
        });
        // Without a `<` no name can end the script.
        let data = data.to_string().replace('<', "\\u003c");
        format!(
            "{}<script type=\"application/json\" id=\"data\">{data}</script>\n<script>\n\"use strict\";\n{}{}{}{}</script>\n",
            include_str!("explorer.html"),
            include_str!("data.js"),
            include_str!("charts.js"),
            include_str!("map.js"),
            include_str!("page.js"),
        )
    }
}
