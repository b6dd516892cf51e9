//! A server's cookies, by which a load balancer keeps a session on one machine. reqwest's own jar would
//! take new ones without end.

use cookie_store::{Cookie, CookieStore};
use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use url::Url;

/// As RFC 6265 asks of a browser, for one site.
const MOST: usize = 50;
const LARGEST: usize = 4096;

#[derive(Default)]
pub struct Cookies(Mutex<CookieStore>);

impl Cookies {
    pub fn take(&self, url: &Url, headers: &HeaderMap) {
        let lines = headers.get_all(SET_COOKIE).iter().filter(|line| line.len() <= LARGEST);
        for cookie in lines.filter_map(|line| Cookie::parse(line.to_str().ok()?.to_owned(), url).ok()) {
            let mut jar = self.0.lock();
            let is_known = jar.contains_any(&String::from(&cookie.domain), &cookie.path, cookie.name());
            if is_known || jar.iter_any().count() < MOST {
                let _ = jar.insert(cookie, url);
            }
        }
    }

    /// Adds them after any that the settings give.
    pub fn add(&self, url: &Url, headers: &mut HeaderMap) {
        let mut pairs: Vec<_> =
            self.0.lock().get_request_values(url).map(|(name, value)| format!("{name}={value}")).collect();
        if pairs.is_empty() {
            return;
        }
        pairs.splice(..0, headers.get(COOKIE).and_then(|own| own.to_str().ok()).map(str::to_owned));
        if let Ok(line) = HeaderValue::from_str(&pairs.join("; ")) {
            headers.insert(COOKIE, line);
        }
    }
}
