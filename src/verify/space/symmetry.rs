//! Renames the values of equality-only sorts, so that states which differ only in those names become one.
//!
//! Values are told apart by colour refinement, and ties are broken one at a time without backtracking. Any renaming
//! is sound. In rare, highly regular states this one leaves two equivalent states apart, which costs only time.

use smallvec::SmallVec;

use super::state::{FactId, Facts, State};
use crate::model::{Id, SortId};
use crate::value::{Val, mix, to_row};
use crate::verify::data::Data;

/// The `k`th interchangeable value of a sort: its id, and `k`.
pub(crate) type Name = (u32, u32);
/// The new name of each name in a state.
pub(crate) type Renaming = Vec<(Name, Name)>;

/// The made-up values of each sort that are none of its constants.
pub(crate) struct Names<'a> {
    data: &'a Data,
    /// By sort: the values so far, and the number that the last one was made from.
    made: Vec<(Vec<Val>, i64)>,
    positions: foldhash::HashMap<(u32, Val), u32>,
}

impl<'a> Names<'a> {
    pub fn new(data: &'a Data) -> Self {
        Self { data, made: vec![(Vec::new(), 0); data.sorts.all.len()], positions: Default::default() }
    }

    pub fn value(&mut self, (id, k): Name) -> Val {
        let ((values, last), sort) = (&mut self.made[id as usize], &self.data.sorts[SortId::new(id as usize)]);
        while values.len() <= k as usize {
            *last += 1;
            let value = self.data.model.types[sort.ty.id].made(*last);
            if !sort.is_named(&value) {
                self.positions.insert((id, value.clone()), values.len() as u32);
                values.push(value);
            }
        }
        values[k as usize].clone()
    }

    /// The sort's type in the high half, and the sort in the low. Which twins stay apart depends on the order of the
    /// sorts, so that is the types', as in the counts that were released.
    fn rank(&self, sort: u32) -> u64 {
        (self.data.sorts[SortId::new(sort as usize)].ty.id.index() as u64) << 32 | u64::from(sort)
    }

    /// The first that is not taken.
    pub fn new_value(&mut self, sort: SortId, is_taken: impl Fn(&Val) -> bool) -> Val {
        (0..).map(|k| self.value((sort.index() as u32, k))).find(|value| !is_taken(value)).unwrap_or_default()
    }

    /// Under symmetry, every value that may move is a name.
    pub fn name(&mut self, id: SortId, value: &Val) -> Option<Name> {
        let (position, sort) = (id.index(), &self.data.sorts[id]);
        let number = sort.moves(value).then(|| self.data.model.types[sort.ty.id].number_of(value))??;
        while self.made[position].1 < number {
            self.value((position as u32, self.made[position].0.len() as u32));
        }
        self.positions.get(&(position as u32, value.clone())).map(|&k| (position as u32, k))
    }
}

/// A fact as the refinement sees it.
struct Shape {
    /// Of its relation and the values that stay.
    hash: u64,
    names: SmallVec<[(u32, Name); 2]>,
}

struct Node {
    name: Name,
    colour: u64,
    next: u64,
    /// It shares a fact with another name.
    linked: bool,
}

#[derive(Default)]
pub(crate) struct Canonizer {
    shapes: Vec<Option<Shape>>,
    nodes: Vec<Node>,
    /// By sort and `k`, one more than the node's position.
    node_of: Vec<Vec<u32>>,
    /// Each fact that has names: its hash, and the end of its cells.
    edges: Vec<(u64, usize)>,
    cells: Vec<(u32, u32)>,
    order: Vec<(u64, u64, u32, u32)>,
    colours: Vec<u64>,
    pub renaming: Renaming,
}

impl Canonizer {
    /// Renames the state in place, and leaves how in `renaming`.
    pub fn canonize(&mut self, state: &mut State, facts: &mut Facts, names: &mut Names<'_>) {
        self.build(state, facts, names);
        loop {
            self.refine();
            self.order.clear();
            self.order.extend(
                self.nodes.iter().zip(0..).map(|(node, at)| (names.rank(node.name.0), node.colour, node.name.1, at)),
            );
            self.order.sort_unstable();
            // Unlinked names of one colour are interchangeable as they are.
            let tied =
                self.order.windows(2).find(|pair| pair[0].1 == pair[1].1 && self.nodes[pair[0].3 as usize].linked);
            let Some(pair) = tied else { break };
            let node = &mut self.nodes[pair[0].3 as usize];
            node.colour = mix(node.colour, 1);
        }
        self.renaming.clear();
        self.renaming.resize(self.nodes.len(), ((0, 0), (0, 0)));
        for same_type in self.order.chunk_by(|a, b| a.0 == b.0) {
            for (&(rank, _, old, at), new) in same_type.iter().zip(0..) {
                self.renaming[at as usize] = ((rank as u32, old), (rank as u32, new));
            }
        }
        self.rename(state, facts, names);
        self.nodes.iter().for_each(|node| self.node_of[node.name.0 as usize][node.name.1 as usize] = 0);
    }

