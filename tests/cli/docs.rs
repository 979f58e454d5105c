//! Plays every `console` block of the manual, each page in a folder of its own.

use crate::support::{Lab, root, words};

/// In the expected lines, `...` stands for any text, or alone on a line for any lines.
fn matches(expected: &[&str], found: &[&str]) -> bool {
    let line_matches = |pattern: &str, line: &str| match pattern.split_once("...") {
        Some((start, end)) => line.starts_with(start) && line.ends_with(end),
        None => pattern == line,
    };
    match (expected, found) {
        (["...", rest @ ..], _) => (0..=found.len()).any(|skip| matches(rest, &found[skip..])),
        ([first, rest @ ..], [line, more @ ..]) => line_matches(first, line) && matches(rest, more),
        _ => expected.is_empty() && found.is_empty(),
    }
}

fn run(lab: &Lab, command: &str) -> String {
    match words(command).iter().map(String::as_str).collect::<Vec<_>>().as_slice() {
        ["dbnet", ..] => {
            let output = lab.output(&command["dbnet".len()..]);
            String::from_utf8([output.stderr, output.stdout].concat()).unwrap()
        }
        ["sqlite3", file, sql] => lab.lines(file, sql).join("\n"),
        ["sed", "-i", edit, file] if let ["s", old, new, ""] = Vec::from_iter(edit.split('/'))[..] => {
            lab.write(file, lab.read(file).replace(old, new));
            String::new()
        }
        _ => panic!("a console block has only `dbnet`, `sqlite3 FILE SQL` and `sed -i s/OLD/NEW/ FILE`: {command}"),
    }
}

#[test]
fn the_manuals_commands_print_what_it_shows() {
    let pages = std::fs::read_dir(root("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut played = 0;
    for page in pages.chain([root("README.md").into()]) {
        let (lab, text) = (Lab::new(), std::fs::read_to_string(&page).unwrap());
        lab.copy_folder("nets");
        lab.copy_folder("schema");
        lab.copy_folder("examples");
        for (info, block) in text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n')) {
            // A block that starts with `# name.toml` is a file for the commands that follow.
            if let Some(name) = block
                .lines()
                .next()
                .and_then(|line| line.strip_prefix("# "))
                .filter(|name| info == "toml" && name.ends_with(".toml"))
            {
                lab.write(name, block);
            }
            for step in format!("\n{block}").split("\n$ ").skip(1).filter(|_| info == "console") {
                let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                let found = run(&lab, command);
                assert!(
                    matches(&expected.lines().collect::<Vec<_>>(), &found.lines().collect::<Vec<_>>()),
                    "{}: $ {command}\n{found}",
                    page.display()
                );
                played += 1;
            }
        }
    }
    assert!(played > 30, "{played}");
}
