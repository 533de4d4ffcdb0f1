//! The figures behind the pictures, kept within a budget and packed for the page.

use std::io::Write;

use flate2::{Compression, write::DeflateEncoder};
use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::{Value, json};

use super::{
    html::{BAND_SIGMAS, escape, figures, readable},
    limits::Limits,
    map::Map,
};
use crate::{
    error::Result,
    estimator::{Estimate, Selection},
    grid::Place,
    metering::{Quantity, Sensor, Site, Snapshot},
    study::Summary,
};

/// What the packed figures may take. In base 64 they take a third more.
const BUDGET_BYTES: f64 = 6.0e6;

/// What a figure takes when it is packed: a voltage, which differs little from the one upstream, and a power with
/// its reading. Measured on three-phase feeders of 900 and 4,900 buses, and rounded up.
const VOLTAGE_BYTES: f64 = 0.5;
const POWER_BYTES: f64 = 3.5;

/// A slider and a chart cannot tell more snapshots apart.
const MOST_FRAMES: usize = 3000;

/// Voltages are kept to this step, and other quantities to this share of their largest value.
const VOLTAGE_STEP_PU: f64 = 1e-4;
const STEP_SHARE: f64 = 2e-4;

/// A sigma is kept as its logarithm, in this many steps for each doubling from 2⁻³⁰. Zero means undetermined.
const SIGMA_STEPS: f64 = 16.0;
const LEAST_OCTAVE: f64 = -30.0;

/// The most steps of a figure, which keeps the page's arithmetic within 32 bits.
const MOST_STEPS: f64 = 1e8;

/// Each column is one quantity at one site, and each frame one snapshot.
#[derive(Debug, Clone)]
pub(super) struct Frames {
    selection: Selection,
    column_of: FxHashMap<Sensor, usize>,
    /// Each column's bus, and the column that it is packed as a difference from.
    columns: Vec<(usize, Option<usize>)>,
    /// The first columns are the voltages of all places.
    voltages: usize,
    frames: Vec<Frame>,
    /// Each frame stands for this many snapshots.
    stride: usize,
    most: usize,
    seen: usize,
    ends: [String; 2],
}

#[derive(Debug, Clone)]
struct Frame {
    /// Its number among all snapshots.
    snapshot: usize,
    label: String,
    /// How near to its limits the worst voltage is.
    stress: f64,
    values: Vec<f32>,
    sigmas: Vec<u16>,
    /// Column, value, and whether it was rejected.
    readings: Vec<(u32, f32, bool)>,
}

fn sigma_code(sigma: f64) -> u16 {
    let steps = (sigma.log2() - LEAST_OCTAVE) * SIGMA_STEPS;
    if sigma.is_finite() { steps.round().max(1.0) as u16 } else { 0 }
}

fn sigma_of(code: u16) -> f64 {
    (f64::from(code) / SIGMA_STEPS + LEAST_OCTAVE).exp2()
}

impl Frames {
    /// Takes the voltage of each place, the power of each load, and what the first estimate's sensors read.
    pub fn new(map: &Map, estimate: &Estimate) -> Result<Self> {
        let grid = estimate.grid();
        let mut rank = vec![0; map.order.len()];
        map.order.iter().enumerate().for_each(|(position, &bus)| rank[bus] = position);
        let mut sensors: Vec<Sensor> = grid.places().map(Sensor::voltage).collect();
        let bus_of = |sensor: &Sensor| grid.bus_index(sensor.site.bus()?);
        sensors.sort_by_key(|sensor| bus_of(sensor).map(|bus| rank[bus]));
        let voltages = sensors.len();

        let mut others: Vec<_> = estimate.residuals().into_iter().map(|one| one.sensor).collect();
        others.retain(|sensor| letter(sensor.quantity).is_some() && bus_of(sensor).is_some());
        let read: FxHashSet<_> =
            others.iter().filter(|one| one.quantity == Quantity::ActivePowerKw).cloned().collect();
        let by_phase: FxHashSet<_> = read
            .iter()
            .filter(|one| one.site.phase().is_some())
            .map(|one| one.site.clone().on(None))
            .collect();
        let supplies = grid.sources().iter().map(|source| &source.bus);
        let whole = supplies.chain(grid.generators().iter().map(|generator| &generator.bus));
        let places =
            grid.loads().iter().map(|load| load.place.clone()).chain(whole.map(Place::from));
        // A bus's total is left out where its phases are read.
        let sites = places.map(Site::from).filter(|site| !by_phase.contains(site));
        others.extend(sites.flat_map(Sensor::power));
        others.sort_unstable();
        sensors.extend(others);
        let mut unique = FxHashSet::default();
        sensors.retain(|sensor| unique.insert(sensor.clone()));

        let column_of: FxHashMap<_, _> = sensors.iter().cloned().zip(0..).collect();
        let columns = sensors.iter().enumerate().map(|(column, sensor)| {
            let bus = bus_of(sensor).unwrap_or_default();
            let above = map.parent[bus].filter(|_| column < voltages).and_then(|above| {
                let place = Place::new(&grid.buses()[above].id, sensor.site.phase());
                column_of.get(&Sensor::voltage(place)).copied()
            });
            (bus, above)
        });
        let bytes =
            VOLTAGE_BYTES * voltages as f64 + POWER_BYTES * (sensors.len() - voltages) as f64;
        Ok(Self {
            columns: columns.collect(),
            selection: Selection::new(grid, sensors)?,
            column_of,
            voltages,
            frames: Vec::new(),
            stride: 1,
            most: ((BUDGET_BYTES / bytes) as usize).clamp(2, MOST_FRAMES),
            seen: 0,
            ends: Default::default(),
        })
    }

