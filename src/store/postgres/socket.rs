//! The bytes to and from a server: over TCP, TLS or a Unix socket.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use super::address::{Address, Host};
use super::tls;

pub(super) enum Socket {
    Tcp(TcpStream),
    Tls(Box<tls::Stream>),
    #[cfg(unix)]
    Unix(std::os::unix::net::UnixStream),
}

/// Without probes, a worker whose server has vanished would wait for its answer for hours.
#[cfg(target_os = "linux")]
fn keep_alive(socket: &TcpStream) -> io::Result<()> {
    use rustix::net::sockopt;
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, Duration::from_secs(10))?;
    sockopt::set_tcp_keepintvl(socket, Duration::from_secs(5))?;
    Ok(sockopt::set_tcp_user_timeout(socket, 30_000)?)
}

impl Socket {
    pub fn connect(address: &Address, host: &Host) -> io::Result<Self> {
        #[cfg(unix)]
        if host.is_socket() {
            return std::os::unix::net::UnixStream::connect(format!("{}/.s.PGSQL.{}", host.name, host.port))
                .map(Self::Unix);
        }
        let mut last = Err(io::Error::other("the name has no address"));
        for candidate in (address.get("hostaddr").unwrap_or(&host.name), host.port).to_socket_addrs()? {
            last = last.or_else(|_| TcpStream::connect_timeout(&candidate, address.connect_timeout));
        }
        let socket = last?;
        socket.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        keep_alive(&socket)?;
        Ok(Self::Tcp(socket))
    }

    /// `None` waits for ever, and zero not at all.
    pub fn wait_at_most(&self, time: Option<Duration>) -> io::Result<()> {
        let (is_prompt, limit) = (time == Some(Duration::ZERO), time.filter(|time| !time.is_zero()));
        match self {
            Self::Tcp(socket) => socket.set_nonblocking(is_prompt).and_then(|()| socket.set_read_timeout(limit)),
            Self::Tls(stream) => {
                stream.sock.set_nonblocking(is_prompt).and_then(|()| stream.sock.set_read_timeout(limit))
            }
            #[cfg(unix)]
            Self::Unix(socket) => socket.set_nonblocking(is_prompt).and_then(|()| socket.set_read_timeout(limit)),
        }
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.read(buffer),
            Self::Tls(stream) => stream.read(buffer),
            #[cfg(unix)]
            Self::Unix(socket) => socket.read(buffer),
        }
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Tcp(socket) => socket.write_all(bytes),
            Self::Tls(stream) => stream.write_all(bytes).and_then(|()| stream.flush()),
            #[cfg(unix)]
            Self::Unix(socket) => socket.write_all(bytes),
        }
    }

    pub fn server_certificate(&self) -> Option<&[u8]> {
        let Self::Tls(stream) = self else { return None };
        stream.conn.peer_certificates()?.first().map(|certificate| certificate.as_ref())
    }
}
