//! Lays a picture out with dagre, and writes it as SVG.
//!
//! Colours are attributes, not a style sheet: the file stands alone, and the page can restyle it by class under its
//! content security policy. The font is monospaced, so that a text's width is known.

use dagre::graph::{Graph, GraphOptions};
use dagre::layout::types::LabelPos;
use dagre::{EdgeLabel, LayoutOptions, NodeLabel, RankDir};

use super::{Edge, Line, Node, Picture, Shape};
use crate::formats::escape;

const INK: &str = "#22272e";
const RED: &str = "#c62828";
const RADIUS: f64 = 22.0;
const NAME: f64 = 13.0;
const SMALL: f64 = 11.0;
const LEADING: f64 = 14.0;
const MARGIN: f64 = 16.0;

type Point = (f64, f64);

fn width(text: &str, size: f64) -> f64 {
    text.chars().map(|c| if c >= '\u{2e80}' { 1.05 } else { 0.62 }).sum::<f64>() * size
}

fn widest(lines: &[String], size: f64) -> f64 {
    lines.iter().map(|line| width(line, size)).fold(0.0, f64::max)
}

impl Node {
    fn is_round(&self) -> bool {
        matches!(self.shape, Shape::Place | Shape::View)
    }

    /// A place's name stands to its right. The same room is left on the other side, so that the circle is the centre.
    fn size(&self) -> Point {
        if self.is_round() {
            return (2.0 * (RADIUS + 8.0 + width(&self.name, NAME)), 2.0 * RADIUS);
        }
        (
            width(&self.name, NAME).max(widest(&self.details, SMALL)).max(40.0) + 20.0,
            32.0 + LEADING * self.details.len() as f64,
        )
    }

    /// Where a line to or from `toward` meets it: above or below, clear of a place's name.
    fn port(&self, centre: Point, toward: Point) -> [Point; 2] {
        let (dx, down) = (toward.0 - centre.0, if toward.1 >= centre.1 { 1.0 } else { -1.0 });
        if self.is_round() {
            let angle = dx.atan2((toward.1 - centre.1).abs() + 20.0).clamp(-0.85, 0.85);
            return [RADIUS, RADIUS + 16.0]
                .map(|radius| (centre.0 + radius * angle.sin(), centre.1 + down * radius * angle.cos()));
        }
        let (half, edge) = (self.size().0 / 2.0 - 8.0, self.size().1 / 2.0);
        let x = half * (dx / (half + 40.0)).tanh();
        [
            (centre.0 + x, centre.1 + down * edge),
            (centre.0 + x + (dx - x).clamp(-40.0, 40.0) / 6.0, centre.1 + down * (edge + 14.0)),
        ]
    }
}

impl Edge {
    fn label_size(&self) -> Point {
        if self.label.is_empty() {
            (2.0, 2.0)
        } else {
            (widest(&self.label, SMALL) + 8.0, LEADING * self.label.len() as f64 + 2.0)
        }
    }
}

fn lay_out(picture: &Picture) -> Graph<NodeLabel, EdgeLabel> {
    let mut graph = Graph::with_options(GraphOptions { directed: true, multigraph: true, compound: false });
    for (at, node) in picture.nodes.iter().enumerate() {
        let (width, height) = node.size();
        graph.set_node(format!("n{at}"), Some(NodeLabel { width, height, ..NodeLabel::default() }));
    }
    for (at, edge) in picture.edges.iter().enumerate() {
        let (width, height) = edge.label_size();
        let label = EdgeLabel { width, height, labelpos: LabelPos::Center, ..EdgeLabel::default() };
        graph.set_edge(format!("n{}", edge.from), format!("n{}", edge.to), Some(label), Some(&at.to_string()));
    }
    if !picture.nodes.is_empty() {
        dagre::layout(
            &mut graph,
            Some(LayoutOptions {
                rankdir: RankDir::TB,
                nodesep: 20.0,
                edgesep: 14.0,
                ranksep: 64.0,
                ..LayoutOptions::default()
            }),
        );
    }
    graph
}

