//! A notification channel: its entry as written, and as resolved.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use http::HeaderMap;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::server::{Program, header_map};
use super::{Deferred, Diagnostic, Located, Period};
use crate::action::Secret;

const USUAL_BURST: u32 = 8;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChannelEntry {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: ChannelKind,
    /// Makes the channel personal: it carries a link and a code that decide in this name.
    pub reviewer: Option<Located<String>>,
    /// ntfy: the topic's URL. webhook: where to post. slack: the API's base, if not slack.com.
    pub url: Option<Deferred>,
    /// ntfy: a second topic's URL. The push then has Approve and Reject, which post there.
    pub replies: Option<Deferred>,
    /// ntfy: a token with which the buttons may post to `replies`. Whoever reads the push sees it.
    pub reply_token: Option<Deferred>,
    /// How long a call waits before this channel is told of it.
    pub after: Option<Period>,
    /// ntfy: how many calls get a push of their own while none is answered. With `replies`, the default is 8.
    pub burst: Option<NonZeroU32>,
    /// ntfy: an access token. slack: the bot token.
    pub token: Option<Deferred>,
    /// webhook: the Standard Webhooks secret. slack: the app's signing secret.
    #[serde(alias = "signing_secret")]
    pub secret: Option<Deferred>,
    /// slack: the id of the channel or user to post to.
    pub channel: Option<String>,
    /// ntfy and webhook: more HTTP headers.
    #[serde(default)]
    pub headers: BTreeMap<String, Deferred>,
    /// Certificates to trust for `url`, beside the system's.
    pub ca_file: Option<Deferred>,
    /// command: the program, which gets the event on its standard input.
    pub command: Option<Deferred>,
    #[serde(default)]
    pub args: Vec<Deferred>,
    /// webhook and command: also send `approval.resolved` when an action ends.
    #[serde(default)]
    pub resolved: bool,
    /// webhook: the reviewers in whose name the holder of `secret` may decide, beside `reviewer`.
    #[serde(default)]
    pub decides_for: Vec<Located<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ChannelKind {
    Ntfy,
    Slack,
    Webhook,
    Command,
}

#[derive(Clone)]
pub struct Channel {
    pub name: String,
    pub service: Service,
}

#[derive(Clone)]
pub enum Service {
    Ntfy(Ntfy),
    Slack(Slack),
    Webhook(Webhook),
    Command(Program),
}

#[derive(Clone)]
pub struct Ntfy {
    pub topic: NtfyTopic,
    pub ca_file: Option<PathBuf>,
    pub token: Option<Secret>,
    pub headers: HeaderMap,
    pub replies: Option<NtfyTopic>,
    pub reply_token: Option<Secret>,
}

#[derive(Clone)]
pub struct NtfyTopic {
    /// It ends with a slash.
    pub server: Url,
    pub name: Secret,
}

#[derive(Clone)]
pub struct Slack {
    pub api: Url,
    pub ca_file: Option<PathBuf>,
    pub token: Secret,
    pub signing_secret: Secret,
    pub channel: String,
}

#[derive(Clone)]
pub struct Webhook {
    pub url: Url,
    pub ca_file: Option<PathBuf>,
    pub key: Vec<u8>,
    pub headers: HeaderMap,
}

impl ChannelEntry {
    pub(super) fn deferred(&self) -> impl Iterator<Item = &Deferred> {
        let single = [&self.url, &self.replies, &self.reply_token, &self.token, &self.secret];
        single.into_iter().flatten().chain(self.headers.values()).chain(&self.args)
    }

    pub fn delay(&self) -> Duration {
        self.after.map_or(Duration::ZERO, |after| after.0)
    }

    pub fn has_buttons(&self) -> bool {
        self.replies.is_some()
    }

    /// `None` for a channel that is sent every message at once.
    pub fn burst(&self) -> Option<u32> {
        self.burst.map(NonZeroU32::get).or(self.has_buttons().then_some(USUAL_BURST))
    }
}

impl Located<ChannelEntry> {
    /// Refuses keys that this kind of channel would ignore.
    pub(super) fn validate(&self) -> Result<(), Diagnostic> {
        use ChannelKind::{Command, Ntfy, Slack, Webhook};
        let keys: [(&str, bool, &[ChannelKind]); 12] = [
            ("replies", self.replies.is_some(), &[Ntfy]),
            ("reply_token", self.reply_token.is_some(), &[Ntfy]),
            ("burst", self.burst.is_some(), &[Ntfy]),
            ("ca_file", self.ca_file.is_some(), &[Ntfy, Slack, Webhook]),
            ("url", self.url.is_some(), &[Ntfy, Slack, Webhook]),
            ("token", self.token.is_some(), &[Ntfy, Slack]),
            ("secret", self.secret.is_some(), &[Slack, Webhook]),
            ("channel", self.channel.is_some(), &[Slack]),
            ("headers", !self.headers.is_empty(), &[Ntfy, Webhook]),
            ("command", self.command.is_some() || !self.args.is_empty(), &[Command]),
            ("resolved", self.resolved, &[Webhook, Command]),
            ("decides_for", !self.decides_for.is_empty(), &[Webhook]),
        ];
        match keys.into_iter().find(|(_, given, kinds)| *given && !kinds.contains(&self.kind)) {
            Some((key, ..)) => Err(self
                .error(format!("`{key}` means nothing to the channel `{}`", self.name))
                .help("remove it, or check `type`")),
            None if self.has_buttons() && self.reviewer.is_none() => Err(self
                .error(format!("the channel `{}` has `replies`, and no `reviewer`", self.name))
                .help("add `reviewer:` with the person in whose name its buttons decide")),
            None if self.reply_token.is_some() => self.need(&self.replies, "replies").map(drop),
            None => Ok(()),
        }
    }

    fn need<'a, T>(&self, value: &'a Option<T>, key: &str) -> Result<&'a T, Diagnostic> {
        value.as_ref().ok_or_else(|| {
            self.error(format!("the channel `{}` needs `{key}`", self.name))
                .help(format!("add `{key}:` to its entry"))
        })
    }

    pub(super) fn resolve(&self, base: &Path, withheld: &[&str]) -> Result<Channel, Diagnostic> {
        let ca_file = super::env::optional_path(&self.ca_file, base)?;
        let service = match self.kind {
            ChannelKind::Ntfy => {
                let topic = NtfyTopic::of(self.need(&self.url, "url")?)?;
                let replies = self.replies.as_ref().map(NtfyTopic::of).transpose()?;
                if replies.as_ref().is_some_and(|replies| replies.url("") == topic.url("")) {
                    return Err(self
                        .error(format!("the channel `{}` has one topic as `url` and as `replies`", self.name))
                        .help("give `replies` a topic of its own, which the phone does not subscribe to"));
                }
                Service::Ntfy(Ntfy {
                    topic,
                    ca_file,
                    token: self.token.as_ref().map(Deferred::secret).transpose()?,
                    headers: header_map(&self.headers)?,
                    replies,
                    reply_token: self.reply_token.as_ref().map(Deferred::secret).transpose()?,
                })
            }
            ChannelKind::Slack => Service::Slack(Slack {
                api: self
                    .url
                    .clone()
                    .unwrap_or_else(|| Deferred::new("https://slack.com/api", &self.place))
                    .url()?,
                ca_file,
                token: self.need(&self.token, "token")?.secret()?,
                signing_secret: self.need(&self.secret, "signing_secret")?.secret()?,
                channel: self.need(&self.channel, "channel")?.clone(),
            }),
            ChannelKind::Webhook => Service::Webhook(Webhook {
                url: self.need(&self.url, "url")?.url()?,
                ca_file,
                key: webhook_key(self.need(&self.secret, "secret")?)?,
                headers: header_map(&self.headers)?,
            }),
            ChannelKind::Command => {
                let mut program = Program::resolve(self.need(&self.command, "command")?, &self.args, base)?;
                program.withhold(withheld);
                Service::Command(program)
            }
        };
        Ok(Channel { name: self.name.clone(), service })
    }
}

