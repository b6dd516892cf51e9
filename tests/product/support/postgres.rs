//! A PostgreSQL cluster of a test's own, on loopback, which the test may stop and start.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use nix::unistd::{Uid, User};

use super::*;

pub struct Postgres {
    folder: tempfile::TempDir,
    pub url: String,
    port: u16,
}

impl Postgres {
    pub fn new() -> Self {
        // Below the ports that the system hands out, so that nothing takes it while the server is stopped.
        let mut random = Random::new(jiff::Timestamp::now().as_nanosecond() as u64);
        let port = eventually("a port", || {
            Some(20_000 + random.below(10_000) as u16)
                .filter(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        });
        let cluster = Self {
            folder: tempfile::tempdir().unwrap(),
            url: format!("postgres://postgres:db-password@localhost:{port}/postgres"),
            port,
        };
        if let Some(user) = Self::owner() {
            std::os::unix::fs::chown(cluster.folder.path(), Some(user.uid.as_raw()), None).unwrap();
        }
        Output::of(
            cluster.shell("initdb --no-sync -A trust -U postgres -E UTF8 --locale=C data").env_remove("LANG"),
        )
        .succeeded();
        cluster.start();
        cluster
    }

    /// PostgreSQL refuses to run as root.
    fn owner() -> Option<User> {
        Uid::effective().is_root().then(|| User::from_name("postgres").unwrap().unwrap())
    }

    /// A script that runs in the cluster's folder, with its programs in reach.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", &format!("PATH=$(pg_config --bindir):$PATH; {script}")])
            .current_dir(self.folder.path());
        if let Some(user) = Self::owner() {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn start(&self) {
        let options = format!("-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories=", self.port);
        Output::of(&mut self.shell(&format!("pg_ctl -D data -l log -w -o '{options}' start"))).succeeded();
    }

    /// With no checkpoint, as in a crash.
    pub fn stop(&self) {
        Output::of(&mut self.shell("pg_ctl -D data -m immediate -w stop"));
    }

    pub fn sql(&self, sql: &str) -> String {
        Output::of(self.shell("psql -At \"$URL\" -c \"$SQL\"").env("URL", &self.url).env("SQL", sql))
            .succeeded()
    }

    /// A workspace in this database.
    pub fn world(&self) -> World {
        World::new()
            .with_agents()
            .with(json!({ "database": self.url, "signing_key": "shared by the replicas" }))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
