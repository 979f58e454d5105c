//! A URL, libpq's `PG*` variables and its password file, as the settings of a connection.
//!
//! No message here quotes the URL: where that is malformed, any part of it may be the password.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use crate::diagnostic::suggest;
use crate::error::{Error, Result};
use crate::store::Url;

/// Each parameter with its variable.
const PARAMETERS: [(&str, &str); 17] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("schema", ""),
];

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone)]
pub(super) struct Host {
    /// A name, an address, or the folder of a Unix socket.
    pub name: String,
    pub port: u16,
}

impl Host {
    pub fn is_socket(&self) -> bool {
        self.name.starts_with('/')
    }
}

#[derive(Clone)]
pub(super) struct Address {
    /// They are tried in turn.
    pub hosts: Vec<Host>,
    pub user: String,
    pub database: String,
    pub ssl_mode: SslMode,
    pub connect_timeout: Duration,
    parameters: BTreeMap<&'static str, String>,
}

fn malformed(cause: &str) -> Error {
    Error::usage(format!(
        "the database's URL {cause}; in a password, write `@` as %40, `/` as %2F, `?` as %3F and `%` as %25"
    ))
}

fn decoded(text: &str) -> Result<String> {
    let text = percent_encoding::percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    text.map(Into::into).ok_or_else(|| malformed("has an escape that is no text"))
}

fn parameters_of(rest: &str) -> Result<BTreeMap<&'static str, String>> {
    let (before, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = before.split_once('/').unwrap_or((before, ""));
    let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    if database.contains('@') {
        return Err(malformed("has an `@` after its host"));
    }
    let split = |host: &'_ str| match host.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
        Some((name, port)) => (name.trim_matches(['[', ']']).to_owned(), port.to_owned()),
        None => (host.trim_matches(['[', ']']).to_owned(), String::new()),
    };
    let (names, ports): (Vec<String>, Vec<String>) = hosts.split(',').map(split).unzip();
    let mut given = vec![("user", user), ("password", password), ("dbname", database)];
    let (names, ports) = (names.join(","), ports.join(","));
    given.extend([("host", &*names), ("port", if ports.trim_matches(',').is_empty() { "" } else { &ports })]);
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=').ok_or_else(|| malformed("has a parameter without a value"))?;
        let known = PARAMETERS.map(|(known, _)| known);
        let unknown = || malformed(&format!("has a parameter that dbnet does not know ({})", suggest(key, known)));
        given.push((known.into_iter().find(|known| *known == key).ok_or_else(unknown)?, value));
    }
    given.into_iter().filter(|(_, value)| !value.is_empty()).map(|(key, value)| Ok((key, decoded(value)?))).collect()
}

/// A file of libpq's in the user's home folder, if it is there.
pub(super) fn in_home(path: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(path)).filter(|path| path.exists())
}

fn default_host() -> String {
    let folder =
        ["/var/run/postgresql", "/tmp"].into_iter().find(|folder| cfg!(unix) && std::path::Path::new(folder).is_dir());
    folder.unwrap_or("localhost").to_owned()
}

fn system_user() -> Option<String> {
    #[cfg(unix)]
    if let Ok(accounts) = std::fs::read_to_string("/etc/passwd") {
        let id = rustix::process::geteuid().as_raw().to_string();
        if let Some(account) = accounts.lines().find(|line| line.split(':').nth(2) == Some(&id)) {
            return account.split(':').next().map(str::to_owned);
        }
    }
    ["USER", "USERNAME"].into_iter().find_map(|name| std::env::var(name).ok())
}

/// A line of the password file, split at the colons that no backslash hides.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut chars) = (vec![String::new()], line.chars());
    while let Some(c) = chars.next() {
        match (c, fields.last_mut()) {
            ('\\', Some(field)) => field.extend(chars.next()),
            (':', _) | (_, None) => fields.push(String::new()),
            (_, Some(field)) => field.push(c),
        }
    }
    fields
}

impl Address {
    pub fn new(url: &Url) -> Result<Self> {
        let mut parameters = parameters_of(&url.rest)?;
        for (key, variable) in PARAMETERS.into_iter().filter(|(_, variable)| !variable.is_empty()) {
            if let Some(value) = std::env::var(variable).ok().filter(|value| !value.is_empty()) {
                parameters.entry(key).or_insert(value);
            }
        }
        parameters.extend(url.schema.clone().map(|schema| ("schema", schema)));
        let get = |key: &str| parameters.get(key).map(String::as_str);
        let names = get("host").or(get("hostaddr")).map_or_else(default_host, str::to_owned);
        let ports: Vec<&str> = get("port").unwrap_or_default().split(',').collect();
        let host = |(position, name): (usize, &str)| {
            let port = ports
                .get(position)
                .or(ports.first())
                .filter(|port| !port.is_empty())
                .map_or(Ok(5432), |port| port.parse());
            Ok(Host { name: name.to_owned(), port: port.map_err(|_| malformed("has a port that is no number"))? })
        };
        let hosts = names.split(',').enumerate().map(host).collect::<Result<_>>()?;
        let user = get("user").map(str::to_owned).or_else(system_user).ok_or_else(|| malformed("names no user"))?;
        let ssl_mode = match get("sslmode") {
            None if get("sslrootcert") == Some("system") => SslMode::VerifyFull,
            None | Some("prefer") => SslMode::Prefer,
            Some("disable") => SslMode::Disable,
            Some("allow") => SslMode::Allow,
            Some("require") => SslMode::Require,
            Some("verify-ca") => SslMode::VerifyCa,
            Some("verify-full") => SslMode::VerifyFull,
            Some(_) => {
                return Err(Error::usage(
                    "`sslmode` is one of disable, allow, prefer, require, verify-ca and verify-full",
                ));
            }
        };
        let seconds = get("connect_timeout")
            .map_or(Ok(10), str::parse)
            .map_err(|_| Error::usage("`connect_timeout` is a number of seconds"))?;
        let connect_timeout = Duration::from_secs(if seconds == 0 { 86_400 } else { seconds });
        Ok(Self {
            hosts,
            database: get("dbname").unwrap_or(&user).to_owned(),
            user,
            ssl_mode,
            connect_timeout,
            parameters,
        })
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.parameters.get(key).map(String::as_str)
    }

    /// The file is read for each connection, so a worker follows a password that is changed.
    pub fn password(&self, host: &Host) -> Option<String> {
        if let Some(given) = self.get("password") {
            return Some(given.to_owned());
        }
        let path = self.get("passfile").map(PathBuf::from).or_else(|| in_home(".pgpass"))?;
        #[cfg(unix)]
        if path.metadata().is_ok_and(|meta| std::os::unix::fs::MetadataExt::mode(&meta) & 0o077 != 0) {
            tracing::warn!(
                "the password file {} is passed over, since others can read it: `chmod 600` it",
                path.display()
            );
            return None;
        }
        let wanted = [&host.name, &host.port.to_string(), &self.database, &self.user];
        let fits = |line: &Vec<String>| {
            let is_same = |(position, field): (usize, &String)| {
                field == "*" || field == wanted[position] || (position == 0 && host.is_socket() && field == "localhost")
            };
            line.len() > wanted.len() && line[..wanted.len()].iter().enumerate().all(is_same)
        };
        let text = std::fs::read_to_string(path).ok()?;
        text.trim_start_matches('\u{feff}')
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(fields)
            .find(fits)
            .map(|mut line| line.swap_remove(4))
    }
}
