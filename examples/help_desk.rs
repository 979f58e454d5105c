//! Embeds the paper's ticket net, and supplies its external input from Rust: `cargo run --example help_desk`.

use dbnet::{Engine, Error, Net, Value};

fn main() -> Result<(), Error> {
    let net = Net::load(concat!(env!("CARGO_MANIFEST_DIR"), "/nets/tickets.toml"))?;
    let mut engine = Engine::in_memory(&net)?;

    for complaint in ["printer jam", "no network", "lost password"] {
        // Whoever is idle takes the ticket. If nobody is, the automatic transitions work off the open ones first.
        if engine.enabled(Some("create"), 1)?.is_empty() {
            let summary = engine.run(None)?;
            println!("worked off the backlog: {} commits, {} rollbacks", summary.commits, summary.rollbacks);
        }
        for mut offer in engine.enabled(Some("create"), 1)? {
            offer.values.insert("descr".to_owned(), Value::from(complaint));
            let firing = engine.fire(&offer.transition, offer.values)?;
            println!("ticket {} ({complaint}) goes to {}", firing.values["tid"], firing.values["emp"]);
        }
    }
    println!("still active: {:?}", engine.tokens("active")?);
    Ok(())
}
