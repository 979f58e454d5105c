//! A type for each kind of id, so that one cannot stand where another is meant.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Index, IndexMut, Range};

use smallvec::SmallVec;

/// The position of something among all of its kind.
pub(crate) trait Id: Copy + 'static {
    fn new(index: usize) -> Self;

    fn index(self) -> usize;

    /// The ids at these positions.
    fn range(positions: Range<usize>) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator + Clone {
        positions.map(Self::new)
    }
}

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(pub(super) usize);

        impl $crate::model::Id for $name {
            #[inline(always)]
            fn new(index: usize) -> Self {
                Self(index)
            }

            #[inline(always)]
            fn index(self) -> usize {
                self.0
            }
        }
    )*};
}

pub(crate) use ids;

ids! {
    /// A table, a view, a SQL query or a place.
    RelId,
    TypeId,
    ConstraintId,
    QueryId,
    ActionId,
    PlaceId,
    TransitionId,
    TaskId,
    /// The values of a type that can meet each other, in a search.
    SortId,
    /// A variable of a query, an action or a transition. It indexes their values as well.
    Var,
    /// A plan that a store has prepared.
    PlanId,
}

/// A column, by its relation and its position there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ColumnId {
    pub rel: RelId,
    pub column: usize,
}

/// One `T` for each id of a kind. No other kind of id, and no plain number, indexes it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct IdVec<I, T>(Vec<T>, PhantomData<I>);

impl<I: Id, T> IdVec<I, T> {
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = I> + ExactSizeIterator + Clone + use<I, T> {
        (0..self.len()).map(I::new)
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = (I, &T)> + Clone {
        self.ids().zip(&self.0)
    }

    /// The id that the next [`Self::push`] gives.
    pub fn next_id(&self) -> I {
        I::new(self.len())
    }

    pub fn push(&mut self, item: T) -> I {
        self.0.push(item);
        I::new(self.len() - 1)
    }

    /// Drops the items from this id on.
    pub fn truncate(&mut self, first: I) {
        self.0.truncate(first.index());
    }

    pub fn find(&self, is_it: impl FnMut(&T) -> bool) -> Option<I> {
        self.iter().position(is_it).map(I::new)
    }

    /// Something else for each of the same ids.
    pub fn map<'a, U>(&'a self, make: impl FnMut(&'a T) -> U) -> IdVec<I, U> {
        self.iter().map(make).collect()
    }
}

impl<I, T> Default for IdVec<I, T> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<I, T> FromIterator<T> for IdVec<I, T> {
    fn from_iter<Items: IntoIterator<Item = T>>(items: Items) -> Self {
        Self(Vec::from_iter(items), PhantomData)
    }
}

impl<I, T> IntoIterator for IdVec<I, T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a, I, T> IntoIterator for &'a IdVec<I, T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl<I, T> Deref for IdVec<I, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<I, T> DerefMut for IdVec<I, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<I: Id, T> Index<I> for IdVec<I, T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: I) -> &T {
        &self.0[id.index()]
    }
}

impl<I: Id, T> IndexMut<I> for IdVec<I, T> {
    #[inline(always)]
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.index()]
    }
}

/// Consecutive variables.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct VarRange {
    pub start: Var,
    pub end: Var,
}

impl VarRange {
    pub fn new(positions: Range<usize>) -> Self {
        Self { start: Var(positions.start), end: Var(positions.end) }
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = Var> + Clone {
        Var::range(self.start.0..self.end.0)
    }

    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    pub fn contains(self, var: Var) -> bool {
        (self.start..self.end).contains(&var)
    }

    /// Their part of a list that has an item for each variable.
    #[inline(always)]
    pub fn of<T>(self, all: &[T]) -> &[T] {
        &all[self.start.0..self.end.0]
    }
}

impl Var {
    /// The same variable, where so many others come before its own.
    pub fn shifted(self, by: usize) -> Self {
        Self(self.0 + by)
    }
}

/// A binding is passed around as a slice of values, so a variable indexes plain lists.
macro_rules! indexed_by_var {
    ($([$($generics:tt)*] $list:ty => $item:ty,)*) => {$(
        impl<$($generics)*> Index<Var> for $list {
            type Output = $item;

            #[inline(always)]
            fn index(&self, var: Var) -> &$item {
                &self[var.0]
            }
        }

        impl<$($generics)*> IndexMut<Var> for $list {
            #[inline(always)]
            fn index_mut(&mut self, var: Var) -> &mut $item {
                &mut self[var.0]
            }
        }
    )*};
}

indexed_by_var! {
    [T] [T] => T,
    [T] Vec<T> => T,
    [A: smallvec::Array] SmallVec<A> => A::Item,
}
