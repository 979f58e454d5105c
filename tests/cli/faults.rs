//! Files that cannot be used.

use crate::support::{Lab, has};

#[test]
fn a_mistyped_file_is_not_created() {
    let lab = Lab::new();
    let commands = [
        "status",
        "enabled",
        "log",
        "check",
        "query '() :- true'",
        "why t",
        "fire t",
        "run",
        "remove",
        "sql",
        "draw",
        "serve",
        "prune --keep 1",
    ];
    for command in commands.into_iter().chain(["verify @nets/tickets.toml", "migrate @nets/tickets.toml"]) {
        lab.fails(1, &format!("{command} --db typo.sqlite"), "typo.sqlite does not exist");
    }
    assert_eq!(std::fs::read_dir(lab.path(".")).unwrap().count(), 0);
}

#[test]
fn a_foreign_corrupt_or_newer_file_gets_a_clear_error_and_stays_as_it_is() {
    let lab = Lab::tickets();
    let good = std::fs::read(lab.path("db.sqlite")).unwrap();
    lab.sql("UPDATE dbnet_format SET version = 999");
    let newer = std::fs::read(lab.path("db.sqlite")).unwrap();
    let corrupt: Vec<u8> = good.iter().enumerate().map(|(at, byte)| if at < 100 { *byte } else { 0xaa }).collect();
    for (content, message) in [
        (b"some notes, and no database at all".repeat(9), "not a SQLite database"),
        (corrupt, "corrupt"),
        (newer, "format 999, which is newer"),
    ] {
        lab.write("db.sqlite", &content);
        for command in ["status", "run", "init @nets/tickets.toml", "migrate @nets/tickets.toml", "remove --force"] {
            lab.fails(1, &format!("{command} --db db.sqlite"), message);
        }
        assert_eq!(std::fs::read(lab.path("db.sqlite")).unwrap(), content);
    }
}

#[test]
fn a_read_only_file_can_be_read_and_refuses_a_firing() {
    let lab = Lab::tickets();
    // Permissions would not stop root. This header byte makes SQLite treat the file as read-only for anyone.
    let mut content = std::fs::read(lab.path("db.sqlite")).unwrap();
    content[18] = 3;
    lab.write("db.sqlite", content);
    assert_eq!(lab.json("enabled --db db.sqlite").as_array().unwrap().len(), 2);
    lab.fails(1, "fire --db db.sqlite create emp=ann descr=x", "read-only");
}

#[test]
#[cfg(unix)]
fn a_full_disk_stops_the_run_and_loses_nothing() {
    let lab = Lab::installed(
        "places.n = { color = ['n: int'], tokens = [[0]] }\ntransitions.t = { in = ['n(n)'], out = ['n(n + 1)'] }",
    );
    let mut limited = std::process::Command::new("sh");
    limited
        .args(["-c", "ulimit -f 600; exec \"$0\" run --db db.sqlite --batch 50", env!("CARGO_BIN_EXE_dbnet")])
        .current_dir(lab.path("."));
    let output = limited.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    has(&String::from_utf8_lossy(&output.stderr), "the disk may be full");
    let printed = output.stdout.iter().filter(|&&byte| byte == b'\n').count();
    assert!(printed > 0);
    assert_eq!(
        lab.rows("SELECT n, (SELECT count(*) FROM dbnet_journal), (SELECT * FROM pragma_integrity_check) FROM place_n"),
        format!("{printed}|{printed}|ok")
    );
    assert_eq!(lab.json("run --db db.sqlite --steps 5")["firings"], 5);
}
