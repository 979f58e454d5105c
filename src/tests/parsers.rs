//! No text makes a parser or the checker panic, or overflow its stack.

use super::random::{Flavor, Random};
use crate::definition::catalog;
use crate::formats::foreign;
use crate::formats::import::{self, Import, Purpose};
use crate::live::layout::Layout;
use crate::syntax::encoding;

const PIECES: [&str; 56] = [
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    "\"",
    "'",
    "'''",
    "\\",
    "\\u00e9",
    ",",
    ".",
    "..",
    ":",
    ":-",
    ";",
    "_",
    "@",
    "*",
    "-",
    "/",
    "%",
    "||",
    "=",
    "<->",
    "<>",
    "\n",
    "\0",
    "é",
    "∀",
    "’",
    " not ",
    " exists x. ",
    " AG ",
    " mu X. X ",
    " U ",
    " if ",
    " null ",
    " after ",
    "now()",
    "choice()",
    "zipf(0, -1)",
    "count(@",
    "0",
    "1e999",
    "9223372036854775807",
    "30m",
    "--",
    "/*",
    "<a>",
    "</add>",
    "&x;",
    "CHECK (",
    " COMMIT; ",
    "[]",
];

fn mutated(random: &mut Random, text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..=random.below(3) {
        let at = text.floor_char_boundary(random.below(text.len()));
        let end = text.floor_char_boundary(at + random.pick(&[0, 0, 1, 2, 7]));
        let from = text.floor_char_boundary(random.below(text.len()));
        let copied = text[from..text.floor_char_boundary(from + random.below(12))].to_owned();
        let piece = if random.chance(0.6) {
            random.pick(&PIECES).repeat(random.pick(&[1, 1, 1, 1, 1, 1, 2, 3000]))
        } else {
            copied
        };
        text.replace_range(at..end, &piece);
    }
    text
}

/// Whether the net is good. Its errors are rendered, because their spans might be what is wrong.
fn check(text: &str) -> bool {
    let checked = super::definition(text).and_then(|net| {
        let db = net.scratch(None, crate::store::FirstRows::Skip)?;
        let (model, mut diagnostics) = net.check(&*db, catalog(&*db, &[])?);
        diagnostics.extend(Layout::new(&*db, &model, Default::default())?.diagnostics);
        Ok(!net.report(diagnostics).render().contains("error"))
    });
    checked.unwrap_or(false)
}

fn with_a_workers_stack(test: fn()) {
    std::thread::Builder::new().stack_size(crate::threads::STACK / 4).spawn(test).unwrap().join().unwrap();
}

#[test]
fn damaged_nets_get_errors() {
    with_a_workers_stack(|| {
        let nets = [
            include_str!("../../nets/tickets_bounded.toml"),
            include_str!("../../nets/aggregator.toml"),
            include_str!("../../nets/sessions.toml"),
            include_str!("../../nets/circuit_breaker.toml"),
        ];
        let mut outcomes = [0, 0];
        for seed in super::seeds(1200) {
            let mut random = Random::new(seed, Flavor::Rich);
            let net = if seed % 5 == 4 { random.net() } else { random.pick(&nets).to_owned() };
            let text = mutated(&mut random, &net);
            outcomes[usize::from(
                std::panic::catch_unwind(|| check(&text)).unwrap_or_else(|_| panic!("seed {seed}\n{text}")),
            )] += 1;
        }
        assert!(outcomes[0] > 600 && outcomes[1] > 30, "{outcomes:?}");
    });
}

fn import(bytes: &[u8]) -> crate::error::Result<Import> {
    foreign::convert(bytes, "net".as_ref(), Purpose::Run, import::Layout::OneFile)
}

#[test]
fn damaged_pnml_and_random_bytes_get_errors() {
    with_a_workers_stack(|| {
        let mut imported = 0;
        for seed in super::seeds(600) {
            let mut random = Random::new(seed, Flavor::Rich);
            let text = mutated(&mut random, include_str!("../../tests/pnml/symmetric.pnml"));
            imported += usize::from(import(text.as_bytes()).is_ok_and(|net| check(&net.text)));
            let bytes: Vec<u8> = (0..random.below(40))
                .map(|_| random.pick(&[0, 0xff, 0xfe, 0xef, 0xbb, 0xbf, 0xd8, b'<', b'a', b'\r']))
                .collect();
            assert!(import(&bytes).is_err());
            encoding::decode(&bytes, encoding_rs::UTF_8).iter().for_each(|text| _ = check(text));
        }
        assert!(imported > 5, "{imported}");
    });
}