    /// Adds each snapshot, and shows it to `limits`.
    pub fn add(
        &mut self,
        window: &[Snapshot],
        estimate: &Estimate,
        limits: &mut Limits,
    ) -> Result<()> {
        let (values, sigmas) =
            (estimate.values(&self.selection)?, estimate.sigmas(&self.selection)?);
        let mut readings = vec![Vec::new(); window.len()];
        let mut keep = |snapshot: usize, sensor: &Sensor, value: f64, is_rejected| {
            let column = self.column_of.get(sensor);
            readings[snapshot]
                .extend(column.map(|&column| (column as u32, value as f32, is_rejected)));
        };
        // A residual's sensor is on the phase that the estimate found it on.
        for one in estimate.residuals() {
            if let Some(reading) = window[one.snapshot].readings.get(one.reading_index) {
                keep(one.snapshot, &one.sensor, reading.value, false);
            }
        }
        for one in estimate.rejected() {
            keep(one.snapshot, &one.reading.sensor, one.reading.value, true);
        }

        let width = self.columns.len();
        let rows = values.chunks(width).zip(sigmas.chunks(width)).zip(readings);
        for (((values, sigmas), readings), snapshot) in rows.zip(estimate.snapshots()) {
            let places = self.selection.sensors().iter().zip(&self.columns).take(self.voltages);
            let voltages = places.zip(values.iter().zip(sigmas));
            let voltages = voltages
                .map(|((sensor, (bus, _)), (&pu, &sigma))| (*bus, sensor.site.phase(), pu, sigma));
            let stress = limits.add(self.seen, &snapshot, voltages);
            let shown =
                |(value, sigma): (&f64, &f64)| if sigma.is_finite() { *value as f32 } else { 0.0 };
            self.push(Frame {
                snapshot: self.seen,
                label: readable(snapshot.label()),
                stress,
                values: values.iter().zip(sigmas).map(shown).collect(),
                sigmas: sigmas.iter().copied().map(sigma_code).collect(),
                readings,
            });
        }
        Ok(())
    }

    fn push(&mut self, frame: Frame) {
        if self.seen == 0 {
            self.ends[0].clone_from(&frame.label);
        }
        self.ends[1].clone_from(&frame.label);
        self.seen += 1;
        self.keep_if_worst(frame);
        if self.frames.len() > self.most {
            self.stride *= 2;
            std::mem::take(&mut self.frames)
                .into_iter()
                .for_each(|frame| self.keep_if_worst(frame));
        }
    }

    /// Of the snapshots of one stride, the most stressed stays.
    fn keep_if_worst(&mut self, frame: Frame) {
        match self.frames.last_mut() {
            Some(last) if last.snapshot / self.stride == frame.snapshot / self.stride => {
                if frame.stress > last.stress {
                    *last = frame;
                }
            }
            _ => self.frames.push(frame),
        }
    }

    pub fn period(&self) -> String {
        match self.ends.each_ref().map(escape) {
            [only, _] if self.seen == 1 => format!(" at {only}"),
            [first, last] => format!(" from {first} to {last}"),
        }
    }

