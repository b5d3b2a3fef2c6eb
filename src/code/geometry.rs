//! Small finite fields, and the generalized quadrangles that live in projective spaces over them.

use std::collections::HashMap;

/// The prime `p` of which `number` is a positive power, if there is one.
pub(super) fn prime_power(number: usize) -> Option<usize> {
    let prime = (2..=number).find(|&divisor| number.is_multiple_of(divisor))?;
    (prime.pow(number.ilog(prime)) == number).then_some(prime)
}

/// GF(q) for a small prime power q. An element is a polynomial over GF(p), numbered by reading its
/// coefficients as digits in base p, so 0 and 1 are themselves.
pub(super) struct SmallField {
    order: usize,
    sums: Vec<usize>,
    products: Vec<usize>,
}

impl SmallField {
    pub fn new(order: usize) -> Self {
        let prime = prime_power(order).expect("a spec admits only prime powers");
        let add = |left: usize, right: usize| -> usize {
            let places = (0..order.ilog(prime)).map(|digit| prime.pow(digit));
            places.map(|place| (left / place + right / place) % prime * place).sum()
        };
        // Try each rule "x to the field's degree equals `remainder`" until the powers of x reach
        // every nonzero element, which they do only when the rule makes a field.
        let powers_of_x = |remainder: usize| {
            let times_x = |element: usize| {
                let (carry, shifted) = (element * prime / order, element * prime % order);
                (0..carry).fold(shifted, |sum, _| add(sum, remainder))
            };
            let next = |&power: &usize| Some(times_x(power)).filter(|&power| power != 1);
            std::iter::successors(Some(1), next).take(order).collect::<Vec<_>>()
        };
        let powers = (1..order)
            .map(powers_of_x)
            .find(|powers| powers.len() == order - 1)
            .expect("every finite field has a primitive polynomial");

        let mut products = vec![0; order * order];
        for (left_exponent, left) in powers.iter().enumerate() {
            for (right_exponent, right) in powers.iter().enumerate() {
                products[left * order + right] = powers[(left_exponent + right_exponent) % (order - 1)];
            }
        }
        let sums = (0..order * order).map(|pair| add(pair / order, pair % order)).collect();
        Self { order, sums, products }
    }

    pub fn add(&self, left: usize, right: usize) -> usize {
        self.sums[left * self.order + right]
    }

    pub fn multiply(&self, left: usize, right: usize) -> usize {
        self.products[left * self.order + right]
    }

    pub fn power(&self, base: usize, exponent: usize) -> usize {
        (0..exponent).fold(1, |power, _| self.multiply(power, base))
    }

    fn sum_of_products(&self, pairs: &[(usize, usize)]) -> usize {
        pairs.iter().fold(0, |sum, &(left, right)| self.add(sum, self.multiply(left, right)))
    }
}

/// Homogeneous coordinates. A space with five of them leaves the last at zero.
type Point = [usize; 6];

/// The lines of a generalized quadrangle of order (`s`, `t`), each as its points' numbers.
pub(super) fn quadrangle(s: usize, t: usize) -> Vec<Vec<usize>> {
    let field = SmallField::new(s);
    if t == s {
        lines_within(&field, 5, |x| field.sum_of_products(&[(x[0], x[0]), (x[1], x[2]), (x[3], x[4])]))
    } else if t == s * s {
        let has_root = |constant| (0..s).any(|x| field.sum_of_products(&[(x, x), (x, 1), (constant, 1)]) == 0);
        let constant = (1..s)
            .find(|&constant| !has_root(constant))
            .expect("x^2 + x takes the value 0 twice, so it misses some other value");
        lines_within(&field, 6, |x| {
            let scaled = field.multiply(constant, x[1]);
            field.sum_of_products(&[(x[0], x[0]), (x[0], x[1]), (scaled, x[1]), (x[2], x[3]), (x[4], x[5])])
        })
    } else {
        let norms: Vec<usize> = (0..s).map(|x| field.power(x, s.isqrt() + 1)).collect();
        lines_within(&field, 5, |x| x.iter().fold(0, |sum, &coordinate| field.add(sum, norms[coordinate])))
    }
}

/// The projective lines on which `form` is zero throughout.
fn lines_within(field: &SmallField, coordinates: usize, form: impl Fn(&Point) -> usize) -> Vec<Vec<usize>> {
    let order = field.order;
    // Each point is scaled so that its last nonzero coordinate is 1, and they come in order of the
    // position of that coordinate.
    let points: Vec<Point> = (0..coordinates as u32)
        .flat_map(|last| order.pow(last)..2 * order.pow(last))
        .map(|number| std::array::from_fn(|place| number / order.pow(place as u32) % order))
        .filter(|point| form(point) == 0)
        .collect();
    let numbers: HashMap<&Point, usize> = points.iter().zip(0..).collect();

    // A line has one point that ends earlier than all its others. Adding multiples of that point
    // to any of the others runs through them all, and leaves them scaled as they should be.
    let end = |point: &Point| point.iter().rposition(|&coordinate| coordinate != 0);
    let mut lines = Vec::new();
    for (first, direction) in points.iter().enumerate() {
        let later = points.partition_point(|point| end(point) <= end(direction));
        for (second, origin) in points.iter().enumerate().skip(later) {
            let others = (1..order).map(|scale| {
                let point: Point =
                    std::array::from_fn(|place| field.add(origin[place], field.multiply(scale, direction[place])));
                // Asking that `second` be the lowest of the others finds each line once.
                (form(&point) == 0).then(|| numbers[&point]).filter(|&number| number > second)
            });
            if let Some(mut line) = others.collect::<Option<Vec<usize>>>() {
                line.extend([first, second]);
                line.sort_unstable();
                lines.push(line);
            }
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prime_powers_are_told_from_other_numbers() {
        let found: Vec<usize> = (0..28).filter(|&number| prime_power(number).is_some()).collect();
        assert_eq!(found, [2, 3, 4, 5, 7, 8, 9, 11, 13, 16, 17, 19, 23, 25, 27]);
    }

    #[test]
    fn small_fields_obey_the_field_axioms() {
        for order in [2, 3, 4, 5, 8, 9, 16, 25, 27, 49] {
            let field = SmallField::new(order);
            for a in 0..order {
                assert_eq!((field.add(a, 0), field.multiply(a, 1)), (a, a));
                assert!((0..order).any(|b| field.add(a, b) == 0));
                assert_eq!((0..order).any(|b| field.multiply(a, b) == 1), a != 0);
                for (b, c) in (0..order * order).map(|pair| (pair / order, pair % order)) {
                    let expanded = field.sum_of_products(&[(a, b), (a, c)]);
                    assert_eq!(field.multiply(a, field.add(b, c)), expanded, "GF({order})");
                }
            }
        }
    }
}
