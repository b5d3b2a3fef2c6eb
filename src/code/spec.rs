//! The names of graphs. A `Spec` that exists is valid and within the size limit, and finding that
//! out takes arithmetic alone.

use std::fmt;
use std::str::FromStr;

use super::Error;
use super::geometry::prime_power;
use super::limits::{GRAPH_BLOCKS_MAX, GROUP_WIDTH_MAX};

/// The longest spec, in bytes. This also bounds the axes of a grid and the number of steps.
pub(super) const TEXT_BYTES_MAX: usize = 100;

/// The name of a graph: a construction, then any splitting and shortening.
///
/// | spec | graph |
/// |---|---|
/// | `groups:GxS` | `G` separate groups of `S` data blocks, each with one parity |
/// | `grid:AxB`, `grid:AxBxC`, … | a box of data blocks, with a parity for each line along an axis |
/// | `zigzag:K,R` | the zig-zag graph of degree `K`, with `R` data blocks under each parity |
/// | `lazebnik:Q,D,W` | the Lazebnik–Ustimenko–Woldar graph over GF(`Q`), of degree `D` and width `W` |
/// | `quadrangle:S,T` | a generalized quadrangle of order (q, q), (q, q²) or (q², q³) |
/// | `balbuena:Q` | a `Q`-regular graph with `Q³ − Q` nodes a side |
/// | `SPEC/B` | each data block split into `B`, which share its parities out |
/// | `SPEC@N` | the first `N` data blocks alone |
///
/// Case and spaces around the signs do not matter, and `×` or `*` may stand for `x`.
///
/// ```
/// use batchfs::code::Spec;
///
/// let spec: Spec = "GRID:4X4@15".parse()?;
/// assert_eq!(spec.to_string(), "grid:4x4@15");
///
/// let error = "balbuena:6".parse::<Spec>().unwrap_err();
/// assert!(error.to_string().contains("prime power"));
/// # Ok::<(), batchfs::code::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Spec {
    family: Family,
    steps: Vec<Step>,
}

/// A construction and its parameters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Family {
    Groups { count: usize, width: usize },
    Grid { sides: Vec<usize> },
    Zigzag { degree: usize, width: usize },
    Lazebnik { order: usize, degree: usize, width: usize },
    Quadrangle { s: usize, t: usize },
    Balbuena { order: usize },
}

/// A change to a graph that cannot lower its girth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    Split(usize),
    Shorten(usize),
}

/// The dimensions of a construction. Each saturates instead of overflowing.
pub(super) struct Size {
    pub data: usize,
    pub parities: usize,
    pub degree: usize,
    pub width: usize,
}

impl Spec {
    pub(super) fn family(&self) -> &Family {
        &self.family
    }

    pub(super) fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The plainest name for the first `kept` data blocks of this graph.
    pub(super) fn shortened(&self, kept: usize) -> Self {
        let data = self.size().data;
        assert!((1..=data).contains(&kept), "cannot keep {kept} of {data} data blocks");
        let mut spec = self.clone();
        match &mut spec.family {
            Family::Groups { count, width } if self.steps.is_empty() && kept.is_multiple_of(*width) => {
                *count = kept / *width
            }
            _ if kept < data => spec.steps.push(Step::Shorten(kept)),
            _ => {}
        }
        spec
    }

    /// The dimensions, without building the graph. After a step, `parities` and `width` are only
    /// upper bounds.
    pub(super) fn size(&self) -> Size {
        self.steps.iter().fold(self.family.size(), |size, &step| size.after(step))
    }

    /// The sides of the box, if the data blocks are numbered through one row by row.
    pub(crate) fn grid_sides(&self) -> Option<&[usize]> {
        let is_split = self.steps.iter().any(|step| matches!(step, Step::Split(_)));
        match &self.family {
            Family::Grid { sides } if !is_split => Some(sides),
            _ => None,
        }
    }
}

