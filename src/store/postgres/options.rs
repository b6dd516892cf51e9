//! Reads a database URL as libpq does, with the `PG` variables and the files in the home folder for what it
//! leaves out. It never gives less TLS than libpq would, and refuses what it cannot honour.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use super::password_file;
use crate::net::tls::{self, Trust};

/// Read here, since the driver does not know them.
const OWN: [(&str, &str); 6] = [
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("passfile", "PGPASSFILE"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
];

/// Each asks for a check that is not made here, unless it has one of these values.
const UNSUPPORTED: [(&str, &str, &[&str]); 8] = [
    ("sslcrl", "PGSSLCRL", &[]),
    ("sslcrldir", "PGSSLCRLDIR", &[]),
    ("sslpassword", "", &[]),
    ("sslcertmode", "PGSSLCERTMODE", &["allow"]),
    ("gssencmode", "PGGSSENCMODE", &["disable", "prefer"]),
    ("require_auth", "PGREQUIREAUTH", &[]),
    ("requirepeer", "PGREQUIREPEER", &[]),
    ("service", "", &[]),
];

/// They say which database is meant. They count only for a URL without a host, so that a shell's variables
/// cannot point a command at another store than the proxy's.
const ADDRESS: [(&str, &str); 4] =
    [("host", "PGHOST"), ("hostaddr", "PGHOSTADDR"), ("port", "PGPORT"), ("dbname", "PGDATABASE")];

pub struct Options {
    pub config: Config,
    pub tls: rustls::ClientConfig,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// An error of the driver, with the setting that mends it.
pub fn cause(error: &tokio_postgres::Error) -> String {
    if let Some(cause) = tls::explain(error, "`sslrootcert`") {
        let remedies = [
            ("another host", ", or set `sslmode=verify-ca`"),
            ("DecryptError", ": is `sslkey` the key of `sslcert`?"),
        ];
        let remedy = remedies.into_iter().find(|(sign, _)| cause.contains(sign)).unwrap_or_default().1;
        return cause + remedy;
    }
    // The server's `detail` can quote a row, so only its message is passed on.
    let cause = match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(from_server), _) => from_server.message().to_owned(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    };
    let remedies = [
        ("password missing", "give it in the URL, in PGPASSWORD, or in a ~/.pgpass that only you can read"),
        ("does not support TLS", "turn `ssl` on in the server, or allow plain text with `sslmode=disable`"),
        ("client certificate", "name one in `sslcert` and `sslkey`"),
        ("no encryption", "if it wants TLS, set `sslmode=verify-full`"),
        ("error connecting to server", "check the host and port in `database`"),
    ];
    match remedies.into_iter().find(|(sign, _)| cause.contains(sign)) {
        Some((_, remedy)) => format!("{cause}: {remedy}"),
        None => cause,
    }
}

fn in_home(name: &str) -> Option<PathBuf> {
    Some(etcetera::home_dir().ok()?.join(name)).filter(|path| path.is_file())
}

fn is_local(config: &Config) -> bool {
    let is_local_host = |host: &Host| match host {
        Host::Tcp(name) => name == "localhost" || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback()),
        #[cfg(unix)]
        Host::Unix(_) => true,
    };
    // With `hostaddr`, a host is only the name to verify.
    match config.get_hostaddrs() {
        [] => config.get_hosts().iter().all(is_local_host),
        addresses => addresses.iter().all(IpAddr::is_loopback),
    }
}

/// The URL's options that are read here, and the driver's reading of the rest.
fn split(url: &str) -> Result<(HashMap<&'static str, String>, Config), String> {
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let (mut own, mut rest) = (HashMap::new(), Vec::new());
    let keys = || OWN.into_iter().chain(UNSUPPORTED.map(|(key, name, _)| (key, name)));
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        // JDBC's spelling, which libpq takes too.
        let (key, value) = if pair == "ssl=true" {
            ("sslmode", "require")
        } else {
            pair.split_once('=').unwrap_or((pair, ""))
        };
        match keys().find(|(known, _)| *known == key) {
            Some((key, _)) => {
                drop(own.insert(key, percent_decode_str(value).decode_utf8_lossy().into_owned()))
            }
            None => rest.push(pair.to_owned()),
        }
    }
    own.retain(|_, value| !value.is_empty());
    for (key, name) in keys() {
        if let Some(value) = variable(name) {
            own.entry(key).or_insert(value);
        }
    }

    let parse = |rest: &[String]| {
        format!("{address}?{}", rest.join("&")).parse::<Config>().map_err(|error| cause(&error))
    };
    let written = parse(&rest)?;
    let has_host = !(written.get_hosts().is_empty() && written.get_hostaddrs().is_empty());
    let mut defaults = vec![("channel_binding", "PGCHANNELBINDING")];
    defaults.extend(written.get_user().is_none().then_some(("user", "PGUSER")));
    defaults.extend(written.get_password().is_none().then_some(("password", "PGPASSWORD")));
    defaults.extend(
        ADDRESS
            .into_iter()
            .filter(|(key, _)| !has_host && (*key != "dbname" || written.get_dbname().is_none())),
    );
    for (key, name) in defaults {
        if let Some(value) = variable(name)
            && !rest.iter().any(|pair| pair.starts_with(&format!("{key}=")))
        {
            rest.push(format!("{key}={}", utf8_percent_encode(&value, NON_ALPHANUMERIC)));
        }
    }
    Ok((own, parse(&rest)?))
}

