use std::ffi::OsString;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::args::{self, Commits, Db};
use super::job_process::{self, Ending, Process};
use super::{Exit, Output};
use crate::engine::jobs::Finality;
use crate::engine::request::Given;
use crate::error::{Error, ErrorKind, Result};
use crate::live::answers::{Answer, Answered, Reply};
use crate::live::claims::{self, Claim, ClaimRequest};
use crate::live::{Caller, Session};
use crate::model::External;
use crate::value::{Named, counted, printable};

/// How often the running commands are looked at.
const POLL: Duration = Duration::from_millis(2);

/// Run a command for each of a task's jobs
#[derive(clap::Args)]
#[command(
    after_help = "The command gets the claim as JSON on its input, and prints the external values as a JSON object.
If it exits with anything but 0, the try has failed, and its standard error says why.

Example:\n  dbnet work --db shop.sqlite charge --jobs 4 --watch -- python charge.py"
)]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// The task, or a topic
    task: String,
    /// How many commands run at a time
    #[arg(long, value_name = "N", default_value = "1", value_parser = args::positive)]
    jobs: usize,
    /// Keep going when nothing can be claimed
    #[arg(long)]
    watch: bool,
    /// Stop a command that runs for longer, which fails its try
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = args::duration)]
    timeout: f64,
    /// Work under this name
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Print only the summary
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    commits: Commits,
    /// The program and its arguments; no shell reads them
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

#[derive(Default, Serialize)]
struct Summary {
    completed: u64,
    failed: u64,
    /// Cancelled, or past their lease.
    lost: u64,
}

enum Progress {
    Running {
        process: Process,
        renewed: Instant,
    },
    /// The job is no longer ours, and its command is ending.
    Lost(Process),
    Answering(Reply),
    Done,
}

struct Worker<'a> {
    args: &'a Args,
    session: Session,
    request: ClaimRequest,
    jobs: Vec<(Claim, Progress)>,
    summary: Summary,
}

fn failure(message: String) -> Reply {
    Reply::Fail { message, finality: Finality::WhileTriesLast }
}

/// Of a task that wants no values, any output will do. Where all are optional, so does any that is no JSON object.
fn reply(ending: Ending, wanted: &[External]) -> Reply {
    let values = ending.and_then(|output| {
        let text = output.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&output).trim_ascii();
        let is_chatter = !text.starts_with(b"{") && wanted.iter().all(|external| external.optional);
        if wanted.is_empty() || text.is_empty() || is_chatter {
            return Ok(Named::default());
        }
        let json =
            serde_json::from_slice(text).map_err(|error| format!("the command's output is not JSON: {error}"))?;
        Named::from_json(&json).ok_or_else(|| "the command's output is not a JSON object of plain values".to_owned())
    });
    values.map_or_else(failure, |values| Reply::Complete(Given::values(&values)))
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let interrupt = args::interrupt();
        let session = self.db.firing_session(&self.commits)?;
        job_process::check_program(&self.command[0])?;
        let (worker, caller) = (Some(format!("dbnet work {}", std::process::id())), Caller::named(self.user.clone()));
        let request = ClaimRequest { task: self.task.clone(), worker, limit: self.jobs, caller };
        let mut worker = Worker { args: &self, session, request, jobs: Vec::new(), summary: Summary::default() };
        let (mut fault, mut has_started) = (None, false);
        loop {
            worker.look_after_commands();
            worker.send_answers(out)?;
            let is_stopping = interrupt.load(Ordering::Relaxed) || out.closed || fault.is_some();
            match if is_stopping { Ok(()) } else { worker.claim() } {
                Ok(()) => has_started = true,
                // A lock or a migration passes. What is wrong from the start is the caller's to mend.
                Err(error)
                    if self.watch
                        && (error.kind() == ErrorKind::Busy
                            || worker.session.db().is_cut_off()
                            || (has_started && worker.session.fit.stands_still())) =>
                {
                    tracing::debug!("waiting: {error}");
                }
                Err(error) => fault = Some(error),
            }
            if worker.jobs.is_empty() && (is_stopping || !self.watch) {
                break;
            }
            worker.session.machine.store.give_way();
            std::thread::sleep(if worker.jobs.is_empty() { claims::POLL } else { POLL });
        }
        fault.map_or(Ok(()), Err)?;
        let Summary { completed, failed, lost } = worker.summary;
        let lost = if lost > 0 { format!(", {lost} cancelled or too late") } else { String::new() };
        out.result(&worker.summary, || format!("{} completed, {failed} failed{lost}", counted(completed, "job")))
    }
}

