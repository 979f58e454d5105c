//! DOT and Mermaid, which lay a picture out themselves.

use super::picture::{Line, Node, Picture, Shape};
use crate::value::join;

fn lines(node: &Node) -> Vec<String> {
    [node.name.clone()]
        .into_iter()
        .chain(node.details.clone())
        .chain(node.tokens.map(|count| count.to_string()))
        .collect()
}

pub(super) fn dot(picture: &Picture) -> String {
    let quoted = |lines: &[String]| {
        format!(
            "\"{}\"",
            join(lines.iter().map(|line| line.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")), "\\n")
        )
    };
    let mut text = format!(
        "digraph {} {{\n  node [fontname=monospace];\n  edge [fontname=monospace, fontsize=11];\n",
        quoted(std::slice::from_ref(&picture.title))
    );
    for (at, node) in picture.nodes.iter().enumerate() {
        let shape = ["circle", "cylinder", "box", "box, style=rounded", "box, peripheries=2"][node.shape as usize];
        text += &format!(
            "  n{at} [label={}, shape={shape}{}];\n",
            quoted(&lines(node)),
            if node.lit { ", penwidth=3" } else { "" }
        );
    }
    for edge in &picture.edges {
        let style = [
            "",
            ", dir=none",
            ", color=red, fontcolor=red, dir=both, arrowtail=tee",
            ", arrowhead=odot",
            ", style=dashed, arrowhead=normalnormal",
        ][edge.line as usize];
        text += &format!("  n{} -> n{} [label={}{style}];\n", edge.from, edge.to, quoted(&edge.label));
    }
    text + "}\n"
}

pub(super) fn mermaid(picture: &Picture) -> String {
    let entity = |c: char| if "\"<>&#`|\\".contains(c) { format!("#{};", u32::from(c)) } else { c.to_string() };
    let quoted = |lines: &[String]| {
        format!("\"{}\"", join(lines.iter().map(|line| line.chars().map(entity).collect::<String>()), "<br>"))
    };
    let mut text = "flowchart TD\n".to_owned();
    for (at, node) in picture.nodes.iter().enumerate() {
        let (open, close) = match node.shape {
            Shape::Place => ("((", "))"),
            Shape::View => ("[(", ")]"),
            Shape::Transition => ("[", "]"),
            Shape::State => ("(", ")"),
            Shape::Module => ("[[", "]]"),
        };
        text += &format!("  n{at}{open}{}{close}\n", quoted(&lines(node)));
    }
    for edge in &picture.edges {
        let label = if edge.label.is_empty() { String::new() } else { format!("|{}|", quoted(&edge.label)) };
        text += &format!(
            "  n{} {}{label} n{}\n",
            edge.from,
            ["-->", "---", "--x", "--o", "-.->"][edge.line as usize],
            edge.to
        );
    }
    for (at, _) in picture.edges.iter().enumerate().filter(|(_, edge)| edge.line == Line::Rollback) {
        text += &format!("  linkStyle {at} stroke:red,color:red\n");
    }
    text
}
