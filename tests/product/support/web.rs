//! HTTP as a script and as a browser without JavaScript use it.

use std::sync::LazyLock;

use reqwest::blocking::{Client, RequestBuilder};

use super::*;

pub struct Response {
    pub url: url::Url,
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: String,
}

pub fn request(method: &str, url: &str) -> RequestBuilder {
    static CLIENT: LazyLock<Client> = LazyLock::new(|| {
        let builder =
            Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
        builder.pool_max_idle_per_host(0).timeout(PATIENCE).build().unwrap()
    });
    CLIENT.request(method.parse().unwrap(), url)
}

impl Response {
    pub fn attempt(request: RequestBuilder) -> Option<Self> {
        let response = request.send().ok()?;
        Some(Self {
            url: response.url().clone(),
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.text().ok()?,
        })
    }

    #[track_caller]
    pub fn to(request: RequestBuilder) -> Self {
        Self::attempt(request).expect("no response")
    }

    pub fn get(url: &str) -> Self {
        Self::to(request("GET", url))
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.body);
        self
    }

    /// The body, or the last event of a stream.
    #[track_caller]
    pub fn json(&self) -> Value {
        let last_event = self.body.lines().rev().find_map(|line| line.strip_prefix("data: "));
        serde_json::from_str(last_event.unwrap_or(&self.body))
            .unwrap_or_else(|_| panic!("not JSON: {} {}", self.status, self.body))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

impl std::fmt::Display for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.body)
    }
}

impl World {
    /// `route` is a method and a path under `/api/v1`. A null body is none.
    pub fn api_request(&self, who: &str, route: &str, body: Value) -> RequestBuilder {
        let (method, path) = route.split_once(' ').unwrap();
        let request =
            request(method, &self.url(&format!("/api/v1{path}"))).bearer_auth(format!("{who}-token"));
        if body.is_null() { request } else { request.json(&body) }
    }

    pub fn api(&self, who: &str, route: &str, body: Value) -> Response {
        Response::to(self.api_request(who, route, body))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.api("alice", &format!("GET {path}"), Value::Null).is(200).json()
    }

    pub fn respond(&self, who: &str, id: &str, body: Value) -> Response {
        self.api(who, &format!("POST /approvals/{id}/respond"), body)
    }

    pub fn vote(&self, who: &str, id: &str) -> Response {
        self.respond(who, id, json!({ "status": "approved" }))
    }

    #[track_caller]
    pub fn approve(&self, id: &str) {
        self.vote("alice", id).is(200);
    }

    /// The id of the one action that waits, once there is one.
    pub fn waiting(&self) -> String {
        eventually("a held call", || {
            Some(self.get("/approvals/pending")["approvals"][0]["id"].as_str()?.to_owned())
        })
    }

    /// A request to `/mcp` under 2026-07-28.
    pub fn stateless(&self, who: &str, method: &str, mut params: Value) -> RequestBuilder {
        merge(&mut params, json!({ "_meta": modern_meta(json!({})) }));
        let mut request = request("POST", &self.url("/mcp"))
            .bearer_auth(format!("{who}-token"))
            .header("accept", "application/json, text/event-stream");
        if let Some(name) = params["name"].as_str() {
            request = request.header("mcp-name", name);
        }
        request
            .header("mcp-protocol-version", MODERN)
            .header("mcp-method", method)
            .json(&json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }))
    }

    #[track_caller]
    pub fn call(&self, who: &str, tool: &str, arguments: Value) -> Value {
        Response::to(self.stateless(who, "tools/call", json!({ "name": tool, "arguments": arguments })))
            .is(200)
            .json()["result"]
            .take()
    }

    pub fn browser_of(&self, reviewer: &str) -> Browser {
        let (mut browser, printed) =
            (Browser::default(), self.typed(&["pair", "--reviewer", reviewer]).succeeded());
        let page = browser.open(&self.url(&capture(r"(/pair/\w+)", &printed))).is(200);
        assert_has!(browser.submit(&page, &[]).is(200), "Inbox");
        browser
    }
}

#[derive(Clone, Default)]
pub struct Browser {
    pub cookie: String,
}

impl Browser {
    fn follow(&mut self, request: RequestBuilder) -> Response {
        let response = Response::to(request.header("cookie", &self.cookie));
        if let Some((cookie, _)) = response.header("set-cookie").split_once(';') {
            self.cookie = cookie.to_owned();
        }
        if response.status == 303 {
            self.open(response.url.join(response.header("location")).unwrap().as_str())
        } else {
            response
        }
    }

    pub fn open(&mut self, url: &str) -> Response {
        self.follow(request("GET", url))
    }

    pub fn post(&mut self, url: &str, fields: &[(&str, &str)]) -> Response {
        self.follow(
            request("POST", url)
                .header("origin", "null")
                .header("sec-fetch-site", "same-origin")
                .form(fields),
        )
    }

    /// Posts, with its hidden fields, the page's first form that has a control for each of `fields`.
    #[track_caller]
    pub fn submit(&mut self, page: &Response, fields: &[(&str, &str)]) -> Response {
        let fits = |form: &&str| fields.iter().all(|(name, _)| form.contains(&format!("name=\"{name}\"")));
        let form = page
            .body
            .split("<form")
            .skip(1)
            .filter_map(|rest| rest.split("</form>").next())
            .filter(|form| form.contains("method=\"post\""))
            .find(fits);
        let form = form.unwrap_or_else(|| panic!("no form for {fields:?} in {page}"));
        let hidden = regex::Regex::new(r#"type="hidden" name="(\w+)" value="([^"]*)""#).unwrap();
        let hidden = hidden.captures_iter(form).map(|found| found.extract::<2>().1.into());
        self.post(
            page.url.join(&capture(r#"action="([^"]*)""#, form)).unwrap().as_str(),
            &fields.iter().copied().chain(hidden).collect::<Vec<_>>(),
        )
    }

    #[track_caller]
    pub fn decide(&mut self, link: &str, decision: &str) -> Response {
        let page = self.open(link).is(200);
        self.submit(&page, &[("decision", decision)])
    }
}
