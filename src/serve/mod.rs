//! The web page and the HTTP API.
//!
//! One thread owns the writing connection, and commits the requests that are waiting together. Reads have
//! connections of their own, so a slow one holds up no firing.

mod answer;
mod browse;
mod describe;
mod drawing;
mod events;
mod guard;
mod integers;
mod metrics;
mod requests;
mod routes;
mod sandbox;
mod tasks;
pub(crate) mod users;
mod writer;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

pub(crate) use sandbox::Sandbox;
use tokio::sync::{Semaphore, oneshot, watch};
use users::Users;
use writer::{Errand, Writer};

use crate::error::{Error, Result};
use crate::live::Session;
use crate::store::{Access, Location, Settings};
use crate::time::{Clock, Micros};

/// Reads that run at once. More wait their turn.
const READERS: usize = 8;

pub(crate) struct Options {
    pub listen: SocketAddr,
    pub token: Option<String>,
    /// Host names that are ours, beside loopback's.
    pub hosts: Vec<String>,
    pub read_only: bool,
    pub run: bool,
    /// How long `run` keeps firings and their keys.
    pub retain: Option<Micros>,
    pub users: Option<Mutex<Users>>,
    /// Where a trusted proxy names the user.
    pub user_header: Option<axum::http::HeaderName>,
}

/// What every request can reach.
struct App {
    options: Options,
    location: Location,
    clock: Clock,
    sandbox: Option<Arc<Mutex<sandbox::Shown>>>,
    errands: mpsc::Sender<Errand>,
    /// Rises whenever the file has changed.
    version: watch::Receiver<u64>,
    readers: Mutex<Vec<Session>>,
    turns: Semaphore,
    counted: Mutex<metrics::Counted>,
    picture: Arc<tokio::sync::Mutex<Option<drawing::Drawn>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn stopping() -> Error {
    Error::new(crate::error::ErrorKind::Busy, "the server is stopping")
}

impl App {
    /// Runs `work` on one snapshot, off the server's thread.
    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_turn, app) = (self.turns.acquire().await.map_err(|_| stopping())?, self.clone());
        let task = tokio::task::spawn_blocking(move || {
            let idle = lock(&app.readers).pop().filter(|session| !session.db().is_outdated());
            let mut session =
                idle.map_or_else(|| Session::open(&app.location, Access::Read, Settings::default()), Ok)?;
            if app.sandbox.is_some() {
                session.clock = app.clock.clone();
            }
            let result = session.read(work);
            // It took no lock, so a writer who came meanwhile may have torn what it read.
            if session.db().is_outdated() {
                return Err(Error::new(crate::error::ErrorKind::Busy, "the file changed while it was read: ask again"));
            }
            lock(&app.readers).push(session);
            result
        });
        task.await.map_err(|_| stopping())?
    }

    /// Hands an errand to the writer, and waits until it is durable.
    async fn write<T>(&self, errand: impl FnOnce(oneshot::Sender<Result<T>>) -> Errand) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.errands.send(errand(reply)).map_err(|_| stopping())?;
        answer.await.map_err(|_| stopping())?
    }
}

impl Options {
    pub fn check(&self) -> Result<()> {
        match &self.token {
            Some(token) if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err(Error::usage("the token must be printable ASCII, without spaces"))
            }
            Some(_) if self.users.is_some() && self.user_header.is_none() => {
                Err(Error::usage("with --users each user has a token of their own: leave out --token and DBNET_TOKEN"))
            }
            // Without one, anyone who reaches the port could claim to be the proxy.
            None if !self.listen.ip().is_loopback() && (self.users.is_none() || self.user_header.is_some()) => {
                Err(Error::usage(format!(
                    "{} is not a loopback address, so it needs a bearer token: set DBNET_TOKEN or --token",
                    self.listen.ip()
                )))
            }
            _ => Ok(()),
        }
    }
}

/// Serves until `interrupt` is raised. `ready` hears the address once it is bound.
pub(crate) fn serve(
    session: Session,
    sandbox: Option<Sandbox>,
    options: Options,
    interrupt: &AtomicBool,
    ready: impl FnOnce(SocketAddr) -> Result<()>,
) -> Result<()> {
    let address = options.listen;
    let failed = |error: std::io::Error| Error::storage(format!("cannot listen on {address}: {error}"));
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_stack_size(crate::threads::STACK / 4)
        .build()
        .map_err(failed)?;
    let listener = runtime.block_on(tokio::net::TcpListener::bind(address)).map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    let ((errands, queue), (changed, version)) = (mpsc::channel(), watch::channel(0));
    let app = Arc::new(App {
        location: session.db().location().unwrap_or_else(|| Location::File(Default::default())),
        clock: session.clock.clone(),
        sandbox: sandbox.as_ref().map(|sandbox| sandbox.shown.clone()),
        errands,
        counted: Mutex::new(metrics::Counted::new(&session)?),
        version,
        readers: Mutex::default(),
        turns: Semaphore::new(READERS),
        picture: Arc::default(),
        options,
    });
    app.options.users.iter().for_each(|users| lock(users).warn_of_unknown(&session.model()));
    let writer =
        Writer { session, sandbox, run: app.options.run, retain: app.options.retain, changed, waiters: Vec::new() };
    ready(bound)?;
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(crate::threads::STACK / 4)
            .spawn_scoped(scope, move || writer.work(&queue, interrupt))
            .map_err(failed)?;
        runtime.block_on(async {
            let listener = axum::serve::ListenerExt::tap_io(listener, |stream| drop(stream.set_nodelay(true)));
            tokio::spawn(axum::serve(listener, routes::router(app)).into_future());
            while !thread.is_finished() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            // The last answers are on their way.
            tokio::time::sleep(Duration::from_millis(50)).await;
        });
        interrupt.store(true, Ordering::Relaxed);
        runtime.shutdown_background();
        thread.join().unwrap_or_else(|_| Err(Error::storage("the writing thread has failed")))
    })
}
