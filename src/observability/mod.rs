//! What a set of meters can see.