pub(super) fn render(picture: &Picture) -> String {
    let graph = lay_out(picture);
    let centre = |at: usize| {
        graph.node(&format!("n{at}")).map_or((0.0, 0.0), |node| (node.x.unwrap_or(0.0), node.y.unwrap_or(0.0)))
    };
    let (mut low, mut high) = ((f64::MAX, f64::MAX), (f64::MIN, f64::MIN));
    let mut cover = |(x, y): Point, (width, height): Point| {
        low = (low.0.min(x - width / 2.0), low.1.min(y - height / 2.0));
        high = (high.0.max(x + width / 2.0), high.1.max(y + height / 2.0));
    };
    let (mut lines, mut labels, mut nodes) = (String::new(), String::new(), String::new());
    for (at, edge) in picture.edges.iter().enumerate() {
        let Some(laid) = graph.edge(&format!("n{}", edge.from), &format!("n{}", edge.to), Some(&at.to_string())) else {
            continue;
        };
        let mut points: Vec<Point> = laid.points.iter().map(|point| (point.x, point.y)).collect();
        if let ([_, first, .., _], [_, .., last, _], true) = (&points[..], &points[..], edge.from != edge.to) {
            let (start, end) = (
                picture.nodes[edge.from].port(centre(edge.from), *first),
                picture.nodes[edge.to].port(centre(edge.to), *last),
            );
            points = [&start[..], &points[1..points.len() - 1], &[end[1], end[0]]].concat();
        }
        // A curve cuts its corners, so two points hold it under its label.
        if let Some(at) =
            (1..points.len().saturating_sub(1)).find(|&at| (laid.x, laid.y) == (Some(points[at].0), Some(points[at].1)))
        {
            let ((x, y), reach) = (points[at], 7f64.copysign(points[at + 1].1 - points[at - 1].1));
            points.splice(at..=at, [(x, y - reach), (x, y + reach)]);
        }
        points.iter().for_each(|&point| cover(point, (0.0, 0.0)));
        lines += &line(edge, &points);
        if let (Some(x), Some(y), false) = (laid.x, laid.y, edge.label.is_empty()) {
            cover((x, y), edge.label_size());
            labels += &label(edge, (x, y));
        }
    }
    for (at, node) in picture.nodes.iter().enumerate() {
        let (x, y) = centre(at);
        let spare = if node.is_round() { node.size().0 / 2.0 - RADIUS } else { 0.0 };
        cover((x + spare / 2.0, y), (node.size().0 - spare, node.size().1));
        nodes += &shape(node, (x, y));
    }
    let (low, high) = if picture.nodes.is_empty() { ((0.0, 0.0), (0.0, 0.0)) } else { (low, high) };
    let (x, y, width, height) =
        (low.0 - MARGIN, low.1 - MARGIN, high.0 - low.0 + 2.0 * MARGIN, high.1 - low.1 + 2.0 * MARGIN);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"{x:.0} {y:.0} {width:.0} {height:.0}\" width=\"{width:.0}\" height=\"{height:.0}\" \
         font-family=\"ui-monospace, Menlo, Consolas, 'DejaVu Sans Mono', monospace\" font-size=\"{SMALL}\" text-anchor=\"middle\" fill=\"{INK}\">\n\
         <title>{}</title>\n<rect class=\"paper\" x=\"{x:.0}\" y=\"{y:.0}\" width=\"{width:.0}\" height=\"{height:.0}\" fill=\"#fff\"/>\n{lines}{labels}{nodes}</svg>\n",
        escape(&picture.title)
    )
}

