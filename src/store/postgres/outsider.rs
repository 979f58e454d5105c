//! For tests: a plain connection, such as an application has. It knows nothing of the engine.

use super::address::Address;
use super::call::Call;
use super::login;
use super::wire::Wire;
use crate::store::Url;

pub(crate) struct Outsider(Wire);

impl Outsider {
    /// `None` while the server is down.
    pub fn connect(url: &Url) -> Option<Self> {
        login::connect(&Address::new(url).unwrap()).ok().map(Self)
    }

    /// Says whether the script ran to its end.
    pub fn try_run(&mut self, script: &str) -> bool {
        self.0.script(script).is_ok()
    }

    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Vec<Option<String>>> {
        let mut replies = Vec::new();
        match self.0.exchange(&[Call::once(sql)], &mut replies) {
            Ok(()) => replies.remove(0).rows.into_iter().map(|row| row.0).collect(),
            Err(super::faults::Fault::Refused(complaint)) => panic!("{}\n{sql}", complaint.message),
            Err(super::faults::Fault::Lost(cause)) => panic!("{cause}"),
        }
    }
}
