//! `phone`: sets a reviewer's phone up, and takes it back.

mod links;
mod pushes;

use super::args::PhoneOptions;
use super::output::{BOLD, DIM, GOOD};
use super::{Result, terminal, workspace};
use crate::action::{text, time};
use crate::config::{Config, Deferred, Ntfy, Phone, REPLIES_PREFIX, Service, Sources, is_loopback};
use crate::gate::Gate;
use crate::notify::ntfy;

const PUBLIC_SERVER: &str = "ntfy.sh";

pub async fn run(sources: &Sources, options: PhoneOptions) -> Result {
    if options.undo {
        return undo(&workspace::open(sources).await?.0, options.reviewer).await;
    }
    terminal::require("phone")?;
    let (gate, config) = &workspace::open(sources).await?;
    let leave = gate.phones.enrolment(options.reviewer.as_deref())?;
    gate.keys()?;
    let mut phone = from_options(leave.reviewer(), &options)?;
    let addresses = links::to_offer(gate, config, &options)?;

    disclose(&phone);
    if gate.phones.list().await?.iter().any(|known| known.reviewer == phone.reviewer) {
        say!(
            "{} has a phone already. It stays until the new one has answered.\n",
            text::one_line(&phone.reviewer)
        );
    }
    if !options.yes && !terminal::confirm(&format!("Use {}?", phone.server_in_words())).await {
        return Err("nothing was set up, and nothing was sent".into());
    }
    let service = try_server(&mut phone, options.yes).await?;
    pushes::await_tap(&phone, &service).await?;
    gate.phones.save(phone.clone(), leave.clone()).await?;
    say!(
        "\n{GOOD}The phone answered.{GOOD:#} Its buttons now decide as {}, from anywhere.",
        text::one_line(&phone.reviewer)
    );

    phone.network = links::set_up(gate, config, &service, addresses, options.address.is_some()).await?;
    if phone.network.is_some() {
        gate.phones.save(phone.clone(), leave).await?;
    }
    conclude(gate, config, &phone);
    Ok(())
}

fn from_options(reviewer: &str, options: &PhoneOptions) -> Result<Phone> {
    let secret = |written: &Option<String>, place| {
        written
            .as_ref()
            .map(|written| Deferred::new(written, place).secret().map(|secret| secret.expose().to_owned()))
            .transpose()
    };
    let mut phone = Phone::new(reviewer, Deferred::new(&options.server, "--server").url()?);
    phone.token = secret(&options.token, "--token")?;
    phone.reply_token = secret(&options.reply_token, "--reply-token")?;
    phone.ca_file = options.ca_file.as_ref().map(std::path::absolute).transpose()?;
    phone.after = options.after.map(|after| after.0);
    Ok(phone)
}

/// Says who can read the arguments and the buttons.
fn disclose(phone: &Phone) {
    let (reviewer, server) = (text::one_line(&phone.reviewer), phone.server_in_words());
    say!("Each held call will be pushed to the ntfy app on your phone, with Approve and");
    say!("Reject. A push holds the call's arguments and preview, and its buttons.\n");
    say!("{BOLD}Whoever can read a push can also decide its call as {reviewer}.{BOLD:#} That is:");
    let is_public = phone.server.host_str() == Some(PUBLIC_SERVER);
    if is_public {
        say!("  - the operators of {PUBLIC_SERVER}, a public server, which keeps it for 12 hours");
        say!("  - Google and Apple, who deliver it");
    } else {
        say!("  - whoever runs {server}, and Google and Apple if it uses Firebase");
    }
    if phone.server.scheme() == "http" && !is_loopback(&phone.server) {
        say!("  - anyone who can read the traffic to that server, which is not encrypted");
    }
    say!("  - anyone who learns the topic's name, unless the server asks for a login.");
    say!("    The name is random, is shown only here, and is stored encrypted.\n");
    if is_public {
        say!("{DIM}For a server of your own, add --server URL and --token TOKEN.{DIM:#}\n");
    }
}

fn service_of(phone: &Phone) -> Result<Ntfy> {
    match phone.channel()?.service {
        Service::Ntfy(service) => Ok(service),
        _ => Err("a phone's channel must be ntfy".into()),
    }
}

/// A server that asks for a login may refuse the buttons, which then need a token too.
async fn try_server(phone: &mut Phone, asks_nothing: bool) -> Result<Ntfy> {
    let server = phone.server_in_words();
    let unusable = |cause: String| {
        format!("{server} cannot be used: {}", cause.replace("the channel's `token` or `headers`", "--token"))
    };
    ntfy::try_reading(&service_of(phone)?).await.map_err(unusable)?;
    if ntfy::buttons_may_post(&service_of(phone)?).await.map_err(unusable)? {
        return service_of(phone);
    }
    say!("\nThe server does not let the buttons post their replies.");
    let question = "Put your token into them? Whoever can read a push can then read the token.";
    if phone.token.is_some()
        && phone.reply_token.is_none()
        && !asks_nothing
        && terminal::confirm(question).await
    {
        phone.reply_token.clone_from(&phone.token);
        return service_of(phone);
    }
    Err(format!(
        "nothing was set up. On the server, run `ntfy access everyone '{REPLIES_PREFIX}*' write-only`, \
         or give a --reply-token that may write to those topics"
    )
    .into())
}

fn conclude(gate: &Gate, config: &Config, phone: &Phone) {
    say!();
    match (&phone.network, links::public_url(gate)) {
        (Some(_), _) => {}
        (None, Some(url)) => say!("A tap on a push opens the whole call at {url}."),
        (None, None) => say!("Pushes have no link, so a call too long for a push is approved at the desk."),
    }
    if let Some(after) = phone.after {
        say!("A call is pushed once it has waited {}.", time::rough(after));
    }
    say!("Running proxies and hooks use the phone from now on, with no restart.");
    say!("{DIM}`{}` takes it back.{DIM:#}", config.sources.command("phone --undo"));
}

async fn undo(gate: &Gate, owner: Option<String>) -> Result {
    let removed = gate.phones.remove(owner).await?;
    say!("Removed {}'s phone. Its buttons and links no longer decide.", text::one_line(&removed.reviewer));
    say!("You can unsubscribe from its topic in the ntfy app.");
    if let Some(phone) = removed.phone {
        pushes::say_goodbye(&service_of(&phone)?).await;
    }
    Ok(())
}
