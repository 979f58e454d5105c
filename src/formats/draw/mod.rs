//! Drawings of a net, in the paper's notation, and of a small state graph.
//!
//! A `picture` says what is shown. `flow` lays it out in `layers`, or `placed` by the positions that it brought, and
//! `svg` writes the result. Each step takes time in proportion to the picture, up to sorting.

mod flow;
mod layers;
mod measures;
mod picture;
mod placed;
mod svg;
mod text;

pub(crate) use picture::Picture;

/// A picture with more nodes and arcs than this has names only.
const MOST_IN_DETAIL: usize = 10_000;
/// And with more arcs than this, none is drawn.
const MOST_ARCS: usize = 100_000;

/// Width over height: that of a laptop's window beside a panel, or of a slide.
pub(crate) const USUAL_ASPECT: f64 = 1.4;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    Svg,
    Dot,
    Mermaid,
}

impl Picture {
    pub fn render(self, format: Format) -> String {
        match format {
            Format::Svg => self.svg(USUAL_ASPECT),
            Format::Dot => text::dot(&self),
            Format::Mermaid => text::mermaid(&self),
        }
    }

    /// Laid out to fill a frame of that width over height.
    pub fn svg(mut self, aspect: f64) -> String {
        // A diagram's positions leave little room between its shapes, and most of its net has to fit in there.
        let is_crowded = placed::applies(&self)
            && 3 * self.nodes.iter().filter(|node| node.position.is_none()).count() > self.nodes.len();
        if is_crowded || self.nodes.len() + self.edges.len() > MOST_IN_DETAIL {
            self.nodes.iter_mut().for_each(|node| (node.details, node.value) = (Vec::new(), None));
            self.edges.iter_mut().for_each(|edge| edge.label.clear());
        }
        if self.edges.len() > MOST_ARCS {
            self.edges.clear();
            self.title += " (too many arcs to draw)";
        }
        svg::render(&self, &if placed::applies(&self) { placed::lay_out(&self) } else { flow::lay_out(&self, aspect) })
    }
}
