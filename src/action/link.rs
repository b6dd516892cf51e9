//! The token in a review link.

use jiff::Timestamp;

use super::keys::{BRIEF_SIGNATURE, SealError};
use super::{ActionId, Keyring, RunId};

const PURPOSE: &str = "link";

/// A short token is this letter, the action's id, its expiry in hexadecimal seconds, and a signature.
const SHORT: char = 's';
const SHORT_PURPOSE: &str = "short link";
const EXPIRY_DIGITS: usize = 9;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Action(ActionId),
    Run(RunId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub subject: Subject,
    pub expires_at: Timestamp,
    /// Set on a personal link, which decides in this name.
    pub reviewer: Option<String>,
    /// The link was given to the agent although it decides (`agent_links: bearer`).
    pub bearer: bool,
    /// The phone that the link was pushed to. It opens only while that is set up.
    pub phone: Option<String>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error(
        "This link is not valid: its signature does not match. It was cut short, changed or forged, \
         or belongs to another gate."
    )]
    Forged,
    #[error("This link has expired. `countersign link ID` makes a new one.")]
    Expired,
    #[error("This link has a newer format than this Countersign reads. Upgrade Countersign to open it.")]
    NewerFormat,
    #[error(
        "This link was pushed to a phone that is no longer set up. `countersign link ID` makes a new one."
    )]
    PhoneRemoved,
}

/// Kind, id, expiry in seconds, reviewer. A tuple keeps the link short enough for a QR code.
type Content = (char, String, i64, Option<String>);

impl Link {
    pub fn seal(&self, keys: &Keyring) -> String {
        let (kind, id) = match (&self.subject, &self.phone) {
            (Subject::Action(id), Some(phone)) => ('p', format!("{id}/{phone}")),
            (Subject::Action(id), None) if self.bearer => ('b', id.to_string()),
            (Subject::Action(id), None) => ('a', id.to_string()),
            (Subject::Run(id), _) => ('r', id.to_string()),
        };
        let content: Content = (kind, id, self.expires_at.as_second(), self.reviewer.clone());
        keys.seal(PURPOSE, &content)
    }

    /// A token that fits a line of a terminal. It shows an action, and decides nothing by itself.
    pub fn seal_short(keys: &Keyring, id: &ActionId, expires_at: Timestamp) -> String {
        let id = id.as_str().trim_start_matches("act_");
        let content = format!("{id}{:0EXPIRY_DIGITS$x}", expires_at.as_second().min((1 << 36) - 1));
        format!("{SHORT}{content}{}", keys.sign_briefly(SHORT_PURPOSE, &content))
    }

    fn unseal_short(keys: &Keyring, token: &str) -> Option<Content> {
        let (content, signature) = token.split_at_checked(token.len().checked_sub(BRIEF_SIGNATURE)?)?;
        let (id, expiry) = content.split_at_checked(content.len().checked_sub(EXPIRY_DIGITS)?)?;
        let expiry = i64::from_str_radix(expiry, 16).ok()?;
        keys.verify_brief(SHORT_PURPOSE, content, signature).then(|| ('a', format!("act_{id}"), expiry, None))
    }

    pub fn open(keys: &Keyring, token: &str, now: Timestamp) -> Result<Self, LinkError> {
        let (kind, id, expiry, reviewer): Content = match token.strip_prefix(SHORT) {
            Some(short) => Self::unseal_short(keys, short).ok_or(LinkError::Forged)?,
            None => keys.unseal(PURPOSE, token).map_err(|error| match error {
                SealError::Forged => LinkError::Forged,
                SealError::NewerFormat => LinkError::NewerFormat,
            })?,
        };
        let (subject, phone) = match (kind, id.split_once('/')) {
            ('a' | 'b', _) => (Subject::Action(id.as_str().into()), None),
            ('p', Some((id, phone))) => (Subject::Action(id.into()), Some(phone.to_owned())),
            ('r', _) => (Subject::Run(id.into()), None),
            _ => return Err(LinkError::NewerFormat),
        };
        let expires_at = Timestamp::from_second(expiry).map_err(|_| LinkError::Forged)?;
        // The token holds whole seconds, so it is good through the last of them.
        if now.as_second() > expiry {
            return Err(LinkError::Expired);
        }
        Ok(Self { subject, expires_at, reviewer, bearer: kind == 'b', phone })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::action::Secret;

    fn keys(workspace: &str, current: &str, previous: &[&str]) -> Keyring {
        Keyring::new(workspace, Secret::new(current), previous.iter().copied().map(Secret::new).collect())
    }

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn link() -> Link {
        Link {
            subject: Subject::Action("act_1".into()),
            expires_at: at(100),
            reviewer: Some("zoë".into()),
            bearer: false,
            phone: None,
        }
    }

    #[test]
    fn a_link_opens_until_it_expires() {
        let keys = keys("w", "k", &[]);
        for link in [
            link(),
            Link { bearer: true, ..link() },
            Link { phone: Some("phone-1".into()), ..link() },
            Link { subject: Subject::Run("run_1".into()), ..link() },
        ] {
            let token = link.seal(&keys);
            assert_eq!(Link::open(&keys, &token, at(100)), Ok(link));
            assert_eq!(Link::open(&keys, &token, at(101)), Err(LinkError::Expired));
        }
    }

    #[test]
    fn no_changed_character_opens() {
        let keys = keys("w", "k", &[]);
        for token in [link().seal(&keys), Link::seal_short(&keys, &"act_1".into(), at(100))] {
            for index in 0..token.len() {
                let mut changed = token.clone();
                changed.replace_range(index..=index, if &token[index..=index] == "a" { "b" } else { "a" });
                assert_eq!(Link::open(&keys, &changed, at(0)), Err(LinkError::Forged), "{changed}");
            }
        }
    }

    #[test]
    fn a_link_is_bound_to_its_workspace_key_and_purpose() {
        let token = link().seal(&keys("w", "k", &[]));
        assert_eq!(Link::open(&keys("other", "k", &[]), &token, at(0)), Err(LinkError::Forged));
        assert_eq!(Link::open(&keys("w", "new", &[]), &token, at(0)), Err(LinkError::Forged));
        assert_eq!(Link::open(&keys("w", "new", &["k"]), &token, at(0)), Ok(link()));
        let other = keys("w", "k", &[]).seal("form", &('a', "act_1", 100, Some("zoë")));
        assert_eq!(Link::open(&keys("w", "k", &[]), &other, at(0)), Err(LinkError::Forged));
    }

    #[test]
    fn a_short_link_that_was_given_out_opens_until_it_expires_and_names_no_reviewer() {
        const GIVEN_OUT: &str = "s1000000064nvt9bas396kdbx09";
        assert_eq!(Link::seal_short(&keys("w", "k", &[]), &"act_1".into(), at(100)), GIVEN_OUT);
        let rotated = keys("w", "new", &["k"]);
        assert_eq!(Link::open(&rotated, GIVEN_OUT, at(100)), Ok(Link { reviewer: None, ..link() }));
        assert_eq!(Link::open(&rotated, GIVEN_OUT, at(101)), Err(LinkError::Expired));
        assert_eq!(Link::open(&keys("other", "k", &[]), GIVEN_OUT, at(0)), Err(LinkError::Forged));
        for broken in ["s", "sé", &"sé".repeat(20)] {
            assert_eq!(Link::open(&rotated, broken, at(0)), Err(LinkError::Forged));
        }
    }

    #[test]
    fn a_newer_format_is_named() {
        assert_eq!(Link::open(&keys("w", "k", &[]), "2.anything", at(0)), Err(LinkError::NewerFormat));
    }
}