impl Worker<'_> {
    fn claim(&mut self) -> Result<()> {
        self.request.limit = self.args.jobs - self.jobs.len();
        for claim in self.session.claim(&self.request)? {
            let progress = match Process::start(&self.args.command, &claim) {
                Ok(process) => Progress::Running { process, renewed: Instant::now() },
                Err(error) => Progress::Answering(failure(error.to_string())),
            };
            self.jobs.push((claim, progress));
        }
        Ok(())
    }

    fn look_after_commands(&mut self) {
        let timeout = Duration::from_secs_f64(self.args.timeout);
        let model = self.session.model();
        for (claim, progress) in &mut self.jobs {
            match progress {
                Progress::Running { process, .. } => {
                    if let Some(ending) = process.poll(timeout) {
                        let wanted =
                            model.task_named(&claim.transition).map_or(&[][..], |task| &task.written.externals);
                        *progress = Progress::Answering(reply(ending, wanted));
                    }
                }
                Progress::Lost(process) => {
                    if process.poll(timeout).is_some() {
                        *progress = Progress::Done;
                    }
                }
                Progress::Answering(_) | Progress::Done => {}
            }
        }
    }

    /// With the heartbeats, each after a third of its lease.
    fn send_answers(&mut self, out: &mut Output) -> Result<()> {
        let (mut positions, mut answers) = (Vec::new(), Vec::new());
        for (position, (claim, progress)) in self.jobs.iter().enumerate() {
            let reply = match progress {
                Progress::Answering(reply) => reply.clone(),
                Progress::Running { renewed, .. } if renewed.elapsed().as_secs_f64() > claim.lease / 3.0 => {
                    Reply::Extend
                }
                _ => continue,
            };
            positions.push(position);
            answers.push(Answer { id: claim.id.clone(), reply, caller: self.request.caller.clone() });
        }
        for (position, result) in positions.into_iter().zip(self.session.answer_all(&answers)) {
            let progress = std::mem::replace(&mut self.jobs[position].1, Progress::Done);
            let (progress, line) = self.after(progress, result)?;
            let Claim { transition, binding, attempt, .. } = &self.jobs[position].0;
            if let Some(line) = line.filter(|_| !self.args.quiet && !out.json) {
                out.line(printable(&format!("{transition}({binding}), try {attempt}: {line}")))
                    .and_then(|()| out.flush())?;
            }
            self.jobs[position].1 = progress;
        }
        self.jobs.retain(|(_, progress)| !matches!(progress, Progress::Done));
        Ok(())
    }

    /// What becomes of a job once its answer has a result, and what to print.
    fn after(&mut self, progress: Progress, result: Result<Answered>) -> Result<(Progress, Option<String>)> {
        let is_bad_answer =
            |error: &Error| matches!(error.kind(), ErrorKind::Usage | ErrorKind::Binding | ErrorKind::Forbidden);
        Ok(match (progress, result) {
            (Progress::Running { process, .. }, Ok(_)) => {
                (Progress::Running { process, renewed: Instant::now() }, None)
            }
            (Progress::Answering(Reply::Fail { message, .. }), Ok(_)) => {
                self.summary.failed += 1;
                (Progress::Done, Some(format!("failed: {message}")))
            }
            (_, Ok(answered)) => {
                self.summary.completed += 1;
                let violation = if let Answered::Fired(entry) = answered { entry.violation } else { None };
                (
                    Progress::Done,
                    Some(violation.map_or("commit".to_owned(), |violation| format!("rollback: violates {violation}"))),
                )
            }
            (progress, Err(error)) if error.kind() == ErrorKind::Busy || self.session.db().is_cut_off() => {
                (progress, None)
            }
            (Progress::Answering(Reply::Complete(_)), Err(error)) if is_bad_answer(&error) => {
                (Progress::Answering(failure(format!("the answer was refused: {error}"))), None)
            }
            (progress, Err(error)) if error.kind() == ErrorKind::NotEnabled || is_bad_answer(&error) => {
                self.summary.lost += 1;
                let Progress::Running { mut process, .. } = progress else {
                    return Ok((Progress::Done, Some(error.to_string())));
                };
                process.stop(error.to_string());
                (Progress::Lost(process), Some(error.to_string()))
            }
            (_, Err(error)) => return Err(error),
        })
    }
}
