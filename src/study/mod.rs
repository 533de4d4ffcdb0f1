//! A whole job from bytes to a summary, shared by the programs.
