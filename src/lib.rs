//! DB-nets on SQLite: coloured Petri nets whose places, guards and actions live in a relational database.
//!
//! Load a [`Net`], give it to an [`Engine`], and fire. A firing's tokens, data and journal entry commit together.
//!
//! ```
//! use dbnet::{Engine, Net, Value};
//!
//! let net = Net::parse(r#"
//!     sql = "CREATE TABLE Seat (n INTEGER PRIMARY KEY, guest TEXT NOT NULL)"
//!     actions.seat = { params = ["n", "guest"], add = ["Seat(n, guest)"] }
//!     places.turned_away = { color = ["guest: string"] }
//!
//!     [transitions.book]
//!     external = { n = { range = [1, 50] }, guest = {} }
//!     action = "seat(n, guest)"
//!     rollback = ["turned_away(guest)"]
//! "#)?;
//! let mut engine = Engine::in_memory(&net)?;
//! engine.fire("book", [("n", Value::from(7)), ("guest", "ann".into())])?;
//! let second = engine.fire("book", [("n", Value::from(7)), ("guest", "bob".into())])?;
//!
//! assert_eq!(second.violation.unwrap().constraint, "UNIQUE Seat.n");
//! assert_eq!(engine.tokens("turned_away")?, [[Value::from("bob")]]);
//! # Ok::<(), dbnet::Error>(())
//! ```

// Each stage imports only from those before it. `docs/architecture.md` is the map.
//
//   syntax → model → plan → sql → store → engine → live → simulate, verify → scenario → formats → serve → cli

mod api;
mod cli;
mod definition;
mod diagnostic;
mod engine;
mod error;
mod files;
mod formats;
mod limits;
mod live;
mod model;
mod plan;
mod scenario;
mod serve;
mod simulate;
mod sql;
mod store;
mod syntax;
#[cfg(test)]
mod tests;
mod threads;
mod time;
mod value;
mod verify;

pub use api::{Binding, Engine, Firing, Job, Net, Stop, Summary, TestOutcome, Values, Violation};
#[doc(hidden)]
pub use cli::main as command_line;
pub use error::{Error, ErrorKind};
pub use live::run::Stopped;
pub use value::Value;
