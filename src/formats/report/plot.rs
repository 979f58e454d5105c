//! Small plots as inline SVG, with round numbers on their axes.

use crate::formats::{escape, figure};
use crate::value::join;

const LEFT: f64 = 48.0;
const RIGHT: f64 = 308.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 122.0;

/// A figure with the range around it, at one `x`.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub x: f64,
    pub mean: f64,
    pub low: f64,
    pub high: f64,
}

pub(super) struct Curve {
    /// `first` or `second`, for its colour.
    pub class: &'static str,
    pub samples: Vec<Sample>,
}

/// From a multiple of `step` to another.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    low: f64,
    high: f64,
    step: f64,
}

/// The least of 1, 2 and 5 times a power of ten that reaches this far.
pub(super) fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|&step| step >= least * 0.999_999)
        .unwrap_or(10.0 * power)
}

/// The unit in which so many seconds are a handy number, with its length.
pub(super) fn time_unit(seconds: f64) -> (&'static str, f64) {
    let units = [("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0)];
    units.into_iter().find(|(_, length)| seconds >= 3.0 * length).unwrap_or(("seconds", 1.0))
}

impl Axis {
    pub fn covering(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
        let (low, high) = if low < high {
            (low, high)
        } else if low == high {
            (low, low + 1.0)
        } else {
            (0.0, 1.0)
        };
        let step = round_step((high - low) / 5.0);
        Self { low: (low / step + 1e-9).floor() * step, high: (high / step - 1e-9).ceil() * step, step }
    }

    fn ticks(self) -> impl Iterator<Item = f64> {
        (0..=((self.high - self.low) / self.step).round().min(10.0) as u32)
            .map(move |number| self.low + f64::from(number) * self.step)
    }

    fn share(self, value: f64) -> f64 {
        (value - self.low) / (self.high - self.low)
    }
}

struct Frame {
    x: Axis,
    y: Axis,
}

impl Frame {
    fn at(&self, x: f64, y: f64) -> (f64, f64) {
        (LEFT + (RIGHT - LEFT) * self.x.share(x), BOTTOM - (BOTTOM - TOP) * self.y.share(y))
    }

    fn points(&self, points: impl Iterator<Item = (f64, f64)>) -> String {
        join(points.map(|(x, y)| self.at(x, y)).map(|(x, y)| format!("{x:.1},{y:.1}")), " ")
    }

    fn around(&self, title: &str, unit: &str, content: &str) -> String {
        let short = |number: f64| match number.abs() {
            1e6.. => figure(number / 1e6) + "M",
            1e4.. => figure(number / 1e3) + "k",
            _ => figure(number),
        };
        let rows = self.y.ticks().map(|tick| {
            let y = self.at(0.0, tick).1;
            format!("<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/><text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{}</text>", LEFT - 5.0, y + 3.5, short(tick))
        });
        let columns = self.x.ticks().map(|tick| {
            let x = self.at(tick, 0.0).0;
            format!("<path class=\"grid\" d=\"M{x:.1} {BOTTOM}v4\"/><text x=\"{x:.1}\" y=\"{}\" text-anchor=\"middle\">{}</text>", BOTTOM + 15.0, short(tick))
        });
        format!(
            "<figure><figcaption>{0}</figcaption><svg viewBox=\"0 0 324 156\" role=\"img\" aria-label=\"{0}\">{1}{content}\
             <text x=\"{2}\" y=\"152\" text-anchor=\"middle\">{3}</text></svg></figure>\n",
            escape(title),
            rows.chain(columns).collect::<String>(),
            (LEFT + RIGHT) / 2.0,
            escape(unit),
        )
    }
}

/// Each curve is a line through its means, in a band.
pub(super) fn lines(title: &str, unit: &str, curves: &[Curve]) -> String {
    let samples = || curves.iter().flat_map(|curve| &curve.samples);
    let frame = Frame {
        x: Axis::covering(samples().map(|sample| sample.x)),
        y: Axis::covering(samples().map(|sample| sample.high).chain([0.0])),
    };
    let each = curves.iter().map(|Curve { class, samples }| {
        let outline = samples
            .iter()
            .map(|sample| (sample.x, sample.high))
            .chain(samples.iter().rev().map(|sample| (sample.x, sample.low.max(0.0))));
        let dots = samples.iter().filter(|_| samples.len() <= 30).map(|sample| frame.at(sample.x, sample.mean));
        format!(
            "<g class=\"{class}\"><polygon points=\"{}\"/><polyline points=\"{}\"/>{}</g>",
            frame.points(outline),
            frame.points(samples.iter().map(|sample| (sample.x, sample.mean))),
            join(dots.map(|(x, y)| format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"2.5\"/>")), ""),
        )
    });
    frame.around(title, unit, &each.collect::<String>())
}

/// Bars of one width, from 0 on.
pub(super) fn bars(title: &str, unit: &str, width: f64, heights: &[f64]) -> String {
    let frame = Frame {
        x: Axis::covering([0.0, width * heights.len() as f64].into_iter()),
        y: Axis::covering(heights.iter().copied().chain([0.0])),
    };
    let each = heights.iter().enumerate().map(|(number, &height)| {
        let ((left, top), (right, _)) =
            (frame.at(width * number as f64, height), frame.at(width * (number + 1) as f64, 0.0));
        format!(
            "<rect x=\"{left:.1}\" y=\"{top:.1}\" width=\"{:.1}\" height=\"{:.1}\"/>",
            right - left - 1.0,
            BOTTOM - top
        )
    });
    frame.around(title, unit, &format!("<g class=\"first\">{}</g>", each.collect::<String>()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn axes_end_at_round_numbers() {
        let ticks = |low: f64, high: f64| Vec::from_iter(super::Axis::covering([low, high].into_iter()).ticks());
        assert_eq!(ticks(0.0, 7.3), [0.0, 2.0, 4.0, 6.0, 8.0]);
        assert_eq!(ticks(130.0, 340.0), [100.0, 150.0, 200.0, 250.0, 300.0, 350.0]);
        assert_eq!(ticks(0.0, 0.0).last(), Some(&1.0));
    }
}
