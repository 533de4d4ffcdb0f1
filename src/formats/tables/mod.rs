//! Tables: readings, meter exports, unmetered loads and results.

mod align;
pub(super) mod cell;
mod clock;
mod dialect;
mod export;
mod number;
mod plot;
mod readings;
mod results;
mod site;
mod stamp;
mod table;
pub(crate) mod text;
mod unmetered;

pub use dialect::{DateOrder, DecimalMark, Dialect};
pub use export::{MeterData, MeterExport, Sign, VoltageBasis};
pub use readings::read_readings;
pub use results::ResultTable;
pub use unmetered::read_unmetered;
