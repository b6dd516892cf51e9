//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::action::{GrantScope, Head, Status};
use crate::config::{Period, grant_scope};

const EXAMPLES: &str = "Examples:
  countersign demo                   See a call held and approved, with no set-up
  countersign init --write           Put the gate in front of your IDE's MCP servers
  countersign watch                  Decide held calls as they arrive
  countersign phone                  Decide them on your phone
  countersign explain bank transfer '{\"amount\": 500}'";

/// An MCP proxy that holds an agent's risky tool calls until a human approves them.
#[derive(Parser)]
#[command(name = "countersign", version, after_help = EXAMPLES, max_term_width = 110)]
pub struct Cli {
    /// The policy file [default: ./proxy.agf.yaml, then the one in your config folder]
    #[arg(
        long,
        short,
        global = true,
        env = "COUNTERSIGN_CONFIG",
        value_name = "FILE",
        help_heading = "Files"
    )]
    pub config: Option<PathBuf>,
    /// Take the `x-countersign` settings from this file
    #[arg(long, global = true, value_name = "FILE", help_heading = "Files")]
    pub runtime: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the proxy, on stdio or HTTP; both serve the review pages
    #[command(
        after_help = "Examples:\n  countersign --config /path/to/proxy.agf.yaml serve\n  countersign serve --http\n  \
        countersign serve --wrap memory -- npx -y @modelcontextprotocol/server-memory"
    )]
    Serve(Serve),
    /// See a call held and approved, on a built-in sample server
    Demo,
    /// Write a policy for your IDE's MCP servers, and route them through the gate
    #[command(after_help = "Examples:\n  \
        countersign init\n  \
        countersign init --hooks --write\n  \
        countersign init --write --from .cursor/mcp.json\n  \
        countersign init -- npx -y @modelcontextprotocol/server-memory\n  \
        countersign init --undo")]
    Init(Init),
    /// Judge a call to a client's own tool; the client runs this as its pre-tool hook
    #[command(after_help = "`countersign init --hooks --write` installs it.")]
    Hook(Hook),
    /// Serve the pages and the channels for as long as a hook's action is open
    #[command(hide = true)]
    ServeReviewers {
        /// Start it as another process, write its greeting to this file, and end
        #[arg(long)]
        greet_in: Option<PathBuf>,
    },
    /// Verify the settings and the servers, and list each tool's rule
    Check(Check),
    /// Show the verdict on a call, and the rules behind it
    #[command(
        after_help = "Example:\n  countersign explain bank transfer '{\"to\": \"ACME\", \"amount\": 500}'"
    )]
    Explain(Explain),
    /// Sign in to a server that uses OAuth
    Login {
        /// Its alias
        server: String,
    },
    /// List the actions that wait, with your one-time codes
    Pending(Format),
    /// Show one action in full
    Show {
        id: String,
        #[command(flatten)]
        format: Format,
    },
    /// List actions, newest first
    #[command(after_help = "Example:\n  countersign history --status rejected --tool transfer")]
    History(History),
    /// Decide held calls as they arrive
    Watch,
    /// Show an action, and approve it
    #[command(
        after_help = "Examples:\n  countersign approve act_3k9x…\n  countersign approve act_3k9x… --similar\n  \
                      countersign approve act_3k9x… --grant run"
    )]
    Approve(Approve),
    /// Reject an action
    Reject {
        #[command(flatten)]
        action: Reasoned,
        /// The digest of the revision that you read [default: the current one]
        #[arg(long)]
        digest: Option<String>,
    },
    /// Change an action's arguments; it then needs approval afresh
    #[command(
        after_help = "Examples:\n  countersign edit act_3k9x…\n  countersign edit act_3k9x… --set amount=90"
    )]
    Edit(Edit),
    /// Withdraw an action that has not started
    Cancel(Reasoned),
    /// Sign a browser in, on this machine or a phone
    Pair {
        /// Whose browser it is [default: you]
        #[arg(long, value_name = "NAME")]
        reviewer: Option<String>,
        /// Wait until it is paired, and serve the page meanwhile if no proxy does
        #[arg(long)]
        wait: bool,
    },
    /// Approve and reject on your phone, from anywhere, through the ntfy app
    #[command(after_help = "Examples:\n  \
        countersign phone\n  \
        countersign phone --after 30s\n  \
        countersign phone --server https://ntfy.example --token '${NTFY_TOKEN}'\n  \
        countersign phone --undo")]
    Phone(PhoneOptions),
    /// Print a personal link, which decides in your name, with a QR code
    Link {
        /// An action's id, or a run's
        id: String,
    },
    /// List signed-in browsers, or revoke one
    Devices(Revocable),
    /// List grants, or revoke one
    Grants(Revocable),
    /// Show the tools whose definitions have changed, or accept the changes
    Pins {
        #[command(subcommand)]
        command: Option<Pins>,
        #[command(flatten)]
        format: Format,
    },
    /// Verify or export the audit trail
    #[command(subcommand)]
    Audit(Audit),
    /// Judge the recorded actions under a changed policy
    #[command(after_help = "Example:\n  countersign replay looser.agf.yaml")]
    Replay {
        /// The changed policy [default: the policy file as it is now]
        policy: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Move the SQLite store, whole, to PostgreSQL
    #[command(after_help = "Example:\n  countersign migrate --to '${DATABASE_URL}'")]
    Migrate {
        /// A postgres:// URL; ${VAR} is expanded, which keeps a password off the command line
        #[arg(long, value_name = "URL")]
        to: String,
    },
    /// Copy the SQLite store, which may be in use, to a new file
    Backup { file: PathBuf },
    /// Sign with a new key from now on; old links and audit events stay valid
    RotateKey,
    /// Print a JSON Schema for editors, or the OpenAPI document
    Schema {
        #[arg(default_value = "runtime")]
        of: Schema,
    },
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  \
        countersign completions bash > ~/.local/share/bash-completion/completions/countersign")]
    Completions { shell: clap_complete::Shell },
    /// Run the sample bank, an MCP server to try a policy on
    SampleServer,
}

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct PhoneOptions {
    /// The ntfy server
    #[arg(long, value_name = "URL", default_value = "https://ntfy.sh")]
    pub server: String,
    /// An access token for it; ${VAR} is expanded, which keeps it off the command line
    #[arg(long)]
    pub token: Option<String>,
    /// A token with which the buttons may post their replies; whoever reads a push sees it
    #[arg(long, value_name = "TOKEN")]
    pub reply_token: Option<String>,
    /// Certificates to trust for the server
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// Hold each push back this long, so that a call decided at the desk rings no phone
    #[arg(long, value_name = "DURATION")]
    pub after: Option<Period>,
    /// Where links open: an address or an interface of this machine, or `none` [default: asks]
    #[arg(long)]
    pub address: Option<String>,
    /// Whose phone it is [default: you]
    #[arg(long, value_name = "NAME")]
    pub reviewer: Option<String>,
    /// Use the server without asking, and offer no address
    #[arg(long, short)]
    pub yes: bool,
    /// Remove the phone; its buttons and links stop working
    #[arg(long)]
    pub undo: bool,
}

