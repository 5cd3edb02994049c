//! Positions seen through views.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Element, Kind, Opcode};
use dynopt_shapes::{Expr, Facts};

use super::{Index, Indexing, Variation};

/// A value, then the operand of each view behind it in turn. The last entry is not a view.
pub fn view_chain(value: Value<'_>) -> Vec<Value<'_>> {
    let behind = |value: &_| Value::producer(*value).filter(|op| op.is_view()).map(Op::input);
    std::iter::successors(Some(value), behind).collect()
}

/// The half floats that a value shows as f32, if it is such a cast.
pub fn widened_source(value: Value<'_>) -> Option<Value<'_>> {
    let source = value.made_by(Opcode::Cast)?.input();
    (source.element().is_half() && value.element() == Element::F32).then_some(source)
}

/// As [`view_chain`], but it goes on behind a cast that widens half floats, which is left out.
pub fn widening_chain(value: Value<'_>) -> Vec<Value<'_>> {
    let mut chain = view_chain(value);
    if let Some(source) = widened_source(chain[chain.len() - 1]) {
        chain.pop();
        chain.extend(view_chain(source));
    }
    chain
}

/// The distance in memory between neighbours along an axis.
pub fn stride(chain: &[Value<'_>], axis: usize, facts: &Facts) -> Option<i64> {
    let position: Vec<_> =
        chain[0].shape().iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
    let address = Indexing(facts).address(chain, &position);
    let moving = address.terms.iter().filter(|(atom, _)| atom.mentions(axis)).cloned().collect();
    let variation = |variable| if variable == axis { Variation::Consecutive } else { Variation::Uniform };
    // No divisor is a multiple of so many lanes, so any division of the axis counts as irregular.
    Indexing(facts).lane_stride(&Index { terms: moving, ..address }, 1 << 62, &variation)?.as_int()
}

pub fn is_dense(chain: &[Value<'_>], axis: usize, facts: &Facts) -> bool {
    chain[0].shape()[axis].as_int() == Some(1) || stride(chain, axis, facts) == Some(1)
}

impl Indexing<'_> {
    /// The row-major number of a position.
    pub fn flatten(self, position: &[Index], shape: &[Expr]) -> Index {
        let step = |flat: Index, (index, size)| self.add(&self.scale(&flat, size), index);
        position.iter().zip(shape).fold(Index::constant(0), step)
    }

    pub fn unflatten(self, flat: &Index, shape: &[Expr]) -> Vec<Index> {
        let mut position = vec![Index::constant(0); shape.len()];
        let Some(outermost) = shape.iter().position(|size| size.as_int() != Some(1)) else { return position };
        let mut rest = flat.clone();
        for axis in (outermost + 1..shape.len()).rev() {
            (rest, position[axis]) = self.divide(&rest, &shape[axis]);
        }
        position[outermost] = rest;
        position
    }

    /// The same element under another shape. Runs of axes with equal products are converted apart, so that axes
    /// which the reshape leaves alone need no proof.
    pub fn reshape(self, position: &[Index], from: &[Expr], to: &[Expr]) -> Vec<Index> {
        if from == to {
            return position.to_vec();
        }
        let product = |sizes: &[Expr]| self.0.simplify(&Expr::product(sizes));
        let runs = (1..from.len()).flat_map(|taken| (1..to.len()).map(move |given| (taken, given)));
        let mut matching = runs.filter(|&(taken, given)| product(&from[..taken]) == product(&to[..given]));
        match matching.next() {
            Some((taken, given)) => {
                let mut result = self.unflatten(&self.flatten(&position[..taken], &from[..taken]), &to[..given]);
                result.extend(self.reshape(&position[taken..], &from[taken..], &to[given..]));
                result
            }
            None => self.unflatten(&self.flatten(position, from), to),
        }
    }

    /// Where in its operand a view finds the element at `position`.
    pub fn through(self, view: Value<'_>, position: &[Index]) -> Vec<Index> {
        let op = view.producer().expect("a view is an op");
        let (kind, input) = (op.kind().expect("a view is a dyn op"), op.input().shape());
        let mut source = position.to_vec();
        match kind {
            Kind::Reshape(shape) => return self.reshape(position, &shape, &input),
            Kind::Broadcast(shape) => {
                source.drain(..shape.len() - input.len());
                for ((index, from), to) in source.iter_mut().zip(&input).zip(&shape[shape.len() - input.len()..]) {
                    if !self.0.equal(from, to) {
                        // 0 if the axis is stretched and 1 if not, which may be known only at run time.
                        *index = self.scale(index, &(from - 1).minimum(1).maximum(0));
                    }
                }
            }
            Kind::Transpose(order) => {
                order.iter().zip(position).for_each(|(&axis, index)| source[axis] = index.clone())
            }
            Kind::Slice { axis, start, step, .. } => {
                source[axis] = self.shift(&self.scale(&position[axis], &step.into()), &start);
            }
            Kind::Window { axis, stride, dilation, .. } => {
                let within = source.pop().expect("a window adds an axis");
                source[axis] =
                    self.add(&self.scale(&position[axis], &stride.into()), &self.scale(&within, &dilation.into()));
            }
            Kind::Unpack { format, .. } => {
                let [width, group] = [format.width, format.group].map(|size| Expr::int(size as i64));
                let matrix = source.split_off(source.len() - 2);
                let ((line, row), (panel, column)) = (self.divide(&matrix[0], &group), self.divide(&matrix[1], &width));
                source.extend([panel, line, self.add(&self.scale(&column, &group), &row)]);
            }
            _ => unreachable!("{} is not a view", op.name()),
        }
        source
    }

    /// The element of the last value of a [`view_chain`], stored row-major, that the first shows at `position`.
    pub fn address(self, chain: &[Value<'_>], position: &[Index]) -> Index {
        let (stored, views) = chain.split_last().expect("a chain is not empty");
        let position = views.iter().fold(position.to_vec(), |position, &view| self.through(view, &position));
        self.flatten(&position, &stored.shape())
    }
}
