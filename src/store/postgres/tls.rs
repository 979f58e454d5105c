//! TLS, with the checks that each `sslmode` means to libpq.

use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme, StreamOwned};

use super::address::{Address, Host, SslMode, in_home};

pub(super) type Stream = StreamOwned<ClientConnection, TcpStream>;

#[derive(Debug)]
struct Verifier {
    /// `None` takes any certificate.
    roots: Option<Vec<CertificateDer<'static>>>,
    minds_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let (parsed, mut store) = (ParsedCertificate::try_from(certificate)?, RootCertStore::empty());
        store.add_parsable_certificates(roots.iter().cloned());
        match rustls::client::verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &store,
            intermediates,
            now,
            self.algorithms.all,
        ) {
            // PostgreSQL's manual makes a server's certificate its own authority, and rustls has no other word for that.
            Err(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(_)))
                if roots.contains(certificate) => {}
            checked => checked?,
        }
        if self.minds_name {
            rustls::client::verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn file(address: &Address, key: &str, usual: &str) -> Option<PathBuf> {
    address.get(key).map(PathBuf::from).or_else(|| in_home(&format!(".postgresql/{usual}")))
}

fn certificates(path: &PathBuf) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(all) if all.is_empty() => Err(format!("{} holds no certificate in PEM form", path.display())),
        read => read.map_err(|error| format!("cannot read {}: {error}", path.display())),
    }
}

fn roots(address: &Address) -> Result<Option<Vec<CertificateDer<'static>>>, String> {
    let root_file = file(address, "sslrootcert", "root.crt").filter(|_| address.get("sslrootcert") != Some("system"));
    match (root_file, address.ssl_mode) {
        (Some(path), mode) if mode >= SslMode::Require => certificates(&path).map(Some),
        (None, SslMode::VerifyFull) => Ok(Some(rustls_native_certs::load_native_certs().certs)),
        // Anyone can get a certificate from a public authority, for some name.
        (None, SslMode::VerifyCa) => Err("`verify-ca` needs your authority's certificate in `sslrootcert`".to_owned()),
        _ => Ok(None),
    }
}

/// An error is a message for the user.
pub(super) fn secure(mut socket: TcpStream, address: &Address, host: &Host) -> Result<Stream, String> {
    #[expect(deprecated, reason = "ring builds quickly, with only a C compiler")]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = Verifier {
        roots: roots(address)?,
        minds_name: address.ssl_mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let failed = |error: &dyn std::fmt::Display| format!("TLS failed: {error}");
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| failed(&error))?;
    let config = config.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let config = match file(address, "sslcert", "postgresql.crt").zip(file(address, "sslkey", "postgresql.key")) {
        None => config.with_no_client_auth(),
        Some((chain, key)) => {
            let key = PrivateKeyDer::from_pem_file(&key)
                .map_err(|error| format!("cannot read {}: {error}", key.display()))?;
            config.with_client_auth_cert(certificates(&chain)?, key).map_err(|error| failed(&error))?
        }
    };
    let name = ServerName::try_from(host.name.clone()).map_err(|error| failed(&error))?;
    let mut connection = ClientConnection::new(Arc::new(config), name).map_err(|error| failed(&error))?;
    while connection.is_handshaking() {
        connection.complete_io(&mut socket).map_err(|error| failed(&error))?;
    }
    Ok(StreamOwned::new(connection, socket))
}