impl NtfyTopic {
    fn of(written: &Deferred) -> Result<Self, Diagnostic> {
        let mut server = written.url()?;
        let path = server.path().trim_end_matches('/').to_owned();
        let no_topic =
            || written.error("the URL names no topic").help("write it as https://ntfy.example/my-topic");
        let (root, name) = path.rsplit_once('/').ok_or_else(no_topic)?;
        server.set_path(&format!("{root}/"));
        Ok(Self { server, name: Secret::new(name) })
    }

    /// The topic's URL, with `rest` after its name.
    pub fn url(&self, rest: &str) -> Url {
        let mut url = self.server.clone();
        url.set_path(&format!("{}{}{rest}", self.server.path(), self.name.expose()));
        url
    }

    /// For a push's buttons, whose readers must not learn the gate's login.
    pub fn url_without_credentials(&self) -> Url {
        without_credentials(&self.url(""))
    }

    /// It names no topic, and needs no login.
    pub fn health_url(&self) -> Url {
        let mut url = without_credentials(&self.server);
        url.set_path(&format!("{}v1/health", self.server.path()));
        url
    }
}

/// ntfy takes a login in a URL's user and password, and in its query.
pub(super) fn without_credentials(url: &Url) -> Url {
    let mut bare = url.clone();
    let _ = (bare.set_username(""), bare.set_password(None));
    bare.set_query(None);
    bare.set_fragment(None);
    bare
}

/// The Standard Webhooks libraries read a secret as base64, with or without `whsec_`. Any other
/// text is used as it is, which they call a raw key.
fn webhook_key(written: &Deferred) -> Result<Vec<u8>, Diagnostic> {
    let secret = written.secret()?;
    let decode = |text: &str| STANDARD_PAD_INDIFFERENT.decode(text).ok().filter(|key| !key.is_empty());
    match secret.expose().strip_prefix("whsec_") {
        Some(encoded) => decode(encoded).ok_or_else(|| {
            written.error("what follows whsec_ is not base64").help("make one with `openssl rand -base64 32`")
        }),
        None if secret.expose().len().is_multiple_of(4) => {
            Ok(decode(secret.expose()).unwrap_or_else(|| secret.expose().into()))
        }
        None => Ok(secret.expose().into()),
    }
}
