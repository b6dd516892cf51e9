//! The hosts of mail addresses and URLs. What two parsers could read differently has none.

/// Whether each address in the text, or the URL, has one of these hosts. `names` are in lower case.
pub fn is_among(text: &str, names: &[String]) -> bool {
    let is_named = |host: &str| {
        let host = host.to_ascii_lowercase();
        let fits =
            |name: &String| name.strip_prefix('*').map_or(host == *name, |ending| host.ends_with(ending));
        is_host(&host) && names.iter().any(fits)
    };
    match text.split_once("://") {
        Some((scheme, rest)) => host_of_url(scheme, rest).is_some_and(is_named),
        None => {
            text.split(',').all(|address| host_of_address(address.trim_matches(' ')).is_some_and(is_named))
        }
    }
}

pub fn is_host(host: &str) -> bool {
    host.split('.')
        .all(|label| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'))
}

fn host_of_url<'a>(scheme: &str, rest: &'a str) -> Option<&'a str> {
    let is_web = ["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
    // A mail server would find an address in a URL with an `@`.
    let is_plain = !rest.contains(|c: char| c.is_whitespace() || c.is_control() || "\\@<>".contains(c))
        && !rest.contains("://");
    let authority = rest.split(['/', '?', '#']).next()?;
    let (host, port) = authority.split_once(':').unwrap_or((authority, "80"));
    (is_web && is_plain && port.parse::<u16>().is_ok()).then_some(host)
}

/// `ada@example.com`, or `Ada <ada@example.com>`.
fn host_of_address(text: &str) -> Option<&str> {
    let (name, address) = text.strip_suffix('>').and_then(|rest| rest.split_once('<')).unwrap_or(("", text));
    let name = name.trim_end_matches(' ');
    let name = name.strip_prefix('"').and_then(|name| name.strip_suffix('"')).unwrap_or(name);
    let (local, host) = address.split_once('@')?;
    // `%` and `!` ask a mail server to pass the message on.
    let is_plain = !local.is_empty()
        && local.chars().all(|c| c.is_ascii_alphanumeric() || "._+-'".contains(c))
        && name.chars().all(|c| c.is_alphanumeric() || " .-'".contains(c));
    is_plain.then_some(host)
}
