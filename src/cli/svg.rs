//! Draws a code with one block's repair groups in colour: a two-axis grid as a grid, and any other
//! as its bipartite graph.

use crate::code::{Code, Spec};

const INK: &str = "#22272e";
const FAINT: &str = "#9aa3ad";
const PLAIN: &str = "#eef0f3";

/// From Okabe and Ito's palette, which stays distinct under colour blindness.
const GROUP_COLOURS: [&str; 6] = ["#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#d55e00"];

const MARGIN: f64 = 24.0;
const TITLE_HEIGHT: f64 = 54.0;
const LEGEND_LINE_HEIGHT: f64 = 26.0;
/// A generous width for one character of the legend, as the font is the viewer's choice.
const CHARACTER_WIDTH: f64 = 8.2;
/// The distance between neighbouring blocks, where there is room.
const PITCH: f64 = 56.0;
/// A graph's rows are squeezed towards this length, but no closer than the least pitch.
const ROW_LENGTH: f64 = 1500.0;
const PITCH_MIN: f64 = 5.0;
const LABELLED_PITCH_MIN: f64 = 30.0;
/// A wider repair group is summed up in the legend, not spelled out.
const SPELLED_GROUP_MAX: usize = 10;

type Point = (f64, f64);

struct Picture<'a> {
    code: &'a Code,
    /// The data block whose repair groups are shown.
    chosen: usize,
    pitch: f64,
    /// The centre of each role.
    centres: Vec<Point>,
    /// For each parity, the lines that join it to its data blocks.
    links: Vec<Vec<(Point, Point)>>,
}

pub(super) fn draw(spec: &Spec, code: &Code) -> String {
    let picture = match spec.grid_sides() {
        Some(&[_, columns]) => Picture::grid(code, columns.min(code.data_blocks())),
        _ => Picture::graph(code),
    };
    let title = match code.mds_parities() {
        0 => spec.to_string(),
        1 => format!("{spec} with 1 MDS parity"),
        mds => format!("{spec} with {mds} MDS parities"),
    };
    picture.render(&title)
}

impl<'a> Picture<'a> {
    /// Each parity ends its row or its column, and the MDS parities start in the free corner.
    fn grid(code: &'a Code, columns: usize) -> Self {
        let rows = code.data_blocks().div_ceil(columns);
        let place = |index: usize, count: usize| PITCH * (index as f64 + if index < count { 0.5 } else { 0.8 });
        let cells = (0..code.data_blocks())
            .map(|block| (block / columns, block % columns))
            .chain((0..rows).map(|row| (row, columns)))
            .chain((0..columns + code.mds_parities()).map(|column| (rows, column)));
        let centres: Vec<Point> = cells.map(|(row, column)| (place(column, columns), place(row, rows))).collect();
        let line = |(members, &parity): (&Vec<usize>, &Point)| vec![(centres[members[0]], parity)];
        let links = code.graph().members_of().iter().zip(&centres[code.data_blocks()..]).map(line).collect();
        let chosen = (rows - 1) / 2 * columns + (columns - 1) / 2;
        Self { code, chosen, pitch: PITCH, centres, links }
    }

    /// The data blocks lie along the top, and the parities along the bottom.
    fn graph(code: &'a Code) -> Self {
        let (data, parities) = (code.data_blocks(), code.blocks() - code.data_blocks());
        let longest = data.max(parities) as f64;
        let pitch = (ROW_LENGTH / longest).clamp(PITCH_MIN, PITCH);
        let length = pitch * longest;
        let row = |count: usize, y: f64| (0..count).map(move |index| (length * (index as f64 + 0.5) / count as f64, y));
        let gap = (length / 4.0).max(2.0 * PITCH);
        let centres: Vec<Point> = row(data, pitch / 2.0).chain(row(parities, pitch / 2.0 + gap)).collect();
        let fan =
            |(members, &parity): (&Vec<usize>, &Point)| members.iter().map(|&block| (centres[block], parity)).collect();
        let links = code.graph().members_of().iter().zip(&centres[data..]).map(fan).collect();
        Self { code, chosen: data / 2, pitch, centres, links }
    }

