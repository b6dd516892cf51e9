//! Accepts connections, with TLS if certificate files are configured.

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::time::Duration;

use axum::Router;
use axum::serve::{Listener, ListenerExt};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::config::{Config, Diagnostic, TextFile};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

/// For [`serve_few`]. A browser opens about six.
const MOST_CONNECTIONS: usize = 32;

pub fn tls(config: &Config) -> Result<Option<TlsAcceptor>, Diagnostic> {
    let Some(files) = &config.runtime.http.tls else { return Ok(None) };
    let invalid = |what: &str, cause: &dyn std::fmt::Display| {
        files.error(format!("{what}: {cause}")).help("`cert` and `key` are PEM files that belong together")
    };
    let (chain, key) =
        (TextFile::read(&config.path(&files.cert))?.text, TextFile::read(&config.path(&files.key))?.text);
    let chain = CertificateDer::pem_slice_iter(chain.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| invalid("the certificate cannot be read", &error))?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| invalid("the key cannot be read", &"it is not an unencrypted PEM key"))?;
    let settings = rustls::ServerConfig::builder_with_provider(crate::net::tls::provider())
        .with_safe_default_protocol_versions();
    let settings = settings.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Some(TlsAcceptor::from(std::sync::Arc::new(
        settings.map_err(|error| invalid("TLS cannot be set up", &error))?,
    ))))
}

pub async fn serve(
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let (listener, service) =
        (TcpListener::from_std(listener)?, router.into_make_service_with_connect_info::<SocketAddr>());
    match tls {
        None => axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), service).await,
        Some(acceptor) => {
            axum::serve(
                Tls { listener, acceptor, handshakes: JoinSet::new() }
                    .tap_io(|stream| drop(stream.get_ref().0.set_nodelay(true))),
                service,
            )
            .await
        }
    }
}

/// For a network with strangers on it, whose connections must not use up the files that this process may open.
pub async fn serve_few(listener: std::net::TcpListener, router: Router) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = Newest { listener: TcpListener::from_std(listener)?, connections: VecDeque::new() };
    let service = router.into_make_service_with_connect_info::<SocketAddr>();
    axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), service).await
}

/// Keeps only the newest few connections open.
struct Newest {
    listener: TcpListener,
    connections: VecDeque<Socket>,
}

impl Listener for Newest {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            if self.connections.len() > MOST_CONNECTIONS
                && let Some(oldest) = self.connections.pop_front()
            {
                let _ = oldest.shutdown(Shutdown::Both);
                // Let that connection's task close it now, before a flood brings many more.
                tokio::task::yield_now().await;
            }
            let (stream, peer) = Listener::accept(&mut self.listener).await;
            if let Ok(connection) = SockRef::from(&stream).try_clone() {
                self.connections.push_back(connection);
                return (stream, peer);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

/// Handshakes run side by side, so that a silent client holds up no other.
struct Tls {
    listener: TcpListener,
    acceptor: TlsAcceptor,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener for Tls {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                (stream, peer) = Listener::accept(&mut self.listener) => {
                    let handshake = tokio::time::timeout(HANDSHAKE_LIMIT, self.acceptor.accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = finished {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
