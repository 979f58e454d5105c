use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde_json::Value as Json;

/// A scratch folder. `net.toml` and `db.sqlite` in it are the usual net and file.
pub struct Lab {
    folder: tempfile::TempDir,
    pub binary: PathBuf,
}

pub fn root(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

fn copy(source: &Path, target: &Path) {
    if source.is_file() {
        std::fs::copy(source, target).unwrap();
        return;
    }
    std::fs::create_dir(target).unwrap();
    std::fs::read_dir(source)
        .unwrap()
        .map(Result::unwrap)
        .for_each(|file| copy(&file.path(), &target.join(file.file_name())));
}

/// Splits as a shell would, with both kinds of quotes. `@x` is the project's file `x`.
pub fn words(line: &str) -> Vec<String> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    for c in line.chars() {
        match (c, quote) {
            (' ', None) => words.extend(word.take()),
            ('\'' | '"', None) => (quote, word) = (Some(c), Some(word.unwrap_or_default())),
            (_, Some(open)) if c == open => quote = None,
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.into_iter().chain(word).map(|word| word.strip_prefix('@').map_or(word.clone(), root)).collect()
}

/// Waits for something that another process does.
#[track_caller]
pub fn eventually(what: &str, mut test: impl FnMut() -> bool) {
    let start = Instant::now();
    while !test() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}

/// A process that dies with the test.
pub struct Running(pub Child);

impl Running {
    /// Sends a signal, and returns the exit code and the output.
    #[cfg(unix)]
    pub fn stop(&mut self, signal: &str) -> (Option<i32>, String) {
        assert!(
            Command::new("sh").args(["-c", &format!("kill -{signal} {}", self.0.id())]).status().unwrap().success()
        );
        let output = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        (self.0.wait().unwrap().code(), output)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Lab {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("dbnet test é ").tempdir().unwrap();
        Self { folder, binary: env!("CARGO_BIN_EXE_dbnet").into() }
    }

    /// With the net written, but not installed.
    pub fn with(net: &str) -> Self {
        let lab = Self::new();
        lab.write("net.toml", net);
        lab
    }

    #[track_caller]
    pub fn installed(net: &str) -> Self {
        let lab = Self::with(net);
        lab.ok("init net.toml --db db.sqlite");
        lab
    }

    /// With the net installed on tables that were there before.
    #[track_caller]
    pub fn on_tables(sql: &str, net: &str) -> Self {
        let lab = Self::with(net);
        lab.sql(sql);
        lab.ok("init net.toml --db db.sqlite --allow-violations");
        lab
    }

    pub fn tickets() -> Self {
        let lab = Self::new();
        lab.ok("init @nets/tickets.toml --db db.sqlite");
        lab
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// Copies one of the project's folders in, under its last name.
    pub fn copy_folder(&self, folder: &str) {
        copy(root(folder).as_ref(), &self.path(folder.rsplit('/').next().unwrap()));
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(words(line)).current_dir(self.folder.path()).env_remove("RUST_LOG").env_remove("DBNET_TOKEN");
        command
    }

    pub fn output(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    pub fn spawn(&self, line: &str) -> Running {
        Running(self.command(line).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap())
    }

    /// Standard output and standard error of a command that must end with this status.
    #[track_caller]
    pub fn exits(&self, status: i32, line: &str) -> (String, String) {
        let output = self.output(line);
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(status), "dbnet {line}\n{out}{err}");
        (out, err)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.exits(0, line).0
    }

    #[track_caller]
    pub fn fails(&self, status: i32, line: &str, message: &str) {
        has(&self.exits(status, line).1, message);
    }

    #[track_caller]
    pub fn json_with(&self, status: i32, line: &str) -> Json {
        serde_json::from_str(&self.exits(status, &format!("{line} --json")).0).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Json {
        self.json_with(0, line)
    }

    /// Fires, and returns `commit`, or the name of the violated constraint.
    #[track_caller]
    pub fn fire(&self, words: &str) -> String {
        let firing = self.json(&format!("fire --db db.sqlite {words}"));
        firing["violation"]["constraint"].as_str().or(firing["outcome"].as_str()).unwrap().to_owned()
    }

    pub fn connect(&self, name: &str) -> Connection {
        let db = Connection::open(self.path(name)).unwrap();
        db.busy_timeout(Duration::from_secs(30)).unwrap();
        db.execute_batch("PRAGMA foreign_keys = OFF").unwrap();
        db
    }

    /// Writes as an application would.
    #[track_caller]
    pub fn sql(&self, sql: &str) {
        self.connect("db.sqlite").execute_batch(sql).unwrap();
    }

    /// Rows as the `sqlite3` shell prints them, but with spaces between the rows.
    #[track_caller]
    pub fn rows(&self, sql: &str) -> String {
        self.lines("db.sqlite", sql).join(" ")
    }

    #[track_caller]
    pub fn lines(&self, file: &str, sql: &str) -> Vec<String> {
        let db = self.connect(file);
        // A relative name in the SQL is meant from the lab.
        let sql = &sql.replace("VACUUM INTO '", &format!("VACUUM INTO '{}", self.path("").display()));
        let mut statement = db.prepare(sql).unwrap();
        let count = statement.column_count();
        let cell = |value: ValueRef<'_>| match value {
            ValueRef::Null => String::new(),
            ValueRef::Integer(number) => number.to_string(),
            ValueRef::Real(number) => format!("{number:?}"),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        };
        let rows = statement
            .query_map([], |row| Ok((0..count).map(|at| cell(row.get_ref_unwrap(at))).collect::<Vec<_>>().join("|")));
        rows.unwrap().map(Result::unwrap).collect()
    }

    /// The schema and every row, without the tokens' ids.
    pub fn dump(&self, file: &str) -> Vec<String> {
        let mut dump = self.lines(file, "SELECT sql FROM sqlite_schema ORDER BY name");
        for table in self.lines(file, "SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY name") {
            let columns = self.lines(
                file,
                &format!("SELECT '\"' || name || '\"' FROM pragma_table_info('{table}') WHERE name != '_id'"),
            );
            let mut rows = self.lines(file, &format!("SELECT '{table}', {} FROM \"{table}\"", columns.join(", ")));
            rows.sort();
            dump.extend(rows);
        }
        dump
    }
}
