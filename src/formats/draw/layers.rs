//! A layered layout, after Sugiyama: order each layer to avoid crossings, then move each item toward its neighbours.
//!
//! It runs along `x`. Nodes stand in the even layers, and an arc has an item in each layer that it passes. One of those
//! is its label, so a label never meets anything else.

use super::measures::{Frame, Point};
use crate::formats::walk::finishing_order;

const SWEEPS: usize = 8;
const NODE_GAP: f64 = 16.0;
const ARC_GAP: f64 = 9.0;

pub(super) struct Vertex {
    pub rank: i64,
    pub frame: Frame,
    /// Arcs meet it on a circle of this radius, and else on its frame.
    pub radius: Option<f64>,
}

pub(super) struct Link {
    pub from: usize,
    pub to: usize,
    pub label: Frame,
}

pub(super) struct Arranged {
    pub centres: Vec<Point>,
    /// For each link: its curve, and its label's centre.
    pub curves: Vec<(Vec<Point>, Point)>,
}

#[derive(Default)]
struct Item {
    layer: usize,
    frame: Frame,
    /// Its neighbours in the layer before and in the one after, each with how hard it pulls.
    sides: [Vec<(usize, f64)>; 2],
    /// First its position in the layer, then its `y`.
    y: f64,
}

struct Graph {
    /// The vertices come first.
    items: Vec<Item>,
    vertices: usize,
    layers: Vec<Vec<usize>>,
    /// For each link: its items from the earlier layer to the later, both ends included.
    chains: Vec<Vec<usize>>,
}

/// A rank for each node, such that most arcs lead to a higher one. Cycles are cut where a walk from the origins closes them.
pub(super) fn ranks(count: usize, arcs: &[(usize, usize)], origins: impl Iterator<Item = usize>) -> Vec<i64> {
    let mut successors = vec![Vec::new(); count];
    arcs.iter().for_each(|&(from, to)| successors[from].push(to));
    let finished = finishing_order(count, origins.chain(0..count), |node| successors[node].iter().copied());
    let (mut lateness, mut ranks) = (vec![0; count], vec![0; count]);
    finished.iter().rev().enumerate().for_each(|(position, &node)| lateness[node] = position);
    let (mut later, mut earlier) = (vec![Vec::new(); count], vec![0; count]);
    for &(from, to) in arcs.iter().filter(|(from, to)| from != to) {
        let (first, second) = if lateness[from] < lateness[to] { (from, to) } else { (to, from) };
        later[first].push(second);
        earlier[second] += 1;
    }
    for &node in finished.iter().rev() {
        later[node].iter().for_each(|&next| ranks[next] = i64::max(ranks[next], ranks[node] + 1));
    }
    // A node with more arcs out than in shortens them by standing as late as it can.
    for &node in finished.iter().filter(|&&node| later[node].len() > earlier[node]) {
        ranks[node] = later[node].iter().map(|&next| ranks[next] - 1).min().unwrap_or_default();
    }
    ranks
}

/// The ends of a link have different ranks, unless they are one vertex.
pub(super) fn arrange(vertices: &[Vertex], links: &[Link]) -> Arranged {
    let mut graph = Graph::new(vertices, links);
    graph.order();
    graph.spread();
    let columns = graph.columns();
    let centre = |item: usize| Point::new(columns[graph.items[item].layer].0, graph.items[item].y);
    let ports = graph.ports(vertices);
    let curve = |(number, (link, chain)): (usize, (&Link, &Vec<usize>))| {
        let (mut stops, label) = (Vec::new(), centre(chain[label_position(chain.len())]));
        for (position, &item) in chain.iter().enumerate() {
            let (x, half) = columns[graph.items[item].layer];
            if position == 0 || position + 1 == chain.len() {
                let is_end = position > 0;
                let (side, port) =
                    (if is_end && link.from != link.to { -1.0 } else { 1.0 }, ports[number][usize::from(is_end)]);
                let reach = vertices[item]
                    .radius
                    .map_or(vertices[item].frame.high.x, |radius| (radius * radius - port * port).sqrt());
                let pair = [reach, half + 6.0].map(|reach| Point::new(x + side * reach, graph.items[item].y + port));
                stops.extend(if is_end { [pair[1], pair[0]] } else { pair });
            } else {
                stops.extend([-half, half].map(|offset| Point::new(x + offset, graph.items[item].y)));
            }
        }
        if chain[0] != link.from {
            stops.reverse();
        }
        (smooth(&stops), label)
    };
    Arranged {
        centres: (0..vertices.len()).map(centre).collect(),
        curves: links.iter().zip(&graph.chains).enumerate().map(curve).collect(),
    }
}

/// In a chain of so many items, an odd position near the middle.
fn label_position(length: usize) -> usize {
    ((length - 1) / 2) | 1
}

