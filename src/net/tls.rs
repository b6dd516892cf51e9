//! Which certificates are trusted. Every TLS connection is verified here, and no setting turns that off.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
};
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280::ID_CE_SUBJECT_ALT_NAME;
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::{Certificate, Version};

use crate::formats::text;

/// Whom a connection trusts.
#[derive(Clone, Debug)]
pub struct Trust {
    /// Authorities, or servers' own certificates, that the settings name.
    pub named: Vec<CertificateDer<'static>>,
    /// The system's authorities count too.
    pub has_system: bool,
    /// False takes any certificate from a named authority, whatever host it is for.
    pub checks_host: bool,
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    provider: Arc<CryptoProvider>,
    /// Loaded when first needed, since it takes time and memory.
    system: OnceLock<Result<rustls_platform_verifier::Verifier, Error>>,
}

/// Reads a PEM file, or a single certificate in DER.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if Certificate::from_der(&bytes).is_ok() {
        return Ok(vec![bytes.into()]);
    }
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    let found: Vec<_> = CertificateDer::pem_slice_iter(lines.join("\n").as_bytes()).flatten().collect();
    if found.is_empty() { Err(format!("{} holds no certificate", path.display())) } else { Ok(found) }
}

pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

/// A certificate and its key, for a server that asks the client for one.
pub fn read_identity(certificate: &Path, key: &Path) -> Result<CertifiedKey, String> {
    let unusable = |cause: String| format!("{} holds no usable, unencrypted key: {cause}", key.display());
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(error.to_string()))?;
    let key = provider().key_provider.load_private_key(key).map_err(|error| unusable(error.to_string()))?;
    Ok(CertifiedKey::new(read_certificates(certificate)?, key))
}

impl Trust {
    pub fn client_config(self, identity: Option<CertifiedKey>) -> Result<ClientConfig, String> {
        let verifier = Verifier { trust: self, provider: provider(), system: OnceLock::new() };
        let builder = ClientConfig::builder_with_provider(verifier.provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        Ok(match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        })
    }
}

/// What a failure of TLS means, and what mends it. `setting` is where to name a trusted certificate.
pub fn explain(error: &(dyn std::error::Error + 'static), setting: &str) -> Option<String> {
    use CertificateError::{
        BadSignature, Expired, ExpiredContext, NotValidForName, NotValidForNameContext, NotValidYet,
        NotValidYetContext, UnknownIssuer,
    };
    Some(match super::causes(error).find_map(|cause| cause.downcast_ref::<Error>())? {
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => format!(
            "its certificate is not trusted: name its authority's certificate, or its own, in {setting}, \
             or add that to the system's (SSL_CERT_FILE)"
        ),
        Error::InvalidCertificate(fault @ (NotValidForName | NotValidForNameContext { .. })) => {
            let names = text::brief(&fault.to_string(), 300);
            format!("its certificate is for another host ({names}): put one of its names in the URL")
        }
        Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
        ) => {
            "its certificate has expired or is not valid yet: renew it, or check this machine's clock".into()
        }
        Error::InvalidCertificate(other) => {
            let fault = other.to_string().replace("Other(OtherError(", "").replace("))", "");
            let remedy = match fault.as_str() {
                "UnsupportedCertVersion" => "issue it as X.509 version 3, with a subjectAltName",
                "CaUsedAsEndEntity" => {
                    "issue it with basicConstraints=CA:FALSE, or trust that very certificate"
                }
                _ => "have it issued again",
            };
            format!("its certificate cannot be verified ({fault}): {remedy}")
        }
        Error::AlertReceived(AlertDescription::CertificateRequired) => {
            "it asks for a client certificate".into()
        }
        Error::InvalidMessage(_) => "it does not speak TLS at that port: check the URL's scheme".into(),
        other => format!("TLS failed: {other}"),
    })
}

fn parse(certificate: &CertificateDer<'_>) -> Result<x509_cert::TbsCertificate, Error> {
    Ok(Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?.tbs_certificate)
}

/// Version 1 had no way to say so.
fn is_authority(certificate: &CertificateDer<'_>) -> bool {
    parse(certificate).is_ok_and(|fields| {
        fields.version == Version::V1
            || matches!(fields.get::<BasicConstraints>(), Ok(Some((_, limits))) if limits.ca)
    })
}

fn is_self_issued(certificate: &CertificateDer<'_>) -> bool {
    parse(certificate).is_ok_and(|fields| fields.issuer == fields.subject)
}

fn check_dates(certificate: &CertificateDer<'_>, now: UnixTime) -> Result<(), Error> {
    let dates = parse(certificate)?.validity;
    let valid = dates.not_before.to_unix_duration().as_secs()..=dates.not_after.to_unix_duration().as_secs();
    if valid.contains(&now.as_secs()) { Ok(()) } else { Err(CertificateError::Expired.into()) }
}

/// A certificate without alternative names is for its common name, as in OpenSSL.
fn has_only_this_common_name(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> bool {
    let Ok(fields) = parse(certificate) else { return false };
    let mut subject = fields.subject.0.iter().flat_map(|names| names.0.iter());
    fields.extensions.iter().flatten().all(|extension| extension.extn_id != ID_CE_SUBJECT_ALT_NAME)
        && subject.any(|name| {
            name.oid == COMMON_NAME && name.value.value().eq_ignore_ascii_case(host.to_str().as_bytes())
        })
}

impl Verifier {
    /// Verifies against a list of certificates. The server's may be one of them, even if it calls itself
    /// an authority, as those from `openssl req -x509` do.
    fn verify_against(
        &self,
        trusted: &[CertificateDer<'static>],
        (own, intermediates): (&CertificateDer<'_>, &[CertificateDer<'_>]),
        host: Option<&ServerName<'_>>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        if trusted.contains(own) {
            check_dates(own, now)?;
        } else {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(trusted.iter().filter(|other| is_authority(other)).cloned());
            let algorithms = self.provider.signature_verification_algorithms.all;
            verify_server_cert_signed_by_trust_anchor(&parsed, &roots, intermediates, now, algorithms)
                // Whatever else is wrong with a self-signed one, the remedy is to trust it.
                .map_err(
                    |error| if is_self_issued(own) { CertificateError::UnknownIssuer.into() } else { error },
                )?;
        }
        match host {
            Some(host) if !has_only_this_common_name(own, host) => verify_server_name(&parsed, host),
            _ => Ok(()),
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (chain, verified) = ((own, intermediates), |()| ServerCertVerified::assertion());
        let by_named =
            self.verify_against(&self.trust.named, chain, self.trust.checks_host.then_some(host), now);
        if by_named.is_ok() || !self.trust.has_system {
            return by_named.map(verified);
        }
        let system =
            self.system.get_or_init(|| rustls_platform_verifier::Verifier::new(self.provider.clone()));
        let by_system = system.as_ref().map_err(|_| CertificateError::UnknownIssuer.into());
        by_system.and_then(|system| system.verify_server_cert(own, intermediates, host, ocsp, now)).or_else(
            |refusal| {
                // The system's own verifier refuses a server's certificate that is also an authority's.
                if rustls_native_certs::load_native_certs().certs.contains(own) {
                    return self
                        .verify_against(&[own.clone().into_owned()], chain, Some(host), now)
                        .map(verified);
                }
                let is_a_stranger = by_named == Err(CertificateError::UnknownIssuer.into());
                if is_a_stranger && !is_self_issued(own) { Err(refusal) } else { by_named.map(verified) }
            },
        )
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