fn line(edge: &Edge, points: &[Point]) -> String {
    let ([start, second, ..], [.., before, end]) = (points, points) else { return String::new() };
    let mut path = format!("M{:.1} {:.1}", start.0, start.1);
    for bend in points[1..].windows(2) {
        let to = if bend[1] == *end { *end } else { ((bend[0].0 + bend[1].0) / 2.0, (bend[0].1 + bend[1].1) / 2.0) };
        path += &format!("Q{:.1} {:.1} {:.1} {:.1}", bend[0].0, bend[0].1, to.0, to.1);
    }
    let at = |point: &Point, from: &Point| {
        format!(
            "transform=\"translate({:.1} {:.1}) rotate({:.0})\"",
            point.0,
            point.1,
            (point.1 - from.1).atan2(point.0 - from.0).to_degrees()
        )
    };
    let (class, colour) = if edge.line == Line::Rollback { ("arc rollback", RED) } else { ("arc", INK) };
    let arrow = format!("<path class=\"head\" d=\"M-1 0l-9 3.5v-7z\" fill=\"{colour}\" {}/>", at(end, before));
    let dashes = if edge.line == Line::Reset { " stroke-dasharray=\"5 3\"" } else { "" };
    let ends = match edge.line {
        Line::Read => String::new(),
        Line::Arrow => arrow,
        Line::Rollback => {
            format!("{arrow}<path d=\"M-15 -5l10 10m0 -10l-10 10\" stroke-width=\"2\" {}/>", at(start, second))
        }
        Line::Reset => {
            format!("{arrow}<path class=\"head\" d=\"M-10 0l-9 3.5v-7z\" fill=\"{colour}\" {}/>", at(end, before))
        }
        Line::Inhibitor => format!("<circle class=\"hollow\" cx=\"-5\" r=\"4.5\" fill=\"#fff\" {}/>", at(end, before)),
    };
    format!(
        "<g class=\"{class}\" stroke=\"{colour}\" stroke-width=\"1.2\" fill=\"none\"><path d=\"{path}\"{dashes}/>{ends}</g>\n"
    )
}

fn rows(lines: &[String], x: f64, top: f64) -> String {
    lines
        .iter()
        .enumerate()
        .map(|(at, line)| {
            format!("<text x=\"{x:.1}\" y=\"{:.1}\">{}</text>", top + 11.0 + LEADING * at as f64, escape(line))
        })
        .collect()
}

fn label(edge: &Edge, (x, y): Point) -> String {
    let (width, height) = edge.label_size();
    let (class, colour) =
        if edge.line == Line::Rollback { ("inscription rollback", RED) } else { ("inscription", INK) };
    format!(
        "<g class=\"{class}\" fill=\"{colour}\"><rect class=\"paper\" x=\"{:.1}\" y=\"{:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" fill=\"#fff\"/>{}</g>\n",
        x - width / 2.0,
        y - height / 2.0,
        rows(&edge.label, x, y - height / 2.0 + 1.0)
    )
}

fn shape(node: &Node, (x, y): Point) -> String {
    let (name, (width, height)) = (escape(&node.name), node.size());
    let (class, fill) = [
        ("place", "#fff"),
        ("place view", "#eaf3fb"),
        ("transition", "#f3f4f6"),
        ("state", "#f3f4f6"),
        ("module", "#fdf3dc"),
    ][node.shape as usize];
    let paint = format!(
        "class=\"body\" fill=\"{}\" stroke=\"{INK}\" stroke-width=\"1.5\"",
        if node.lit { "#d7f5dd" } else { fill }
    );
    let body = if node.is_round() {
        let cylinder = "<path class=\"cylinder\" d=\"M-9 -12a9 3.5 0 0 0 18 0a9 3.5 0 0 0 -18 0v9a9 3.5 0 0 0 18 0v-9\" fill=\"none\" stroke=\"#2471a3\" stroke-width=\"1.3\"/>";
        let tokens = node.tokens.as_deref().unwrap_or_default();
        let (icon, baseline, size) = if node.shape == Shape::View { (cylinder, 13.5, 11.0) } else { ("", 4.5, NAME) };
        format!(
            "<circle {paint} r=\"{RADIUS}\"/>{icon}<text class=\"tokens\" y=\"{baseline}\" font-size=\"{:.1}\" font-weight=\"bold\">{tokens}</text>\
             <text class=\"name\" x=\"{}\" y=\"4.5\" font-size=\"{NAME}\" text-anchor=\"start\">{name}</text>",
            f64::min(size, 50.0 / tokens.len().max(1) as f64),
            RADIUS + 6.0
        )
    } else {
        format!(
            "<rect {paint} x=\"{:.1}\" y=\"{:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" rx=\"{}\"/>\
             <text class=\"name\" y=\"{:.1}\" font-size=\"{NAME}\" font-weight=\"bold\">{name}</text>{}",
            -width / 2.0,
            -height / 2.0,
            if node.shape == Shape::State { 10 } else { 2 },
            20.0 - height / 2.0,
            rows(&node.details, 0.0, 25.0 - height / 2.0)
        )
    };
    format!("<g class=\"node {class}\" data-name=\"{name}\" transform=\"translate({x:.1} {y:.1})\">{body}</g>\n")
}