#[derive(Args)]
pub struct Serve {
    /// Take agents at /mcp and /sse, in place of stdio
    #[arg(long)]
    pub http: bool,
    /// Offer only these of the policy's servers
    #[arg(long, value_name = "ALIAS,…", value_delimiter = ',')]
    pub only: Vec<String>,
    #[command(flatten)]
    pub wrap: Wrap,
}

#[derive(Args)]
#[command(next_help_heading = "In one entry of a client's config")]
pub struct Wrap {
    /// Stand in for one server, under the rules of this alias
    #[arg(long = "wrap", value_name = "ALIAS", conflicts_with_all = ["http", "only"])]
    pub alias: Option<String>,
    /// Offer approve_action, reject_action and list_actions too, for all of the client's entries
    #[arg(long, requires = "alias")]
    pub all_tools: bool,
    /// The entry's variables: no grant or approval outlasts a change to one, and no log shows one
    #[arg(long, requires = "alias", value_name = "NAME,…", value_delimiter = ',')]
    pub env: Vec<String>,
    /// The entry sets the working directory, so no grant outlasts a change to that
    #[arg(long, requires = "alias")]
    pub own_folder: bool,
    /// The client's limit for a call, within which a held one is answered
    #[arg(long, requires = "alias", value_name = "DURATION")]
    pub time_limit: Option<Period>,
    /// The server is at $COUNTERSIGN_URL
    #[arg(long, requires = "alias", conflicts_with = "command")]
    pub remote: bool,
    /// Starts the server, exactly as given [default: what the policy says]
    #[arg(last = true, requires = "alias")]
    pub command: Vec<String>,
}

impl Wrap {
    /// If not, the policy says how to reach the server.
    pub fn has_own_server(&self) -> bool {
        self.remote || !self.command.is_empty()
    }
}

