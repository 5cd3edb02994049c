//! NumPy's broadcasting, in which a dynamic size may turn out to be 1.
//!
//! An axis that may or may not be repeated is read through a gather, which is slow and hides attention from the passes.
//! Such sizes are nearly always equal. So a first translation *guesses* that, and the guesses then choose, as the
//! program runs, between a translation that relies on them and one that does not.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};

use dynopt_dialects::Result;
use dynopt_shapes::{Claim, Expr, Truth};

use crate::tensor::{Emitter, Tensor};

pub struct Broadcasts<'e> {
    emit: &'e Emitter<'e>,
    /// Those about which it may guess.
    open_dims: BTreeSet<String>,
    guesses: RefCell<Vec<Claim>>,
    /// For each size that is the broadcast of others, those others.
    parts: RefCell<HashMap<Expr, BTreeSet<Expr>>>,
}

impl<'e> Broadcasts<'e> {
    pub fn new(emit: &'e Emitter<'e>, open_dims: BTreeSet<String>) -> Self {
        Self { emit, open_dims, guesses: RefCell::default(), parts: RefCell::default() }
    }

    /// Each has become a check.
    pub fn guesses(&self) -> Vec<Claim> {
        self.guesses.borrow().clone()
    }

    /// The same tensors, with each axis of size 1 or of the common size.
    pub fn aligned(&self, tensors: &[Tensor<'e>]) -> Result<Vec<Tensor<'e>>> {
        let shape = tensors.iter().try_fold(Vec::new(), |shape, next| self.common_shape(&shape, &next.shape()))?;
        tensors.iter().map(|&tensor| self.stretched(tensor, &shape)).collect()
    }

    pub fn common_shape(&self, a: &[Expr], b: &[Expr]) -> Result<Vec<Expr>> {
        let (long, short) = if a.len() >= b.len() { (a, b) } else { (b, a) };
        let (mut shape, why) = (long.to_vec(), || format!("the shapes {a:?} and {b:?} must broadcast"));
        for (size, other) in shape.iter_mut().rev().zip(short.iter().rev()) {
            *size = self.common_size(size, other, &why)?;
        }
        Ok(shape)
    }

    /// Gives each axis that may be repeated its size in `shape`, a common shape. An axis of size 1 stays.
    pub fn stretched(&self, mut x: Tensor<'e>, shape: &[Expr]) -> Result<Tensor<'e>> {
        for (axis, target) in (0..x.rank()).rev().zip(shape.iter().rev()) {
            let size = x.size(axis);
            if size.as_int() != Some(1) && !self.emit.equal(&size, target) {
                x = x.index_select(axis, self.emit.iota(target)?.minimum(size - 1))?;
            }
        }
        Ok(x)
    }

    fn common_size(&self, a: &Expr, b: &Expr, why: &dyn Fn() -> String) -> Result<Expr> {
        let emit = self.emit;
        let is_one = |size: &Expr| emit.simplify(size).as_int() == Some(1);
        if a == b || is_one(b) {
            return Ok(a.clone());
        }
        if is_one(a) {
            return Ok(b.clone());
        }
        let (equal, simpler) =
            (a.equals(b), std::cmp::min_by_key(a, b, |size| (size.dims().len(), size.to_string().len())));
        let truth = emit.facts().prove(&equal);
        if truth == Truth::True {
            return Ok(simpler.clone());
        }
        let may_repeat = |size: &Expr, other: &Expr| !emit.holds(&Claim::Or(vec![size.differs(1), other.equals(1)]));
        let (a_repeats, b_repeats) = (may_repeat(a, b), may_repeat(b, a));
        let is_guess = (a_repeats || b_repeats) && truth == Truth::Unknown && equal.dims().is_subset(&self.open_dims);
        if is_guess && !self.guesses.borrow().contains(&equal) {
            self.guesses.borrow_mut().push(equal.clone());
        }
        if is_guess || !(a_repeats || b_repeats) {
            return emit.assert(&equal, &why()).map(|()| simpler.clone());
        }
        let repeated = [(a_repeats, a), (b_repeats, b)].into_iter().filter(|(repeats, _)| *repeats);
        emit.assert(&Claim::Or(repeated.map(|(_, size)| size.equals(1)).chain([equal]).collect()), &why())?;
        Ok(match (a_repeats, b_repeats) {
            (true, false) => b.clone(),
            (false, true) => a.clone(),
            _ => self.either(a, b),
        })
    }

    /// Whichever is not 1. It has one form for one set of sizes, however often they meet.
    fn either(&self, a: &Expr, b: &Expr) -> Expr {
        let mut parts = self.parts.borrow_mut();
        let parts_of = |size: &Expr| parts.get(size).cloned().unwrap_or_else(|| [size.clone()].into());
        let all = &parts_of(a) | &parts_of(b);
        let largest = all.iter().fold(Expr::int(0), |largest, size| largest.maximum(size));
        let none_is_zero = all.iter().fold(Expr::int(1), |least, size| least.minimum(size));
        let size = self.emit.simplify(&(largest * none_is_zero));
        parts.insert(size.clone(), all);
        size
    }
}
