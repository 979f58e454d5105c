//! Work on several cores.

/// Room for the recursion over the deepest formula that the limits allow, in a debug build too.
pub(crate) const STACK: usize = 64 << 20;
const MOST: usize = 256;

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// So many as were asked for, or else one for each core.
pub(crate) fn count(asked: Option<usize>) -> usize {
    asked.unwrap_or_else(cores).min(MOST)
}

/// Works on each item in a thread of its own, the first in the caller's. The results keep their order.
pub(crate) fn map<I: Send, T: Send>(items: Vec<I>, work: impl Fn(I) -> T + Sync) -> Vec<T> {
    let work = &work;
    std::thread::scope(|scope| {
        let mut items = items.into_iter();
        let first = items.next();
        // The items share their work, so one that gets no thread is not missed.
        let spawn =
            |item| std::thread::Builder::new().stack_size(STACK / 4).spawn_scoped(scope, move || work(item)).ok();
        let threads: Vec<_> = items.filter_map(spawn).collect();
        let joined =
            threads.into_iter().map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        first.map(work).into_iter().chain(joined).collect()
    })
}
