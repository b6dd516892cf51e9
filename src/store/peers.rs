//! The processes that share a SQLite store. Each keeps a locked file, named after itself and the
//! loopback UDP port on which it hears of changes. The system frees the lock when the process dies,
//! so a laptop's sleep is never taken for a death.

use std::fs::{File, TryLockError};
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use tokio::sync::broadcast;
use tokio_util::task::AbortOnDropHandle;

use super::Change;
use crate::action::random_text;
use crate::spawn;
use crate::system::private_files;

pub struct Peers {
    folder: PathBuf,
    changes: broadcast::Sender<Change>,
    own: OnceLock<Presence>,
    speaker: OnceLock<Option<UdpSocket>>,
}

struct Presence {
    name: String,
    path: PathBuf,
    _lock: File,
    _listener: AbortOnDropHandle<()>,
}

impl Peers {
    pub fn new(database: &Path, changes: broadcast::Sender<Change>) -> Self {
        Self {
            folder: database.with_file_name("processes"),
            changes,
            own: OnceLock::new(),
            speaker: OnceLock::new(),
        }
    }

    pub fn own_name(&self) -> &str {
        self.own.get().map_or("", |presence| &presence.name)
    }

    pub fn enlist(&self) -> io::Result<()> {
        if self.own.get().is_some() {
            return Ok(());
        }
        private_files::create_folder(&self.folder)?;
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_nonblocking(true)?;
        let name = format!("{}-{}", random_text(12), socket.local_addr()?.port());
        // Locked before it gets its name, so that nobody takes it for a dead process's.
        let (draft, path) = (self.folder.join(format!(".{name}")), self.folder.join(&name));
        let lock = private_files::open(&draft)?;
        lock.lock()?;
        std::fs::rename(draft, &path)?;
        let listener = spawn::task(listen(tokio::net::UdpSocket::from_std(socket)?, self.changes.clone()));
        let _ =
            self.own.set(Presence { name, path, _lock: lock, _listener: AbortOnDropHandle::new(listener) });
        Ok(())
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let entries = match std::fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut names = entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<Vec<_>>>()?;
        names.retain(|name| !name.starts_with('.') && name != self.own_name());
        Ok(names)
    }

    /// Also clears away the files of the dead.
    pub fn living(&self) -> io::Result<Vec<String>> {
        let mut living: Vec<_> = self.own.get().map(|presence| presence.name.clone()).into_iter().collect();
        for name in self.names()? {
            let path = self.folder.join(&name);
            match File::open(&path).map(|file| file.try_lock_shared()) {
                Ok(Err(TryLockError::WouldBlock)) => living.push(name),
                Ok(Ok(())) => drop(std::fs::remove_file(path)),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) | Ok(Err(TryLockError::Error(error))) => return Err(error),
            }
        }
        Ok(living)
    }

    /// A hint that is lost costs only time, so errors are ignored.
    pub fn tell(&self, change: &Change) {
        for port in self
            .names()
            .unwrap_or_default()
            .iter()
            .filter_map(|name| name.rsplit('-').next()?.parse::<u16>().ok())
        {
            if let Some(speaker) = self.speaker.get_or_init(|| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).ok())
            {
                let _ = speaker
                    .send_to(&serde_json::to_vec(change).unwrap_or_default(), (Ipv4Addr::LOCALHOST, port));
            }
        }
    }
}

async fn listen(socket: tokio::net::UdpSocket, changes: broadcast::Sender<Change>) {
    let mut datagram = vec![0; 8192];
    while let Ok(length) = socket.recv(&mut datagram).await {
        if let Ok(change) = serde_json::from_slice(&datagram[..length]) {
            let _ = changes.send(change);
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}
