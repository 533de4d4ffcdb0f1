//! Grid files: MATPOWER cases and power-grid-model JSON.