/// A curve that passes each stop level. Stops on one line are left out.
fn smooth(stops: &[Point]) -> Vec<Point> {
    let is_level = |position: usize| {
        (1..stops.len() - 1).contains(&position)
            && [position - 1, position + 1].iter().all(|&other| (stops[other].y - stops[position].y).abs() < 0.05)
    };
    let kept = Vec::from_iter((0..stops.len()).filter(|&position| !is_level(position)).map(|position| stops[position]));
    let bends = kept.windows(2).flat_map(|pair| {
        let middle = (pair[0].x + pair[1].x) / 2.0;
        [Point::new(middle, pair[0].y), Point::new(middle, pair[1].y), pair[1]]
    });
    kept.first().copied().into_iter().chain(bends).collect()
}

impl Graph {
    fn new(vertices: &[Vertex], links: &[Link]) -> Self {
        let first = vertices.iter().map(|vertex| vertex.rank).min().unwrap_or_default();
        let mut items = Vec::from_iter(vertices.iter().map(|vertex| Item {
            layer: 2 * (vertex.rank - first) as usize,
            frame: vertex.frame,
            ..Item::default()
        }));
        // A leaf has one neighbour. It should make way, and not bend the main line.
        let mut only_neighbour: Vec<Option<Option<usize>>> = vec![None; vertices.len()];
        for (vertex, other) in links.iter().flat_map(|link| [(link.from, link.to), (link.to, link.from)]) {
            only_neighbour[vertex] =
                Some(Some(other).filter(|_| only_neighbour[vertex].is_none_or(|known| known == Some(other))));
        }
        let mut chains = Vec::new();
        for link in links {
            let (start, end) = if items[link.from].layer <= items[link.to].layer {
                (link.from, link.to)
            } else {
                (link.to, link.from)
            };
            let (layer, length) = (items[start].layer, (items[end].layer - items[start].layer).max(2) + 1);
            let mut chain = vec![start];
            for position in 1..length - 1 {
                let frame = if position == label_position(length) { link.label } else { Frame::default() };
                chain.push(items.len());
                items.push(Item { layer: layer + position, frame, ..Item::default() });
            }
            chain.push(end);
            let is_leaf = [start, end].iter().any(|&vertex| only_neighbour[vertex].flatten().is_some());
            for pair in chain.windows(2).take(if start == end { 1 } else { length }) {
                let pull = if is_leaf {
                    0.002
                } else if pair.iter().all(|&item| item >= vertices.len()) {
                    2.0
                } else if length > 3 {
                    0.3
                } else {
                    1.0
                };
                items[pair[0]].sides[1].push((pair[1], pull));
                items[pair[1]].sides[0].push((pair[0], pull));
            }
            chains.push(chain);
        }
        // A walk puts what is connected side by side.
        let mut layers = vec![Vec::new(); items.iter().map(|item| item.layer + 1).max().unwrap_or_default()];
        let (mut seen, mut open) = (vec![false; items.len()], Vec::from_iter((0..vertices.len()).rev()));
        while let Some(item) = open.pop() {
            if !std::mem::replace(&mut seen[item], true) {
                layers[items[item].layer].push(item);
                open.extend(items[item].sides.iter().flatten().rev().map(|&(other, _)| other));
            }
        }
        Self { items, vertices: vertices.len(), layers, chains }
    }

    fn number(&mut self, layer: usize) {
        self.layers[layer].iter().enumerate().for_each(|(position, &item)| self.items[item].y = position as f64);
    }

    /// The layers in the order of a sweep that looks back to this side.
    fn sweep(&self, side: usize) -> Vec<usize> {
        let all = 0..self.layers.len();
        if side == 0 { all.collect() } else { all.rev().collect() }
    }

    fn order(&mut self) {
        (0..self.layers.len()).for_each(|layer| self.number(layer));
        let mut best = (self.crossings(), self.layers.clone());
        for side in (0..2 * SWEEPS).map(|sweep| sweep % 2) {
            if best.0 == 0 {
                break;
            }
            for layer in self.sweep(side) {
                // What has no neighbour on that side keeps its place.
                let mean = |item: usize| {
                    let others = &self.items[item].sides[side];
                    (!others.is_empty()).then(|| {
                        others.iter().map(|&(other, _)| self.items[other].y).sum::<f64>() / others.len() as f64
                    })
                };
                let (slots, mut moving): (Vec<usize>, Vec<(f64, usize)>) = self.layers[layer]
                    .iter()
                    .enumerate()
                    .filter_map(|(slot, &item)| Some((slot, (mean(item)?, item))))
                    .unzip();
                moving.sort_by(|a, b| a.0.total_cmp(&b.0));
                slots.into_iter().zip(moving).for_each(|(slot, (_, item))| self.layers[layer][slot] = item);
                self.number(layer);
            }
            let crossings = self.crossings();
            if crossings < best.0 {
                best = (crossings, self.layers.clone());
            }
        }
        self.layers = best.1;
    }

