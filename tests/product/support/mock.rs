//! A stand-in HTTP server on loopback, which keeps what it receives.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;

use super::*;

#[derive(Clone, Debug)]
pub struct Received {
    /// Such as `POST /path?query`.
    pub route: String,
    pub headers: HashMap<String, String>,
    pub body: String,
}

impl Received {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }
}

/// A status of 0 drops the connection.
pub struct Reply(pub u16, pub Vec<(&'static str, String)>, pub Value);

impl Reply {
    pub fn ok(body: Value) -> Self {
        Self(200, Vec::new(), body)
    }

    pub fn status(status: u16) -> Self {
        Self(status, Vec::new(), json!({}))
    }
}

pub struct Mock {
    pub url: String,
    received: Arc<Mutex<Vec<Received>>>,
}

fn read(stream: &TcpStream) -> Option<Received> {
    let mut reader = BufReader::new(stream);
    let mut lines = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let route = lines.next()?.rsplit_once(' ')?.0.to_owned();
    let headers: HashMap<_, _> = lines
        .filter_map(|line| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned())))
        .collect();
    let mut body = String::new();
    reader
        .take(headers.get("content-length").map_or(0, |length| length.parse().unwrap()))
        .read_to_string(&mut body)
        .ok()?;
    Some(Received { route, headers, body })
}

impl Mock {
    pub fn new(answer: impl Fn(&Received) -> Reply + Send + Sync + 'static) -> Self {
        Self::at("127.0.0.1", answer)
    }

    pub fn at(host: &str, answer: impl Fn(&Received) -> Reply + Send + Sync + 'static) -> Self {
        let (listener, received, answer) =
            (TcpListener::bind((host, 0)).unwrap(), Arc::<Mutex<Vec<Received>>>::default(), Arc::new(answer));
        let mock = Self {
            url: format!("http://{host}:{}", listener.local_addr().unwrap().port()),
            received: received.clone(),
        };
        let serve = move |mut stream: TcpStream| {
            let request = read(&stream)?;
            let Reply(status, headers, body) = answer(&request);
            received.lock().push(request);
            let headers: String =
                headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
            let (body, fixed) = (body.to_string(), "content-type: application/json\r\nconnection: close");
            (status != 0).then(|| {
                stream.write_all(
                    format!(
                        "HTTP/1.1 {status} X\r\n{headers}{fixed}\r\ncontent-length: {}\r\n\r\n{body}",
                        body.len()
                    )
                    .as_bytes(),
                )
            })
        };
        std::thread::spawn(move || {
            for (stream, serve) in listener.incoming().flatten().zip(std::iter::repeat(serve)) {
                std::thread::spawn(move || serve(stream));
            }
        });
        mock
    }

    pub fn accepting() -> Self {
        Self::new(|_| Reply::ok(json!({ "ok": true, "channel": "C1", "ts": "1.5" })))
    }

    pub fn received(&self) -> Vec<Received> {
        self.received.lock().clone()
    }

    #[track_caller]
    pub fn nth(&self, index: usize) -> Received {
        eventually("a request to the stand-in", || self.received.lock().get(index).cloned())
    }
}
