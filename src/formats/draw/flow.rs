//! Lays a picture out along its arcs, to the right or downward, and breaks a long one into bands like lines of text.
//!
//! An arc that would be long, or would cross to another band, goes to a copy of its place instead. So no arc costs more
//! than a few items, however the net is wired.

use std::collections::HashMap;

use super::layers::{self, Link, Vertex};
use super::measures::{Direction, Figure, Frame, Layout, Point, RADIUS, Route};
use super::picture::Picture;

/// In ranks.
const LONGEST_ARC: i64 = 13;
/// An arc between two boxes has no place to copy. Only beyond this many ranks of them in all is a box copied.
const MOST_RANKS_PASSED: i64 = 200_000;
const BAND_GAP: f64 = 48.0;
/// A picture that fits a window of this width at this scale is not broken up.
const WINDOW: f64 = 900.0;
const READABLE: f64 = 0.5;

#[derive(Default)]
struct Band {
    /// Each vertex's node.
    nodes: Vec<usize>,
    vertices: Vec<Vertex>,
    /// Each link's edge.
    edges: Vec<usize>,
    links: Vec<Link>,
}

struct Ranked<'a> {
    picture: &'a Picture,
    is_shared: Vec<bool>,
    ranks: Vec<i64>,
}

/// Between the picture's axes and those of the layers, either way.
fn turned(point: Point, direction: Direction) -> Point {
    if direction == Direction::Down { Point::new(point.y, point.x) } else { point }
}

fn turned_frame(frame: Frame, direction: Direction) -> Frame {
    Frame { low: turned(frame.low, direction), high: turned(frame.high, direction) }
}

pub(super) fn lay_out(picture: &Picture, aspect: f64) -> Layout {
    let is_shared = picture.shared_places();
    let arcs = Vec::from_iter(
        picture
            .edges
            .iter()
            .filter(|edge| !is_shared[edge.from] && !is_shared[edge.to])
            .map(|edge| (edge.from, edge.to)),
    );
    let origins = (0..picture.nodes.len()).filter(|&node| picture.nodes[node].is_origin);
    let mut ranks = layers::ranks(picture.nodes.len(), &arcs, origins);
    line_up_strays(&mut ranks, &arcs, &is_shared);
    let ranked = Ranked { picture, is_shared, ranks };
    let scale = |layout: &Layout| {
        let frame = layout.frame(picture);
        f64::min(WINDOW / frame.width(), WINDOW / aspect / frame.height())
    };
    let best_for = |direction| {
        let whole = ranked.in_bands(direction, 1);
        let (frame, plain) = (whole.frame(picture), scale(&whole));
        let shape = frame.width() / frame.height() / aspect;
        let bands = if direction == Direction::Right { shape } else { 1.0 / shape }.sqrt().round() as usize;
        let can_break = plain < READABLE && bands > 1 && picture.nodes.iter().any(|node| node.is_round());
        // Copies are harder to follow, so they must earn their place.
        let broken = can_break.then(|| ranked.in_bands(direction, bands)).map(|layout| (scale(&layout) / 1.25, layout));
        broken.filter(|(worth, _)| *worth > plain).unwrap_or((plain.min(1.0), whole))
    };
    let [right, down] = [Direction::Right, Direction::Down].map(best_for);
    if right.0 >= 0.9 * down.0 { right.1 } else { down.1 }.note_copies(picture)
}

/// Nodes without an arc would all share the first rank. Many of them are put in rows instead.
fn line_up_strays(ranks: &mut [i64], arcs: &[(usize, usize)], is_shared: &[bool]) {
    let mut is_stray = Vec::from_iter(is_shared.iter().map(|is_shared| !is_shared));
    arcs.iter().for_each(|&(from, to)| (is_stray[from], is_stray[to]) = (false, false));
    let strays = Vec::from_iter((0..ranks.len()).filter(|&node| is_stray[node]));
    let columns = if strays.len() > 8 { strays.len().isqrt() / 2 + 1 } else { 1 };
    strays.iter().enumerate().for_each(|(number, &node)| ranks[node] = 3 * (number % columns) as i64);
}

