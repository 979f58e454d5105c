//! A depth-first walk of a graph, without recursion.

/// The nodes that the roots reach, each after all that the walk found from it. For `0 → 1 → 2 → 0` that is 2, 1, 0.
pub(super) fn finishing_order<Next: Iterator<Item = usize>>(
    count: usize,
    roots: impl Iterator<Item = usize>,
    successors: impl Fn(usize) -> Next,
) -> Vec<usize> {
    let (mut seen, mut finished) = (vec![false; count], Vec::new());
    let mut is_new = |node: &usize| !std::mem::replace(&mut seen[*node], true);
    for root in roots {
        let mut path = Vec::from_iter(is_new(&root).then(|| (root, successors(root))));
        while let Some((node, rest)) = path.last_mut() {
            match rest.find(&mut is_new) {
                Some(next) => path.push((next, successors(next))),
                None => {
                    finished.push(*node);
                    path.pop();
                }
            }
        }
    }
    finished
}
