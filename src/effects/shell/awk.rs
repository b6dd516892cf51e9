//! Tells the `awk` programs that only print. It looks at the bare text, strings and comments too, so
//! that no way of quoting can hide a word from it.

/// These run commands, load code, read other files, or show the environment.
const REACHING: [&str; 9] =
    ["system", "getline", "ARGV", "ARGC", "ENVIRON", "SYMTAB", "extension", "@", "\\\n"];

pub fn only_prints(program: &str) -> bool {
    // Output can be redirected only after `print` or `printf`. Before them, `>` compares.
    let printing = program.split_once("print").map_or("", |(_, rest)| rest);
    !REACHING.iter().any(|word| program.contains(word))
        && !printing.replace(">=", "").replace("||", "").contains(['>', '|'])
}
