//! The short code with which a human approves in chat.

use super::id::five_bits_each;
use super::{Action, Secret, hmac};

const LENGTH: usize = 6;
const ATTEMPTS: u32 = 5;

impl Action {
    /// The code that speaks for `reviewer` on this revision. It needs the stored seed and not the
    /// signing key, so that `pending` works in a terminal that lacks the proxy's secrets.
    pub fn code_for(&self, reviewer: &str) -> Secret {
        let context = format!("code\n{}\n{}\n{}\n{reviewer}", self.revision, self.voidings, self.digest);
        let bytes = hmac(self.seed.as_bytes(), &[context.as_bytes()]);
        Secret::new(five_bits_each(&bytes[..LENGTH]).to_ascii_uppercase())
    }

    /// Whether `typed` is that code, in either case and however it was spaced.
    pub fn is_code_of(&self, reviewer: &str, typed: &str) -> bool {
        let typed: String = typed
            .chars()
            .filter(|c| !c.is_whitespace() && *c != '-')
            .map(|c| match c.to_ascii_uppercase() {
                'O' => '0',
                'I' | 'L' => '1',
                other => other,
            })
            .collect();
        self.code_for(reviewer).matches(&typed)
    }

    pub fn code_attempts_left(&self) -> u32 {
        ATTEMPTS.saturating_sub(self.wrong_codes)
    }
}
