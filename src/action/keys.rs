//! The workspace's HMAC keys. The first one signs; the others still verify what they signed.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::{Secret, random_text};

/// The format of every sealed token, links included.
const FORMAT: u32 = 1;

/// In characters.
pub(super) const BRIEF_SIGNATURE: usize = 16;

#[derive(Clone, Debug)]
pub struct Keyring {
    workspace: String,
    current: Secret,
    previous: Vec<Secret>,
}

/// Why a token does not open.
#[derive(Debug, PartialEq, Eq)]
pub enum SealError {
    Forged,
    NewerFormat,
}

pub fn hmac(key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let Ok(mut mac) = Hmac::<Sha256>::new_from_slice(key) else {
        unreachable!("HMAC takes a key of any length")
    };
    for part in parts {
        mac.update(part);
    }
    mac.finalize().into_bytes().to_vec()
}

impl Keyring {
    pub fn new(workspace: &str, current: Secret, previous: Vec<Secret>) -> Self {
        Self { workspace: workspace.to_owned(), current, previous }
    }

    /// Signs `text` for one purpose, in this workspace only.
    pub fn sign(&self, purpose: &str, text: &str) -> String {
        self.sign_with(&self.current, purpose, text)
    }

    pub fn verify(&self, purpose: &str, text: &str, signature: &str) -> bool {
        self.is_by_any_key(signature, |key| self.sign_with(key, purpose, text))
    }

    /// Eighty bits of a signature, in letters and digits, for a token that only shows and never decides.
    pub fn sign_briefly(&self, purpose: &str, text: &str) -> String {
        self.sign_briefly_with(&self.current, purpose, text)
    }

    pub fn verify_brief(&self, purpose: &str, text: &str, signature: &str) -> bool {
        self.is_by_any_key(signature, |key| self.sign_briefly_with(key, purpose, text))
    }

    fn is_by_any_key(&self, signature: &str, sign: impl Fn(&Secret) -> String) -> bool {
        std::iter::once(&self.current)
            .chain(&self.previous)
            .any(|key| sign(key).as_bytes().ct_eq(signature.as_bytes()).into())
    }

    fn sign_with(&self, key: &Secret, purpose: &str, text: &str) -> String {
        URL_SAFE_NO_PAD.encode(self.mac(key, purpose, text))
    }

    fn sign_briefly_with(&self, key: &Secret, purpose: &str, text: &str) -> String {
        super::id::five_bits_each(&self.mac(key, purpose, text)[..BRIEF_SIGNATURE])
    }

    fn mac(&self, key: &Secret, purpose: &str, text: &str) -> Vec<u8> {
        // Neither a purpose nor a workspace holds a line break, so the parts cannot run together.
        let context = format!("countersign/{FORMAT}\n{purpose}\n{}\n", self.workspace);
        hmac(key.expose().as_bytes(), &[context.as_bytes(), text.as_bytes()])
    }

    /// Text that only a holder of the key can read or make: `<salt>.<ciphertext>`.
    pub fn encrypt(&self, purpose: &str, content: &impl Serialize) -> Option<String> {
        let (salt, mut bytes) = (random_text(32), serde_json::to_vec(content).ok()?);
        let (cipher, nonce) = self.cipher(&self.current, purpose, &salt)?;
        cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes).ok()?;
        Some(format!("{salt}.{}", URL_SAFE_NO_PAD.encode(bytes)))
    }

    pub fn decrypt<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        let (salt, encoded) = text.split_once('.')?;
        std::iter::once(&self.current).chain(&self.previous).find_map(|key| {
            let ((cipher, nonce), mut bytes) =
                (self.cipher(key, purpose, salt)?, URL_SAFE_NO_PAD.decode(encoded).ok()?);
            serde_json::from_slice(cipher.open_in_place(nonce, Aad::empty(), &mut bytes).ok()?).ok()
        })
    }

    /// Each salt gives a key of its own, which is used once. So the nonce can be fixed.
    fn cipher(&self, key: &Secret, purpose: &str, salt: &str) -> Option<(LessSafeKey, Nonce)> {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &self.mac(key, purpose, salt)).ok()?;
        Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; NONCE_LEN])))
    }

    /// A token that carries `content` in the open: `<format>.<content>.<signature>`.
    pub fn seal(&self, purpose: &str, content: &impl Serialize) -> String {
        let content = URL_SAFE_NO_PAD.encode(serde_json::to_vec(content).unwrap_or_default());
        format!("{FORMAT}.{content}.{}", self.sign(purpose, &content))
    }

    pub fn unseal<T: DeserializeOwned>(&self, purpose: &str, token: &str) -> Result<T, SealError> {
        let (format, rest) = token.split_once('.').ok_or(SealError::Forged)?;
        if format.parse::<u32>().is_ok_and(|format| format > FORMAT) {
            return Err(SealError::NewerFormat);
        }
        let (content, signature) = rest.split_once('.').ok_or(SealError::Forged)?;
        if format != FORMAT.to_string() || !self.verify(purpose, content, signature) {
            return Err(SealError::Forged);
        }
        let content = URL_SAFE_NO_PAD.decode(content).map_err(|_| SealError::Forged)?;
        serde_json::from_slice(&content).map_err(|_| SealError::Forged)
    }
}
