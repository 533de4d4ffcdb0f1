//! The simulator, learning from a history, and the audit of records.

mod simulate;
