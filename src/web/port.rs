//! Which process serves the links. Of those that share a state folder, one holds the port, and
//! another takes it when that one exits. The holder keeps a file locked, so a stranger on the port
//! is known without talking to it.

use std::fs::{File, TryLockError};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio_rustls::TlsAcceptor;

use super::server;
use crate::config::{Config, Diagnostic};
use crate::gate::Gate;
use crate::spawn;
use crate::system::private_files;

const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Port {
    folder: PathBuf,
    configured: Option<SocketAddr>,
    public_url: Option<String>,
    scheme: &'static str,
    tls: Option<TlsAcceptor>,
}

pub enum PortHolder {
    Held(TcpListener, File),
    /// Another process of this workspace serves at this address.
    Peer(SocketAddr),
    /// The configured address cannot be had, and not because of one of ours.
    Stranger(String),
}

impl Port {
    /// Enough to know what links start with.
    pub fn of(config: &Config) -> Result<Self, Diagnostic> {
        Ok(Self {
            folder: config.state_dir.join(format!("web-{}", config.workspace)),
            configured: config.listen()?,
            public_url: config.public_url()?.map(|url| url.as_str().trim_end_matches('/').to_owned()),
            scheme: if config.runtime.http.tls.is_some() { "https" } else { "http" },
            tls: None,
        })
    }

    pub fn to_serve(config: &Config) -> Result<Self, Diagnostic> {
        Ok(Self { tls: server::tls(config)?, ..Self::of(config)? })
    }

    /// Where this machine reaches an address that it listens on.
    fn local_url(&self, mut address: SocketAddr) -> String {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        format!("{}://{address}", self.scheme)
    }

    fn base_url(&self, address: SocketAddr) -> String {
        self.public_url.clone().unwrap_or_else(|| self.local_url(address))
    }

    /// Replicas on one machine may share the folder and listen on different ports.
    fn file(&self, extension: &str) -> PathBuf {
        let name = self
            .configured
            .map_or("default".into(), |address| address.to_string().replace([':', '.', '[', ']', '%'], "_"));
        self.folder.join(format!("{name}.{extension}"))
    }

    /// Takes the port if it is free. It blocks while another process does the same.
    pub fn contend(&self) -> io::Result<PortHolder> {
        private_files::create_folder(&self.folder)?;
        let turn = private_files::open(&self.file("turn"))?;
        turn.lock()?;
        let remembered = self.remembered();
        let holder = private_files::open(&self.file("holder"))?;
        match (holder.try_lock(), remembered) {
            (Ok(()), _) => {}
            (Err(TryLockError::WouldBlock), Some(address)) => return Ok(PortHolder::Peer(address)),
            (Err(error), _) => return Err(error.into()),
        }
        let any_port = self.configured.unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
        let wanted = self.configured.filter(|address| address.port() != 0).or(remembered).unwrap_or(any_port);
        // A dying holder's lock may be freed a moment before its socket.
        let patiently = (0..5).find_map(|attempt| {
            std::thread::sleep(Duration::from_millis(20) * attempt);
            TcpListener::bind(wanted).ok()
        });
        let listener = match patiently.map_or_else(|| TcpListener::bind(wanted), Ok) {
            Ok(listener) => listener,
            Err(error) if wanted == any_port && error.kind() == io::ErrorKind::AddrInUse => {
                return Ok(PortHolder::Stranger(format!("another program is listening on {wanted}")));
            }
            Err(error) if wanted == any_port => {
                return Ok(PortHolder::Stranger(format!("cannot listen on {wanted}: {error}")));
            }
            Err(_) => {
                tracing::warn!(
                    "another program has taken {wanted}, so the review pages move to a new port; \
                     do not open links with the old one"
                );
                TcpListener::bind(any_port)?
            }
        };
        if remembered != Some(listener.local_addr()?) {
            // Only read in turn, and harmless to lose, so it need not be synced.
            let mut file = private_files::open(&self.file("address"))?;
            file.set_len(0)?;
            io::Write::write_all(&mut file, listener.local_addr()?.to_string().as_bytes())?;
        }
        Ok(PortHolder::Held(listener, holder))
    }

    /// What links start with in this holder; `None` if they would lead to a stranger.
    pub fn links(&self, holder: &PortHolder) -> Option<String> {
        match holder {
            PortHolder::Held(listener, _) => Some(self.base_url(listener.local_addr().ok()?)),
            PortHolder::Peer(address) => Some(self.base_url(*address)),
            PortHolder::Stranger(_) => None,
        }
    }

    /// What links started with when the port was last held, without contending for it.
    pub fn last_links(&self) -> Option<String> {
        let address = self.configured.filter(|address| address.port() != 0).or_else(|| self.remembered());
        self.public_url.clone().or_else(|| Some(self.local_url(address?)))
    }

    fn remembered(&self) -> Option<SocketAddr> {
        std::fs::read_to_string(self.file("address")).ok()?.trim().parse().ok()
    }

    /// Serves `router` whenever this process can have the port, and keeps the gate's links true.
    pub async fn keep(self: Arc<Self>, gate: Arc<Gate>, router: Router, mut holder: PortHolder) {
        let mut was_stranger = false;
        loop {
            gate.links.set_base_url(self.links(&holder));
            match holder {
                PortHolder::Held(listener, _holder) => {
                    tracing::info!("review pages: {}/inbox", gate.links.base_url().unwrap_or_default());
                    let _ = server::serve(listener, self.tls.clone(), router.clone())
                        .await
                        .inspect_err(|error| tracing::error!("the review pages stopped: {error}"));
                }
                PortHolder::Stranger(ref cause) if !was_stranger => tracing::warn!(
                    "{cause}, so held calls get no link until it is free; \
                     change `listen`, or decide with `countersign approve`"
                ),
                PortHolder::Stranger(_) | PortHolder::Peer(_) => {}
            }
            was_stranger = gate.links.base_url().is_none();
            tokio::time::sleep(RETRY_EVERY).await;
            let port = self.clone();
            let contended = spawn::blocking(move || port.contend()).await.flatten();
            holder = contended.unwrap_or_else(|error| {
                PortHolder::Stranger(format!("the state folder cannot be used: {error}"))
            });
        }
    }
}
