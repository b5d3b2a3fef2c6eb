//! From a spec to its graph. Each construction lists, for every data block, labels of its parities.

use super::geometry::{SmallField, quadrangle};
use super::graph::Graph;
use super::spec::{Family, Spec, Step};

type Edges = Vec<Vec<usize>>;

pub(super) fn build(spec: &Spec) -> Graph {
    let mut edges = match *spec.family() {
        Family::Groups { count, width } => (0..count * width).map(|block| vec![block / width]).collect(),
        Family::Grid { ref sides } => grid(sides),
        Family::Zigzag { degree, width } => zigzag(degree, width),
        Family::Lazebnik { order, degree, width } => lazebnik(order, degree, width),
        Family::Quadrangle { s, t } => quadrangle(s, t),
        Family::Balbuena { order } => balbuena(order),
    };
    for parities in &mut edges {
        parities.sort_unstable();
    }
    for step in spec.steps() {
        match *step {
            Step::Split(copies) => edges = split(&edges, copies),
            Step::Shorten(kept) => edges.truncate(kept),
        }
    }
    Graph::from_labels(edges)
}

/// Blocks are numbered row by row, and the parities of rows come before those of columns.
fn grid(sides: &[usize]) -> Edges {
    let blocks: usize = sides.iter().product();
    let lines_through = |block: usize| {
        let mut stride = 1;
        let mut lines = Vec::new();
        for (axis, side) in sides.iter().rev().enumerate() {
            let line_start = block - block / stride % side * stride;
            lines.push(axis * blocks + line_start);
            stride *= side;
        }
        lines
    };
    (0..blocks).map(lines_through).collect()
}

/// Block (axis, vector) is in parity (shift, vector + shift along the axis), for every shift.
fn zigzag(order: usize, axes: usize) -> Edges {
    let field = SmallField::new(order);
    let vectors = order.pow(axes as u32);
    let parities_of = |block: usize| {
        let (place, vector) = (order.pow((block / vectors) as u32), block % vectors);
        let digit = vector / place % order;
        let moved = |shift| vector - digit * place + field.add(digit, shift) * place;
        (0..order).map(|shift| shift * vectors + moved(shift)).collect()
    };
    (0..axes * vectors).map(parities_of).collect()
}

/// The paper's equations, solved for the data block: parity (v1, v2, v3) covers block
/// (l1, v2 + l1·v1, v3 + f(l1)·v2 + l1·f(v2)) for each l1, where f is x ↦ x^q in GF(q²).
fn lazebnik(order: usize, degree: usize, width: usize) -> Edges {
    let square = order * order;
    let field = SmallField::new(square);
    let conjugates: Vec<usize> = (0..square).map(|x| field.power(x, order)).collect();
    let subfield: Vec<usize> = (0..square).filter(|&x| conjugates[x] == x).collect();

    let mut edges = vec![Vec::new(); width * square * order];
    for parity in 0..degree * square * order {
        let v1 = subfield[parity / order / square];
        let v2 = parity / order % square;
        let v3 = subfield[parity % order];
        for l1 in 0..width {
            let l2 = field.add(v2, field.multiply(l1, v1));
            let trace = field.add(field.multiply(conjugates[l1], v2), field.multiply(l1, conjugates[v2]));
            let l3 = field.add(v3, trace);
            let l3_rank = subfield.partition_point(|&x| x < l3);
            edges[(l1 * square + l2) * order + l3_rank].push(parity);
        }
    }
    edges
}

/// What is left of the quadrangle of order (q, q) without the neighbourhoods of one line and of one
/// point off it. Every remaining line loses exactly one point, and every remaining point one line.
fn balbuena(order: usize) -> Edges {
    let lines = quadrangle(order, order);
    let axis = &lines[0];
    // Both are sorted, so the first mismatch is the lowest point off the line.
    let pole = (0..axis.len()).find(|&point| axis[point] != point).unwrap_or(axis.len());

    // A point off the axis is collinear with exactly one point on it, and no two points of a
    // remaining line with the same one. Numbering by that point makes a split that discards the
    // last edge of each block empty whole parities, which raises the rate.
    let points = lines.len();
    let mut labels = vec![None; points];
    for foot in axis {
        for &point in lines.iter().filter(|line| line.contains(foot)).flatten() {
            labels[point] = Some(foot * points + point);
        }
    }
    for &point in lines.iter().filter(|line| line.contains(&pole)).flatten().chain(axis) {
        labels[point] = None;
    }
    lines
        .iter()
        .filter(|line| !line.iter().any(|point| *point == pole || axis.contains(point)))
        .map(|line| line.iter().filter_map(|&point| labels[point]).collect())
        .collect()
}

/// The paper's rate amplification: copy `u` of a block keeps the `u`th equal share of its edges.
fn split(edges: &Edges, copies: usize) -> Edges {
    let share_of = |parities: &[usize], copy: usize| {
        let share = parities.len() / copies;
        parities[copy * share..][..share].to_vec()
    };
    (0..copies).flat_map(|copy| edges.iter().map(move |parities| share_of(parities, copy))).collect()
}
