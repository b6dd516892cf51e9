//! Keeps a measurement on one core. Waking an idle core takes longer than any contender on stdio does, and would hide
//! what each of them costs.

use std::process::Command;

use crate::Result;

/// While it lives, this thread and the processes that it starts run on one core. It needs Linux's `taskset`.
pub struct OneCore {
    cores_before: String,
}

fn run_on(cores: &str) -> Result {
    let taskset = Command::new("taskset").args(["-pc", cores, &std::process::id().to_string()]).output();
    let output = taskset.map_err(|error| format!("cannot run taskset: {error}"))?;
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into()) }
}

impl OneCore {
    pub fn enter() -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status")?;
        let cores = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        let cores_before = cores.ok_or("the cores are not listed")?.trim().to_owned();
        run_on(cores_before.rsplit([',', '-']).next().unwrap_or("0"))?;
        Ok(Self { cores_before })
    }
}

impl Drop for OneCore {
    fn drop(&mut self) {
        let _ = run_on(&self.cores_before);
    }
}
