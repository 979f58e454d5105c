//! The layout of drawings.

use std::collections::HashMap;

use crate::support::Lab;

struct Drawing {
    width: f64,
    height: f64,
    /// Each name's figures, by their centres.
    centres: HashMap<String, Vec<(f64, f64)>>,
    arcs: usize,
}

fn draw(lab: &Lab, file: &str) -> Drawing {
    let svg = lab.ok(&format!("draw {file}"));
    assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
    let document = roxmltree::Document::parse(&svg).unwrap();
    let mut centres = HashMap::<_, Vec<_>>::new();
    for node in document.descendants().filter(|node| node.has_attribute("data-name")) {
        let (x, y) = node
            .attribute("transform")
            .unwrap()
            .trim_start_matches("translate(")
            .trim_end_matches(')')
            .split_once(' ')
            .unwrap();
        centres
            .entry(node.attribute("data-name").unwrap().to_owned())
            .or_default()
            .push((x.parse().unwrap(), y.parse().unwrap()));
    }
    let [width, height] =
        ["width", "height"].map(|side| document.root_element().attribute(side).unwrap().parse().unwrap());
    let arcs = document
        .descendants()
        .filter(|node| node.attribute("class").is_some_and(|class| class.starts_with("arc")))
        .count();
    Drawing { width, height, centres, arcs }
}

fn assert_apart(drawing: &Drawing) {
    let all = Vec::from_iter(drawing.centres.values().flatten());
    for (position, a) in all.iter().enumerate() {
        assert!(all[..position].iter().all(|b| (a.0 - b.0).hypot(a.1 - b.1) > 30.0), "two nodes are at {a:?}");
    }
}

/// Each step takes from one place and puts into another.
fn net(steps: usize, arcs: impl Fn(usize) -> String) -> Lab {
    let each = (0..steps).map(|step| format!("places.p{step} = {{}}\ntransitions.t{step} = {{ {} }}\n", arcs(step)));
    Lab::with(&format!("places.shared.tokens = 1\n{}", each.collect::<String>()))
}

#[test]
fn a_long_ring_is_broken_into_bands_and_its_shared_place_is_copied() {
    let lab = net(300, |step| format!("in = ['p{step}', 'shared'], out = ['p{}', 'shared']", (step + 1) % 300));
    let drawing = draw(&lab, "net.toml");
    assert_eq!((drawing.centres["shared"].len(), drawing.centres["t7"].len(), drawing.arcs), (300, 1, 1200));
    assert!((0.7..2.8).contains(&(drawing.width / drawing.height)), "{} by {}", drawing.width, drawing.height);
    assert_apart(&drawing);
}

#[test]
fn a_tangle_loses_no_node_and_no_arc() {
    for steps in [1, 2, 5, 23, 150] {
        let lab = net(steps, |step| {
            format!("in = ['p{step}'], read = ['p{}'], out = ['p{}']", step * step % steps, (7 * step + 3) % steps)
        });
        let drawing = draw(&lab, "net.toml");
        assert_eq!((drawing.centres.len(), drawing.arcs), (2 * steps + 1, 3 * steps));
        assert_apart(&drawing);
    }
}

#[test]
fn positions_come_from_the_file_and_need_no_migration() {
    let lab = Lab::new();
    let at = |x: u32, y: u32| format!("<graphics><position x='{x}' y='{y}'/></graphics>");
    let nodes = format!(
        "<place id='a'>{}</place><transition id='t'>{}</transition><place id='b'>{}</place>",
        at(90, 90),
        at(10, 90),
        at(10, 10)
    );
    lab.write(
        "n.pnml",
        format!("<pnml><net id='n'>{nodes}<arc source='a' target='t'/><arc source='t' target='b'/></net></pnml>"),
    );
    let [a, t, b] = ["a", "t", "b"].map(|name| draw(&lab, "n.pnml").centres[name][0]);
    assert!(a.0 > t.0 && a.1 == t.1 && b.0 == t.0 && b.1 < t.1, "{a:?} {t:?} {b:?}");

    let claim = draw(&lab, "@examples/claim.bpmn");
    let [paid, rejected, lapsed] = ["paid", "rejected", "lapsed"].map(|name| claim.centres[name][0]);
    assert!(paid.0 == lapsed.0 && paid.1 < rejected.1 && rejected.1 < lapsed.1);
    assert_apart(&claim);

    lab.ok("import n.pnml -o net.toml");
    lab.ok("init net.toml --db db.sqlite");
    lab.write("net.toml", lab.read("net.toml").replace("[90, 90]", "[300, 90]"));
    lab.ok("run net.toml --db db.sqlite");
    lab.write("net.toml", lab.read("net.toml").replace("[300, 90]", "[300]"));
    lab.fails(2, "check net.toml", "`[x, y]`");
}
