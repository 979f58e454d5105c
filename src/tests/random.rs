//! Random schemas, formulas and nets, as text.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::model::Rng;
use crate::value::list;

pub type Scope = Vec<(String, &'static str)>;

#[derive(Clone, Copy, PartialEq)]
pub enum Flavor {
    /// Every type, with nulls and extreme values.
    Rich,
    /// For state spaces: no arithmetic and no order, few values, and a type with fresh values.
    Finite,
    /// Small ints alone, so that rows and tokens often meet.
    Ints,
}

pub struct Random {
    pub rng: Rng,
    pub tables: Vec<(String, Vec<&'static str>)>,
    pub places: Vec<(String, Vec<&'static str>)>,
    flavor: Flavor,
    names: usize,
    /// With aggregates, queries as atoms, reset arcs and weighted inhibitors.
    is_extended: bool,
    /// The queries that a formula may use.
    queries: Vec<(String, Vec<&'static str>)>,
}

impl Random {
    pub fn new(seed: u64, flavor: Flavor) -> Self {
        Self {
            rng: Rng::seed_from_u64(seed),
            tables: Vec::new(),
            places: Vec::new(),
            flavor,
            names: 0,
            is_extended: false,
            queries: Vec::new(),
        }
    }

    /// Every other seed goes beyond the paper.
    pub fn extended(seed: u64, flavor: Flavor) -> Self {
        Self { is_extended: seed % 2 == 1, ..Self::new(seed, flavor) }
    }

    fn extends(&mut self, share: f64) -> bool {
        self.is_extended && self.chance(share)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.rng.random_range(0..bound)
    }

    pub fn chance(&mut self, share: f64) -> bool {
        self.rng.random_bool(share)
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items.choose(&mut self.rng).unwrap().clone()
    }

    fn ty(&mut self) -> &'static str {
        self.pick(match self.flavor {
            Flavor::Rich => &["int", "int", "int", "key", "key", "string", "real", "bool"],
            Flavor::Finite => &["key", "key", "string"],
            Flavor::Ints => &["int"],
        })
    }

    fn is_finite(&self) -> bool {
        self.flavor == Flavor::Finite
    }

    pub fn value(&mut self, ty: &str, nullable: bool) -> String {
        if nullable && self.flavor != Flavor::Ints && self.chance(0.12) {
            return "null".to_owned();
        }
        let all: &[&str] = match ty {
            "string" if self.is_finite() => &["'a'", "'b'", "'c'"],
            "int" if self.flavor != Flavor::Ints && self.chance(0.03) => &["9223372036854775807", "-3"],
            "string" => &["'a'", "'A'", "'1'", "''", "'a longer string than most'"],
            "real" => &["0.5", "1.0", "2.0", "-1.5"],
            "bool" => &["true", "false"],
            _ => &["0", "1", "2", "3"],
        };
        self.pick(all).to_owned()
    }

    pub fn variable(&mut self, ty: &'static str) -> (String, &'static str) {
        self.names += 1;
        (format!("x{}", self.names), ty)
    }

    /// The `sql` and `[types]` of a net.
    pub fn schema(&mut self) -> String {
        let (mut sql, mut keys) = (String::new(), Vec::new());
        for name in ["R", "S", "T"].into_iter().take(if self.is_finite() { 2 } else { 3 }) {
            let types: Vec<&str> = (0..=self.below(if self.is_finite() { 2 } else { 3 })).map(|_| self.ty()).collect();
            let mut parts = Vec::new();
            for (at, &ty) in types.iter().enumerate() {
                let declared = match ty {
                    "string" => self.pick(if self.is_finite() {
                        &["TEXT"]
                    } else {
                        &["TEXT", "TEXT", "DATE", "TEXT COLLATE NOCASE"]
                    }),
                    "real" => self.pick(&["REAL", "NUMERIC"]),
                    "bool" => "BOOLEAN",
                    _ => "INT",
                };
                parts.push(format!("c{at} {declared}{}", if self.chance(0.5) { " NOT NULL" } else { "" }));
                keys.extend((ty == "key").then(|| format!("\"{name}.c{at}\"")));
            }
            let exact = |at: usize| !parts[at].contains("NOCASE") && !parts[at].contains("DATE");
            let (first, last, mut extra) = (exact(0), exact(types.len() - 1), Vec::new());
            extra.extend((first && self.chance(0.5)).then(|| "PRIMARY KEY (c0)".to_owned()));
            extra.extend(
                (last && types.len() > 1 && self.chance(0.3)).then(|| format!("UNIQUE (c{})", types.len() - 1)),
            );
            extra.extend(
                (types[0] == "int" && self.chance(0.3))
                    .then(|| "CHECK (c0 <> 2 OR c0 IN (1, NULL) AND c0 > 2)".to_owned()),
            );
            if last
                && sql.contains("PRIMARY KEY (c0)")
                && sql.find("PRIMARY") < sql.find(';')
                && self.tables[0].1[0] == types[types.len() - 1]
            {
                extra.push(format!("FOREIGN KEY (c{}) REFERENCES R (c0)", types.len() - 1));
            }
            sql += &format!("CREATE TABLE {name} ({});\n", list(parts.iter().chain(&extra)));
            self.tables.push((name.to_owned(), types));
            for _ in 0..self.below(if self.is_finite() { 3 } else { 6 }) {
                sql += &self.insert(self.tables.len() - 1);
            }
        }
        format!("sql = \"\"\"\n{sql}\"\"\"\ntypes.key = {{ base = \"int\", columns = [{}] }}\n", list(keys))
    }

    pub fn insert(&mut self, table: usize) -> String {
        let (name, types) = self.tables[table].clone();
        format!(
            "INSERT OR IGNORE INTO {name} VALUES ({});\n",
            list(types.iter().map(|ty| self.value(ty, !self.is_finite())))
        )
    }

    pub fn simple(&mut self, ty: &'static str, scope: &Scope) -> String {
        let known: Vec<&String> =
            scope.iter().filter(|variable| variable.1 == ty).map(|variable| &variable.0).collect();
        if !known.is_empty() && self.chance(if self.is_finite() { 0.97 } else { 0.8 }) {
            self.pick(&known).clone()
        } else {
            self.value(ty, !self.is_finite())
        }
    }

    fn term(&mut self, ty: &'static str, scope: &Scope) -> String {
        if self.is_finite() || ty == "bool" || self.chance(0.88) {
            return self.simple(ty, scope);
        }
        let operator = self.pick(if ty == "string" {
            &["||"]
        } else if ty == "real" {
            &["+", "-", "*", "/"]
        } else {
            &["+", "-", "*", "/", "%"]
        });
        format!("({} {operator} {})", self.term(ty, scope), self.simple(ty, scope))
    }

    pub fn atom(&mut self, (name, types): &(String, Vec<&'static str>), scope: &Scope) -> String {
        let arg = |ty: &&'static str| {
            let is_known = scope.iter().any(|variable| variable.1 == *ty);
            if self.chance(if is_known { 0.15 } else { 0.8 }) { "_".to_owned() } else { self.term(ty, scope) }
        };
        format!("{name}({})", list(types.iter().map(arg)))
    }

    fn comparison(&mut self, scope: &Scope) -> String {
        let Some((name, ty)) = scope.choose(&mut self.rng).cloned() else {
            return self.pick(&["true", "false"]).to_owned();
        };
        let operator =
            self.pick(if self.is_finite() { &["=", "!="] } else { &["=", "=", "!=", "<", "<=", ">", ">=", "succ"] });
        match (operator, self.term(ty, scope)) {
            ("succ", other) if ty == "int" => format!("succ({name}, {other})"),
            ("succ", other) => format!("{other} = {name}"),
            (_, other) => format!("{name} {operator} {other}"),
        }
    }

    /// An aggregate, and its type.
    fn aggregate(&mut self, depth: usize, outer: &Scope) -> (String, &'static str) {
        let (name, types) = self.pick(&[self.tables.clone(), self.queries.clone()].concat());
        let (mut own, mut args) = (Scope::new(), Vec::new());
        for ty in types {
            args.push(match self.below(5) {
                0 => "_".to_owned(),
                1 | 2 if outer.iter().any(|variable| variable.1 == ty) => self.simple(ty, outer),
                _ => {
                    own.push(self.variable(ty));
                    own[own.len() - 1].0.clone()
                }
            });
        }
        let (atom, scope, other) =
            (format!("{name}({})", list(args)), [outer.clone(), own.clone()].concat(), self.pick(&self.tables.clone()));
        let over = match self.below(6) {
            0 => format!("{atom} and {}", self.atom(&other, &scope)),
            1 => format!("{atom} and {}", self.formula(depth, &scope)),
            2 => format!("({atom} or {})", self.formula(0, &scope)),
            _ => atom,
        };
        match own.choose(&mut self.rng).cloned().filter(|_| !self.is_finite()) {
            Some((term, ty)) => match self.pick(if ["string", "bool"].contains(&ty) {
                &["min", "max", "count"]
            } else {
                &["min", "max", "count", "sum", "sum", "avg"]
            }) {
                "count" => (format!("count({term} for {over})"), "int"),
                fold => (format!("{fold}({term} for {over})"), if fold == "avg" { "real" } else { ty }),
            },
            None => (format!("count({over})"), "int"),
        }
    }

    fn bound_on_aggregate(&mut self, depth: usize, scope: &Scope) -> String {
        let ((aggregate, ty), operator) = (self.aggregate(depth, scope), self.pick(&["=", "!=", "<", "<=", "<=", ">"]));
        // An equation with a variable would bind that beyond the active domain.
        format!(
            "{aggregate} {operator} {}",
            if operator.contains(['<', '>']) { self.simple(ty, scope) } else { self.value(ty, false) }
        )
    }

    pub fn formula(&mut self, depth: usize, scope: &Scope) -> String {
        if depth < 2 && self.extends(0.15) {
            return self.bound_on_aggregate(0, scope);
        } else if depth == 0 && !self.queries.is_empty() && self.extends(0.15) {
            let query = self.pick(&self.queries.clone());
            return self.atom(&query, scope);
        }
        let table = self.pick(&self.tables.clone());
        match if depth == 0 { self.below(3) } else { 2 + self.below(10) } {
            0 => self.comparison(scope),
            1 | 2 => self.atom(&table, scope),
            3 => format!("not ({})", self.formula(depth - 1, scope)),
            4..=7 => format!(
                "({} {} {})",
                self.formula(depth - 1, scope),
                self.pick(&["and", "and", "or", "or", "->", "<->"]),
                self.formula(depth - 1, scope)
            ),
            kind => {
                let ty = self.pick(&table.1);
                let variable = self.variable(ty);
                let (binder, scope) = (format!("{}: {ty}", variable.0), [scope.clone(), vec![variable]].concat());
                let (quantifier, link) = if kind % 2 == 0 { ("exists", "and") } else { ("forall", "->") };
                let range =
                    if self.chance(0.75) { format!("{} {link} ", self.atom(&table, &scope)) } else { String::new() };
                format!("({quantifier} {binder}. {range}{})", self.formula(depth - 1, &scope))
            }
        }
    }

    /// Variables for a table's columns, and the atom that binds them.
    fn row(&mut self) -> (Scope, String) {
        let (name, types) = self.pick(&self.tables.clone());
        let scope: Scope = types.into_iter().map(|ty| self.variable(ty)).collect();
        let atom = format!("{name}({})", list(scope.iter().map(|variable| &variable.0)));
        (scope, atom)
    }

    pub fn query(&mut self, depth: usize) -> (String, Vec<&'static str>) {
        let (mut head, atom) = self.row();
        if !self.is_finite() && self.extends(0.2) {
            let ((aggregate, ty), binders) = (self.aggregate(1, &head), list(head.iter().map(|variable| &variable.0)));
            let color = head.iter().map(|variable| variable.1).chain([ty]).collect();
            return (format!("({binders}, n: {ty}) :- {atom} and n = {aggregate}"), color);
        }
        let start = if self.chance(0.7) {
            format!("{atom} {} ", self.pick(&["and", "and", "and", "or"]))
        } else {
            String::new()
        };
        head.truncate(if start.is_empty() { self.below(3) } else { 3 });
        let binders = list(head.iter().map(|(name, ty)| format!("{name}: {ty}")));
        (
            format!("({binders}) :- {start}{}", self.formula(depth, &head)),
            head.iter().map(|variable| variable.1).collect(),
        )
    }

    pub fn net(&mut self) -> String {
        let net = self.schema() + &self.constraints_and_places();
        (0..4).fold(net, |net, at| net + &self.transition(at))
    }

    pub fn constraints_and_places(&mut self) -> String {
        let mut net = String::new();
        for at in 0..self.below(3) {
            let (scope, atom) = self.row();
            let binders = list(scope.iter().map(|(name, ty)| format!("{name}: {ty}")));
            let formula = if self.extends(0.5) {
                format!("forall {binders}. {atom} -> {}", self.bound_on_aggregate(1, &scope))
            } else if self.chance(0.75) {
                format!("forall {binders}. {atom} -> {}", self.formula(2, &scope))
            } else {
                self.formula(3, &Vec::new())
            };
            net += &format!("constraints.k{at} = \"{formula}\"\n");
        }
        for at in 0..2 {
            let (query, color) = self.query(2);
            net += &format!("queries.q{at} = \"{query}\"\nplaces.v{at} = {{ view = \"q{at}\" }}\n");
            self.queries
                .extend((self.is_extended && !query.contains(" n: ")).then(|| (format!("q{at}"), color.clone())));
            self.places.push((format!("v{at}"), color));
        }
        for at in 0..3 {
            let color: Vec<&str> = (0..self.below(3)).map(|_| self.ty()).collect();
            let tokens = (0..self.below(if self.is_finite() { 3 } else { 7 }))
                .map(|_| format!("\"p{at}({})\"", list(color.iter().map(|ty| self.value(ty, !self.is_finite())))));
            net += &format!(
                "places.p{at} = {{ color = [{}], tokens = [{}] }}\n",
                list(color.iter().map(|ty| format!("\"{ty}\""))),
                list(tokens.collect::<Vec<_>>())
            );
            self.places.push((format!("p{at}"), color));
        }
        net
    }

    fn input(&mut self, from: usize, scope: &mut Scope) -> String {
        let (name, color) = self.pick(&self.places.clone()[from..]);
        let arg = |ty: &&'static str| {
            if scope.iter().any(|variable| variable.1 == *ty) && self.chance(0.4) {
                return self.simple(ty, scope);
            }
            scope.push(self.variable(ty));
            scope[scope.len() - 1].0.clone()
        };
        let args = list(color.iter().map(arg).collect::<Vec<_>>());
        format!("\"{}{name}({args})\"", if self.chance(0.07) { "2 * " } else { "" })
    }

    /// The keys that say when a transition is enabled, the variables that they bind, and its `in` arcs.
    pub fn demands(&mut self) -> (Vec<String>, Scope, Vec<String>) {
        let mut scope = Scope::new();
        let consume: Vec<String> = (0..self.pick(&[0, 1, 1, 1, 2])).map(|_| self.input(2, &mut scope)).collect();
        let read: Vec<String> = (0..self.pick(&[0, 1, 1, 2])).map(|_| self.input(0, &mut scope)).collect();
        let mut keys = vec![format!("in = [{}]", list(&consume)), format!("read = [{}]", list(read))];
        let place = self.pick(&self.places.clone());
        let weight = if place.0.starts_with('p') && self.extends(0.5) { "2 * " } else { "" };
        keys.extend(self.chance(0.25).then(|| format!("inhibit = [\"{weight}{}\"]", self.atom(&place, &scope))));
        keys.extend(self.chance(0.3).then(|| format!("guard = \"{}\"", self.comparison(&scope))));
        keys.extend(self.chance(0.1).then(|| "priority = 1".to_owned()));
        (keys, scope, consume)
    }

    fn transition(&mut self, at: usize) -> String {
        let (mut keys, mut scope, consume) = self.demands();
        if self.chance(0.3) {
            scope.push(self.variable("key"));
            let name = &scope[scope.len() - 1].0;
            keys.push(if self.is_finite() && self.chance(0.3) {
                format!("external.{name}.type = \"key\"")
            } else {
                format!("fresh = [\"{name}: key\"]")
            });
        }
        let (params, arguments) = (
            list(scope.iter().map(|(name, ty)| format!("\"{name}: {ty}\""))),
            list(scope.iter().map(|variable| &variable.0)),
        );
        let filled = |maker: &mut Self, (name, types): (String, Vec<&'static str>), wild: f64| {
            format!(
                "\"{name}({})\"",
                list(
                    types
                        .iter()
                        .map(|ty| if maker.chance(wild) { "_".to_owned() } else { maker.simple(ty, &scope) })
                        .collect::<Vec<_>>()
                )
            )
        };
        let several = |maker: &mut Self, count: usize, from: &[(String, Vec<&'static str>)], wild: f64| {
            list(
                (0..count)
                    .map(|_| maker.pick(from))
                    .collect::<Vec<_>>()
                    .into_iter()
                    .map(|relation| filled(maker, relation, wild))
                    .collect::<Vec<_>>(),
            )
        };
        let (tables, places, counts) = (self.tables.clone(), self.places[2..].to_vec(), [self.below(3), self.below(3)]);
        let (del, add) = (several(self, counts[0], &tables, 0.4), several(self, counts[1], &tables, 0.0));
        keys.extend(["out", "rollback"].map(|key| format!("{key} = [{}]", several(self, consume.len(), &places, 0.0))));
        if self.extends(0.5) {
            let has_cases = places.iter().any(|(_, color)| color.contains(&"key"));
            let case = scope.iter().find(|variable| variable.1 == "key").filter(|_| has_cases && self.chance(0.4));
            let case = case.map(|(name, _)| format!(", \"*({name})\"")).unwrap_or_default();
            keys.push(format!("reset = [{}{case}]", several(self, 1 + counts[0] / 2, &places, 0.4)));
        }
        keys.push(format!("action = \"a{at}({arguments})\""));
        format!(
            "actions.a{at} = {{ params = [{params}], del = [{del}], add = [{add}] }}\ntransitions.t{at} = {{ {} }}\n",
            list(keys)
        )
    }
}
