//! Who a human is, and how the gate knows.

pub mod devices;
pub mod links;
