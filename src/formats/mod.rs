//! Reading and writing files' contents. Bytes or text go in and come out; no file is opened.

mod grids;
mod tables;

pub use grids::*;
pub use tables::*;
