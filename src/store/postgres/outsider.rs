//! For tests: a plain connection, such as an application has. It knows nothing of the engine.

use super::address::Address;
use super::faults::Fault;
use super::login;
use super::wire::Wire;
use crate::error::Error;
use crate::store::Location;

pub(crate) struct Outsider(Wire);

impl Outsider {
    pub fn connect(url: &str) -> Self {
        let Location::Server(url) = Location::from(std::path::Path::new(url)) else { panic!("{url} is no server's") };
        Self(login::connect(&Address::new(&url).unwrap()).map_err(Error::from).unwrap())
    }

    /// Says whether the script ran to its end.
    pub fn try_run(&mut self, script: &str) -> bool {
        self.0.script(script).is_ok()
    }

    #[track_caller]
    pub fn run(&mut self, script: &str) {
        if let Err(fault) = self.0.script(script) {
            let cause = match fault {
                Fault::Refused(complaint) => complaint.message,
                Fault::Lost(cause) => cause,
            };
            panic!("{cause}\n{script}");
        }
    }
}
