//! Who a human is, and how the gate knows.

pub mod callbacks;
pub mod codes;
pub mod devices;
pub mod identify;
pub mod links;
pub mod once;
pub mod proof;
pub mod taps;
pub mod watchers;
