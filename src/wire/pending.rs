//! Waiting for the answer to a request, so that to stop waiting is to cancel it.

use rmcp::ServiceError;
use rmcp::service::{RequestHandle, ServiceRole};

struct CancelOnDrop<R: ServiceRole>(Option<RequestHandle<R>>);

impl<R: ServiceRole> Drop for CancelOnDrop<R> {
    fn drop(&mut self) {
        if let (Some(handle), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(handle.cancel(None));
        }
    }
}

/// If the future is dropped first, the peer gets `notifications/cancelled`.
pub async fn answer<R: ServiceRole>(handle: RequestHandle<R>) -> Result<R::PeerResp, ServiceError> {
    let mut guard = CancelOnDrop(None);
    let answer = (&mut guard.0.insert(handle).rx).await;
    guard.0 = None;
    answer.unwrap_or(Err(ServiceError::TransportClosed))
}
