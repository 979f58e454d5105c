//! Lays a picture out by the positions that it brought. What has none goes between its neighbours, on the nearest free spot.

use std::collections::{HashMap, HashSet};

use super::measures::{Direction, Figure, Frame, Layout, Point, RADIUS, Route};
use super::picture::Picture;

/// Finding free spots in a crowd is not linear, so a larger picture is laid out in layers.
const MOST_NODES: usize = 1500;
const DIRECTION: Direction = Direction::Right;
const CELL: f64 = 14.0;
/// In cells.
const FURTHEST_MOVE: i64 = 40;
const RELAXATIONS: usize = 80;
const LONGEST_REACH: f64 = 1000.0;

/// The cells that something covers.
#[derive(Default)]
struct Ground(HashSet<(i64, i64)>);

impl Ground {
    fn cells(frame: Frame) -> impl Iterator<Item = (i64, i64)> {
        let [left, top, right, bottom] =
            [frame.low.x, frame.low.y, frame.high.x, frame.high.y].map(|at| (at / CELL).floor() as i64);
        (left..=right).flat_map(move |x| (top..=bottom).map(move |y| (x, y)))
    }

    /// Takes the free spot that is nearest to the wish, with this margin around the frame.
    fn settle(&mut self, frame: Frame, margin: f64, wish: Point) -> Point {
        let ring = |radius: i64| {
            let mut steps = Vec::from_iter(
                (-radius..=radius)
                    .flat_map(|along| [(along, -radius), (along, radius), (-radius, along), (radius, along)]),
            );
            steps.sort_by_key(|(x, y)| x * x + y * y);
            steps
        };
        let wider = Frame {
            low: frame.low.plus(Point::new(-margin, -margin)),
            high: frame.high.plus(Point::new(margin, margin)),
        };
        let mut spots =
            (0..=FURTHEST_MOVE).flat_map(ring).map(|(x, y)| wish.plus(Point::new(x as f64 * CELL, y as f64 * CELL)));
        let spot = spots.find(|&spot| Self::cells(wider.at(spot)).all(|cell| !self.0.contains(&cell))).unwrap_or(wish);
        self.0.extend(Self::cells(frame.at(spot)));
        spot
    }
}

/// Whether enough nodes have positions of their own. Some tools put all at one point.
pub(super) fn applies(Picture { nodes, edges, .. }: &Picture) -> bool {
    let distinct = HashSet::<_>::from_iter(
        nodes.iter().filter_map(|node| node.position).map(|position| (position.x as i64, position.y as i64)),
    );
    nodes.len() <= MOST_NODES
        && edges.len() <= 4 * MOST_NODES
        && distinct.len() >= 2
        && 5 * distinct.len() >= nodes.len()
}

/// For each node, whether it is a place without a position, whose neighbours lie too far apart for one spot.
fn scattered(picture: &Picture, zoom: f64) -> Vec<bool> {
    let (mut reach, mut arcs) = (vec![None::<Frame>; picture.nodes.len()], vec![0; picture.nodes.len()]);
    for (node, other) in picture.edges.iter().flat_map(|edge| [(edge.from, edge.to), (edge.to, edge.from)]) {
        let spot = picture.nodes[other].position.map(|at| Frame::default().at(Point::new(at.x * zoom, at.y * zoom)));
        reach[node] = reach[node].into_iter().chain(spot).reduce(Frame::with);
        arcs[node] += 1;
    }
    let each = picture.nodes.iter().zip(reach).zip(arcs).zip(picture.shared_places()).map(
        |(((node, reach), arcs), is_shared)| {
            let is_far = arcs > 3 && reach.is_some_and(|reach| reach.width().hypot(reach.height()) > LONGEST_REACH);
            node.is_round() && node.position.is_none() && (is_shared || is_far)
        },
    );
    each.collect()
}

