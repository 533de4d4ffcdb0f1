//! Power flow, Gauss-Newton and the conic adapter.

pub(crate) mod cones;
