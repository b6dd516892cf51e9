//! Lets a 2026-07-28 client answer questions that arise in the middle of its request. The work is
//! paused, the client gets `input_required`, and its next round takes the work up again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use rmcp::ErrorData;
use serde_json::{Value, json};
use tokio::sync::mpsc::UnboundedReceiver;

use super::request::{Question, Request};
use crate::action::{Digest, Object, random_text};
use crate::spawn;
use crate::wire::{Body, Reply, meta};

const PREFIX: &str = "countersign-round.";

/// How long paused work waits for its next round.
const PATIENCE: Duration = Duration::from_secs(15 * 60);

/// One client's paused work, by `requestState`. The state is random, and is good once.
#[derive(Default)]
pub struct Paused(Mutex<HashMap<String, Work>>);

struct Work {
    request: Arc<Request>,
    /// What the next round must repeat.
    subject: Subject,
    future: BoxFuture<'static, Reply<Body>>,
    questions: UnboundedReceiver<Question>,
    asked: Vec<Question>,
}

/// The parts of a request that say what it is about.
#[derive(PartialEq)]
struct Subject(String, [Option<Value>; 3]);

impl Subject {
    fn of(method: &str, params: &Object) -> Self {
        Self(
            method.to_owned(),
            ["name", "uri", "arguments"]
                .map(|key| params.get(key).filter(|value| **value != json!({})).cloned()),
        )
    }
}

/// Binds a token to the call that it was issued for.
pub fn call_digest(params: &Object) -> Digest {
    Digest::of(&json!(Subject::of("", params).1))
}

pub fn invalid_state() -> ErrorData {
    ErrorData::invalid_params(
        "This requestState is not valid: it was used already, has expired, or belongs to another call.",
        None,
    )
}

impl Paused {
    pub fn clear(&self) {
        let paused = std::mem::take(&mut *self.0.lock());
        drop(paused);
    }

    /// Starts a request or takes it up again, and runs it until it ends or has a question.
    pub async fn drive<F>(
        self: &Arc<Self>,
        request: Arc<Request>,
        questions: UnboundedReceiver<Question>,
        method: String,
        params: Object,
        start: impl FnOnce(Arc<Request>, String, Object) -> F,
    ) -> Reply<Body>
    where
        F: Future<Output = Reply<Body>> + Send + 'static,
    {
        // Only these may be answered with `input_required`.
        if !matches!(method.as_str(), "tools/call" | "prompts/get" | "resources/read") {
            drop(questions);
            return start(request, method, params).await;
        }
        let most = request.gate().settings().limits.open_requests;
        let (subject, state) = (Subject::of(&method, &params), meta::text(&params, "requestState"));
        let mut work = if state.starts_with(PREFIX) {
            let mut paused = self.0.lock();
            let matches = paused.get(state).is_some_and(|work| work.subject == subject);
            let mut work = matches.then(|| paused.remove(state)).flatten().ok_or_else(invalid_state)?;
            work.request.continue_on(request.reply_to());
            work.take_answers(params.get("inputResponses").unwrap_or(&Value::Null));
            work
        } else {
            Work {
                future: Box::pin(start(request.clone(), method, params)),
                request,
                subject,
                questions,
                asked: Vec::new(),
            }
        };
        if work.asked.is_empty() {
            tokio::select! {
                biased;
                reply = &mut work.future => return reply,
                Some(question) = work.questions.recv() => work.asked.push(question),
            }
        }
        while let Ok(question) = work.questions.try_recv() {
            work.asked.push(question);
        }
        let asked = work.asked.iter().enumerate().map(|(index, question)| {
            (key(index), json!({ "method": question.method, "params": question.params }))
        });
        let state = format!("{PREFIX}{}", random_text(40));
        let result = json!({
            "resultType": "input_required",
            "inputRequests": asked.collect::<Object>(),
            "requestState": state,
        });

        let mut paused = self.0.lock();
        if paused.len() >= most {
            return Err(ErrorData::invalid_request(
                "Too many of this client's requests wait for its input (limits.open_requests).",
                None,
            ));
        }
        paused.insert(state.clone(), work);
        let paused = Arc::downgrade(self);
        spawn::task(async move {
            tokio::time::sleep(PATIENCE).await;
            let abandoned = paused.upgrade().and_then(|paused| paused.0.lock().remove(&state));
            drop(abandoned);
        });
        Ok(result.into())
    }
}

fn key(index: usize) -> String {
    format!("input_{}", index + 1)
}

impl Work {
    /// Questions that are left unanswered are asked again.
    fn take_answers(&mut self, responses: &Value) {
        for (index, question) in std::mem::take(&mut self.asked).into_iter().enumerate() {
            match responses.get(key(index)).filter(|response| response.is_object()) {
                Some(response) => drop(question.answer.send(Ok(response.clone()))),
                None => self.asked.push(question),
            }
        }
    }
}
