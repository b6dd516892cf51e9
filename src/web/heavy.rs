//! Keeps work whose size an agent decides off the threads that carry calls.

use http::StatusCode;
use tokio::sync::Semaphore;

use super::problem::Problem;
use crate::spawn;

/// More at once would only take memory, and the processors from the calls.
static TURNS: Semaphore = Semaphore::const_new(2);

pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    let turn = TURNS.acquire().await;
    let done = spawn::blocking(move || (work(), turn).0).await;
    done.map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "The answer could not be put together."))
}
