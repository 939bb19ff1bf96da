//! Reads and checks the certificate files, so that a bad one is named before anything connects.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};
use vdisk::text::{self, TextError};

use super::{Config, Error};

/// Many times a bundle of all public authorities.
const MAX_PEM_BYTES: u64 = 16 << 20;

pub fn configure(config: &Config) -> Result<TlsConfig, Error> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum keys, but aws-lc takes minutes to build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider.clone());
    if let Some(path) = &config.ca_file {
        let authorities = certificates(path)?;
        let (usable, _) = RootCertStore::empty().add_parsable_certificates(authorities.clone());
        if usable == 0 {
            return Err(bad_file(path, "its certificates are malformed"));
        }
        tls = tls.root_certs(RootCerts::new_with_certs(&for_ureq(&authorities)));
    }
    match (&config.cert_file, &config.key_file) {
        (None, None) => {}
        (Some(cert_file), Some(key_file)) => {
            let (chain, key_pem) = (certificates(cert_file)?, read(key_file)?);
            let no_key = || bad_file(key_file, "it has no unencrypted private key in PEM");
            let key = PrivateKeyDer::from_pem_slice(&key_pem).map_err(|_| no_key())?;
            // ureq would panic on such a pair.
            CertifiedKey::from_der(chain.clone(), key, &provider).map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => {
                    bad_file(key_file, format!("it is not the key of {}", cert_file.display()))
                }
                rustls::Error::InvalidCertificate(_) => bad_file(cert_file, error),
                _ => bad_file(key_file, error),
            })?;
            let key = PrivateKey::from_pem(&key_pem).map_err(|_| no_key())?;
            tls = tls.client_cert(Some(ClientCert::new_with_certs(&for_ureq(&chain), key)));
        }
        _ => return Err(Error::config("a client certificate and its key must be given together")),
    }
    Ok(tls.build())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let parsed: Result<Vec<_>, pem::Error> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    match parsed {
        Ok(list) if list.is_empty() => Err(bad_file(path, "it has no certificate in PEM")),
        Ok(list) => Ok(list),
        Err(error) => Err(bad_file(path, format!("its PEM is malformed: {error}"))),
    }
}

fn for_ureq(certificates: &[CertificateDer]) -> Vec<Certificate<'static>> {
    certificates.iter().map(|der| Certificate::from_der(der).to_owned()).collect()
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let file = File::open(path).map_err(|error| bad_file(path, error))?;
    text::read(file, MAX_PEM_BYTES).map(String::into_bytes).map_err(|error| match error {
        TextError::NotText { .. } => bad_file(path, format!("it is not in PEM: {error}")),
        _ => bad_file(path, error),
    })
}

fn bad_file(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::config(format!("cannot use {}: {why}", path.display()))
}
