//! State spaces: the contest's large models and formulas, cpncheck, and the example nets.

use std::process::Command;

use crate::{Bench, ROUNDS, Target, medians, rate, rival, root, row};

/// Seconds that LoLA 2.0 takes without reductions on this kind of machine. It is not run here.
const LOLA: [(&str, f64); 3] =
    [("HouseConstruction-PT-00005.pnml", 1.9), ("Kanban-PT-00005.pnml", 17.0), ("FMS-PT-00005.pnml", 29.0)];

pub fn run(bench: &Bench) {
    let args = ["verify", &root("nets/tickets_bounded.toml"), "--set", "employees=4", "--set", "open=5"];
    let [seconds] = medians(3, [&mut || bench.dbnet(&args).seconds]);
    // It has states that the merging leaves apart, and the count is the first release's.
    let states = bench.dbnet(&args).json["states"].clone();
    assert_eq!(states, 44129);
    row(
        "ticket net, 4 employees and 5 open tickets: seconds",
        format!("{states} states"),
        seconds,
        Target::AtMost(10.0),
    );
    philosophers(bench);
    examples(bench);
    let Ok(expected) = std::fs::read_to_string(root("../shared/corpus/mcc/expected.tsv")) else {
        return println!("| contest models | skipped: no ../shared/corpus | | |");
    };
    let mut total = 0.0;
    for line in
        expected.lines().skip(1).map(|line| line.split('\t').collect::<Vec<_>>()).filter(|line| line[1].len() > 6)
    {
        let (done, memory) =
            bench.with_memory(&["verify", &root(&format!("../shared/corpus/mcc/{}", line[0])), "--no-symmetry"]);
        let deadlock = if done.json["deadlocks"] == 0 { "FALSE" } else { "TRUE" };
        assert_eq!([&done.json["states"].to_string(), &done.json["edges"].to_string(), deadlock], line[1..]);
        total += if LOLA.iter().any(|model| model.0 == line[0]) { done.seconds } else { 0.0 };
        row(
            &format!("{}: MB", line[0].trim_end_matches(".pnml")),
            format!("{} states, {} edges, {:.1} s", line[1], line[2], done.seconds),
            memory,
            Target::AtMost(500.0),
        );
    }
    let theirs: f64 = LOLA.iter().map(|model| model.1).sum();
    row(
        "the three place/transition nets against LoLA's stated time",
        format!("{total:.1} s against {theirs} s"),
        total / theirs,
        Target::AtMost(0.5),
    );
}

fn examples(bench: &Bench) {
    let nets = std::fs::read_dir(root("nets")).unwrap().map(|entry| entry.unwrap().path());
    let timed = nets.filter(|path| path.is_file()).map(|path| {
        let done = bench.dbnet(&["verify", path.to_str().unwrap()]);
        let verdicts = done.json["properties"].as_object().unwrap();
        assert!(verdicts.values().all(|verdict| verdict["verdict"] != "unknown"), "{}", path.display());
        (done.seconds, done.json["net"].as_str().unwrap().to_owned())
    });
    let (seconds, name) = timed.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    row("the slowest net in `nets/`, with every property decided: seconds", name, seconds, Target::AtMost(10.0));
}

/// The contest's large instances, with 12 s for each one's 32 reachability formulas.
pub fn formulas(bench: &Bench) {
    let Ok(expected) = std::fs::read_to_string(root("../shared/corpus/mcc-formulas/expected.tsv")) else {
        return println!("| contest formulas | skipped: no ../shared/corpus | | |");
    };
    let lines = expected.lines().map(|line| line.split('\t').collect::<Vec<_>>());
    let large = Vec::from_iter(lines.filter(|line| line[1] == "large"));
    let (mut answered, mut wrong, mut open) = (0, 0, Vec::new());
    for lines in large.chunk_by(|a, b| a[0] == b[0]) {
        let (instance, archive) = (lines[0][0], root(&format!("../shared/corpus/mcc-formulas/{}.tgz", lines[0][0])));
        assert!(Command::new("tar").args(["xzf", &archive]).current_dir(bench.path("")).status().unwrap().success());
        let [net, first, second] = ["model.pnml", "ReachabilityCardinality.xml", "ReachabilityFireability.xml"]
            .map(|file| format!("{instance}/{file}"));
        let found =
            bench.dbnet(&["verify", &net, "--formulas", &first, "--formulas", &second, "--time-limit", "12s"]).json;
        let verdict = |line: &[&str]| found["properties"][line[3]]["verdict"].as_str().unwrap_or("unknown");
        let known = Vec::from_iter(lines.iter().filter(|line| verdict(line) != "unknown"));
        answered += known.len();
        wrong += known.iter().filter(|line| verdict(line) != line[4]).count();
        open.extend((known.len() < lines.len() * 3 / 4).then(|| format!("{instance} {}", known.len())));
    }
    let mut figures = format!("{answered} of {}", large.len());
    figures.extend((!open.is_empty()).then(|| format!("; under three quarters: {}", open.join(", "))));
    row("large instances: % answered", figures, 100.0 * answered as f64 / large.len() as f64, Target::AtLeast(75.0));
    row("large instances: wrong answers", String::new(), wrong as f64, Target::AtMost(0.0));
}

fn philosophers(bench: &Bench) {
    let Some(first) = rival("cpncheck_philosophers.py", &["10"]) else { return };
    let ours = || {
        let done = bench.dbnet(&["verify", &root("benches/nets/philosophers.toml"), "--no-symmetry"]);
        assert_eq!([&done.json["states"], &done.json["edges"]], [&first["states"], &first["edges"]]);
        done.seconds
    };
    let theirs = || rival("cpncheck_philosophers.py", &["10"]).unwrap()["seconds"].as_f64().unwrap();
    let [ours, theirs] =
        medians(ROUNDS, [&mut || ours(), &mut || theirs()]).map(|seconds| seconds / first["states"].as_f64().unwrap());
    row(
        "ten philosophers, coloured, against cpncheck",
        format!("{} states; cpncheck {}", rate(ours), rate(theirs)),
        theirs / ours,
        Target::AtLeast(50.0),
    );
}
