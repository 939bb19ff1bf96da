//! The look that all plots share, as SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;
pub use plotters::style::RGBColor;

const SIZE: (u32, u32) = (900, 560);
const HEADER_HEIGHT: u32 = 72;
const FONT: &str = "sans-serif";
const INK: RGBColor = RGBColor(40, 44, 52);
const GRID: RGBColor = RGBColor(222, 225, 230);
const SHADE: RGBColor = RGBColor(250, 243, 235);

// These stay apart for colour-blind readers.
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
pub const ORANGE: RGBColor = RGBColor(213, 94, 0);
pub const YELLOW: RGBColor = RGBColor(240, 180, 30);
pub const GREY: RGBColor = RGBColor(175, 180, 188);
pub const GREEN: RGBColor = RGBColor(0, 158, 115);
pub const SKY: RGBColor = RGBColor(86, 180, 233);
pub const PINK: RGBColor = RGBColor(204, 121, 167);
pub const VIOLET: RGBColor = RGBColor(100, 50, 160);
pub const BROWN: RGBColor = RGBColor(130, 95, 60);
pub const BLACK: RGBColor = INK;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
/// A line's name, colour and width.
pub type Stroke = (&'static str, RGBColor, u32);
pub type Line = (Stroke, Vec<(f64, f64)>);

/// A title and a legend over `panels`, which fill one column of `rows` after another.
pub fn draw(title: &str, legend: &[Stroke], rows: usize, panels: &[Panel]) -> Result<String> {
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        root.fill(&WHITE)?;
        let (mut x, mut y) = (20, 54);
        root.draw_text(title, &text(24), (20, 14))?;
        for &(name, colour, width) in legend {
            let style = colour.stroke_width(width.max(3));
            if x + 34 + 7 * name.len() as i32 > SIZE.0 as i32 {
                (x, y) = (20, y + 22);
            }
            root.draw(&PathElement::new([(x, y), (x + 26, y)], style))?;
            root.draw_text(name, &text(17), (x + 34, y - 7))?;
            x += 70 + 7 * name.len() as i32;
        }
        let (_, body) = root.split_vertically(HEADER_HEIGHT as i32 + y - 54);
        let columns = body.split_evenly((1, panels.len() / rows));
        for (area, panel) in columns.iter().flat_map(|it| it.split_evenly((rows, 1))).zip(panels) {
            panel.draw(&area)?;
        }
        root.present()?;
    }
    Ok(svg)
}

/// How a panel's y axis is fitted to its lines.
pub enum Scale {
    /// From zero to 1 at least.
    FromZero,
    /// It takes in zero, and goes below if the lines do.
    ThroughZero,
    /// Logarithmic, between whole powers of ten.
    Decades,
    /// It just covers the lines, unless they are within a power of ten: then it is `ThroughZero`.
    Logarithmic,
}

pub struct Panel {
    pub title: String,
    pub x_name: &'static str,
    pub x_range: Range<f64>,
    /// How many there may be, and their text.
    pub x_labels: (usize, fn(&f64) -> String),
    pub scale: Scale,
    pub shaded: Option<Range<f64>>,
    /// In the order drawn.
    pub lines: Vec<Line>,
}

impl Panel {
    /// Its x axis just covers the lines, and its y axis is `ThroughZero`.
    pub fn new(title: &str, x_name: &'static str, lines: impl IntoIterator<Item = Line>) -> Self {
        let lines: Vec<_> = lines.into_iter().collect();
        let xs = || lines.iter().flat_map(|line| &line.1).map(|point| point.0);
        let left = xs().reduce(f64::min).unwrap_or(0.0);
        let x_range = left..xs().fold(left + 1e-3, f64::max);
        let (title, scale) = (title.to_owned(), Scale::ThroughZero);
        Self { title, x_name, x_range, x_labels: (6, number), scale, shaded: None, lines }
    }

    fn draw(&self, area: &Area) -> Result<()> {
        let values = || self.lines.iter().flat_map(|line| &line.1).map(|point| point.1);
        let (least, most) = (values().fold(0.0, f64::min), values().fold(0.0, f64::max));
        let least_positive = values().filter(|&value| value > 0.0).reduce(f64::min);
        match (&self.scale, least_positive) {
            (Scale::FromZero, _) => self.draw_over(area, 0.0..1.15 * most.max(1.0)),
            (Scale::Decades, _) => {
                let bottom = least_positive.unwrap_or(1.0).log10().floor();
                let top = most.log10().max(bottom + 1.0).ceil();
                self.draw_over(area, (10f64.powf(bottom)..10f64.powf(top)).log_scale())
            }
            (Scale::Logarithmic, Some(bottom)) if most >= 10.0 * bottom => {
                self.draw_over(area, (bottom / 1.2..most * 1.2).log_scale())
            }
            _ => self.draw_over(area, 1.15 * least..1.15 * most.max(1e-3)),
        }
    }

    fn draw_over<Y>(&self, area: &Area, y_range: Y) -> Result<()>
    where
        Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, text(18))
            .margin(6)
            .margin_right(22)
            .x_label_area_size(38)
            .y_label_area_size(52)
            .build_cartesian_2d(self.x_range.clone(), y_range)?;
        if let Some(x) = &self.shaded {
            let y = chart.y_range();
            let corners = [(x.start, y.start), (x.end, y.end)];
            chart.draw_series([Rectangle::new(corners, SHADE.filled())])?;
        }
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GRID)
            .label_style(text(15))
            .x_desc(self.x_name)
            .x_labels(self.x_labels.0)
            .y_labels(6)
            .x_label_formatter(&self.x_labels.1)
            .y_label_formatter(&number)
            .draw()?;
        for ((_, colour, width), points) in &self.lines {
            let points = points.iter().copied();
            chart.draw_series(LineSeries::new(points, colour.stroke_width(*width)))?;
        }
        Ok(())
    }
}

fn text(size: u32) -> TextStyle<'static> {
    (FONT, size).into_font().color(&INK)
}

pub fn number(value: &f64) -> String {
    // Adding zero takes the sign off a negative zero.
    ((value * 1e3).round() / 1e3 + 0.0).to_string()
}
