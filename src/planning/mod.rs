//! Where to put meters, and how to probe.
