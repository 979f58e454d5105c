//! Measures the speed and memory targets, each as a ratio within this one run. `docs/performance.md` has the method.
//!
//! `cargo bench -- engine scale` runs only those sections. It fails if a target is missed.

mod beside;
mod bpmn;
mod by_hand;
mod check;
#[path = "../../tests/cluster/mod.rs"]
mod cluster;
mod engine;
mod language;
mod page;
mod postgres;
mod serve;
mod simulate;
mod tasks;
mod verify;
mod watch;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value as Json;

const ROUNDS: usize = 5;

pub(crate) struct Bench {
    folder: tempfile::TempDir,
}

/// A finished command.
pub(crate) struct Timed {
    pub seconds: f64,
    pub json: Json,
}

#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

static MISSED: AtomicUsize = AtomicUsize::new(0);

fn main() -> ExitCode {
    type Section = fn(&Bench);
    let sections: [(&str, Section); 17] = [
        ("engine", engine::tickets),
        ("others", engine::other_nets),
        ("scale", engine::scale),
        ("waiting", engine::waiting),
        ("watch", watch::run),
        ("beside", beside::run),
        ("language", language::run),
        ("workers", tasks::workers),
        ("cases", tasks::cases),
        ("check", check::run),
        ("simulate", simulate::run),
        ("verify", verify::run),
        ("formulas", verify::formulas),
        ("bpmn", bpmn::run),
        ("serve", serve::run),
        ("page", page::run),
        ("postgres", postgres::run),
    ];
    // `cargo test --all-targets` runs this too, without the flag and without optimisation.
    if std::env::args().all(|arg| arg != "--bench") {
        return ExitCode::SUCCESS;
    }
    let chosen: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    for (name, section) in
        sections.into_iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|given| given == name))
    {
        println!("\n## {name}\n\n| Measure | Figures | Result | Target |\n|---|---|---|---|");
        section(&Bench { folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap() });
    }
    let missed = MISSED.load(Ordering::Relaxed);
    println!("\nmissed targets: {missed}");
    if missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// What a process's threads have spent on a core, where `/proc` tells it.
pub(crate) fn cpu_seconds(process: &Child) -> f64 {
    let of = |thread: std::fs::DirEntry| std::fs::read_to_string(thread.path().join("schedstat")).ok();
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.id())).ok();
    let nanoseconds =
        threads.and_then(|all| all.map(|thread| of(thread.ok()?)?.split(' ').next()?.parse::<f64>().ok()).sum());
    nanoseconds.unwrap_or(f64::NAN) / 1e9
}

pub(crate) fn root(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

pub(crate) fn row(measure: &str, figures: String, result: f64, target: Target) {
    let (goal, met) = match target {
        Target::AtLeast(least) => (format!("≥ {least}"), result >= least),
        Target::AtMost(most) => (format!("≤ {most}"), result <= most),
        Target::None => (String::new(), true),
    };
    MISSED.fetch_add(usize::from(!met), Ordering::Relaxed);
    println!(
        "| {measure} | {figures} | {result:.0$} | {goal}{1} |",
        if result < 100.0 { 2 } else { 0 },
        if met { "" } else { " **missed**" }
    );
}

/// Runs the measurements in turn, round after round, so that a slow spell of the machine hits them all.
pub(crate) fn medians<const N: usize>(rounds: usize, mut measures: [&mut dyn FnMut() -> f64; N]) -> [f64; N] {
    let mut samples = [(); N].map(|()| Vec::new());
    for _ in 0..rounds {
        samples.iter_mut().zip(&mut measures).for_each(|(taken, measure)| taken.push(measure()));
    }
    samples.map(median)
}

pub(crate) fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub(crate) fn rate(seconds_each: f64) -> String {
    format!("{:.0}/s", 1.0 / seconds_each)
}

/// Runs a script of `benches/rivals` in the environment that `.ci/python-env` makes, if that is there.
pub(crate) fn rival(script: &str, args: &[&str]) -> Option<Json> {
    let output = Command::new(root("target/venv/bin/python"))
        .arg(root(&format!("benches/rivals/{script}")))
        .args(args)
        .envs([("PYTHONPATH", &*root("python")), ("DBNET_BINARY", env!("CARGO_BIN_EXE_dbnet"))])
        .stderr(Stdio::inherit())
        .output();
    let json = output.ok().and_then(|output| serde_json::from_slice(&output.stdout).ok());
    if json.is_none() {
        println!("| {script} | skipped: run `benches/run` to install it | | |");
    }
    json
}

impl Bench {
    pub fn spawn(&self, args: &[&str]) -> Child {
        Command::new(env!("CARGO_BIN_EXE_dbnet"))
            .args(args)
            .arg("--json")
            .current_dir(self.folder.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap()
    }

    pub fn dbnet(&self, args: &[&str]) -> Timed {
        let start = Instant::now();
        finish(self.spawn(args), start)
    }

    /// Also the peak resident memory in MB, where `/proc` tells it.
    pub fn with_memory(&self, args: &[&str]) -> (Timed, f64) {
        let start = Instant::now();
        let child = self.spawn(args);
        let status = format!("/proc/{}/status", child.id());
        let peak = || {
            std::fs::read_to_string(&status)
                .ok()?
                .lines()
                .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse::<f64>().ok())
        };
        std::thread::scope(|scope| {
            let watcher = scope.spawn(|| {
                std::iter::from_fn(peak)
                    .inspect(|_| std::thread::sleep(Duration::from_millis(5)))
                    .fold(f64::NAN, f64::max)
            });
            (finish(child, start), watcher.join().unwrap() * 1.024e-3)
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Makes `work.sqlite` a new copy of the net's first snapshot at this size.
    pub fn fresh(&self, net: &str, size: usize) -> PathBuf {
        let first = format!("{}-{size}.sqlite", Path::new(net).file_stem().unwrap().display());
        if !self.path(&first).exists() {
            self.dbnet(&["init", &root(net), "--db", &first, "--set", &format!("size={size}")]);
        }
        for suffix in ["-wal", "-shm"] {
            let _ = std::fs::remove_file(self.path(&format!("work.sqlite{suffix}")));
        }
        std::fs::copy(self.path(&first), self.path("work.sqlite")).unwrap();
        // Otherwise the first checkpoint would pay for writing the copy out.
        std::fs::File::open(self.path("work.sqlite")).unwrap().sync_all().unwrap();
        self.path("work.sqlite")
    }
}

fn finish(child: Child, start: Instant) -> Timed {
    let output = child.wait_with_output().unwrap();
    let (seconds, json) = (start.elapsed().as_secs_f64(), serde_json::from_slice::<Json>(&output.stdout).unwrap());
    assert!(json.get("error").is_none(), "{json}");
    Timed { seconds, json }
}
