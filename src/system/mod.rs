//! What differs between operating systems: paths, private files, and command lines.

pub mod command_line;
pub mod paths;
pub mod private_files;
