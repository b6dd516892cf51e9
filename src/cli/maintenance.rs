//! `login`, `migrate`, `backup` and `rotate-key`.

use std::path::Path;

use super::{Result, servers, workspace};
use crate::action::Kind;
use crate::config::{Config, Database, Deferred, Diagnostic, Endpoint, Sources};
use crate::formats::text;
use crate::gate::{back_up_store, move_store};
use crate::upstream::oauth;

pub async fn login(sources: &Sources, alias: &str) -> Result {
    let config = Config::load(sources)?;
    let aliases: Vec<_> = config.targets().map(|target| target.alias.as_str()).collect();
    let unknown = || Diagnostic::unknown_server("", alias, &aliases);
    let server = servers::server(&config, config.policy.target(Kind::McpTool, alias).ok_or_else(unknown)?)?;
    let Endpoint::Remote(remote) = &server.endpoint else {
        return Err(format!("`{alias}` is a command, and only a server with a `url` has a sign-in").into());
    };
    config.create_state_dir()?;
    let show = |link: &url::Url| {
        say!("Open this link to sign in to `{alias}`:\n\n  {link}\n");
        if let Some((_, scopes)) = link.query_pairs().find(|(name, _)| name == "scope") {
            say!("It asks for: {}", text::one_line(&scopes));
        }
    };
    let signed_in = oauth::login(&server, remote, show).await;
    match signed_in.map_err(|cause| format!("not signed in to `{alias}`: {cause}"))? {
        Some(warning) => say!("Signed in to `{alias}`, but {warning}."),
        None => say!("Signed in to `{alias}`. The tokens are kept for you alone, and refreshed."),
    }
    Ok(())
}

pub async fn migrate(sources: &Sources, to: &str) -> Result {
    let config = Config::load(sources)?;
    let target = Database::postgres(Deferred::new(to, "--to").secret()?)?;
    let rows = move_store(&config, &target).await?;
    say!(
        "Moved {} to PostgreSQL. The SQLite file is kept, and can no longer be served.",
        text::count(rows, "row")
    );
    say!("Set `database` to that URL.");
    if config.runtime.signing_key.is_none() {
        say!(
            "Replicas on other machines need the key in {} as `signing_key`: \
             its first line, and any others as `previous_signing_keys`.",
            config.key_file().display()
        );
    }
    Ok(())
}

pub async fn back_up(sources: &Sources, target: &Path) -> Result {
    let config = Config::load(sources)?;
    if config.runtime.database.is_some() {
        return Err("this workspace is in PostgreSQL; back it up with pg_dump".into());
    }
    back_up_store(&config, target).await?;
    say!("Copied the store to {}.", target.display());
    if config.runtime.signing_key.is_none() {
        say!(
            "Its links and audit trail verify only with {}. Back that up too, somewhere else.",
            config.key_file().display()
        );
    }
    Ok(())
}

pub async fn rotate_key(sources: &Sources) -> Result {
    let (gate, config) = workspace::open(sources).await?;
    gate.audit.rotate_key().await?;
    say!(
        "A new key signs from now on, and running proxies take it up within two seconds. \
         The earlier ones stay in {}, so old links and audit events still verify.",
        config.key_file().display()
    );
    Ok(())
}
