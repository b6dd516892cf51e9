//! The pages for a phone, on the network that it shares with this machine. Only what a signed link opens is served there.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::middleware::from_fn_with_state;
use tokio::sync::Notify;

use super::{Web, guard, pages, server};
use crate::action::Secret;
use crate::config::{Config, Diagnostic, Network};
use crate::gate::{Gate, PhonePages, Turn};
use crate::net::addresses;

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Whoever had the port before may take a moment to let it go.
const PATIENCE: Duration = Duration::from_millis(1500);

pub struct PhoneSite(Arc<Web>);

impl PhoneSite {
    pub fn new(gate: &Arc<Gate>, config: &Config) -> Result<Self, Diagnostic> {
        let mut web = Web::pages_only(gate, config)?;
        (web.settings.is_exposed, web.settings.public_url) = (true, None);
        Ok(Self(Arc::new(web)))
    }

    /// On that port if it can be had, since a firewall may know it. Else on any.
    pub async fn bind(ip: Ipv4Addr, port: u16) -> io::Result<TcpListener> {
        for _ in 0..10 {
            match TcpListener::bind((ip, port)) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                    tokio::time::sleep(PATIENCE / 10).await
                }
                bound => return bound,
            }
        }
        TcpListener::bind((ip, 0))
    }

    async fn serve(&self, listener: TcpListener, routes: Router<Arc<Web>>) -> io::Result<()> {
        let router = self.0.with_state(routes).layer(from_fn_with_state(self.0.clone(), guard::check));
        server::serve_few(listener, router).await
    }

    /// Serves one page, at `/hello/CODE`, and tells `opened` when a browser has asked for it.
    pub async fn serve_trial(
        &self,
        listener: TcpListener,
        code: Secret,
        opened: Arc<Notify>,
    ) -> io::Result<()> {
        self.serve(listener, pages::routes_for_trial(code, opened)).await
    }

    /// Serves the pages at whatever address this machine has on the network, for as long as it is polled.
    pub async fn follow(&self, network: &Network, turn: &Turn) {
        let mut noted = PhonePages::NotKnownYet;
        loop {
            let ip = addresses::now_on(network);
            let listener = match ip {
                Some(ip) => Self::bind(ip, network.port).await.ok(),
                None => None,
            };
            let address: Option<SocketAddr> =
                listener.as_ref().and_then(|listener| listener.local_addr().ok());
            let pages = address.map_or(PhonePages::Nowhere, PhonePages::At);
            if std::mem::replace(&mut noted, pages) != pages {
                turn.note_pages(pages).await;
            }
            let has_moved = async {
                loop {
                    tokio::time::sleep(LOOK_EVERY).await;
                    if addresses::now_on(network) != ip {
                        return;
                    }
                }
            };
            match listener {
                Some(listener) => {
                    tokio::select! { _ = self.serve(listener, pages::routes_for_links()) => {}, () = has_moved => {} }
                }
                None => tokio::time::sleep(LOOK_EVERY).await,
            }
        }
    }
}