pub(super) fn lay_out(picture: &Picture) -> Layout {
    let (Picture { nodes, edges, .. }, zoom) = (picture, zoom(picture));
    let scattered = scattered(picture, zoom);
    let is_copied = |node: usize| scattered[node];
    let (mut figures, mut known) = (Vec::new(), HashMap::new());
    let mut figure = |node: usize, beside: usize| {
        *known.entry((node, is_copied(node).then_some(beside))).or_insert_with(|| {
            let centre = nodes[node]
                .position
                .map(|position| Point::new(position.x * zoom, position.y * zoom))
                .unwrap_or_default();
            figures.push(Figure { node, centre, is_copy: is_copied(node) });
            figures.len() - 1
        })
    };
    (0..nodes.len()).filter(|&node| !is_copied(node)).for_each(|node| _ = figure(node, node));
    let ends = Vec::from_iter(edges.iter().map(|edge| [figure(edge.from, edge.to), figure(edge.to, edge.from)]));
    relax(picture, &mut figures, &ends);
    let (mut ground, mut order) = (Ground::default(), Vec::from_iter(0..figures.len()));
    order.sort_by_key(|&number| (nodes[figures[number].node].position.is_none(), figures[number].is_copy));
    for number in order {
        let (node, figure) = (&nodes[figures[number].node], &mut figures[number]);
        figure.centre =
            ground.settle(node.frame(DIRECTION), if node.position.is_some() { 0.0 } else { 14.0 }, figure.centre);
    }
    let pairs = HashSet::<_>::from_iter(ends.iter().copied());
    let route = |(edge, &[from, to]): (usize, &[usize; 2])| {
        let (start, end) = (figures[from].centre, figures[to].centre);
        let rim = |number: usize, toward: Point| border(picture, &figures[number], toward);
        // Two arcs that run against each other each keep to their own side.
        let side =
            if pairs.contains(&[to, from]) { 12.0 / (end.x - start.x).hypot(end.y - start.y).max(1.0) } else { 0.0 };
        let middle = rim(from, end)
            .toward(rim(to, start), 0.5)
            .plus(Point::new((end.y - start.y) * side, (start.x - end.x) * side));
        let label = if edges[edge].label.is_empty() { middle } else { ground.settle(edges[edge].frame(), 0.0, middle) };
        let (start, end) = (rim(from, label), rim(to, label));
        // With this control point, a quadratic curve passes the label half way.
        let control = start.toward(end, 0.5).toward(label, 2.0);
        Route {
            edge,
            points: vec![start, start.toward(control, 2.0 / 3.0), end.toward(control, 2.0 / 3.0), end],
            label,
        }
    };
    let routes = ends.iter().enumerate().map(route).collect();
    Layout { direction: DIRECTION, figures, routes }.note_copies(picture)
}

/// Other tools draw smaller nodes. This factor makes room between most neighbours.
fn zoom(Picture { nodes, edges, .. }: &Picture) -> f64 {
    let needed = edges.iter().filter_map(|edge| {
        let (a, b) = (nodes[edge.from].position?, nodes[edge.to].position?);
        let [first, second] = [edge.from, edge.to].map(|node| nodes[node].frame(DIRECTION));
        let width = (first.width() + second.width()) / 2.0 + edge.frame().width() + 30.0;
        let height = (first.height() + second.height()) / 2.0 + edge.frame().height() + 30.0;
        Some(f64::min(width / (a.x - b.x).abs(), height / (a.y - b.y).abs()))
    });
    let mut needed = Vec::from_iter(needed);
    needed.sort_by(f64::total_cmp);
    needed.get(needed.len() * 4 / 5).map_or(1.0, |factor| factor.clamp(1.0, 5.0))
}

/// Moves each figure without a position to the middle of its neighbours, again and again.
fn relax(picture: &Picture, figures: &mut [Figure], ends: &[[usize; 2]]) {
    let mut is_placed = Vec::from_iter(figures.iter().map(|figure| picture.nodes[figure.node].position.is_some()));
    let (loose, mut neighbours) =
        (Vec::from_iter((0..figures.len()).filter(|&number| !is_placed[number])), vec![Vec::new(); figures.len()]);
    for &[a, b] in ends {
        [(a, b), (b, a)]
            .into_iter()
            .filter(|&(_, other)| !figures[other].is_copy)
            .for_each(|(number, other)| neighbours[number].push(other));
    }
    for &number in std::iter::repeat_n(&loose, RELAXATIONS).flatten() {
        let placed = neighbours[number].iter().filter(|&&other| is_placed[other]).map(|&other| figures[other].centre);
        let (sum, count) = placed.fold((Point::default(), 0.0), |(sum, count), centre| (sum.plus(centre), count + 1.0));
        if count > 0.0 {
            (figures[number].centre, is_placed[number]) = (Point::default().toward(sum, 1.0 / count), true);
        }
    }
}

/// Where a line from the figure's centre leaves it.
fn border(picture: &Picture, figure: &Figure, toward: Point) -> Point {
    let (node, dx, dy) = (&picture.nodes[figure.node], toward.x - figure.centre.x, toward.y - figure.centre.y);
    let corner = node.frame(DIRECTION).high;
    let share =
        if node.is_round() { RADIUS / dx.hypot(dy) } else { f64::min(corner.x / dx.abs(), corner.y / dy.abs()) };
    figure.centre.toward(toward, share.min(1.0))
}
