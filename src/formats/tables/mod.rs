//! Tables: readings, meter exports, unmetered loads and results.

pub(crate) mod text;
