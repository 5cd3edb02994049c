//! From statements to a dynopt program. Each product of two tensors becomes one batched matrix product.

use std::collections::HashMap;

use dynopt::builder::{Builder, Fold, Limits, Size, Value};
use dynopt::{DType, Error, Source};

use crate::syntax::{Access, Statement, Term};

/// A tensor with an index for each axis.
struct Indexed<'g, 'p> {
    value: Value<'g>,
    indices: Vec<&'p str>,
}

pub fn lower(program: &[(usize, Statement)]) -> Result<Source, String> {
    let mut line = 0;
    let source = Builder::build(|builder| {
        let (mut dims, mut tensors) = (HashMap::new(), HashMap::new());
        for (number, statement) in program {
            line = *number;
            match statement {
                Statement::Input(input) => {
                    let shape: Result<Vec<_>, _> =
                        input.indices.iter().map(|size| size_of(builder, size, &mut dims)).collect();
                    tensors.insert(input.tensor.as_str(), builder.input(&input.tensor, DType::F32, &shape?)?);
                }
                Statement::Assign(result, terms) => {
                    let sum = Assignment { builder, tensors: &tensors, sizes: HashMap::new() }.sum(result, terms)?;
                    tensors.insert(result.tensor.as_str(), sum);
                }
                Statement::Output(name) => builder.output(name, tensors[name.as_str()])?,
            }
        }
        Ok(())
    });
    source.map_err(|error| format!("line {line}: {error}"))
}

fn size_of<'p>(builder: &mut Builder<'_>, text: &'p str, dims: &mut HashMap<&'p str, Size>) -> Result<Size, Error> {
    if let Ok(number) = text.parse::<i64>() {
        return Ok(number.into());
    }
    if !dims.contains_key(text) {
        dims.insert(text, builder.dim(text, Limits::default())?);
    }
    Ok(dims[text].clone())
}

struct Assignment<'a, 'g, 'p> {
    builder: &'a mut Builder<'g>,
    tensors: &'a HashMap<&'p str, Value<'g>>,
    /// The range of each index.
    sizes: HashMap<&'p str, Size>,
}

impl<'g, 'p> Assignment<'_, 'g, 'p> {
    fn sum(mut self, result: &'p Access, terms: &'p [Term]) -> Result<Value<'g>, Error> {
        for factor in terms.iter().flat_map(|term| &term.factors) {
            for (index, size) in factor.indices.iter().zip(self.tensors[factor.tensor.as_str()].shape()) {
                let range = self.sizes.entry(index).or_insert(size.clone());
                self.builder.check(size.equals(&*range), &format!("index {index} needs axes of one size"))?;
            }
        }
        let wanted: Vec<_> = result.indices.iter().map(String::as_str).collect();
        let mut sum = self.term(&terms[0], &wanted)?;
        for term in &terms[1..] {
            let term = self.term(term, &wanted)?;
            sum = self.builder.add(sum, term)?;
        }
        Ok(sum)
    }

    fn term(&mut self, term: &'p Term, wanted: &[&'p str]) -> Result<Value<'g>, Error> {
        let mut product = None;
        for (position, access) in term.factors.iter().enumerate() {
            let later = term.factors[position + 1..].iter().flat_map(|later| &later.indices).map(String::as_str);
            let needed: Vec<_> = later.chain(wanted.iter().copied()).collect();
            let factor = self.read(access)?;
            product = Some(match product {
                Some(so_far) => self.contract(so_far, factor, &needed)?,
                None => factor,
            });
        }
        let shape = self.shape(wanted);
        let coefficient = self.builder.full(DType::F32, &shape, term.coefficient)?;
        let Some(product) = product else { return Ok(coefficient) };
        let axes: Vec<_> = wanted.iter().map(|index| product.among(&[index], true)).collect();
        let arranged = self.arrange(&product, &axes)?;
        let stretched = self.builder.broadcast(arranged, &shape)?;
        self.builder.mul(stretched, coefficient)
    }

    /// A repeated index picks a diagonal.
    fn read(&mut self, access: &'p Access) -> Result<Indexed<'g, 'p>, Error> {
        let mut value = self.tensors[access.tensor.as_str()];
        let mut indices: Vec<_> = access.indices.iter().map(String::as_str).collect();
        while let Some((first, second)) = repeated(&indices) {
            let others = (0..indices.len()).filter(|axis| ![first, second].contains(axis));
            let order: Vec<_> = [first, second].into_iter().chain(others).collect();
            let (moved, all) =
                (self.builder.transpose(value, &order)?, self.builder.iota(&self.sizes[indices[first]])?);
            value = self.builder.gather(moved, &[all, all])?;
            indices = order[1..].iter().map(|&axis| indices[axis]).collect();
        }
        Ok(Indexed { value, indices })
    }

    /// The product, summed over every index that is not `needed`.
    fn contract(
        &mut self,
        left: Indexed<'g, 'p>,
        right: Indexed<'g, 'p>,
        needed: &[&str],
    ) -> Result<Indexed<'g, 'p>, Error> {
        let shared = left.among(&right.indices, true);
        let (batch, inner): (Vec<_>, Vec<_>) = shared.iter().partition(|index| needed.contains(index));
        let own = |side: &Indexed<'g, 'p>| -> Vec<_> {
            side.among(&shared, false).into_iter().filter(|index| needed.contains(index)).collect()
        };
        let (rows, columns) = (own(&left), own(&right));
        let left = self.arrange(&left, &[batch.clone(), rows.clone(), inner.clone()])?;
        let right = self.arrange(&right, &[batch.clone(), inner, columns.clone()])?;
        let indices = [batch, rows, columns].concat();
        let (product, shape) = (self.builder.matmul(left, right)?, self.shape(&indices));
        Ok(Indexed { value: self.builder.reshape(product, &shape)?, indices })
    }

    /// Merges each group of indices into one axis, and sums over those that are in none.
    fn arrange(&mut self, tensor: &Indexed<'g, 'p>, groups: &[Vec<&'p str>]) -> Result<Value<'g>, Error> {
        let kept = groups.concat();
        let indices = [kept.clone(), tensor.among(&kept, false)].concat();
        let order: Vec<_> =
            indices.iter().filter_map(|index| tensor.indices.iter().position(|own| own == index)).collect();
        let moved = self.builder.transpose(tensor.value, &order)?;
        let summed = self.builder.reduce(Fold::Sum, moved, &(kept.len()..order.len()).collect::<Vec<_>>())?;
        let merged = |group: &Vec<_>| self.shape(group).into_iter().fold(Size::from(1), |product, size| product * size);
        let shape: Vec<_> = groups.iter().map(merged).collect();
        self.builder.reshape(summed, &shape)
    }

    fn shape(&self, indices: &[&str]) -> Vec<Size> {
        indices.iter().map(|index| self.sizes[index].clone()).collect()
    }
}

impl<'p> Indexed<'_, 'p> {
    /// Its indices that are in `list`, or those that are not.
    fn among(&self, list: &[&str], is_in: bool) -> Vec<&'p str> {
        self.indices.iter().copied().filter(|index| list.contains(index) == is_in).collect()
    }
}

/// The first two axes that have one index.
fn repeated(indices: &[&str]) -> Option<(usize, usize)> {
    (0..indices.len())
        .find_map(|second| Some((indices[..second].iter().position(|&index| index == indices[second])?, second)))
}
