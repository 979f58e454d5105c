//! The `dbnet` command: a file for each subcommand.

mod args;
mod case;
mod check;
mod child;
mod copy;
mod draw;
mod enabled;
mod fire;
mod import;
mod init;
mod job_process;
mod log;
mod migrate;
mod new;
mod opening;
mod output;
mod prune;
mod query;
mod remove;
mod replay;
mod retry;
mod run;
mod serve;
mod simulate;
mod sql;
mod status;
mod test;
mod user;
mod verdicts;
mod verify;
mod why;
mod work;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use output::Output;

use crate::error::{ErrorKind, Result};

/// DB-nets on SQLite and PostgreSQL: run, simulate and verify a process that lives in your database.
#[derive(Parser)]
#[command(name = "dbnet", version, arg_required_else_help = true, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the result as one JSON value
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    /// Log to standard error; repeat for more (RUST_LOG works too)
    #[arg(short, long, global = true, action = clap::ArgAction::Count, help_heading = "Global options")]
    verbose: u8,
    /// How standard error is written
    #[arg(
        long,
        global = true,
        value_enum,
        default_value = "text",
        env = "DBNET_LOG_FORMAT",
        help_heading = "Global options"
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    /// One object a line
    Json,
}

const AFTER_HELP: &str = "Examples:
  dbnet new requests
  dbnet run nets/orders.toml --db shop.sqlite
  dbnet init nets/tickets.toml --db desk.sqlite
  dbnet fire --db desk.sqlite create emp=ann descr='printer jam'
  dbnet serve nets/tickets.toml

Exit status: 0 done (a rollback too), 1 failed, 2 bad usage or bad net, 3 not enabled, 4 inconclusive.";

#[derive(Subcommand)]
enum Command {
    New(new::Args),
    Check(check::Args),
    Test(test::Args),
    Init(init::Args),
    Run(run::Args),
    Enabled(enabled::Args),
    Fire(fire::Args),
    Work(work::Args),
    Retry(retry::Args),
    Why(why::Args),
    Status(status::Args),
    Case(case::Args),
    Query(query::Args),
    Sql(sql::Args),
    Log(log::Args),
    Replay(replay::Args),
    Migrate(migrate::Args),
    Prune(prune::Args),
    Remove(remove::Args),
    Copy(copy::Args),
    Simulate(simulate::Args),
    Verify(verify::Args),
    Import(import::Args),
    Draw(draw::Args),
    Serve(serve::Args),
    User(user::Args),
    /// Print a JSON Schema of the net file, for editors
    #[command(after_help = "Example:\n  dbnet schema > net.schema.json")]
    Schema,
    #[command(hide = true)]
    Tied(child::Args),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(dbnet completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// How a command ended that has printed its result.
#[derive(Clone, Copy, PartialEq)]
enum Exit {
    Done = 0,
    Failed = 1,
    BadInput = 2,
    NotEnabled = 3,
    Inconclusive = 4,
}

/// Runs the command line. Not part of the library's interface.
pub fn main() -> ExitCode {
    run(std::env::args_os())
}

/// The first word is the program's name.
pub(crate) fn run(words: impl IntoIterator<Item = OsString>) -> ExitCode {
    let words = Vec::from_iter(words);
    if has_stray_url(&words) {
        Cli::command()
            .error(clap::error::ErrorKind::UnknownArgument, "a database's URL goes after --db or --from")
            .exit();
    }
    let cli = Cli::parse_from(words);
    crate::store::sqlite::tune_process();
    start_logging(&cli);
    // With a handler, a write past the limit on file size fails like one to a full disk, instead of ending the process.
    #[cfg(unix)]
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    let thread = std::thread::Builder::new().stack_size(crate::threads::STACK).spawn(move || execute(cli));
    thread.ok().and_then(|thread| thread.join().ok()).map_or(ExitCode::FAILURE, |exit| ExitCode::from(exit as u8))
}

/// An error about it, as a word or as a net's path, would show its password.
fn has_stray_url(words: &[OsString]) -> bool {
    let is_url = |word: &OsString| {
        word.to_str().is_some_and(|word| {
            word.starts_with("postg") && word.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('='))
        })
    };
    let before_dashes = words.split(|word| word == "--").next().unwrap_or_default();
    before_dashes.windows(2).any(|pair| is_url(&pair[1]) && pair[0] != "--db" && pair[0] != "--from")
}

fn start_logging(cli: &Cli) {
    use tracing_subscriber::EnvFilter;
    let level = ["warn", "dbnet=debug,warn", "dbnet=trace,warn"][usize::from(cli.verbose.min(2))];
    let filter = EnvFilter::try_from_default_env().ok().filter(|_| cli.verbose == 0).unwrap_or_else(|| level.into());
    let filter = format!("{}=info", output::NOTES).parse().into_iter().fold(filter, EnvFilter::add_directive);
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    let logs = logs.log_internal_errors(false).with_target(false);
    match cli.log_format {
        LogFormat::Text => logs.init(),
        LogFormat::Json => {
            output::LOGS_ARE_JSON.store(true, std::sync::atomic::Ordering::Relaxed);
            logs.json().flatten_event(true).init();
        }
    }
}

fn execute(cli: Cli) -> Exit {
    let mut out = Output::new(cli.json);
    let error = match dispatch(cli.command, &mut out).and_then(|exit| out.flush().map(|()| exit)) {
        Ok(exit) => return exit,
        Err(error) if error.is_closed_pipe() => return Exit::Done,
        Err(error) => error,
    };
    out.fail(&error);
    match error.kind() {
        ErrorKind::BadNet | ErrorKind::Usage => Exit::BadInput,
        ErrorKind::NotEnabled => Exit::NotEnabled,
        _ => Exit::Failed,
    }
}

fn dispatch(command: Command, out: &mut Output) -> Result<Exit> {
    match command {
        Command::Check(args) => args.run(out),
        Command::New(args) => args.run(out),
        Command::Test(args) => args.run(out),
        Command::Schema => out.line(include_str!("net.schema.json").trim_end()).map(|()| Exit::Done),
        Command::Init(args) => args.run(out),
        Command::Run(args) => args.run(out),
        Command::Enabled(args) => args.run(out),
        Command::Fire(args) => args.run(out),
        Command::Work(args) => args.run(out),
        Command::Retry(args) => args.run(out),
        Command::Case(args) => args.run(out),
        Command::User(args) => args.run(out),
        Command::Why(args) => args.run(out),
        Command::Status(args) => args.run(out),
        Command::Query(args) => args.run(out),
        Command::Sql(args) => args.run(out),
        Command::Log(args) => args.run(out),
        Command::Replay(args) => args.run(out),
        Command::Migrate(args) => args.run(out),
        Command::Prune(args) => args.run(out),
        Command::Remove(args) => args.run(out),
        Command::Copy(args) => args.run(out),
        Command::Simulate(args) => args.run(out),
        Command::Verify(args) => args.run(out),
        Command::Import(args) => args.run(out),
        Command::Draw(args) => args.run(out),
        Command::Serve(args) => args.run(out),
        Command::Tied(args) => args.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "dbnet", &mut script);
            out.document(None, "script", &String::from_utf8_lossy(&script))
        }
    }
}
