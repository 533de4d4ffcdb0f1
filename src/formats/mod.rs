//! Reading and writing files' contents. Bytes or text go in and come out; no file is opened.

mod grids;
mod opendss;
mod tables;

pub use grids::{
    PandapowerNet, PgmModel, PgmRun, UnusedSensors, is_pandapower, is_pgm, read_grid,
    read_matpower, read_pandapower, read_pgm, read_three_phase_grid,
};
pub(crate) use opendss::is_opendss;
pub use opendss::read_opendss;
pub use tables::{
    Bill, DateOrder, DecimalMark, Dialect, MeterData, MeterExport, ReadingStream, ResultFormat,
    ResultTable, ResultWriter, Sign, VoltageBasis, findings_csv, read_readings, read_unmetered,
};
