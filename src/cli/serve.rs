use super::{Exit, Output};
#[derive(clap::Args)]
pub(super) struct Args {}
impl Args {
    pub fn run(self, _: &mut Output) -> crate::error::Result<Exit> {
        Ok(Exit::Failed)
    }
}
