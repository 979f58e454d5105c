use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::json;

use super::args::{self, Patience, Retention};
use super::opening::Opening;
use super::{Exit, Output};
use crate::error::{Error, Result};
use crate::live::Session;
use crate::serve::users::Users;
use crate::serve::{Options, Sandbox, serve};
use crate::store::{Access, Location};

/// Serve the web page and the HTTP API; without --db, a sandbox
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dbnet serve nets/tickets.toml\n  dbnet serve --db shop.sqlite --run\n  DBNET_TOKEN=... dbnet serve --db shop.sqlite --listen 0.0.0.0:8080"
)]
pub(super) struct Args {
    /// The net, which is installed if need be; without it, the one in the database
    net: Option<PathBuf>,
    /// The SQLite file, or a postgres:// URL
    #[arg(long, value_name = "DB", env = "DBNET_DB", hide_env_values = true)]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
    /// Start the sandbox from a copy of this database
    #[arg(long, value_name = "FILE", conflicts_with = "db")]
    from: Option<PathBuf>,
    /// Any address but loopback needs a token
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = address)]
    listen: SocketAddr,
    /// Fire automatic transitions and timers too
    #[arg(long, requires = "db", conflicts_with = "read_only")]
    run: bool,
    /// Refuse every request that would write
    #[arg(long)]
    read_only: bool,
    /// The bearer token that every API request must carry
    #[arg(long, env = "DBNET_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Also answer to this host name, as behind a proxy
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    /// Named users, each with a token and the transitions that they may fire; see `dbnet user add`
    #[arg(long, value_name = "FILE", requires = "db")]
    users: Option<PathBuf>,
    /// Take the user's name from this header, which a trusted proxy sets
    #[arg(long, value_name = "NAME", requires = "db")]
    user_header: Option<axum::http::HeaderName>,
    /// Stop when standard input closes, as it does when the parent process ends
    #[arg(long)]
    with_parent: bool,
    #[command(flatten)]
    retention: Retention,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    opening: Opening,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let full = if text.parse::<u16>().is_ok() {
        format!("127.0.0.1:{text}")
    } else {
        text.replacen("localhost:", "127.0.0.1:", 1)
    };
    full.parse().map_err(|_| "expected an address and a port, such as 127.0.0.1:8080".to_owned())
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let db = self.schema.of(self.db.as_ref())?;
        let options = Options {
            listen: self.listen,
            token: self.token,
            hosts: self.allow_host,
            read_only: self.read_only,
            run: self.run,
            retain: self.retention.micros(),
            users: self.users.as_deref().map(Users::read).transpose()?.map(Into::into),
            user_header: self.user_header,
        };
        options.check()?;
        if options.retain.is_some() && !options.run {
            return Err(Error::usage("--retain prunes as the net runs: add --run"));
        }
        let interrupt = args::interrupt();
        if self.with_parent {
            let interrupt = interrupt.clone();
            std::thread::spawn(move || {
                let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
                interrupt.store(true, std::sync::atomic::Ordering::Relaxed);
            });
        }
        let (session, sandbox) = match (db, self.net) {
            (Some(db), None) if self.read_only => {
                (Session::open(&db, Access::Read, self.opening.commits.settings(&self.patience))?, None)
            }
            (Some(_), Some(_)) if self.read_only => {
                return Err(Error::usage("--read-only installs nothing: leave out the net"));
            }
            (Some(db), net) => (self.opening.session(net.as_deref(), &db, &self.patience)?, None),
            (None, Some(_)) if self.from.as_deref().is_some_and(|from| Location::from(from).file().is_none()) => {
                return Err(Error::usage(
                    "a sandbox starts from a file: to look at a server's net, use --db with --read-only",
                ));
            }
            (None, Some(net)) => {
                let (sandbox, session) =
                    Sandbox::new(net.clone(), self.from, Box::new(move || self.opening.params.read(&net)))?;
                (session, Some(sandbox))
            }
            (None, None) => return Err(Error::usage("name a net for a sandbox, or a database with --db")),
        };
        let what = if sandbox.is_some() { "a sandbox".to_owned() } else { format!("`{}`", session.model().name) };
        serve(session, sandbox, options, &interrupt, |address| {
            out.result(&json!({ "url": format!("http://{address}") }), || {
                format!("serving {what} at http://{address}")
            })?;
            out.flush()
        })?;
        Ok(Exit::Done)
    }
}
