//! The table of billed energy: what each customer consumed over a period.

use jiff::{Timestamp, civil::Date, tz::Offset};
use rustc_hash::FxHashSet;

use super::{
    Dialect,
    cell::Ids,
    clock::{Clock, DAY_S, bare_date, numbered_day},
    site::{BUS, PHASE, phase},
    table::{Table, is_named},
};
use crate::{error::Result, grid::Place};

const FORMAT: &str = "billed energy";
const FROM: [&str; 5] = ["from", "start", "from_date", "start_date", "period_start"];
const TO: [&str; 5] = ["to", "end", "to_date", "end_date", "period_end"];
const ENERGY: [&str; 4] = ["kwh", "energy_kwh", "billed_kwh", "consumption_kwh"];

/// The energy that a customer was billed for one period.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Bill {
    /// Where the customer is.
    pub place: Place,
    /// When the period starts, on the clock of [`Snapshot::time_s`](crate::Snapshot::time_s).
    pub from_s: f64,
    /// When it ends.
    pub to_s: f64,
    /// The net consumption.
    pub energy_kwh: f64,
}

/// The date whose local midnight an instant is, in any zone within twelve hours of Greenwich.
fn date_at(midnight_s: f64) -> Option<Date> {
    let noon = Timestamp::from_second((midnight_s + DAY_S / 2.0) as i64).ok()?;
    Some(Offset::UTC.to_datetime(noon).date())
}

impl Bill {
    /// Whether the day that its end names is part of it. `starts` are the first days of all bills.
    fn includes_last_day(&self, starts: &FxHashSet<(Place, Date)>) -> Option<bool> {
        let (first, last) = (date_at(self.from_s)?, date_at(self.to_s)?);
        let next = last.tomorrow().ok()?;
        let is_start = |date| starts.contains(&(self.place.clone(), date));
        let is_whole_months = next.day() == first.day();
        Some(first == last || (!is_start(last) && (is_start(next) || is_whole_months)))
    }
}

impl Dialect {
    /// Reads a table with the columns `bus,[phase,]from,to,kwh`.
    ///
    /// A date alone is its first moment. As an end it takes in its whole day if the customer's next period
    /// starts a day later, or if that makes the period one day or whole months, as from May 1 to May 31.
    ///
    /// # Errors
    /// Names the line of a cell that cannot be read, and of a period that does not end after its start.
    pub fn read_billed_energy(&self, bytes: impl AsRef<[u8]>) -> Result<Vec<Bill>> {
        let text = self.only_table(bytes.as_ref(), FORMAT, &[&BUS, &FROM, &ENERGY])?;
        let names = [&BUS[..], &PHASE, &FROM, &TO, &ENERGY].concat();
        let table =
            Table::find(&text, FORMAT, "bus, from, to and kwh", |name| is_named(name, &names))?;
        let (bus, phases, energy) =
            (table.required(&BUS)?, table.column(&PHASE)?, table.required(&ENERGY)?);
        let bounds = [table.required(&FROM)?, table.required(&TO)?];
        let mark = table.decimal_mark(&[energy], self.decimal_mark)?;
        let (mut clock, mut ids) = (Clock::new(self)?, Ids::default());
        clock.open(FORMAT);
        // Beside each bill: its line, and whether its end is a date alone.
        let (mut bills, mut written) = (Vec::new(), Vec::new());
        let mut rows = table.rows();
        while let Some(row) = rows.next()? {
            let days = bounds.map(|column| numbered_day(row.cell(column)));
            let texts = match &days {
                [Some(from), Some(to)] => [from.as_str(), to.as_str()],
                _ => [row.filled(bounds[0])?, row.filled(bounds[1])?],
            };
            for (end, column) in bounds.into_iter().enumerate() {
                let time = clock.enter(texts[end], row.line, false, None);
                let time = time.map_err(|cause| row.cell_error(column, cause))?;
                clock.push((2 * bills.len() + end) as u32, (time, None));
            }
            let energy_kwh = Some(row.number(energy, mark)?).filter(|kwh| kwh.is_finite());
            let energy_kwh =
                energy_kwh.ok_or_else(|| row.cell_error(energy, "expected a finite number"))?;
            let place = Place::new(ids.read(row.filled(bus)?), phase(&row, phases)?);
            bills.push(Bill { place, from_s: f64::NAN, to_s: f64::NAN, energy_kwh });
            let is_date = !bare_date(texts[1]).contains(':') && texts[1].parse::<f64>().is_err();
            written.push((row.line, is_date));
        }
        if bills.is_empty() {
            return Err(table.empty());
        }
        let times = clock.finish()?;
        for (bill, ends) in bills.iter_mut().zip(times.entries.chunks(2)) {
            (bill.from_s, bill.to_s) = (ends[0].time_s, ends[1].time_s);
        }
        let start = |bill: &Bill| Some((bill.place.clone(), date_at(bill.from_s)?));
        let starts = bills.iter().filter_map(start).collect();
        for (bill, (line, is_date)) in bills.iter_mut().zip(written) {
            if is_date && bill.includes_last_day(&starts) == Some(true) {
                bill.to_s += DAY_S;
            }
            if !(times.has_times && bill.to_s > bill.from_s) {
                return Err(table.error(line, "its period must end at a time after its start"));
            }
        }
        Ok(bills)
    }
}
