//! Tables: readings, meter exports, unmetered loads and results.

mod billing;
pub(super) mod cell;
mod clock;
mod dialect;
mod export;
mod files;
mod number;
mod plot;
mod readings;
mod results;
mod site;
mod stream;
mod table;
pub(crate) mod text;
mod unmetered;
mod workbook;

pub use billing::Bill;
pub use dialect::{DateOrder, DecimalMark, Dialect};
pub use export::{MeterData, MeterExport, Sign, VoltageBasis};
pub use readings::read_readings;
pub use results::{ResultFormat, ResultTable, ResultWriter, findings_csv};
pub use stream::ReadingStream;
pub use unmetered::read_unmetered;
