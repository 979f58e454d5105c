//! A net before it meets its database.

use std::path::Path;

use crate::definition::Definition;
use crate::error::{Error, Result};
use crate::scenario;
use crate::syntax::encoding;
use crate::syntax::vendor::Vendor;
use crate::value::{Val, Value};

/// A net, ready to be installed in a database.
#[derive(Clone, Debug)]
pub struct Net(pub(super) Definition);

impl Net {
    /// Reads a net file, and the schema file that it names.
    ///
    /// A net with a schema for SQLite is checked here. Any other is checked when it meets its database.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::checked(Definition::read(path.as_ref(), &[])?)
    }

    /// Reads a net from text. Its schema, if it has one, must be inline `sql`.
    pub fn parse(toml: &str) -> Result<Self> {
        let no_file = |_: crate::definition::Included<'_>| {
            Err(Error::bad_net("a net given as text cannot name a schema file or a module: use `Net::load`"))
        };
        Self::checked(Definition::parse("net", encoding::normalize(toml), &[], no_file)?)
    }

    /// The same net with another value for one of its `[params]`, as `--set` gives it.
    pub fn with_param(self, name: &str, value: impl Into<Value>) -> Result<Self> {
        let others = self.0.set.iter().filter(|(other, _)| other != name).cloned();
        Self::checked(
            self.0.with_params(others.chain([(name.to_owned(), Val::from(&value.into()).plain())]).collect())?,
        )
    }

    /// Plays its `[tests]`, each on a new scratch database and a virtual clock. A test that fails is a result.
    pub fn test(&self) -> Result<Vec<TestOutcome>> {
        let results = scenario::run(&self.0, &[], scenario::Stage::Blank, &mut |_, _| Ok(()))?.tests.into_iter();
        Ok(results
            .map(|(name, verdict)| TestOutcome { name, failure: verdict.failure.map(|failure| failure.message) })
            .collect())
    }

    fn checked(definition: Definition) -> Result<Self> {
        if definition.schema(Vendor::Sqlite).is_some() {
            definition.check_alone()?;
        }
        Ok(Self(definition))
    }
}

/// How a scenario test went.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TestOutcome {
    /// Its name under `[tests]`.
    pub name: String,
    /// The step that failed, and what was found. `None` if it passed.
    pub failure: Option<String>,
}