    fn shape(&mut self, fact: FactId, facts: &Facts, names: &mut Names<'_>) {
        if self.shapes.len() <= fact as usize {
            self.shapes.resize_with(fact as usize + 1, || None);
        }
        self.shapes[fact as usize].get_or_insert_with(|| {
            let (rel, row) = facts.get(fact);
            let mut shape = Shape { hash: rel.index() as u64, names: SmallVec::new() };
            for (at, (value, &sort)) in row.iter().zip(names.data.sorts.of_columns(rel)).enumerate() {
                match names.name(sort, value) {
                    Some(name) => shape.names.push((at as u32, name)),
                    None => shape.hash = mix(mix(shape.hash, value.word()), at as u64),
                }
            }
            shape
        });
    }

    fn build(&mut self, state: &State, facts: &Facts, names: &mut Names<'_>) {
        self.nodes.clear();
        self.edges.clear();
        self.cells.clear();
        self.node_of.resize(names.made.len(), Vec::new());
        for &(fact, count) in state {
            self.shape(fact, facts, names);
            let Some(shape) = self.shapes[fact as usize].as_ref().filter(|shape| !shape.names.is_empty()) else {
                continue;
            };
            let linked = shape.names.iter().any(|cell| cell.1 != shape.names[0].1);
            for &(column, name) in &shape.names {
                let known = &mut self.node_of[name.0 as usize];
                if known.len() <= name.1 as usize {
                    known.resize(name.1 as usize + 1, 0);
                }
                if known[name.1 as usize] == 0 {
                    self.nodes.push(Node { name, colour: names.rank(name.0) >> 32, next: 0, linked: false });
                    known[name.1 as usize] = self.nodes.len() as u32;
                }
                let node = known[name.1 as usize] - 1;
                self.nodes[node as usize].linked |= linked;
                self.cells.push((column, node));
            }
            // Which cells hold the same name is part of a fact's shape.
            let first_equal = |name: Name| shape.names.iter().position(|cell| cell.1 == name).unwrap_or(0) as u64;
            let hash =
                shape.names.iter().fold(mix(shape.hash, u64::from(count)), |hash, cell| mix(hash, first_equal(cell.1)));
            self.edges.push((hash, self.cells.len()));
        }
    }

    /// Colours each name by the facts that it is in, until that tells no more of them apart.
    fn refine(&mut self) {
        let mut classes = 0;
        loop {
            let mut start = 0;
            for &(hash, end) in &self.edges {
                let cells = &self.cells[std::mem::replace(&mut start, end)..end];
                let hash = cells.iter().fold(hash, |hash, cell| mix(hash, self.nodes[cell.1 as usize].colour));
                for &(column, node) in cells {
                    let node = &mut self.nodes[node as usize];
                    node.next = node.next.wrapping_add(mix(hash, u64::from(column)));
                }
            }
            self.colours.clear();
            for node in &mut self.nodes {
                node.colour = mix(node.colour, std::mem::take(&mut node.next));
                self.colours.push(node.colour);
            }
            self.colours.sort_unstable();
            self.colours.dedup();
            if self.colours.len() == self.nodes.len()
                || self.colours.len() <= std::mem::replace(&mut classes, self.colours.len())
            {
                return;
            }
        }
    }

    fn rename(&self, state: &mut State, facts: &mut Facts, names: &mut Names<'_>) {
        let new = |name: Name| self.renaming[self.node_of[name.0 as usize][name.1 as usize] as usize - 1].1;
        for entry in state.iter_mut() {
            let Some(shape) = self.shapes[entry.0 as usize]
                .as_ref()
                .filter(|shape| shape.names.iter().any(|cell| new(cell.1) != cell.1))
            else {
                continue;
            };
            let (rel, row) = facts.get(entry.0);
            let mut row = to_row(row);
            shape.names.iter().for_each(|&(column, name)| row[column as usize] = names.value(new(name)));
            entry.0 = facts.id(rel, &row);
        }
        state.sort_unstable();
    }
}
