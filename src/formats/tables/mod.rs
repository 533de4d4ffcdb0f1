//! Tables: readings, meter exports, unmetered loads and results.
