//! What a command, a statement or a path does. The file system is handed in, and is only looked at.

mod allowance;
mod effect;
pub mod patch;
mod paths;
pub mod programs;
mod protected;
pub mod shell;
pub mod sql;
mod windows_paths;

pub use allowance::{Allowance, Cover, Prefix};
pub use effect::{Access, Deed, Effect, RECURSIVE_DELETE, Step, TAGS, Touch};
pub use paths::{Entry, Files, Ground, Location, Surroundings};
pub use protected::{Protected, Protection, client_folders, is_in, is_secret_name};