    /// Two arcs cross where their ends come in the opposite order of their starts. A Fenwick tree counts those pairs.
    fn crossings(&self) -> usize {
        let mut crossings = 0;
        for pair in self.layers.windows(2) {
            let (mut counts, mut total) = (vec![0; pair[1].len() + 1], 0);
            for &item in &pair[0] {
                let ends = || self.items[item].sides[1].iter().map(|&(other, _)| self.items[other].y as usize + 1);
                let up_to = |end: usize| {
                    std::iter::successors(Some(end), |&at| Some(at & (at - 1)).filter(|&at| at > 0))
                        .map(|at| counts[at])
                        .sum::<usize>()
                };
                crossings += ends().map(|end| total - up_to(end)).sum::<usize>();
                for mut at in ends() {
                    total += 1;
                    while at < counts.len() {
                        counts[at] += 1;
                        at += at & at.wrapping_neg();
                    }
                }
            }
        }
        crossings
    }

    fn spread(&mut self) {
        self.items.iter_mut().for_each(|item| item.y = 0.0);
        let one_sided = [&[0][..], &[1], &[0], &[1]].into_iter().map(|sides| (sides[0], sides));
        for (side, sides) in one_sided.chain((0..SWEEPS).map(|sweep| (sweep % 2, &[0, 1][..]))) {
            self.sweep(side).into_iter().for_each(|layer| self.settle(layer, sides));
        }
    }

    /// Moves a layer's items as near to their neighbours as their order allows. Those that would overlap move as a block.
    fn settle(&mut self, layer: usize, sides: &[usize]) {
        struct Block {
            length: usize,
            pull: f64,
            /// Its mean wish is `sum / pull`, for the place of the layer's first item.
            sum: f64,
        }
        let (members, mut offsets, mut blocks) = (&self.layers[layer], Vec::<f64>::new(), Vec::<Block>::new());
        for (position, &id) in members.iter().enumerate() {
            let item = &self.items[id];
            let offset = position.checked_sub(1).map_or(0.0, |before| {
                let gap = if id < self.vertices || members[before] < self.vertices { NODE_GAP } else { ARC_GAP };
                offsets[before] + self.items[members[before]].frame.high.y + gap - item.frame.low.y
            });
            let wishes =
                sides.iter().flat_map(|&side| &item.sides[side]).map(|&(other, pull)| (self.items[other].y, pull));
            let (sum, pull) = wishes
                .chain([(item.y, 1e-6)])
                .fold((0.0, 0.0), |(sum, all), (y, pull)| (sum + (y - offset) * pull, all + pull));
            let mut block = Block { length: 1, pull, sum };
            while let Some(last) = blocks.pop_if(|last| last.sum / last.pull > block.sum / block.pull) {
                block = Block {
                    length: last.length + block.length,
                    pull: last.pull + block.pull,
                    sum: last.sum + block.sum,
                };
            }
            offsets.push(offset);
            blocks.push(block);
        }
        let starts = blocks.iter().flat_map(|block| std::iter::repeat_n(block.sum / block.pull, block.length));
        members.iter().zip(offsets).zip(starts).for_each(|((&id, offset), start)| self.items[id].y = start + offset);
    }

    /// Each layer's centre and half its width. Steep arcs get more room.
    fn columns(&self) -> Vec<(f64, f64)> {
        let mut end = 0.0;
        let each = self.layers.iter().map(|members| {
            let items = || members.iter().map(|&item| &self.items[item]);
            let half = items().map(|item| item.frame.high.x).fold(0.0, f64::max);
            let rise = items()
                .flat_map(|item| item.sides[0].iter().map(|&(other, _)| (self.items[other].y - item.y).abs()))
                .fold(0.0, f64::max);
            let centre = end + (rise * 0.25).clamp(18.0, 70.0) + half;
            end = centre + half;
            (centre, half)
        });
        each.collect()
    }

    /// Where each chain meets its two vertices, as an offset. The arcs of one side are spread in the order of their courses.
    fn ports(&self, vertices: &[Vertex]) -> Vec<[f64; 2]> {
        let (mut sides, mut ports) =
            (vec![[Vec::new(), Vec::new()]; vertices.len()], vec![[0.0; 2]; self.chains.len()]);
        for (number, chain) in self.chains.iter().enumerate() {
            let last = chain.len() - 1;
            sides[chain[0]][1].push((self.items[chain[1]].y, number, 0));
            sides[chain[last]][usize::from(chain[0] == chain[last])].push((self.items[chain[last - 1]].y, number, 1));
        }
        for (vertex, mut ends) in
            sides.into_iter().enumerate().flat_map(|(vertex, both)| both.map(|ends| (vertex, ends)))
        {
            ends.sort_by(|a, b| a.0.total_cmp(&b.0));
            let room = vertices[vertex].radius.map_or(vertices[vertex].frame.height() - 12.0, |radius| 1.5 * radius);
            let step = (room / ends.len().saturating_sub(1).max(1) as f64).min(13.0);
            for (position, &(_, chain, end)) in ends.iter().enumerate() {
                ports[chain][end] = step * (position as f64 - (ends.len() - 1) as f64 / 2.0);
            }
        }
        ports
    }
}
