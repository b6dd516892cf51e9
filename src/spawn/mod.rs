//! Starts work beside the caller's. Tokio compiles its whole task machinery anew for each type of future and closure,
//! so these hand it one type.

use std::any::Any;
use std::io;

use futures::FutureExt;
use tokio::task::JoinHandle;

pub fn task(work: impl Future + Send + 'static) -> JoinHandle<()> {
    tokio::spawn(work.map(drop).boxed())
}

/// On a thread that may block. An error means that the work panicked, or that the process is ending.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let work: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send> = Box::new(|| Box::new(work()));
    let outcome = tokio::task::spawn_blocking(work).await?;
    outcome.downcast().map(|outcome| *outcome).map_err(|_| io::Error::other("it gave another type"))
}
