//! Writes a picture with its layout as SVG.
//!
//! Colours are attributes, not a style sheet: the file stands alone, and the page can restyle it by class under its
//! content security policy.

use std::fmt::Write;

use super::measures::{Direction, Figure, Frame, LEADING, Layout, NAME, Point, RADIUS, SMALL, VALUE_LENGTH};
use super::picture::{Edge, Line, Node, Picture, Shape};
use crate::formats::escape;

const INK: &str = "#22272e";
const RED: &str = "#c62828";
const MARGIN: f64 = 16.0;

pub(super) fn render(picture: &Picture, layout: &Layout) -> String {
    let frame = layout.frame(picture);
    let (x, y, width, height) =
        (frame.low.x - MARGIN, frame.low.y - MARGIN, frame.width() + 2.0 * MARGIN, frame.height() + 2.0 * MARGIN);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"{x:.0} {y:.0} {width:.0} {height:.0}\" width=\"{width:.0}\" height=\"{height:.0}\" \
         font-family=\"ui-monospace, Menlo, Consolas, 'DejaVu Sans Mono', monospace\" font-size=\"{SMALL}\" text-anchor=\"middle\" fill=\"{INK}\">\n\
         <title>{}</title>\n<rect class=\"paper\" x=\"{x:.0}\" y=\"{y:.0}\" width=\"{width:.0}\" height=\"{height:.0}\" fill=\"#fff\"/>\n",
        escape(&picture.title)
    );
    svg.extend(layout.routes.iter().map(|route| line(&picture.edges[route.edge], &route.points)));
    svg.extend(layout.routes.iter().map(|route| label(&picture.edges[route.edge], route.label)));
    svg.extend(layout.figures.iter().map(|figure| shape(&picture.nodes[figure.node], figure, layout.direction)));
    svg + "</svg>\n"
}

fn line(edge: &Edge, points: &[Point]) -> String {
    let ([start, second, ..], [.., before, end]) = (points, points) else { return String::new() };
    let mut path = format!("M{:.1} {:.1}C", start.x, start.y);
    points[1..].iter().for_each(|point| _ = write!(path, "{:.1} {:.1} ", point.x, point.y));
    let at = |point: &Point, from: &Point| {
        let angle = (point.y - from.y).atan2(point.x - from.x).to_degrees();
        format!("transform=\"translate({:.1} {:.1}) rotate({angle:.0})\"", point.x, point.y)
    };
    let (class, colour) = if edge.line == Line::Rollback { ("arc rollback", RED) } else { ("arc", INK) };
    let head =
        |back: u8| format!("<path class=\"head\" d=\"M-{back} 0l-9 3.5v-7z\" fill=\"{colour}\" {}/>", at(end, before));
    let dashes = if edge.line == Line::Reset { " stroke-dasharray=\"5 3\"" } else { "" };
    let ends = match edge.line {
        Line::Read => String::new(),
        Line::Arrow => head(1),
        Line::Rollback => {
            format!("{}<path d=\"M-13 -4l8 8m0 -8l-8 8\" stroke-width=\"2\" {}/>", head(1), at(start, second))
        }
        Line::Reset => head(1) + &head(10),
        Line::Inhibitor => format!("<circle class=\"hollow\" cx=\"-5\" r=\"4.5\" fill=\"#fff\" {}/>", at(end, before)),
    };
    format!(
        "<g class=\"{class}\" stroke=\"{colour}\" stroke-width=\"1.2\" fill=\"none\"><path d=\"{path}\"{dashes}/>{ends}</g>\n"
    )
}

fn rows(lines: &[String], top: Point, attributes: &str) -> String {
    let row = |(number, line): (usize, &String)| {
        format!(
            "<text x=\"{:.1}\" y=\"{:.1}\"{attributes}>{}</text>",
            top.x,
            top.y + 11.5 + LEADING * number as f64,
            escape(line)
        )
    };
    lines.iter().enumerate().map(row).collect()
}

fn rectangle(frame: Frame, attributes: &str) -> String {
    let (Point { x, y }, width, height) = (frame.low, frame.width(), frame.height());
    format!("<rect {attributes} x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\"/>")
}