impl FromStr for Spec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bad = |rule| Error::BadSpec { spec: text.chars().take(TEXT_BYTES_MAX).collect(), rule };
        if text.len() > TEXT_BYTES_MAX {
            return Err(bad(format!("a spec is at most {TEXT_BYTES_MAX} bytes long")));
        }
        let lower = plain_form(text);
        let (head, tail) = lower.split_at(lower.find(['/', '@']).unwrap_or(lower.len()));
        let family = Family::parse(head).map_err(bad)?;
        let mut size = family.size();
        let check_limit = |size: &Size| {
            let blocks = size.data.saturating_add(size.parities);
            if blocks > GRAPH_BLOCKS_MAX || size.width > GROUP_WIDTH_MAX {
                return Err(Error::TooLarge { spec: lower.clone() });
            }
            Ok(())
        };
        // The limit comes first, so that the other rules only ever see small numbers.
        check_limit(&size)?;
        family.check().map_err(bad)?;

        let mut steps = Vec::new();
        for (mark, digits) in tail.matches(['/', '@']).zip(tail.split(['/', '@']).skip(1)) {
            let number = positive(digits).map_err(bad)?;
            let step = if mark == "/" { Step::Split(number) } else { Step::Shorten(number) };
            let data_before = size.data;
            size.check(step).map_err(bad)?;
            size = size.after(step);
            check_limit(&size)?;
            if size.data != data_before {
                steps.push(step);
            }
        }
        Ok(Self { family, steps })
    }
}

/// Lower case, with `x` for a multiplication sign, and no spaces around the signs between numbers.
fn plain_form(text: &str) -> String {
    let mut plain = text.trim().to_ascii_lowercase().replace(['×', '✕', '✖', '⨯', '*'], "x");
    for sign in ["x", ",", ":", "/", "@"] {
        plain = plain.split(sign).map(str::trim).collect::<Vec<_>>().join(sign);
    }
    plain
}

impl Family {
    fn parse(text: &str) -> Result<Self, String> {
        let (name, parameters) = text.split_once(':').unwrap_or((text, ""));
        let (separator, form) = match name {
            "groups" => ('x', "groups:GxS, such as groups:2x6"),
            "grid" => ('x', "grid:AxB with two sides or more, such as grid:3x3"),
            "zigzag" => (',', "zigzag:K,R, such as zigzag:2,3"),
            "lazebnik" => (',', "lazebnik:Q,D,W, such as lazebnik:3,3,9"),
            "quadrangle" => (',', "quadrangle:S,T, such as quadrangle:2,4"),
            "balbuena" => (',', "balbuena:Q, such as balbuena:3"),
            _ => {
                return Err(format!(
                    "{name:?} is not a construction; a spec starts with groups:, grid:, zigzag:, \
                     lazebnik:, quadrangle: or balbuena:"
                ));
            }
        };
        let numbers: Vec<usize> = parameters
            .split(separator)
            .map(positive)
            .collect::<Result<_, _>>()
            .map_err(|rule| format!("{rule}; the form is {form}"))?;
        Ok(match (name, numbers.as_slice()) {
            ("groups", &[count, width]) => Self::Groups { count, width },
            ("grid", [_, _, ..]) => Self::Grid { sides: numbers },
            ("zigzag", &[degree, width]) => Self::Zigzag { degree, width },
            ("lazebnik", &[order, degree, width]) => Self::Lazebnik { order, degree, width },
            ("quadrangle", &[s, t]) => Self::Quadrangle { s, t },
            ("balbuena", &[order]) => Self::Balbuena { order },
            _ => return Err(format!("the form is {form}")),
        })
    }

