//! From an address to a connection that is ready for statements.

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use sha2::{Digest, Sha256};

use super::address::{Address, Host, SslMode};
use super::call::{Call, Cells};
use super::faults::{Complaint, Fault};
use super::socket::Socket;
use super::tls;
use super::wire::Wire;
use crate::error::{Error, ErrorKind};

const OLDEST_VERSION: i64 = 150_000;

/// Why there is no connection.
pub(super) enum Denial {
    /// The server is down, starting or full.
    ForNow(String),
    ForGood(String),
}

impl From<std::io::Error> for Denial {
    fn from(error: std::io::Error) -> Self {
        Self::ForNow(error.to_string())
    }
}

impl From<Fault> for Denial {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(complaint) => Self::ForGood(complaint.message),
            Fault::Lost(cause) => Self::ForNow(cause),
        }
    }
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        let (kind, cause) = match denial {
            Denial::ForNow(cause) => (ErrorKind::Busy, cause),
            Denial::ForGood(cause) => (ErrorKind::Storage, cause),
        };
        Self::new(kind, format!("cannot connect to the database: {cause}"))
    }
}

fn open(address: &Address, host: &Host, mode: SslMode) -> Result<Wire, Denial> {
    let mut socket = Socket::connect(address, host)?;
    socket.wait_at_most(Some(address.connect_timeout))?;
    if mode < SslMode::Prefer || host.is_socket() {
        return Ok(Wire::new(socket));
    }
    let (mut request, mut answer) = (BytesMut::new(), [0]);
    frontend::ssl_request(&mut request);
    socket.send(&request)?;
    // One byte and no more: what follows must come through TLS.
    socket.read(&mut answer)?;
    match (answer, socket) {
        ([b'S'], Socket::Tcp(plain)) => match tls::secure(plain, address, host) {
            Ok(stream) => Ok(Wire::new(Socket::Tls(stream.into()))),
            Err(_) if mode == SslMode::Prefer && address.ssl_mode == SslMode::Prefer => {
                open(address, host, SslMode::Disable)
            }
            Err(cause) if cause.contains("certificate") || cause.contains("cannot read") => Err(Denial::ForGood(cause)),
            Err(cause) => Err(Denial::ForNow(cause)),
        },
        ([b'N'], socket) if mode == SslMode::Prefer => Ok(Wire::new(socket)),
        ([b'N'], _) => Err(Denial::ForGood("the server offers no TLS, and `sslmode` asks for it".to_owned())),
        _ => Err(Denial::ForNow("the server does not answer as PostgreSQL does".to_owned())),
    }
}

/// Gives the process id that the other end claims to have.
fn authenticate(wire: &mut Wire, address: &Address, host: &Host) -> Result<i32, Denial> {
    let name = address.get("application_name").unwrap_or("dbnet");
    let start = [
        ("user", &*address.user),
        ("database", &address.database),
        ("application_name", name),
        ("client_encoding", "UTF8"),
    ];
    frontend::startup_message(
        start.into_iter().chain(address.get("options").map(|options| ("options", options))),
        &mut wire.unsent,
    )?;
    let no_password =
        || Denial::ForGood("the server wants a password: put it in the URL, in PGPASSWORD or in ~/.pgpass".to_owned());
    let (password, must_bind) =
        (|| address.password(host).ok_or_else(no_password), address.get("channel_binding") == Some("require"));
    let unbound =
        || Denial::ForGood("the server does not bind the login to TLS, and `channel_binding` asks for that".to_owned());
    let (mut scram, mut is_proven, mut process) = (None, false, 0);
    loop {
        if !wire.unsent.is_empty() {
            wire.send()?;
        }
        match (wire.receive()?, &mut scram) {
            (Message::AuthenticationCleartextPassword | Message::AuthenticationMd5Password(_), _) if must_bind => {
                return Err(unbound());
            }
            (Message::AuthenticationCleartextPassword, _) => {
                frontend::password_message(password()?.as_bytes(), &mut wire.unsent)?
            }
            (Message::AuthenticationMd5Password(body), _) => {
                let hash = md5_hash(address.user.as_bytes(), password()?.as_bytes(), body.salt());
                frontend::password_message(hash.as_bytes(), &mut wire.unsent)?;
            }
            (Message::AuthenticationSasl(body), _) => {
                let can_bind = body.mechanisms().any(|name| Ok(name == SCRAM_SHA_256_PLUS))?;
                let (mechanism, binding) = match wire.socket.server_certificate().filter(|_| can_bind) {
                    Some(certificate) if must_bind => {
                        (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(Sha256::digest(certificate).to_vec()))
                    }
                    None if must_bind => return Err(unbound()),
                    _ => (SCRAM_SHA_256, ChannelBinding::unsupported()),
                };
                let scram = scram.insert(ScramSha256::new(password()?.as_bytes(), binding));
                frontend::sasl_initial_response(mechanism, scram.message(), &mut wire.unsent)?;
            }
            (Message::AuthenticationSaslContinue(body), Some(scram)) => {
                scram.update(body.data())?;
                frontend::sasl_response(scram.message(), &mut wire.unsent)?;
            }
            (Message::AuthenticationSaslFinal(body), Some(scram)) => {
                is_proven = scram.finish(body.data()).map(|()| true)?
            }
            (Message::AuthenticationOk | Message::ReadyForQuery(_), scram)
                if !is_proven && (must_bind || scram.is_some()) =>
            {
                return Err(unbound());
            }
            (Message::AuthenticationOk | Message::ParameterStatus(_) | Message::NoticeResponse(_), _) => {}
            (Message::BackendKeyData(body), _) => process = body.process_id(),
            (Message::ReadyForQuery(_), _) => return Ok(process),
            (Message::ErrorResponse(body), _) => {
                let complaint = Complaint::read(body.fields())?;
                let passes = ["57", "53", "08"].iter().any(|class| complaint.code.starts_with(class))
                    && !complaint.message.contains("authentication");
                let cause = complaint.to_error(&address.user).to_string();
                return Err(if passes { Denial::ForNow(cause) } else { Denial::ForGood(cause) });
            }
            _ => {
                return Err(Denial::ForGood(
                    "the server wants a way of logging in that dbnet lacks, such as Kerberos".to_owned(),
                ));
            }
        }
    }
}