fn label(edge: &Edge, centre: Point) -> String {
    if edge.label.is_empty() {
        return String::new();
    }
    let (class, colour) =
        if edge.line == Line::Rollback { ("inscription rollback", RED) } else { ("inscription", INK) };
    let frame = edge.frame().at(centre);
    let words = rows(&edge.label, Point::new(centre.x, frame.low.y + 1.0), "");
    format!("<g class=\"{class}\" fill=\"{colour}\">{}{words}</g>\n", rectangle(frame, "class=\"paper\" fill=\"#fff\""))
}

fn shape(node: &Node, figure: &Figure, direction: Direction) -> String {
    let (kind, fill) = match node.shape {
        Shape::Place => ("place", "#fff"),
        Shape::View => ("place view", "#eaf3fb"),
        Shape::Transition => ("transition", "#f3f4f6"),
        Shape::State => ("state", "#f3f4f6"),
        Shape::Module => ("module", "#fdf3dc"),
    };
    let is_marked = node.tokens.is_some_and(|count| count > 0);
    let fill = if node.lit {
        "#d7f5dd"
    } else if is_marked {
        "#ffe9a8"
    } else {
        fill
    };
    let dashes = if figure.is_copy { " stroke-dasharray=\"4 2.5\"" } else { "" };
    let paint = format!("class=\"body\" fill=\"{fill}\" stroke=\"{INK}\" stroke-width=\"1.5\"{dashes}");
    let body = if node.is_round() { circle(node, &paint, direction) } else { square(node, &paint, direction) };
    format!(
        "<g class=\"node {kind}\" data-name=\"{}\" transform=\"translate({:.1} {:.1})\">{body}</g>\n",
        escape(&node.name),
        figure.centre.x,
        figure.centre.y
    )
}

fn square(node: &Node, paint: &str, direction: Direction) -> String {
    let (frame, name) = (node.frame(direction), node.name_lines());
    let below = |lines: usize| Point::new(0.0, frame.low.y + 8.0 + LEADING * lines as f64);
    rectangle(frame, &format!("{paint} rx=\"{}\"", if node.shape == Shape::State { 10 } else { 2 }))
        + &rows(&name, below(0), &format!(" class=\"name\" font-size=\"{NAME}\" font-weight=\"bold\""))
        + &rows(&node.details, below(name.len()), "")
}

fn circle(node: &Node, paint: &str, direction: Direction) -> String {
    const CYLINDER: &str = "<path class=\"cylinder\" d=\"M-9 -12a9 3.5 0 0 0 18 0a9 3.5 0 0 0 -18 0v9a9 3.5 0 0 0 18 0v-9\" fill=\"none\" stroke=\"#2471a3\" stroke-width=\"1.3\"/>";
    let tokens = node.tokens.map(|count| count.to_string()).unwrap_or_default();
    let (icon, baseline, size) = if node.shape == Shape::View { (CYLINDER, 13.5, SMALL) } else { ("", 4.5, NAME) };
    let size = f64::min(size, 50.0 / tokens.len().max(1) as f64);
    let name = node.name_lines();
    let lines = name.len() + usize::from(node.value.is_some());
    let (top, anchor) = match direction {
        Direction::Right => (Point::new(0.0, RADIUS + 3.0), ""),
        Direction::Down => (Point::new(RADIUS + 6.0, -LEADING * lines as f64 / 2.0), " text-anchor=\"start\""),
    };
    let cut = |value: &String| match value.char_indices().nth(VALUE_LENGTH) {
        Some(_) => value.chars().take(VALUE_LENGTH - 1).chain(['…']).collect(),
        None => value.clone(),
    };
    let value = rows(
        &Vec::from_iter(node.value.iter().map(cut)),
        top.plus(Point::new(0.0, LEADING * name.len() as f64)),
        &format!(" class=\"value\" fill=\"#7a5200\"{anchor}"),
    );
    let badge = format!(
        "<g class=\"badge\" transform=\"translate(-17 -17)\" stroke=\"{INK}\" visibility=\"{}\"><circle class=\"hollow\" r=\"8\" fill=\"#fff\"/><path d=\"M0 -5v5h4\" fill=\"none\"/></g>",
        if node.delayed > 0 { "visible" } else { "hidden" }
    );
    format!(
        "<circle {paint} r=\"{RADIUS}\"/>{icon}<text class=\"tokens\" y=\"{baseline}\" font-size=\"{size:.1}\" font-weight=\"bold\">{tokens}</text>{}{value}{}",
        rows(&name, top, &format!(" class=\"name\" font-size=\"{NAME}\"{anchor}")),
        if node.shape == Shape::Place { &badge } else { "" },
    )
}