impl Ranked<'_> {
    fn in_bands(&self, direction: Direction, count: usize) -> Layout {
        let mut layout = Layout { direction, figures: Vec::new(), routes: Vec::new() };
        let mut next = 0.0;
        for band in self.bands(direction, count).into_iter().filter(|band| !band.nodes.is_empty()) {
            let arranged = layers::arrange(&band.vertices, &band.links);
            let labels = band.links.iter().zip(&arranged.curves).map(|(link, (_, centre))| link.label.at(*centre));
            let bends = arranged.curves.iter().flat_map(|(points, _)| points).map(|&point| Frame::default().at(point));
            let frames = band.vertices.iter().zip(&arranged.centres).map(|(vertex, &centre)| vertex.frame.at(centre));
            let frame = frames.chain(labels).chain(bends).reduce(Frame::with).unwrap_or_default();
            let moved =
                |point: Point| turned(Point::new(point.x - frame.low.x, point.y - frame.low.y + next), direction);
            let figures = band.nodes.iter().zip(arranged.centres).map(|(&node, centre)| Figure {
                node,
                centre: moved(centre),
                is_copy: false,
            });
            layout.figures.extend(figures);
            for (&edge, (points, label)) in band.edges.iter().zip(arranged.curves) {
                layout.routes.push(Route {
                    edge,
                    points: points.into_iter().map(moved).collect(),
                    label: moved(label),
                });
            }
            next += frame.height() + BAND_GAP;
        }
        layout
    }

    fn bands(&self, direction: Direction, count: usize) -> Vec<Band> {
        let (Picture { nodes, edges, .. }, ranks) = (self.picture, &self.ranks);
        let length = ranks.iter().max().map_or(1, |last| *last as usize + 1).div_ceil(count);
        let (band_of, mut bands) =
            (|node: usize| ranks[node] as usize / length, Vec::from_iter((0..count).map(|_| Band::default())));
        let add = |band: &mut Band, node: usize, rank: i64| {
            let (frame, radius) =
                (turned_frame(nodes[node].frame(direction), direction), nodes[node].is_round().then_some(RADIUS));
            band.nodes.push(node);
            band.vertices.push(Vertex { rank, frame, radius });
            band.nodes.len() - 1
        };
        let each = (0..nodes.len())
            .map(|node| (!self.is_shared[node]).then(|| add(&mut bands[band_of(node)], node, ranks[node])));
        let (vertex_of, mut copies, mut passed) = (Vec::from_iter(each), HashMap::new(), 0);
        for (number, edge) in edges.iter().enumerate() {
            let span = (ranks[edge.from] - ranks[edge.to]).abs();
            let is_near = band_of(edge.from) == band_of(edge.to);
            let (far, anchor) = if nodes[edge.to].is_round() { (edge.to, edge.from) } else { (edge.from, edge.to) };
            let may_be_long = !nodes[far].is_round() && passed < MOST_RANKS_PASSED;
            let (Some(near), band) = (vertex_of[anchor], &mut bands[band_of(anchor)]) else { continue };
            let other = match vertex_of[far] {
                Some(vertex) if is_near && (span <= LONGEST_ARC || may_be_long) => {
                    passed += if span > LONGEST_ARC { span } else { 0 };
                    vertex
                }
                _ => *copies
                    .entry((far, anchor))
                    .or_insert_with(|| add(band, far, ranks[anchor] + if far == edge.from { -1 } else { 1 })),
            };
            let (from, to) = if far == edge.from { (other, near) } else { (near, other) };
            band.edges.push(number);
            band.links.push(Link { from, to, label: turned_frame(edge.frame(), direction) });
        }
        bands
    }
}
