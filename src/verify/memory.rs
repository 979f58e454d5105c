//! How much of its memory limit a verification has used.

/// Reading a net takes some, however low the limit is.
const LEAST_ROOM: usize = 24 << 20;

/// The process's resident memory, in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Resident {
    data: usize,
    /// Pages of the program and its libraries. The system maps them as they first run, in chunks of its own choosing, so
    /// they differ by many MiB between two runs of the same search.
    code: usize,
}

impl Resident {
    /// Where the system does not tell code from data, all counts as data.
    pub fn now() -> Self {
        let told_apart = std::fs::read_to_string("/proc/self/status").ok().and_then(|text| Self::from_status(&text));
        told_apart.unwrap_or_else(|| Self {
            data: memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem),
            code: 0,
        })
    }

    /// Reads Linux's lines, such as `RssAnon:  4096 kB`.
    fn from_status(status: &str) -> Option<Self> {
        let bytes = |label: &str| {
            let figure = status.lines().find_map(|line| line.strip_prefix(label))?;
            figure.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(1024)
        };
        let data = bytes("RssAnon:")?;
        Some(Self { data, code: bytes("VmRSS:")?.saturating_sub(data) })
    }

    /// The share of its room that the data has taken since `start`, where 1 is all. The room is what `limit` leaves beside
    /// the code and the data at the start. So code counts towards the limit, but never uses up the least room.
    pub fn share_used(self, start: Self, limit: usize) -> f64 {
        let room = limit.saturating_sub(start.data + self.code).max(LEAST_ROOM);
        self.data.saturating_sub(start.data) as f64 / room as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mib(data: usize, code: usize) -> Resident {
        Resident { data: data << 20, code: code << 20 }
    }

    #[test]
    fn code_counts_towards_the_limit_but_leaves_the_least_room() {
        let start = mib(2, 10);
        assert_eq!(mib(60, 40).share_used(start, 100 << 20), 1.0);
        assert_eq!(mib(2, 40).share_used(start, 1 << 20), 0.0);
        assert_eq!(mib(14, 40).share_used(start, 1 << 20), 0.5);
        assert_eq!(mib(1, 40).share_used(start, usize::MAX), 0.0);
    }

    #[test]
    fn the_status_of_a_process_tells_code_from_data() {
        let status = "Name:\tdbnet\nVmHWM:\t   51200 kB\nVmRSS:\t   44032 kB\nRssAnon:\t    4096 kB\n";
        assert_eq!(Resident::from_status(status), Some(mib(4, 39)));
        assert_eq!(Resident::from_status("VmRSS:\t   44032 kB\n"), None);
    }
}
