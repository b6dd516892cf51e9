//! OAuth towards a server, on rmcp's client: signing in once, and keeping the tokens fresh.

mod files;
mod login;
mod provider;
mod redirect;
mod tokens;

pub use login::login;
pub(super) use provider::bearer_challenge;
pub use tokens::{LOGIN_COMMAND, Tokens, finish_refreshes};
