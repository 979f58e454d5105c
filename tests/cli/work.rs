//! `dbnet work`.

use crate::support::{Lab, eventually, has};
use crate::tasks::CHARGES;

fn with_script(set: &str, script: &str) -> Lab {
    let lab = Lab::with(CHARGES);
    lab.ok(&format!("init net.toml --db db.sqlite {set}"));
    lab.write("job.sh", script);
    lab
}

fn messages(lab: &Lab) -> String {
    lab.rows("SELECT DISTINCT _message FROM place_charge__incident")
}

#[test]
fn a_command_gets_its_job_as_data_and_keeps_its_lease() {
    let lab = with_script(
        "--set lease=0.9",
        r#"cat >> claims; until [ $(wc -l < claims) = 2 ]; do sleep 0.01; done; sleep 1.5; echo "{\"ref\": \"$1 $$\"}""#,
    );
    lab.fails(2, "work --db db.sqlite charge -- no-such-program", "no such program");
    lab.fails(2, "work --db db.sqlite cancel -- true", "is no task");
    assert_eq!(
        lab.ok("work --db db.sqlite charge --jobs 2 -q -- sh job.sh '$(touch x)'"),
        "2 jobs completed, 0 failed\n"
    );
    assert_eq!(
        (lab.rows("SELECT count(*) FROM Paid WHERE ref GLOB '$(touch x) *'"), lab.path("x").exists()),
        ("2".to_owned(), false)
    );
    has(&lab.read("claims"), r#""binding":{"o":2,"amount":20},"attempt":1"#);
}

#[test]
fn each_way_to_fail_says_why() {
    for (script, message) in [
        ("echo card >&2; echo declined > /dev/stderr; exit 1", "declined"),
        ("kill -9 $$", "SIGKILL"),
        ("echo hello", "not JSON"),
        ("echo '{\"ref\": 7}'", "`ref` is of type string"),
        ("true", "needs a value for `ref`"),
        ("trap '' TERM; sleep 600 & echo $! >> children; wait", "stopped after"),
    ] {
        let lab = with_script("--set tries=1", script);
        let timeout = if script.contains("sleep") { "0.5" } else { "60" };
        assert_eq!(
            lab.ok(&format!("work --jobs 2 --timeout {timeout} --db db.sqlite charge --json -- sh job.sh")),
            "{\"completed\":0,\"failed\":2,\"lost\":0}\n"
        );
        has(&messages(&lab), message);
        for child in std::fs::read_to_string(lab.path("children")).unwrap_or_default().lines() {
            let state = || std::fs::read_to_string(format!("/proc/{child}/status")).unwrap_or_default();
            eventually("its child has ended", || !state().contains("(sleeping)"));
        }
    }
}

#[test]
fn a_signal_finishes_what_is_running_and_a_crash_gives_it_back() {
    let lab = with_script(
        "--set lease=1",
        r#"touch started; until [ -e go ]; do sleep 0.01; done; echo "{\"ref\": \"$$\"}""#,
    );
    let start = || {
        let _ = std::fs::remove_file(lab.path("started"));
        let worker = lab.spawn("work --db db.sqlite charge --watch -- sh job.sh");
        eventually("it runs", || lab.path("started").exists());
        worker
    };
    start().stop("KILL");
    eventually("the lease ends", || lab.json("run --db db.sqlite")["firings"] == 1);
    let mut worker = start();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(std::time::Duration::from_millis(500));
            lab.write("go", "");
        });
        let (status, output) = worker.stop("TERM");
        assert_eq!(
            (status, output.as_str()),
            (Some(0), "charge(o=1, amount=10), try 2: commit\n1 job completed, 0 failed\n")
        );
    });
}

#[test]
fn the_command_of_a_cancelled_job_is_stopped() {
    let lab = with_script("--set lease=0.6", "touch started; sleep 600");
    lab.sql("DELETE FROM place_to_charge WHERE o = 2");
    let mut worker = lab.spawn("work --db db.sqlite charge -- sh job.sh");
    eventually("it runs", || lab.path("started").exists());
    lab.fire("cancel o=1");
    has(&std::io::read_to_string(worker.0.stdout.take().unwrap()).unwrap(), "it has been cancelled");
}