impl Options {
    /// With no `sslmode`, only a server on this machine goes without TLS.
    pub fn read(url: &str) -> Result<Self, String> {
        let (own, mut config) = split(url)?;
        for (key, name, harmless) in UNSUPPORTED {
            if own.get(key).is_some_and(|value| !harmless.contains(&value.as_str())) {
                let or_variable = if name.is_empty() { String::new() } else { format!(" (or {name})") };
                return Err(format!(
                    "Countersign cannot honour `{key}`{or_variable}, and will not ignore it: take it out"
                ));
            }
        }
        if own.get("ssl_min_protocol_version").is_some_and(|version| version.eq_ignore_ascii_case("TLSv1.3"))
        {
            return Err(
                "Countersign cannot honour `ssl_min_protocol_version=TLSv1.3`; set it on the server".into()
            );
        }
        if config.get_hosts().is_empty() {
            // The certificate must then be for the address.
            for address in config.get_hostaddrs().to_vec() {
                config.host(address.to_string());
            }
        }
        if config.get_hosts().is_empty() {
            return Err("it names no host: write it as postgres://USER@HOST/DATABASE".into());
        }
        let path = |key: &str, default: &str| own.get(key).map(PathBuf::from).or_else(|| in_home(default));
        if config.get_password().is_none()
            && let Some(file) = path("passfile", ".pgpass")
            && let Some(password) = password_file::look_up(&file, &config)
        {
            config.password(password);
        }

        let mode = own.get("sslmode").map(String::as_str);
        let is_on_socket = config.get_hostaddrs().is_empty()
            && !config.get_hosts().iter().any(|host| matches!(host, Host::Tcp(_)));
        // A variable may be meant for another database, so only the URL asks for TLS in this way.
        let names_certificate = url.contains("sslrootcert=") || url.contains("sslcert=");
        config.ssl_mode(match mode {
            Some(other)
                if !["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]
                    .contains(&other) =>
            {
                return Err(format!("unknown sslmode `{other}`"));
            }
            _ if is_on_socket => SslMode::Disable,
            Some("disable") => SslMode::Disable,
            None if is_local(&config) && !names_certificate => SslMode::Disable,
            Some("allow" | "prefer") => SslMode::Prefer,
            _ => SslMode::Require,
        });
        config.application_name("countersign").keepalives_idle(Duration::from_secs(10));
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(5));
        }

        let mut trust = Trust { named: Vec::new(), has_system: true, checks_host: mode != Some("verify-ca") };
        let mut identity = None;
        if config.get_ssl_mode() != SslMode::Disable {
            if let Some(file) =
                path("sslrootcert", ".postgresql/root.crt").filter(|file| file.as_os_str() != "system")
            {
                trust.named = tls::read_certificates(&file).map_err(|cause| cause + " (`sslrootcert`)")?;
                trust.has_system = false;
                if let Some(list) = in_home(".postgresql/root.crl") {
                    return Err(format!("Countersign cannot honour the revocations in {}", list.display()));
                }
            }
            if let Some(certificate) = path("sslcert", ".postgresql/postgresql.crt") {
                let key = path("sslkey", ".postgresql/postgresql.key").ok_or("`sslcert` needs `sslkey`")?;
                identity = Some(
                    tls::read_identity(&certificate, &key)
                        .map_err(|cause| cause + " (`sslcert`, `sslkey`)")?,
                );
            }
        }
        let mut tls = trust.client_config(identity)?;
        tls.alpn_protocols = vec![b"postgresql".into()];
        Ok(Self { config, tls })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_server_on_this_machine_goes_without_tls() {
        for (url, expected) in [
            ("postgres://u@localhost/d", SslMode::Disable),
            ("postgres://u@/d?hostaddr=127.0.0.1", SslMode::Disable),
            ("postgres://u@db.example/d", SslMode::Require),
            ("postgres://u@/d?hostaddr=192.0.2.1", SslMode::Require),
            ("postgres://u@localhost/d?hostaddr=192.0.2.1", SslMode::Require),
            ("postgres://u@localhost,db.example/d", SslMode::Require),
            ("postgres://u@localhost/d?sslmode=disable&sslmode=require", SslMode::Require),
            ("postgres://u@localhost/d?ssl=true", SslMode::Require),
        ] {
            assert_eq!(Options::read(url).unwrap().config.get_ssl_mode(), expected, "{url}");
        }
    }
}