    fn render(&self, title: &str) -> String {
        let legend = self.legend();
        let (right, bottom) =
            self.centres.iter().fold((0.0, 0.0), |(right, bottom), &(x, y)| (x.max(right), y.max(bottom)));
        let longest_text = legend.iter().map(|(_, text)| text.chars().count()).fold(title.len(), usize::max);
        let width = 2.0 * MARGIN + (right + self.pitch / 2.0).max(CHARACTER_WIDTH * (longest_text + 3) as f64);
        let legend_top = bottom + self.pitch / 2.0 + LEGEND_LINE_HEIGHT;
        let height = TITLE_HEIGHT + legend_top + LEGEND_LINE_HEIGHT * legend.len() as f64;

        let mut elements = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}" font-family="sans-serif" font-size="14" fill="{INK}">"#
            ),
            format!("<title>{title}: the repair groups of {}</title>", self.name(self.chosen)),
            r#"<rect width="100%" height="100%" rx="8" fill="white"/>"#.to_owned(),
            format!(r#"<text x="{MARGIN}" y="{}" font-size="16" font-weight="bold">{title}</text>"#, MARGIN + 12.0),
            format!(r#"<g transform="translate({MARGIN} {TITLE_HEIGHT})">"#),
        ];
        elements.extend(self.lines());
        elements.extend((0..self.code.blocks()).map(|role| self.block(role)));
        for (index, (colour, text)) in legend.iter().enumerate() {
            let y = legend_top + LEGEND_LINE_HEIGHT * index as f64;
            let swatch = colour
                .map(|colour| format!(r#"<rect y="{:.1}" width="16" height="16" rx="3" fill="{colour}"/>"#, y - 13.0));
            let x = if swatch.is_some() { 24 } else { 0 };
            elements.extend(swatch);
            elements.push(format!(r#"<text x="{x}" y="{y:.1}">{text}</text>"#));
        }
        elements.join("\n") + "\n</g>\n</svg>\n"
    }

    /// Every link faintly, and then those of the repair groups on top.
    fn lines(&self) -> impl Iterator<Item = String> {
        let path = |parity: usize, colour: &str, width: f64| {
            let segment = |((x1, y1), (x2, y2)): &(Point, Point)| format!("M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}");
            let segments: String = self.links[parity].iter().map(segment).collect();
            format!(r#"<path d="{segments}" stroke="{colour}" stroke-width="{width:.2}" fill="none"/>"#)
        };
        let faint = (0..self.links.len()).map(move |parity| path(parity, FAINT, self.pitch / PITCH));
        let chosen = self.code.graph().parities_of()[self.chosen].iter().zip(GROUP_COLOURS.iter().cycle());
        faint.chain(chosen.map(move |(&parity, colour)| path(parity, colour, 1.5 + self.pitch / 16.0)))
    }

    /// A data block is a square, and a parity a circle.
    fn block(&self, role: usize) -> String {
        let mut groups = self.code.repair_groups(self.chosen).iter().zip(GROUP_COLOURS.into_iter().cycle());
        let (fill, ink) = match groups.find(|(group, _)| group.contains(&role)) {
            Some((_, colour)) => (colour, INK),
            None if role == self.chosen => (INK, "white"),
            None => (PLAIN, INK),
        };
        let (x, y) = self.centres[role];
        let size = 0.78 * self.pitch;
        let radius = if role < self.code.data_blocks() { size / 8.0 } else { size / 2.0 };
        let (left, top, outline) = (x - size / 2.0, y - size / 2.0, self.pitch / PITCH);
        let shape = format!(
            r#"<rect x="{left:.1}" y="{top:.1}" width="{size:.1}" height="{size:.1}" rx="{radius:.1}" fill="{fill}" stroke="{FAINT}" stroke-width="{outline:.2}"/>"#
        );
        if self.pitch < LABELLED_PITCH_MIN {
            return shape;
        }
        let (font, name) = ((size / 2.4).min(14.0), self.name(role));
        let baseline = y + 0.35 * font;
        format!(
            r#"{shape}<text x="{x:.1}" y="{baseline:.1}" font-size="{font:.0}" text-anchor="middle" fill="{ink}">{name}</text>"#
        )
    }

    fn legend(&self) -> Vec<(Option<&'static str>, String)> {
        let chosen = self.name(self.chosen);
        let mut legend = vec![(Some(INK), format!("{chosen}, read directly"))];
        for (group, colour) in self.code.repair_groups(self.chosen).iter().zip(GROUP_COLOURS.into_iter().cycle()) {
            let sum = if group.len() > SPELLED_GROUP_MAX {
                format!("the XOR of {} blocks", group.len())
            } else {
                group.iter().map(|&role| self.name(role)).collect::<Vec<_>>().join(" ⊕ ")
            };
            legend.push((Some(colour), format!("{chosen} = {sum}")));
        }
        let mds = if self.code.mds_parities() > 0 { ", m: MDS parity" } else { "" };
        legend.push((None, format!("d: data, x: XOR parity{mds}")));
        legend
    }

    fn name(&self, role: usize) -> String {
        let (data, xor) = (self.code.data_blocks(), self.code.xor_parities());
        if role < data {
            format!("d{role}")
        } else if role < data + xor {
            format!("x{}", role - data)
        } else {
            format!("m{}", role - data - xor)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn picture(spec: &str, mds: usize) -> String {
        let spec = spec.parse().unwrap();
        draw(&spec, &Code::new(&spec, mds).unwrap())
    }

    #[test]
    fn the_pictures_in_the_docs_are_current() {
        assert_eq!(picture("grid:3x3", 1), include_str!("../../docs/img/grid.svg"));
        assert_eq!(picture("quadrangle:2,2", 0), include_str!("../../docs/img/quadrangle.svg"));
    }

    #[test]
    fn every_shape_of_code_colours_exactly_its_repair_groups() {
        let shortened = (1..=12).map(|kept| format!("grid:3x4@{kept}"));
        let others =
            ["groups:1x1", "groups:1x40", "grid:1x1", "grid:5x1", "grid:2x2/2", "grid:2x2x2", "quadrangle:4,8"];
        for spec in shortened.chain(others.map(String::from)) {
            let code = Code::new(&spec.parse().unwrap(), 2).unwrap();
            let svg = picture(&spec, 2);
            let chosen = svg.split_once("groups of d").unwrap().1.split_once('<').unwrap().0.parse().unwrap();
            let filled = |colour: &str| svg.matches(&format!(r#"fill="{colour}" stroke="#)).count();
            assert_eq!(filled(INK), 1, "{spec}");
            for (group, colour) in code.repair_groups(chosen).iter().zip(GROUP_COLOURS) {
                assert_eq!(filled(colour), group.len(), "{spec}");
            }
        }
    }
}
