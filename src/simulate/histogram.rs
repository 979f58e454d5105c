//! The distribution of many durations, in little memory.

use serde::Serialize;

#[derive(Debug, Serialize)]
pub(crate) struct Figures {
    pub count: u64,
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
}

/// So many durations were about so long.
#[derive(Debug)]
pub(crate) struct Bucket {
    pub value: f64,
    pub count: u64,
}

/// Buckets by a float's leading bits: each is under 1% wide, and the memory is fixed.
#[derive(Default)]
pub(super) struct Histogram {
    buckets: Vec<u64>,
    count: u64,
    sum: f64,
    max: f64,
}

impl Histogram {
    const SHIFT: u32 = 45;
    /// The bucket of half a microsecond, which stands for zero.
    const FIRST: u64 = 5e-7f64.to_bits() >> Self::SHIFT;

    #[inline]
    pub fn add(&mut self, wait: f64) {
        let at = (wait.abs().to_bits() >> Self::SHIFT).saturating_sub(Self::FIRST) as usize;
        if at >= self.buckets.len() {
            self.buckets.resize(at + 1, 0);
        }
        self.buckets[at] += 1;
        (self.count, self.sum, self.max) = (self.count + 1, self.sum + wait, self.max.max(wait));
    }

    pub fn buckets(&self) -> Vec<Bucket> {
        let filled = self.buckets.iter().enumerate().filter(|(_, count)| **count > 0);
        filled.map(|(at, &count)| Bucket { value: Self::start_of(at), count }).collect()
    }

    fn start_of(at: usize) -> f64 {
        if at == 0 { 0.0 } else { f64::from_bits((at as u64 + Self::FIRST) << Self::SHIFT) }
    }

    pub fn figures(&self) -> Option<Figures> {
        let percentile = |share: f64| {
            let mut seen = 0;
            let at = self.buckets.iter().position(|count| {
                seen += count;
                seen as f64 >= share * self.count as f64
            });
            at.map_or(0.0, Self::start_of)
        };
        let [p50, p90, p95, p99] = [0.5, 0.9, 0.95, 0.99].map(percentile);
        (self.count > 0).then(|| Figures {
            count: self.count,
            mean: self.sum / self.count as f64,
            p50,
            p90,
            p95,
            p99,
            max: self.max,
        })
    }
}
