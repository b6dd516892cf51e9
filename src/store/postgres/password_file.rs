//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::path::Path;

use tokio_postgres::Config;
use tokio_postgres::config::Host;

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut chars) = (Vec::new(), String::new(), line.chars());
    while let Some(c) = chars.next() {
        match c {
            '\\' => field.push(chars.next().unwrap_or(c)),
            ':' => fields.push(std::mem::take(&mut field)),
            _ => field.push(c),
        }
    }
    fields.push(field);
    fields
}

/// The password of the first line that matches the first host.
pub fn look_up(file: &Path, config: &Config) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    let host = if let Some(Host::Tcp(name)) = config.get_hosts().first() { name } else { "localhost" };
    let (port, user) =
        (config.get_ports().first().unwrap_or(&5432).to_string(), config.get_user().unwrap_or_default());
    let wanted = [host, &port, config.get_dbname().unwrap_or(user), user];
    let lines = text.trim_start_matches('\u{feff}').lines().filter(|line| !line.starts_with('#'));
    let matches = |fields: &Vec<String>| {
        fields.len() >= 5 && fields.iter().zip(wanted).all(|(field, value)| field == "*" || field == value)
    };
    let password = lines.map(fields).find(matches).map(|mut fields| fields.swap_remove(4));
    #[cfg(unix)]
    if password.is_some()
        && file.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0)
    {
        tracing::warn!("{} is not used, since others can read it: `chmod 600` mends that", file.display());
        return None;
    }
    password
}