#[derive(Args)]
pub struct Init {
    /// Read this client config, in place of looking for one
    #[arg(long, value_name = "FILE")]
    pub from: Vec<PathBuf>,
    /// Change the client's config too, and keep a backup
    #[arg(long)]
    pub write: bool,
    /// Gate the clients' own shell and edits too, with a hook [default: in each client that is installed]
    #[arg(long, value_name = "CLIENT,…", num_args = 0.., value_delimiter = ',', conflicts_with = "command")]
    pub hooks: Option<Vec<HookClient>>,
    /// Take back what --write did; with --hooks, only the hooks
    #[arg(long, conflicts_with_all = ["write", "command"])]
    pub undo: bool,
    /// The alias for COMMAND's server [default: from its name]
    #[arg(long, value_name = "ALIAS", requires = "command")]
    pub name: Option<String>,
    /// Gate this one server
    #[arg(last = true)]
    pub command: Vec<String>,
}

#[derive(Args, Clone, Copy)]
pub struct Hook {
    pub client: HookClient,
    /// The time that the client gives this hook, within which it answers [default: the client's default]
    #[arg(long, value_name = "DURATION")]
    pub time_limit: Option<Period>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum HookClient {
    ClaudeCode,
    Codex,
    Gemini,
    Copilot,
}

#[derive(Args)]
pub struct Check {
    /// Start no server
    #[arg(long)]
    pub offline: bool,
    /// Also list each tool's arguments
    #[arg(long, conflicts_with = "offline")]
    pub arguments: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Explain {
    /// The alias of a server, or of a local tool or an agent
    pub server: String,
    /// The server's own name for the tool, or a remote agent's skill
    pub tool: String,
    /// The arguments, as a JSON object
    #[arg(default_value = "{}")]
    pub args: String,
    /// For a delegation, the delegating agent's input
    #[arg(long, value_name = "JSON")]
    pub parent_input: Option<String>,
    /// Do not start the server; the defaults in the tool's schema are then unknown
    #[arg(long)]
    pub offline: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct History {
    /// Only actions in this status
    #[arg(long)]
    pub status: Option<Status>,
    /// Only this tool, by name or as alias.tool
    #[arg(long)]
    pub tool: Option<String>,
    /// Only this run
    #[arg(long, value_name = "ID")]
    pub run: Option<String>,
    /// At most this many
    #[arg(long, default_value_t = 50)]
    pub limit: u64,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Reasoned {
    pub id: String,
    /// Why; the agent is told it
    #[arg(long)]
    pub reason: Option<String>,
}

#[derive(Args)]
pub struct Approve {
    #[command(flatten)]
    pub action: Reasoned,
    /// Also allow later calls to this tool: `run`, a duration such as `1h`, or `always`
    #[arg(long, value_name = "SCOPE", value_parser = grant_scope)]
    pub grant: Option<GrantScope>,
    /// Allow only similar later calls: the same programs or folders. For this run, unless --grant says otherwise
    #[arg(long)]
    pub similar: bool,
    /// Allow only later calls in which these arguments are the same
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    pub same: Vec<String>,
    /// Do not ask; approve the revision that --digest names, or else the first one
    #[arg(long, short)]
    pub yes: bool,
    /// Approve only the revision with this digest
    #[arg(long)]
    pub digest: Option<String>,
}

#[derive(Args)]
pub struct Edit {
    pub id: String,
    /// All the new arguments, as a JSON object [default: open $EDITOR]
    pub args: Option<String>,
    /// Change one argument; a value that was text stays text, and any other is read as JSON
    #[arg(long, value_name = "NAME=VALUE", conflicts_with = "args")]
    pub set: Vec<String>,
}

#[derive(Args)]
pub struct Revocable {
    #[command(subcommand)]
    pub command: Option<Revoke>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Subcommand)]
pub enum Revoke {
    /// Revoke one, by the id in the list
    Revoke { id: String },
}

#[derive(Subcommand)]
pub enum Pins {
    /// Show the changes, and accept them
    Accept {
        /// Only these tools (alias.tool) or servers (alias) [default: all]
        tools: Vec<String>,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Subcommand)]
pub enum Audit {
    /// Check the hash chain, and print its head
    Verify {
        /// A head from an earlier check, to find a cut tail
        #[arg(long)]
        head: Option<Head>,
        #[command(flatten)]
        format: Format,
    },
    /// Print every event
    Export {
        #[arg(long, default_value = "jsonl")]
        format: ExportFormat,
        /// Only the events after this number
        #[arg(long, default_value_t = 0, value_name = "SEQ")]
        after: u64,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ExportFormat {
    #[value(alias = "json")]
    Jsonl,
    Csv,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Schema {
    /// The `x-countersign` block, or a --runtime file
    #[value(alias = "x-countersign")]
    Runtime,
    /// A policy file with that block in it
    Config,
    /// A governance file
    Governance,
    /// The REST API
    Openapi,
}