fn log_in(address: &Address, host: &Host) -> Result<(Wire, i32), Denial> {
    let with = |mode| {
        let mut wire = open(address, host, mode)?;
        let process = authenticate(&mut wire, address, host)?;
        Ok((wire, process))
    };
    match (with(address.ssl_mode), address.ssl_mode) {
        (Err(Denial::ForGood(first)), SslMode::Allow) => with(SslMode::Require).map_err(|_| Denial::ForGood(first)),
        (Err(Denial::ForGood(first)), SslMode::Prefer) if first.contains("pg_hba") => {
            with(SslMode::Disable).map_err(|_| Denial::ForGood(first))
        }
        (done, _) => done,
    }
}

fn one_row(wire: &mut Wire, sql: &str) -> Result<Cells, Fault> {
    let mut replies = Vec::new();
    wire.exchange(&[Call::once(sql)], &mut replies)?;
    Ok(replies.pop().unwrap_or_default().into_row())
}

/// A pooler that hands our server to a second client while we are idle does so after each transaction.
fn check_pooler(wire: &mut Wire, address: &Address, host: &Host, process: i64) -> Result<(), Denial> {
    let (mut other, _) = log_in(address, host)?;
    let begun = other.script("BEGIN");
    let others = begun.and_then(|()| one_row(&mut other, "SELECT pg_backend_pid()"));
    let is_shared = others.is_ok_and(|others| others.int(0) == process)
        || one_row(wire, "SELECT pg_backend_pid()")?.int(0) != process;
    let _ = other.script("ROLLBACK");
    let advice = "this is a pooler in transaction mode, where notifications, prepared statements and a session's settings are lost: \
                  connect to the server itself, or use `pool_mode = session`";
    if is_shared { Err(Denial::ForGood(advice.to_owned())) } else { Ok(()) }
}

fn connect_to(address: &Address, host: &Host) -> Result<Wire, Denial> {
    let (mut wire, claimed) = log_in(address, host)?;
    let server = one_row(
        &mut wire,
        "SELECT pg_backend_pid(), current_setting('server_version_num'), current_setting('transaction_read_only') = 'on'",
    )?;
    let wants_writer = matches!(address.get("target_session_attrs"), Some("read-write" | "primary"));
    if server.int(1) < OLDEST_VERSION {
        return Err(Denial::ForGood(format!(
            "the server has PostgreSQL {}, and dbnet needs 15 or later",
            server.int(1) / 10_000
        )));
    } else if wants_writer && server.flag(2) {
        return Err(Denial::ForNow("the server is read-only".to_owned()));
    } else if server.int(0) != i64::from(claimed) {
        check_pooler(&mut wire, address, host, server.int(0))?;
    }
    wire.socket.wait_at_most(None)?;
    Ok(wire)
}

/// To the first host that will have us.
pub(super) fn connect(address: &Address) -> Result<Wire, Denial> {
    let mut last = Denial::ForGood("the URL names no host".to_owned());
    for host in &address.hosts {
        last = match connect_to(address, host) {
            Err(Denial::ForNow(cause)) => Denial::ForNow(cause),
            settled => return settled,
        };
    }
    Err(last)
}