    fn size(&self) -> Size {
        let size = |data, parities, degree, width| Size { data, parities, degree, width };
        match *self {
            Self::Groups { count, width } => size(product(&[count, width]), count, 1, width),
            Self::Grid { ref sides } => {
                let data = product(sides);
                let lines = sides.iter().map(|side| data / side).fold(0, usize::saturating_add);
                size(data, lines, sides.len(), sides.iter().copied().max().unwrap_or(0))
            }
            Self::Zigzag { degree, width } => {
                let vectors = degree.saturating_pow(u32::try_from(width).unwrap_or(u32::MAX));
                size(product(&[width, vectors]), product(&[degree, vectors]), degree, width)
            }
            Self::Lazebnik { order, degree, width } => {
                let cube = order.saturating_pow(3);
                size(product(&[width, cube]), product(&[degree, cube]), degree, width)
            }
            Self::Quadrangle { s, t } => {
                let [degree, width, spread] = [s, t, product(&[s, t])].map(|n| n.saturating_add(1));
                size(product(&[width, spread]), product(&[degree, spread]), degree, width)
            }
            Self::Balbuena { order } => {
                let side = product(&[order - 1, order, order.saturating_add(1)]);
                size(side, side, order, order)
            }
        }
    }

    fn check(&self) -> Result<(), String> {
        let field_order = |letter: &str, order: usize| match prime_power(order) {
            Some(_) => Ok(()),
            None => Err(format!("{letter} must be a prime power (2, 3, 4, 5, 7, 8, 9, 11, ...), and {order} is not")),
        };
        match *self {
            Self::Groups { .. } | Self::Grid { .. } => Ok(()),
            Self::Zigzag { degree, .. } => field_order("K", degree),
            Self::Balbuena { order } => field_order("Q", order),
            Self::Lazebnik { order, degree, width } => {
                field_order("Q", order)?;
                if order.is_multiple_of(2) {
                    Err(format!("Q must be an odd prime power, and {order} is even"))
                } else if degree > order {
                    Err(format!("D must be at most Q, which is {order}"))
                } else if width > order * order {
                    Err(format!("W must be at most Q squared, which is {}", order * order))
                } else {
                    Ok(())
                }
            }
            Self::Quadrangle { s, t } => {
                field_order("S", s)?;
                let root = s.isqrt();
                if t == s || t == s * s || (root * root == s && t == s * root) {
                    Ok(())
                } else {
                    Err("the order S,T must be q,q or q,q^2 or q^2,q^3 for a prime power q".into())
                }
            }
        }
    }
}

impl Size {
    fn check(&self, step: Step) -> Result<(), String> {
        match step {
            Step::Split(copies) if copies > self.degree => {
                Err(format!("/B must be at most the degree, {}, so that every block keeps a parity", self.degree))
            }
            Step::Shorten(kept) if kept > self.data => {
                Err(format!("@N must be at most the number of data blocks, {}", self.data))
            }
            _ => Ok(()),
        }
    }

    fn after(self, step: Step) -> Self {
        match step {
            Step::Split(copies) => Self { data: self.data * copies, degree: self.degree / copies, ..self },
            Step::Shorten(kept) => Self { data: kept, ..self },
        }
    }
}

fn product(factors: &[usize]) -> usize {
    factors.iter().copied().fold(1, usize::saturating_mul)
}

/// Reads a number of 1 or more. One that overflows saturates, and so breaks the size limit.
fn positive(digits: &str) -> Result<usize, String> {
    if digits.is_empty() {
        return Err("a number is missing".to_owned());
    }
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!("{digits:?} is not a whole number"));
    }
    match digits.parse().unwrap_or(usize::MAX) {
        0 => Err("every number must be at least 1, not zero".to_owned()),
        number => Ok(number),
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = match &self.family {
            Family::Groups { count, width } => format!("groups:{count}x{width}"),
            Family::Grid { sides } => {
                let sides: Vec<String> = sides.iter().map(usize::to_string).collect();
                format!("grid:{}", sides.join("x"))
            }
            Family::Zigzag { degree, width } => format!("zigzag:{degree},{width}"),
            Family::Lazebnik { order, degree, width } => format!("lazebnik:{order},{degree},{width}"),
            Family::Quadrangle { s, t } => format!("quadrangle:{s},{t}"),
            Family::Balbuena { order } => format!("balbuena:{order}"),
        };
        for step in &self.steps {
            text += &match step {
                Step::Split(copies) => format!("/{copies}"),
                Step::Shorten(kept) => format!("@{kept}"),
            };
        }
        out.pad(&text)
    }
}
