//! Random processes over two orders, with all that a search has to abstract from: unlimited inputs, amounts, the clock,
//! delays, priorities, SQL, resets, aggregates and tasks.

use super::random::Random;
use crate::value::list;

const PLACES: [&str; 4] = ["a", "b", "c", "d"];

const FRAME: &str = r#"
types.order = { base = "int", columns = ["Orders.id", "Done.id"] }
types.instant = { base = "time", columns = ["Orders.due"] }
queries.late = "(o) :- exists due. Orders(id: o, due: due) and due <= now()"
queries.amounts = "(o, n) :- Orders(id: o, amount: n)"
actions.open = { params = ["o", "n", "text"], add = ["Orders(o, n, now() + 1h, text, 0)"] }
actions.raise = { params = ["o", "n"], del = ["Orders(id: o)"], add = ["Orders(id: o, amount: n)"] }
actions.flag = { params = ["o"], del = ["Orders(id: o)"], add = ["Orders(id: o, flag: 1)"] }
actions.drop = { params = ["o"], del = ["Orders(id: o)"] }
actions.finish = { params = ["o"], add = ["Done(o, timestamp())"] }
actions.log = { params = ["o"], add = ["Log(item: 'seen', at: timestamp())"] }
places.amounts.view = "amounts"
"#;

/// With a view on the clock if `has_deadline`.
fn transition(random: &mut Random, position: usize, has_deadline: bool, has_sql: bool) -> String {
    let (from, to) = (PLACES[position % 3], random.pick(&PLACES));
    let delay = random.pick(&["", "", "", " after 10m", " after exponential(2h)"]);
    let mut keys = vec![format!("in = ['{from}(o)']"), format!("out = ['{to}(o){delay}']")];
    keys.extend(random.chance(0.6).then(|| format!("rollback = ['{}(o)']", random.pick(&PLACES))));
    let by_sql = if has_sql { "action = 'tick()'" } else { "" };
    keys.push(
        random
            .pick(&[
                "",
                "action = 'flag(o)'",
                "action = 'drop(o)'",
                "action = 'finish(o)'",
                "action = 'log(o)'",
                by_sql,
                by_sql,
                "read = ['amounts(o, n)'], guard = 'n > 10'",
                "read = ['amounts(o, n)'], guard = 'n <= 10'",
                "external.n = {}, action = 'raise(o, n)'",
                "read = ['amounts(o, n)'], guard = 'n < 12', action = 'raise(o, n + 4)'",
                if has_deadline { "read = ['late(o)']" } else { "inhibit = ['d(_)']" },
                if has_deadline { "inhibit = ['late(o)']" } else { "" },
            ])
            .to_owned(),
    );
    keys.extend(random.chance(0.2).then(|| "priority = 1".to_owned()));
    keys.extend(random.chance(0.15).then(|| format!("reset = ['{}(_)']", random.pick(&PLACES))));
    keys.extend((position == 1 && random.chance(0.25)).then(|| "task = { tries = 1 }, failed = ['d(o)']".to_owned()));
    keys.retain(|key| !key.is_empty());
    format!("transitions.t{position} = {{ {} }}\n", list(keys))
}

/// Also says whether it has the view place `late`.
pub fn net(random: &mut Random) -> (String, bool) {
    let (has_deadline, has_sql) = (random.chance(0.4), random.chance(0.3));
    let check = random.pick(&["", " CHECK (amount > 0)", " CHECK (amount <> 7)"]);
    let mut net = format!(
        "sql = '''CREATE TABLE Orders (id INTEGER PRIMARY KEY, amount INT NOT NULL{check}, due DATETIME, note TEXT, flag INT);
        CREATE TABLE Done (id INTEGER PRIMARY KEY, at TEXT); CREATE TABLE Log (n INTEGER PRIMARY KEY, item TEXT, at TEXT);
        CREATE TABLE Switch (state INT); INSERT INTO Switch VALUES (0);'''{FRAME}places.go.tokens = {}\n",
        random.pick(&[1, 1, 2])
    );
    net.extend(PLACES.map(|place| format!("places.{place}.color = ['order']\n")));
    net.extend(has_deadline.then_some("places.late.view = 'late'\n"));
    net.extend(has_sql.then_some("actions.tick.sql = ['UPDATE Switch SET state = 1 - state']\n"));
    net.extend(random.chance(0.25).then_some("constraints.budget = 'sum(n for Orders(amount: n)) <= 15'\n"));
    let amount = random.pick(&["", "range = [1, 1000]", "values = [7, 11]"]);
    net += &format!(
        "transitions.start = {{ in = ['go'], fresh = ['o'], external = {{ n = {{ {amount} }}, text = {{}} }}, \
         action = 'open(o, n, text)', out = ['a(o)'{}] }}\n",
        random.pick(&["", ", 'b(o) after 30m'"])
    );
    net.extend((0..5).map(|position| transition(random, position, has_deadline, has_sql)));
    (net, has_deadline)
}

/// A closed formula about one state.
pub fn state(random: &mut Random, has_deadline: bool) -> String {
    let atom = |random: &mut Random| {
        let (place, other, transition) = (random.pick(&PLACES), random.pick(&PLACES), random.below(5));
        let all = [
            format!("@{place}"),
            format!("count(@{place}) + count(@{other}) > 1"),
            format!("enabled(t{transition})"),
            "deadlock".to_owned(),
            "Switch(1)".to_owned(),
            format!(
                "(exists o. @{place}(o) and {})",
                random.pick(&["Done(o, _)", "not Orders(id: o)", "Orders(id: o, flag: 1)"])
            ),
            format!(
                "(exists o, n. @{place}(o) and Orders(id: o, amount: n) and n {})",
                random.pick(&["> 10", "< 0", "= 11"])
            ),
            format!(
                "(exists o. @{place}(o) and {}@{}(o))",
                random.pick(&["", "not "]),
                if has_deadline { "late" } else { other }
            ),
        ];
        format!("{}{}", random.pick(&["", "", "", "not "]), random.pick(&all))
    };
    if random.chance(0.5) { atom(random) } else { format!("({} and {})", atom(random), atom(random)) }
}
