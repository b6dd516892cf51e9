//! `phone`: sets a reviewer's phone up, and takes it back.

mod links;
mod pushes;

use super::args::PhoneOptions;
use super::output::{BOLD, DIM, GOOD};
use super::signals::Signals;
use super::{Result, terminal, workspace};
use crate::config::{Config, Deferred, Ntfy, Phone, REPLIES_PREFIX, Sources, is_loopback};
use crate::formats::{text, time};
use crate::gate::Gate;
use crate::notify::ntfy;

const PUBLIC_SERVER: &str = "ntfy.sh";
const INTERRUPTED: &str = "interrupted, so nothing was set up";

pub async fn run(sources: &Sources, options: PhoneOptions) -> Result {
    terminal::require("phone")?;
    let (gate, config) = &workspace::open(sources).await?;
    if options.undo {
        return undo(gate, options.reviewer).await;
    }
    let leave = gate.phones.enrolment(options.reviewer.as_deref())?;
    gate.keys()?;
    let mut phone = from_options(leave.reviewer(), &options, config)?;
    let addresses = links::to_offer(gate, config, &options)?;
    let (reviewer, mut signals) = (text::one_line(&phone.reviewer), Signals::new()?);

    disclose(&phone);
    let former = gate.phones.list().await?.into_iter().find(|known| known.reviewer == phone.reviewer);
    if former.is_some() {
        say!("{reviewer} has a phone already. It stays until the new one has answered.\n");
    }
    let service = tokio::select! {
        service = agree_on_server(&mut phone, options.yes) => service?,
        () = signals.next() => return Err(INTERRUPTED.into()),
    };
    pushes::await_tap(&phone, &service, &mut signals).await?;
    gate.phones.save(phone.clone(), leave.clone()).await?;
    say!("\n{GOOD}The phone answered.{GOOD:#} Its buttons now decide as {reviewer}, from anywhere.");
    if let Some(former) = former {
        say!("The old topic no longer decides. You can unsubscribe from it in the ntfy app.");
        pushes::say_goodbye(former.phone).await;
    }

    phone.network = tokio::select! {
        network = links::set_up(gate, config, &service, addresses, options.address.is_some()) => network?,
        () = signals.next() => None,
    };
    if phone.network.is_some() {
        gate.phones.save(phone.clone(), leave).await?;
    }
    conclude(gate, &phone, options.reviewer.is_some());
    pushes::say_welcome(&service).await;
    Ok(())
}

fn from_options(reviewer: &str, options: &PhoneOptions, config: &Config) -> Result<Phone> {
    let server = Deferred::new(&options.server, "--server").url();
    let mut phone =
        Phone::new(reviewer, server.map_err(|error| error.help("write it as https://ntfy.example"))?);
    phone.token = options.token.as_ref().map(|written| read_token(written, "--token")).transpose()?;
    phone.reply_token =
        options.reply_token.as_ref().map(|written| read_token(written, "--reply-token")).transpose()?;
    phone.ca_file = options.ca_file.as_ref().map(std::path::absolute).transpose()?;
    phone.after = options.after.map(|after| after.0);
    let timeout = config.runtime.approvals.timeout.0;
    if phone.after.is_some_and(|after| after >= timeout) {
        return Err(format!(
            "--after: a call expires after {}, and would never be pushed",
            time::rough(timeout)
        )
        .into());
    }
    Ok(phone)
}

fn read_token(written: &str, option: &str) -> Result<String> {
    let help = "give a token of your ntfy server, or '${NAME}' for a variable of this shell that holds one";
    let written = Deferred::new(written, option);
    let token = written.secret().map_err(|error| error.help(help))?;
    if !token.expose().chars().all(|sign| sign.is_ascii_graphic()) {
        return Err(written.error("a token has no blanks, and only ASCII characters").help(help).into());
    }
    Ok(token.expose().to_owned())
}

/// Says who can read the arguments and the buttons.
fn disclose(phone: &Phone) {
    let (reviewer, server) = (text::one_line(&phone.reviewer), phone.server_in_words());
    say!("Install the ntfy app on your phone. Each held call will be pushed to it, with");
    say!("Approve and Reject. A push holds its arguments and preview, and its buttons.\n");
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
    if phone.reply_token.is_some() {
        say!("{BOLD}They can all read the --reply-token too,{BOLD:#} so it should allow nothing else.\n");
    }
    if is_public {
        say!("{DIM}For a server of your own, add --server URL and --token TOKEN.{DIM:#}\n");
    }
}

/// Asks whether to use the server, and tries it. One that wants a login may refuse the buttons, which then need a token too.
async fn agree_on_server(phone: &mut Phone, asks_nothing: bool) -> Result<Ntfy> {
    let server = phone.server_in_words();
    if !asks_nothing && !terminal::confirm(&format!("Use {server}?")).await {
        return Err("nothing was set up, and nothing was sent".into());
    }
    let unusable = |cause: String| format!("{server} cannot be used: {}", pushes::with_option_names(&cause));
    let service = phone.service()?;
    ntfy::try_reading(&service).await.map_err(unusable)?;
    if ntfy::buttons_may_post(&service).await.map_err(unusable)? {
        return Ok(service);
    }
    say!("\nThe server does not let the buttons post their replies.");
    let question = "Put your token into them? Whoever can read a push can then read the token.";
    if phone.token.is_some()
        && phone.reply_token.is_none()
        && !asks_nothing
        && terminal::confirm(question).await
    {
        phone.reply_token.clone_from(&phone.token);
        return Ok(phone.service()?);
    }
    Err(format!(
        "nothing was set up. On the server, run `ntfy access everyone '{REPLIES_PREFIX}*' write-only`, \
         or give a --reply-token that may write to those topics"
    )
    .into())
}

fn conclude(gate: &Gate, phone: &Phone, is_reviewer_named: bool) {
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
    if is_reviewer_named {
        say!("Only one that started before this reviewer was listed needs a restart.");
    }
    say!("{DIM}The same command with --undo takes it back.{DIM:#}");
}

async fn undo(gate: &Gate, owner: Option<String>) -> Result {
    let removed = gate.phones.remove(owner).await?;
    say!("Removed {}'s phone. Its buttons and links no longer decide.", text::one_line(&removed.reviewer));
    say!("You can unsubscribe from its topic in the ntfy app.");
    pushes::say_goodbye(removed.phone).await;
    Ok(())
}