    /// How wide the intervals of the voltages and of the unmetered loads are, in a sentence.
    pub fn precision(&self, summary: &Summary) -> Option<String> {
        let median_and_widest = |columns: &[usize]| {
            let mut counts = vec![0_usize; usize::from(u16::MAX) + 1];
            for frame in &self.frames {
                columns.iter().for_each(|&column| counts[usize::from(frame.sigmas[column])] += 1);
            }
            let (half, mut passed) = (counts[1..].iter().sum::<usize>().div_ceil(2), 0);
            let widest = (1..=u16::MAX).rfind(|&code| counts[usize::from(code)] > 0)?;
            let median = (1..=widest).find(|&code| {
                passed += counts[usize::from(code)];
                passed >= half
            })?;
            Some([median, widest].map(|code| BAND_SIGMAS * sigma_of(code)))
        };
        let [usual, widest] =
            median_and_widest(&Vec::from_iter(0..self.voltages))?.map(|pu| 100.0 * pu);
        let mut text = format!(
            "Voltages are typically known to ±{usual:.2} %, and at worst to ±{widest:.2} %."
        );
        let column = |place: &Place| {
            let sites = [Site::from(place), Site::from(&place.bus)];
            sites.iter().find_map(|site| self.column_of.get(&Sensor::active_power(site)).copied())
        };
        let loads: Vec<usize> = summary.unmetered().filter_map(column).collect();
        if let Some([usual, widest]) = median_and_widest(&loads).map(|kw| kw.map(figures)) {
            text += &format!(
                " Unmetered loads are typically known to ±{usual} kW, and at worst to ±{widest} kW."
            );
        }
        Some(text)
    }

    /// The columns' description, and their figures as `data.js` unpacks them: deflated integers of seven bits a
    /// byte. For each column come its values and its sigmas, each as the difference from the column upstream or
    /// else from the frame before, and then its readings, if it has any, as differences from its values.
    pub fn pack(&self) -> (Value, Vec<u8>) {
        let mut readings = vec![Vec::new(); self.columns.len()];
        for (index, frame) in self.frames.iter().enumerate() {
            for &(column, value, is_rejected) in &frame.readings {
                let series = &mut readings[column as usize];
                series.resize(self.frames.len(), None);
                series[index] = Some((value, is_rejected));
            }
        }
        let (mut bytes, mut described) = (Vec::new(), Vec::new());
        for (column, (sensor, &(bus, above))) in
            self.selection.sensors().iter().zip(&self.columns).enumerate()
        {
            let step = if sensor.quantity == Quantity::VoltagePu {
                VOLTAGE_STEP_PU
            } else {
                let sizes = self.frames.iter().map(|frame| f64::from(frame.values[column].abs()));
                STEP_SHARE * sizes.fold(1e-3, f64::max)
            };
            let steps = |value: f32| {
                (f64::from(value) / step).round().clamp(-MOST_STEPS, MOST_STEPS) as i32
            };
            let mut differences = |figure: &dyn Fn(&Frame, usize) -> i32| {
                let mut before = 0;
                for frame in &self.frames {
                    let own = figure(frame, column);
                    put(
                        &mut bytes,
                        zigzag(own - above.map_or(before, |above| figure(frame, above))),
                    );
                    before = own;
                }
            };
            differences(&|frame, column| steps(frame.values[column]));
            differences(&|frame, column| frame.sigmas[column].into());
            for (reading, frame) in readings[column].iter().zip(&self.frames) {
                let code = reading.map_or(0, |(value, is_rejected)| {
                    1 + 2 * zigzag(steps(value) - steps(frame.values[column]))
                        + u32::from(is_rejected)
                });
                put(&mut bytes, code);
            }
            let phase = sensor.site.phase().map(|phase| phase.to_string()).unwrap_or_default();
            let has_readings = u8::from(!readings[column].is_empty());
            described.push(json!([
                bus,
                letter(sensor.quantity),
                phase,
                side(&sensor.site),
                above,
                step,
                has_readings
            ]));
        }
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
        // Writing to memory cannot fail.
        let packed = encoder.write_all(&bytes).and_then(|()| encoder.finish()).unwrap_or_default();
        let series = json!({
            "columns": described,
            "voltages": self.voltages,
            "labels": self.frames.iter().map(|frame| &frame.label).collect::<Vec<_>>(),
            "stride": self.stride,
            "worst": (0..self.frames.len()).max_by(|&a, &b| self.frames[a].stress.total_cmp(&self.frames[b].stress)),
            "sigmaSteps": SIGMA_STEPS,
            "leastOctave": LEAST_OCTAVE,
        });
        (series, packed)
    }
}

/// The page's name for a quantity that it draws.
fn letter(quantity: Quantity) -> Option<&'static str> {
    match quantity {
        Quantity::VoltagePu => Some("v"),
        Quantity::ActivePowerKw => Some("p"),
        Quantity::ReactivePowerKvar => Some("q"),
        Quantity::CurrentA => Some("i"),
        _ => None,
    }
}

/// What at its bus a site is, unless it is the bus itself.
fn side(site: &Site) -> String {
    match (site.bus(), site.toward()) {
        (_, Some(toward)) => format!("toward {toward}"),
        (Some(bus), _) if *site == Site::shunt(bus).on(site.phase()) => "shunt".into(),
        _ => String::new(),
    }
}

/// Folds the sign into the lowest bit.
fn zigzag(number: i32) -> u32 {
    ((number << 1) ^ (number >> 31)) as u32
}

fn put(bytes: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}
