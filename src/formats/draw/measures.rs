//! How much room things take, and what a layout gives. The font is monospaced, so that a text's width is known.

use std::collections::HashSet;

use super::picture::{Edge, Node, Picture};

pub(super) const RADIUS: f64 = 22.0;
/// Font sizes.
pub(super) const NAME: f64 = 13.0;
pub(super) const SMALL: f64 = 11.0;
pub(super) const LEADING: f64 = 15.0;
/// Characters kept free for a token's values. The page cuts them to the same length.
pub(super) const VALUE_LENGTH: usize = 12;
const NAME_LENGTH: usize = 18;
/// A place with more neighbours than this is drawn as a copy beside each.
const MOST_NEIGHBOURS: usize = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Point {
    pub x: f64,
    pub y: f64,
}

/// Relative to a centre.
#[derive(Clone, Copy, Default)]
pub(super) struct Frame {
    pub low: Point,
    pub high: Point,
}

/// The way in which a layout runs. A place's name stands clear of it: below, or to the right.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Right,
    Down,
}

pub(super) struct Figure {
    pub node: usize,
    pub centre: Point,
    /// The place has other figures too.
    pub is_copy: bool,
}

pub(super) struct Route {
    pub edge: usize,
    /// Cubic curves: the start, and then two control points and an end for each.
    pub points: Vec<Point>,
    pub label: Point,
}

pub(super) struct Layout {
    pub direction: Direction,
    pub figures: Vec<Figure>,
    pub routes: Vec<Route>,
}

impl Point {
    pub fn new(x: f64, y: f64) -> Self {
        Self { x, y }
    }

    pub fn plus(self, other: Self) -> Self {
        Self::new(self.x + other.x, self.y + other.y)
    }

    /// So far on the way to the other.
    pub fn toward(self, other: Self, share: f64) -> Self {
        Self::new(self.x + (other.x - self.x) * share, self.y + (other.y - self.y) * share)
    }
}

impl Frame {
    pub fn centred(width: f64, height: f64) -> Self {
        Self { low: Point::new(-width / 2.0, -height / 2.0), high: Point::new(width / 2.0, height / 2.0) }
    }

    pub fn at(self, centre: Point) -> Self {
        Self { low: self.low.plus(centre), high: self.high.plus(centre) }
    }

    pub fn with(self, other: Self) -> Self {
        let low = Point::new(self.low.x.min(other.low.x), self.low.y.min(other.low.y));
        Self { low, high: Point::new(self.high.x.max(other.high.x), self.high.y.max(other.high.y)) }
    }

    pub fn width(self) -> f64 {
        self.high.x - self.low.x
    }

    pub fn height(self) -> f64 {
        self.high.y - self.low.y
    }
}

fn widest(lines: &[String], size: f64) -> f64 {
    let width = |text: &String| text.chars().map(|c| if c >= '\u{2e80}' { 1.05 } else { 0.62 }).sum::<f64>() * size;
    lines.iter().map(width).fold(0.0, f64::max)
}

impl Node {
    /// A long name breaks after a dot or an underscore.
    pub fn name_lines(&self) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        for word in self.name.split_inclusive(['.', '_']) {
            match lines.last_mut().filter(|line| line.chars().count() + word.chars().count() <= NAME_LENGTH) {
                Some(line) => line.push_str(word),
                None => lines.push(word.to_owned()),
            }
        }
        lines
    }

    pub fn frame(&self, direction: Direction) -> Frame {
        let name = self.name_lines();
        let value = if self.value.is_some() { vec!["0".repeat(VALUE_LENGTH)] } else { Vec::new() };
        let width = widest(&name, NAME).max(widest(&self.details, SMALL)).max(widest(&value, SMALL));
        let height = LEADING * (name.len() + self.details.len() + value.len()) as f64;
        let words = Frame::centred(width, height);
        match direction {
            _ if !self.is_round() => Frame::centred(width.max(40.0) + 18.0, height + 16.0),
            Direction::Right => Self::circle().with(words.at(Point::new(0.0, RADIUS + 3.0 + height / 2.0))),
            Direction::Down => Self::circle().with(words.at(Point::new(RADIUS + 6.0 + width / 2.0, 0.0))),
        }
    }

    /// With room for the badge of timers.
    fn circle() -> Frame {
        Frame::centred(2.0 * RADIUS + 8.0, 2.0 * RADIUS + 8.0)
    }
}

impl Edge {
    pub fn frame(&self) -> Frame {
        if self.label.is_empty() {
            return Frame::default();
        }
        Frame::centred(widest(&self.label, SMALL) + 6.0, LEADING * self.label.len() as f64 + 2.0)
    }
}

impl Picture {
    /// For each node, whether it is a place that too many others use.
    pub(super) fn shared_places(&self) -> Vec<bool> {
        let mut neighbours = vec![0; self.nodes.len()];
        for (a, b) in
            HashSet::<_>::from_iter(self.edges.iter().map(|edge| (edge.from.min(edge.to), edge.from.max(edge.to))))
        {
            neighbours[a] += 1;
            neighbours[b] += 1;
        }
        self.nodes.iter().zip(neighbours).map(|(node, count)| node.is_round() && count > MOST_NEIGHBOURS).collect()
    }
}

impl Layout {
    pub fn frame(&self, picture: &Picture) -> Frame {
        let figures =
            self.figures.iter().map(|figure| picture.nodes[figure.node].frame(self.direction).at(figure.centre));
        let labels = self.routes.iter().map(|route| picture.edges[route.edge].frame().at(route.label));
        let bends = self.routes.iter().flat_map(|route| &route.points).map(|&point| Frame::default().at(point));
        figures.chain(labels).chain(bends).reduce(Frame::with).unwrap_or_default()
    }

    /// Says of each figure whether its place has others.
    pub fn note_copies(mut self, picture: &Picture) -> Self {
        let mut counts = vec![0; picture.nodes.len()];
        self.figures.iter().for_each(|figure| counts[figure.node] += 1);
        self.figures.iter_mut().for_each(|figure| figure.is_copy = counts[figure.node] > 1);
        self
    }
}
