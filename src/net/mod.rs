//! Outgoing connections, to servers, channels, providers and databases alike.

pub mod addresses;
pub mod http;
pub mod tls;
pub mod token_requests;

use std::error::Error;

/// An error and what caused it, the root last.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<std::io::Error>() {
        // Its `source` would skip the error that it wraps.
        Some(wrapper) => wrapper.get_ref().map(|inner| inner as &dyn Error),
        None => error.source(),
    })
}
