//! Dims, their constraints, and the sizes at which a program runs.

use std::collections::BTreeMap;

use dynopt_dialects::{DimDeclaration, DimValues, Element, Function, TensorType};
use dynopt_shapes::{Constraint, Expr};
use fastrand::Rng;

use super::Generator;

const TRIALS: usize = 4;
/// Empty, one, primes, and the neighbours of vector widths and tile sizes.
const AWKWARD_SIZES: [i64; 25] =
    [0, 1, 2, 3, 4, 5, 7, 8, 9, 12, 13, 15, 16, 17, 24, 31, 32, 33, 48, 63, 64, 65, 67, 129, 257];

fn awkward_sizes(most: i64) -> Vec<i64> {
    AWKWARD_SIZES.into_iter().filter(|&size| size <= most).collect()
}

/// Declares dims, each with an input that carries it, and chooses their sizes for each trial.
pub(super) fn declare_dims(function: Function<'_>, rng: &mut Rng, most_elements: i64) -> Vec<DimValues> {
    let mut declarations = BTreeMap::new();
    let mut trials = vec![DimValues::new(); TRIALS];
    let largest = [most_elements.isqrt() + 8, most_elements.isqrt() / 4, 5];
    for (name, most) in ["a", "b", "c"].into_iter().zip(largest).take(rng.usize(1..=3)) {
        let sizes = awkward_sizes(most);
        let example = sizes[rng.usize(1..sizes.len())];
        let constraint = Constraint {
            mul: [2, 4, 8, 16].into_iter().rfind(|factor| example % factor == 0 && rng.bool()).unwrap_or(1),
            min: [0, 0, 1, rng.i64(0..=example)][rng.usize(..4)],
            max: (rng.u8(..3) == 0).then(|| rng.i64(example..=most)),
            is_static: false,
        };
        let legal: Vec<_> = sizes.into_iter().filter(|&size| constraint.check(size).is_ok()).collect();
        for (number, trial) in trials.iter_mut().enumerate() {
            let choices = if number == 0 { legal.len().min(2) } else { legal.len() };
            trial.insert(name.to_owned(), legal[rng.usize(..choices)]);
        }
        declarations.insert(name.to_owned(), DimDeclaration { constraint, example: None });
        let carrier = TensorType::new(Element::F32, vec![Expr::dim(name)]);
        function.add_input(&format!("has_{name}"), &carrier, function.op().location());
    }
    function.set_dims(&declarations);
    trials
}

impl Generator<'_> {
    /// The greatest value of a size in any trial.
    pub(super) fn greatest(&self, size: &Expr) -> i64 {
        let value = |trial: &DimValues| size.eval(&|dim| trial.get(dim).copied()).unwrap_or(i64::MAX);
        self.trials.iter().map(value).max().expect("there are trials")
    }

    /// Axes of size 0 count as 1, because other ops may drop them.
    pub(super) fn fits(&self, shape: &[Expr]) -> bool {
        let sizes: Vec<_> = shape.iter().map(|size| size.maximum(1)).collect();
        shape.len() <= 8 && self.greatest(&Expr::product(&sizes)) <= self.most_elements
    }

    /// A static or dynamic size that is at most `most` in every trial.
    pub(super) fn size(&mut self, most: i64) -> Expr {
        let dim = Expr::dim(&self.choose(&self.input_dims.clone()));
        let dynamic = self.choose(&[dim.clone(), dim.clone(), dim.clone(), &dim + 1, &dim * 2, dim.floor_div(2)]);
        if self.rng.bool() && self.greatest(&dynamic) <= most {
            return self.builder.facts().simplify(&dynamic);
        }
        self.static_size(most)
    }

    pub(super) fn static_size(&mut self, most: i64) -> Expr {
        let most = if self.one_in(3) { most.min(4) } else { most };
        let sizes = awkward_sizes(most.max(1));
        let first = usize::from(!self.one_in(8));
        Expr::int(self.choose(&sizes[first..]))
    }

    /// A size by which a tensor of this shape can grow and still fit.
    pub(super) fn size_beside(&mut self, shape: &[Expr]) -> Expr {
        self.size(self.most_elements / self.greatest(&Expr::product(shape)).max(1))
    }

    pub(super) fn shape(&mut self, rank: usize) -> Vec<Expr> {
        let mut shape = Vec::new();
        for _ in 0..rank {
            // Later steps need room to grow.
            let size = self.size_beside(&[&shape[..], &[Expr::int(3)]].concat());
            shape.push(size);
        }
        self.rng.shuffle(&mut shape);
        shape
    }
}
