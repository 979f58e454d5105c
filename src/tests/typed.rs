//! Random tables with a column of each type, in each stored form and spelt as applications do, and random terms over them.

use jiff::SignedDuration;
use jiff::civil::date;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::model::Rng;
use crate::value::{UuidSpelling, Val, join, list};

/// The columns of both tables after `id`, each with its type. A variable has the name of its column.
pub const COLUMNS: [(&str, &str); 9] = [
    ("m", "money"),
    ("r", "rate"),
    ("t", "instant"),
    ("d", "day"),
    ("u", "key"),
    ("b", "flag"),
    ("n", "int"),
    ("x", "real"),
    ("s", "string"),
];

pub struct Typed {
    pub rng: Rng,
    /// For each of the first six columns.
    pub forms: [&'static str; 6],
    scales: [u8; 2],
}

impl Typed {
    /// The seeds go through the forms in turn, so a few of them meet all.
    pub fn new(seed: u64) -> Self {
        let in_turn = |choices: &[&'static str], pace: u64| choices[(seed / pace) as usize % choices.len()];
        let decimals = ["number", "text", "units"];
        let times = ["sql", "sql6", "iso", "seconds", "millis"];
        let forms = [
            in_turn(&decimals, 1),
            in_turn(&decimals, 3),
            in_turn(&times, 1),
            "text",
            in_turn(&["text", "hex", "blob", "upper"], 1),
            in_turn(&["t", "1"], 4),
        ];
        let mut rng = Rng::seed_from_u64(seed);
        Self { scales: [rng.random_range(0..=3), rng.random_range(1..=9)], rng, forms }
    }

    /// The forms that PostgreSQL's own types have.
    pub fn on_server(seed: u64) -> Self {
        let (decimal, key) = (["number", "units"][seed as usize % 2], ["text", "hex", "upper"][seed as usize / 2 % 3]);
        Self {
            forms: [decimal, "number", ["iso", "iso", "seconds", "millis"][seed as usize / 3 % 4], "text", key, "1"],
            ..Self::new(seed)
        }
    }

    /// The tables and the types for a server.
    pub fn server_schema(&mut self) -> [String; 2] {
        let (mut columns, mut types) = (Vec::new(), self.types());
        for (column, (name, _)) in COLUMNS.iter().enumerate() {
            let declared = match (*name, self.forms.get(column).copied().unwrap_or_default()) {
                (_, "units" | "seconds" | "millis") | ("n", _) => "bigint".to_owned(),
                (_, "number") => self.pick(&[format!("numeric(19, {})", self.scales[column]), "numeric".to_owned()]),
                (_, "hex") => "char(32)".to_owned(),
                (_, "upper") => "text".to_owned(),
                ("t", _) => self.pick(&["timestamptz", "timestamp"]).to_owned(),
                ("s", _) => self.pick(&["text", "varchar(9)", "text COLLATE \"de-x-icu\""]).to_owned(),
                _ => ["date", "uuid", "boolean", "", "float8"][column - 3].to_owned(),
            };
            columns.push(format!("{name} {declared}"));
        }
        for native in ["number", "iso", "text"] {
            types = types.replace(&format!("stored = '{native}', "), "");
        }
        let tables =
            ["T", "U"].map(|table| format!("CREATE TABLE {table} (id bigint PRIMARY KEY, {});", list(&columns)));
        [tables.concat(), types]
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    /// The tables `T` and `U`.
    pub fn schema(&self) -> String {
        let declared = |form: &str| match form {
            "number" => "DECIMAL(15, 2)",
            "units" | "seconds" => "INTEGER",
            "blob" => "BLOB",
            "sql" | "sql6" | "millis" => "DATETIME",
            "t" | "1" => "BOOLEAN",
            _ => "TEXT",
        };
        let types = self.forms.map(declared).into_iter().chain(["INTEGER", "REAL", "TEXT"]);
        let columns = list(COLUMNS.iter().zip(types).map(|((name, _), ty)| format!("{name} {ty}")));
        join(["T", "U"].map(|table| format!("CREATE TABLE {table} (id INTEGER PRIMARY KEY, {columns});")), " ")
    }

    pub fn types(&self) -> String {
        let bases = ["decimal", "decimal", "time", "date", "uuid", "bool"];
        let line = |column: usize| {
            let scale = self.scales.get(column).map(|scale| format!("scale = {scale}, ")).unwrap_or_default();
            let stored = match self.forms[column] {
                "t" => "stored = ['t', 'f'], ".to_owned(),
                "1" => String::new(),
                form => format!("stored = '{form}', "),
            };
            let (name, ty) = COLUMNS[column];
            format!(
                "types.{ty} = {{ base = '{}', {scale}{stored}columns = ['T.{name}', 'U.{name}'] }}\n",
                bases[column]
            )
        };
        (0..6).map(line).collect()
    }

    /// From few values, so that rows meet, and from the ends of each type.
    pub fn value(&mut self, column: usize) -> Val {
        if self.rng.random_ratio(1, 10) {
            return Val::Null;
        }
        let form = self.forms.get(column).copied().unwrap_or_default();
        match column {
            0 | 1 => {
                let largest = if form == "number" { 999_999_999_999_999 } else { i64::MAX - 1 };
                let any = self.rng.random_range(1..=largest) / 10i64.pow(self.rng.random_range(0..15));
                Val::decimal(
                    self.pick(&[0, 5, 30, 30, 1005, 12_350, any, any, largest]) * self.pick(&[1, 1, -1]),
                    self.scales[column],
                )
            }
            2 => {
                let tick = [("seconds", 1_000_000), ("millis", 1000)]
                    .iter()
                    .find(|known| known.0 == form)
                    .map_or(1, |known| known.1);
                let any = self.rng.random_range(-5_000_000_000_000_000..5_000_000_000_000_000);
                let time: i64 = self.pick(&[
                    1_772_600_767_000_000,
                    1_772_600_767_500_000,
                    -1,
                    any,
                    -62_135_596_800_000_000,
                    253_402_300_799_999_999,
                ]);
                Val::Time(time - time.rem_euclid(tick))
            }
            3 => Val::Date(self.pick(&[20_516, 20_517, -1, 19_782, 2_932_896])),
            4 => {
                let spelling = match form {
                    "hex" => UuidSpelling::Hex,
                    "blob" => UuidSpelling::Blob,
                    _ => UuidSpelling::Hyphens,
                };
                Val::Uuid(
                    spelling,
                    uuid::Uuid::from_u128(self.pick(&[1, 0xab << 120 | 0xcdef, 0x9f << 120, u128::MAX])).into(),
                )
            }
            5 => Val::bool(self.rng.random()),
            6 => Val::Int(self.pick(&[0, 1, -1, 2, 3, -7, 39, 62, 100, i64::MAX, i64::MIN])),
            7 => Val::real(self.pick(&[0.0, 0.5, -2.5, 1.005, 0.1 + 0.2, 1.0 / 3.0, 86_400.25, 1e300])),
            _ => Val::text(self.pick(&["", "a", "a ", "B", "Ab", "é", "ā", "\u{ffee}", "😀"])),
        }
    }

    /// The value as a SQL literal: as the engine must write it, or with `freely` as some application might.
    pub fn cell(&mut self, column: usize, value: &Val, freely: bool) -> String {
        let (form, is_odd) = (self.forms.get(column).copied().unwrap_or_default(), freely && self.rng.random());
        match (form, value) {
            ("units", Val::Decimal { units, .. }) => units.to_string(),
            ("number", Val::Decimal { units: -99_999..=99_999, .. }) if is_odd => format!("{value} + 0.1 - 0.1"),
            ("text", Val::Decimal { scale: 1.., .. }) if is_odd => {
                format!("'{}0'", value.plain().trim_end_matches('0'))
            }
            ("text", Val::Decimal { .. }) => format!("'{value}'"),
            ("seconds", Val::Time(time)) if !is_odd => (time / 1_000_000).to_string(),
            ("millis", Val::Time(time)) if !is_odd => (time / 1000).to_string(),
            (_, Val::Time(time)) => self.time_cell(form, *time, is_odd),
            ("blob", Val::Uuid(_, id)) => format!("x'{}'", id.simple()),
            (_, Val::Uuid(_, id)) => {
                let text = if form == "hex" { id.simple().to_string() } else { id.to_string() };
                format!("'{}'", if (form == "upper") != is_odd { text.to_uppercase() } else { text })
            }
            ("t", Val::True | Val::False) => format!("'{}'", &value.to_string()[..1]),
            _ => value.to_string(),
        }
    }

    fn time_cell(&mut self, form: &str, time: i64, is_odd: bool) -> String {
        let hours = if is_odd && time.abs() < 6_000_000_000_000_000 { self.pick(&[0, 2]) } else { 0 };
        let local = date(1970, 1, 1).at(hours, 0, 0, 0) + SignedDuration::from_micros(time);
        let mut fraction = format!(".{:06}", time.rem_euclid(1_000_000));
        let form = if is_odd { self.pick(&["sql", "iso"]) } else { form };
        if is_odd {
            fraction =
                self.pick(&[fraction.trim_end_matches('0').trim_end_matches('.').to_owned(), fraction.clone() + "9"]);
        } else if form == "sql" {
            fraction = fraction.replace(".000000", "");
        }
        let zone = if hours > 0 {
            "+02:00"
        } else if form == "iso" {
            "Z"
        } else {
            ""
        };
        format!(
            "'{}{}{}{fraction}{zone}'",
            local.strftime("%Y-%m-%d"),
            if form == "iso" { 'T' } else { ' ' },
            local.strftime("%H:%M:%S")
        )
    }

    fn literal(&mut self, column: usize) -> String {
        match self.value(column) {
            Val::Null => self.literal(column),
            value @ Val::Decimal { .. } => format!("'{value}'"),
            value => value.to_string(),
        }
    }

    /// A term of a column's type, over the variables of all columns.
    pub fn term(&mut self, column: usize, depth: u32) -> String {
        let name = COLUMNS[column].0;
        if depth == 0 {
            return name.to_owned();
        }
        let shapes: &[&str] = match name {
            "m" => &[
                "M + M",
                "M - #",
                "M * N",
                "N * M",
                "M * R",
                "M * 0.19",
                "M * X",
                "M / N",
                "M / R",
                "M / 1.07",
                "M / X",
                "M + n",
                "round(M, 1)",
                "round(M, n)",
                "abs(M)",
                "-M",
            ],
            "r" => &["R + R", "R * R", "R / R", "R / 3", "round(R)", "round(R, -1)"],
            "t" => &["T + n", "T - 36h", "T + x", "90 + T", "T - m"],
            "d" => &["coalesce(date(T), d)"],
            "n" => {
                &["N + length(S)", "pow(N, N)", "abs(N)", "round(X)", "round(N, -1)", "year(T)", "month(D)", "day(T)"]
            }
            "x" => &["T - T", "round(X, n)", "round(X, 2)", "pow(X, n)", "abs(X)", "X * X"],
            "s" => &["lower(S)", "upper(S)", "S || S"],
            _ => &[],
        };
        let shape = self.pick(&[shapes, &["min(?, ?)", "max(?, #)", "coalesce(?, #)"]].concat());
        let expand = |c: char| match (c, COLUMNS.iter().position(|(name, _)| name.to_uppercase() == c.to_string())) {
            ('#', _) => self.literal(column),
            ('?', _) => format!("({})", self.term(column, depth - 1)),
            (_, Some(other)) => format!("({})", self.term(other, depth - 1)),
            _ => c.to_string(),
        };
        shape.chars().map(expand).collect()
    }

    /// A formula over the variables of all columns.
    pub fn formula(&mut self, depth: u32) -> String {
        let column = self.rng.random_range(0..COLUMNS.len());
        let (name, order) = (COLUMNS[column].0, self.pick(&["<", "<=", ">", "=", "!="]));
        match self.rng.random_range(if depth == 0 { 0..6 } else { 4..10 }) {
            0 => format!("{name} {order} {}", self.literal(column)),
            1 => format!("{} {order} {name}", self.term(column, 1)),
            2 => format!("U({name}: {name})"),
            3 => format!("U(id: i, {name}: {})", self.literal(column)),
            4 => format!("(exists v. U({name}: v) and v {order} {name})"),
            5 if name == "s" => "contains(s, 'a')".to_owned(),
            5 => format!("U({name}: {name}, {})", if name == "b" { "id: i" } else { "b: true" }),
            6 | 7 => format!("not {}", self.formula(depth - 1)),
            choice => format!(
                "({} {} {})",
                self.formula(depth - 1),
                if choice == 8 { "and" } else { "or" },
                self.formula(depth - 1)
            ),
        }
    }
}
