//! When a steady writer leaves the write lock to others.
//!
//! SQLite has no queue for that lock. A writer that finds it taken sleeps and tries again, after 1, 3, 8, 18, 33, 53 ms
//! and so on, and gets in only if it wakes in a gap. So a gap must be as long as the sleep of one who came at the start
//! of the hold: 10 ms after a hold of 18, but 100 ms after a long one.
//!
//! - While others write, time is cut into beats of 30 ms, with work in the first 14. The beats go by the wall clock, so
//!   that all workers leave the same gap.
//! - The longer they have been quiet, the longer the holds get.
//! - While no other process has the file open, there is no gap at all.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use super::presence::Presence;

const BEAT: Duration = Duration::from_millis(30);
const WORK_IN_BEAT: Duration = Duration::from_millis(14);
/// A few firings in a row are not broken up.
const SHORTEST_HOLD: Duration = Duration::from_millis(4);
/// With a last batch and its commit, it stays under the 2 s that the manual promises.
const LONGEST_HOLD: Duration = Duration::from_millis(1700);
/// For so long after another's commit, the next one is expected at any time.
const BUSY_FOR: Duration = Duration::from_millis(250);
/// How often to ask who else has the file open.
const LOOK_EVERY: Duration = Duration::from_millis(1);

/// The longest that SQLite's busy handler sleeps within a hold, and a little more.
fn gap_after(hold: Duration) -> Duration {
    const SLEEP_UNTIL: [(u128, u64); 7] = [(3, 2), (8, 5), (18, 10), (33, 15), (53, 20), (128, 25), (228, 50)];
    let sleep = SLEEP_UNTIL.iter().find(|&&(waited, _)| hold.as_millis() < waited).map_or(100, |&(_, sleep)| sleep);
    Duration::from_millis(sleep + 2 + sleep / 25)
}

/// How long to leave the lock alone, if it is time to. `in_beat` is how far the present beat has got.
fn gap_owed(hold: Duration, quiet: Duration, in_beat: Duration) -> Option<Duration> {
    if quiet >= BUSY_FOR {
        return (hold >= LONGEST_HOLD.min(quiet / 4)).then(|| gap_after(hold));
    } else if hold < SHORTEST_HOLD || (in_beat < WORK_IN_BEAT && hold < WORK_IN_BEAT) {
        return None;
    }
    let gap = gap_after(hold);
    let then = Duration::from_nanos(((in_beat + gap).as_nanos() % BEAT.as_nanos()) as u64);
    Some(if then < WORK_IN_BEAT { gap } else { gap + BEAT - then })
}

pub(super) struct Courtesy {
    /// Without it, there is always taken to be company.
    presence: Option<Presence>,
    has_company: bool,
    looked_at: Instant,
    /// Another's commit, or a newcomer.
    last_sign_of_others: Instant,
    /// Others may have been waiting since then.
    hold_began: Instant,
    let_go_at: Instant,
}

impl Courtesy {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            has_company: true,
            presence: None,
            looked_at: now,
            last_sign_of_others: now,
            hold_began: now,
            let_go_at: now,
        }
    }

    pub fn look_for_company_at(&mut self, path: &Path) {
        self.presence = self.presence.or_else(|| Presence::of(path));
    }

    pub fn note_commit_of_others(&mut self) {
        self.last_sign_of_others = Instant::now();
    }

    /// Before asking for the lock.
    pub fn note_begin(&mut self) {
        let now = Instant::now();
        if now - self.let_go_at >= gap_after(self.let_go_at.saturating_duration_since(self.hold_began)) {
            self.hold_began = now;
        }
    }

    pub fn note_end(&mut self) {
        self.let_go_at = Instant::now();
    }

    pub fn gap_owed(&mut self) -> Option<Duration> {
        let now = Instant::now();
        if now - self.looked_at >= LOOK_EVERY {
            let had_company = std::mem::replace(&mut self.has_company, self.presence.is_none_or(Presence::has_company));
            if !had_company {
                // Whoever is there now has come since the last look.
                (self.hold_began, self.last_sign_of_others) = (self.hold_began.max(self.looked_at), now);
            }
            self.looked_at = now;
        }
        if !self.has_company {
            return None;
        }
        let wall = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let in_beat = Duration::from_nanos((wall.as_nanos() % BEAT.as_nanos()) as u64);
        gap_owed(now - self.hold_began, now - self.last_sign_of_others, in_beat)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How long a writer with SQLite's own busy handler waits, if it comes at each ms of ten seconds of steady work.
    fn waits(quiet: Duration) -> Vec<usize> {
        let (mut is_free, mut hold, ms) = (Vec::new(), 0, |count: usize| Duration::from_millis(count as u64));
        while is_free.len() < 13_000 {
            let gap = gap_owed(ms(hold), quiet, ms(is_free.len() % 30)).map_or(0, |gap| gap.as_millis() as usize);
            hold = if gap > 0 { 1 } else { hold + 1 };
            is_free.extend(std::iter::repeat_n(true, gap).chain([false]));
        }
        let sleeps = [0, 1, 2, 5, 10, 15, 20, 25, 25, 25, 50, 50].into_iter().chain(std::iter::repeat(100));
        let tries = sleeps.scan(0, |waited, sleep| {
            *waited += sleep;
            Some(*waited)
        });
        (0..10_000).map(|arrival| tries.clone().find(|waited| is_free[arrival + waited]).unwrap()).collect()
    }

    #[test]
    fn a_writer_gets_in_at_the_first_gap() {
        let longest = |quiet_ms| waits(Duration::from_millis(quiet_ms)).into_iter().max().unwrap();
        assert_eq!([longest(10), longest(400), longest(60_000)], [18, 103, 1728]);
    }
}
