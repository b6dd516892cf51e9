//! JSON, text and time, as every other folder reads and writes them. No I/O.

pub mod json;
pub mod text;
pub mod time;
