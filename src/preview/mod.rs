//! Previews: which calls to make, what their answers say, and the words for that. No I/O.

mod answer;
mod exhibit;
pub mod own_files;
mod patch;
mod plan;
mod words;

pub use answer::{keep, read};
pub use exhibit::{Body, CONTEXT, Exhibit};
pub use plan::{RESULT, Rule};
pub use words::{consequences, exhibits};
