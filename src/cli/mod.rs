//! The commands, and what they print. This layer wires the others together.

#[macro_use]
mod output;

mod args;
mod audit;
mod background;
mod check;
mod client_config;
mod decide;
mod demo;
mod explain;
mod hook;
mod init;
mod lasting_program;
mod logging;
mod maintenance;
mod pairing;
mod phone;
mod probe;
mod qr;
mod replay;
mod serve;
mod servers;
mod show;
mod signals;
mod terminal;
mod trust;
mod watch;
mod workspace;
mod yaml_text;

use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};
use serde_json::json;

use self::args::{Audit, Cli, Command, Schema, Serve};
use self::output::{Failure, Result};
use crate::config::{GovernanceFile, Runtime, Sources};

/// What Linux and macOS give the main thread, and what the parsers' limits allow for. Windows gives an eighth of it.
const MAIN_STACK: usize = 8 << 20;

/// Runs the `countersign` command with this process's arguments.
pub fn run() -> ExitCode {
    if cfg!(windows) {
        let thread = std::thread::Builder::new().stack_size(MAIN_STACK).spawn(run_command);
        // To a client, 2 is a hook that blocks its call.
        return thread.ok().and_then(|thread| thread.join().ok()).unwrap_or(ExitCode::from(2));
    }
    run_command()
}

fn run_command() -> ExitCode {
    let cli = Cli::parse();
    if let Command::Hook(options) = cli.command {
        return hook::run(options, || execute(cli));
    }
    let outcome = execute(cli);
    logging::flush();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            failure.report();
            ExitCode::FAILURE
        }
    }
}

fn execute(cli: Cli) -> Result {
    // One client is served fastest with no hand-over between threads.
    let mut builder = match cli.command {
        Command::Serve(Serve { http: true, .. }) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(runtime.spawn(dispatch(cli)));
    runtime.block_on(crate::upstream::oauth::finish_refreshes());
    // A transaction that is cut off here finds its timer gone. It rolls back, and that is no news.
    std::panic::set_hook(Box::new(|_| {}));
    runtime.shutdown_timeout(Duration::from_millis(200));
    outcome.map_err(|error| Failure::from(error.to_string()))?
}

async fn dispatch(cli: Cli) -> Result {
    let sources = || Sources::locate(cli.config.clone(), cli.runtime.clone());
    let open = async || Result::Ok(workspace::open(&sources()?).await?.0);
    if cli.config.is_none()
        && matches!(cli.command, Command::Pending(_) | Command::Watch | Command::Phone(_) | Command::Check(_))
    {
        hook::warn_of_other_policies(&sources()?);
    }
    if !matches!(
        cli.command,
        Command::Demo
            | Command::SampleServer
            | Command::Schema { .. }
            | Command::Completions { .. }
            | Command::Hook(_)
            | Command::Init(_)
    ) {
        lasting_program::upgrade_copy();
    }
    match cli.command {
        Command::Serve(options) => serve::run(&sources()?, options).await,
        Command::Demo => demo::run().await,
        Command::SampleServer => demo::sample_server(),
        Command::Init(options) => init::run(&sources()?, options).await,
        Command::Hook(options) => hook::judge(&sources()?, options).await,
        Command::ServeReviewers { greet_in: None } => hook::serve_reviewers(&sources()?).await,
        Command::ServeReviewers { greet_in: Some(file) } => {
            hook::launch_and_write_greeting(&sources()?, &file).await
        }
        Command::Check(options) => until_interrupted(check::run(&sources()?, &options)).await,
        Command::Explain(options) => until_interrupted(explain::run(&sources()?, options)).await,
        Command::Login { server } => maintenance::login(&sources()?, &server).await,
        Command::Pending(format) => show::pending(&open().await?, format).await,
        Command::Show { id, format } => show::show(&open().await?, &id, format).await,
        Command::History(options) => show::history(&open().await?, options).await,
        Command::Watch => watch::run(&open().await?).await,
        Command::Approve(options) => decide::approve(&open().await?, options).await,
        Command::Reject { action, digest } => decide::reject(&open().await?, action, digest).await,
        Command::Edit(options) => decide::edit(&open().await?, options).await,
        Command::Cancel(action) => decide::cancel(&open().await?, action).await,
        Command::Pair { reviewer, wait } => pairing::pair(&sources()?, reviewer, wait).await,
        Command::Phone(options) => phone::run(&sources()?, options).await,
        Command::Link { id } => pairing::link(&sources()?, &id).await,
        Command::Devices(options) => trust::devices(&open().await?, options).await,
        Command::Grants(options) => trust::grants(&open().await?, options).await,
        Command::Pins { command, format } => trust::pins(&open().await?, command, format).await,
        Command::Audit(Audit::Verify { head, format }) => audit::verify(&open().await?, head, format).await,
        Command::Audit(Audit::Export { format, after }) => audit::export(&open().await?, format, after).await,
        Command::Replay { policy, format } => replay::run(&sources()?, policy, format).await,
        Command::Migrate { to } => maintenance::migrate(&sources()?, &to).await,
        Command::Backup { file } => maintenance::back_up(&sources()?, &file).await,
        Command::RotateKey => maintenance::rotate_key(&sources()?).await,
        Command::Schema { of } => output::json(&schema(of)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "countersign", &mut script);
            output::raw(&script).map(drop)
        }
    }
}

/// Ctrl-C ends the command, but not the process, which may have a server's new tokens to save.
async fn until_interrupted(command: impl Future<Output = Result>) -> Result {
    let mut signals = signals::Signals::new()?;
    tokio::select! { outcome = command => outcome, () = signals.next() => Err("interrupted".into()) }
}

fn schema(of: Schema) -> serde_json::Value {
    match of {
        Schema::Runtime => schemars::schema_for!(Runtime).into(),
        Schema::Governance => schemars::schema_for!(GovernanceFile).into(),
        Schema::Openapi => crate::web::openapi(),
        Schema::Config => {
            let mut generator = schemars::SchemaGenerator::default();
            let block = generator.subschema_for::<Runtime>();
            json!({
                "$schema": generator.settings().meta_schema,
                "title": "An Agent Format file with Countersign's settings",
                "type": "object",
                "properties": { "x-countersign": block },
                "$defs": generator.take_definitions(true),
            })
        }
    }
}
