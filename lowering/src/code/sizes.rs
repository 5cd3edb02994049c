//! Size expressions and claims as code. Nothing here traps, whatever the dims.

use std::collections::BTreeMap;
use std::rc::Rc;

use dynopt_shapes::{BinaryOp, Claim, Comparison, Expr, Node};
use rpds::{HashTrieMap, List};

use super::{Num, Reg};

/// A kernel computes a sum of at least this many terms from one of the last [`RECENT_SUMS`] such sums.
const LONG_SUM: usize = 12;
const RECENT_SUMS: usize = 8;

/// How many times a sum adds each of its terms.
type Terms = BTreeMap<Expr, i64>;

/// Computes each expression once. A clone is cheap, and serves an inner region.
#[derive(Clone)]
pub struct Sizes<'c> {
    /// The call's array of dims, and the name of each entry, in sorted order.
    dims: Reg<'c>,
    names: Rc<[String]>,
    /// Whether to track overflow. Kernels need not: the host has checked their sizes.
    is_checked: bool,
    computed: HashTrieMap<Expr, Size<'c>>,
    /// The newest comes first.
    long_sums: List<(Terms, Reg<'c>)>,
}

#[derive(Clone, Copy)]
pub struct Size<'c> {
    pub value: Reg<'c>,
    /// Set at run time if the expression overflows or divides by zero.
    pub fault: Option<Reg<'c>>,
}

fn either<'c>(a: Option<Reg<'c>>, b: Option<Reg<'c>>) -> Option<Reg<'c>> {
    a.into_iter().chain(b).reduce(|a, b| a | b)
}

impl<'c> Sizes<'c> {
    /// Stands for the number of threads in a kernel's schedule. No dim can have this name.
    const THREADS: &'static str = "$threads";

    pub fn new(dims: Reg<'c>, names: Rc<[String]>, threads: Reg<'c>, is_checked: bool) -> Self {
        let computed = HashTrieMap::new().insert(Self::threads(), Size { value: threads, fault: None });
        Self { dims, names, is_checked, computed, long_sums: List::new() }
    }

    pub fn threads() -> Expr {
        Expr::dim(Self::THREADS)
    }

    /// Gives a data-dependent dim its value, for this code, the kernels and the runtime.
    pub fn define(&mut self, dim: &str, value: Reg<'c>) {
        self.dims.set(self.position(dim), value);
        self.computed.insert_mut(Expr::dim(dim), Size { value, fault: None });
    }

    fn position(&self, dim: &str) -> i64 {
        self.names.binary_search_by(|name| name.as_str().cmp(dim)).expect("the manifest lists every dim") as i64
    }

    pub fn value(&mut self, expr: &Expr) -> Reg<'c> {
        match (!self.is_checked).then(|| terms_of(expr)).filter(|terms| terms.len() >= LONG_SUM) {
            Some(terms) => self.long_sum(terms),
            None => self.size(expr).value,
        }
    }

    /// The offsets of the parts of a concat are long sums that differ in few terms, so each starts from the nearest
    /// of the last few. This may wrap on the way, but not in the end.
    fn long_sum(&mut self, terms: Terms) -> Reg<'c> {
        let zero = (Terms::new(), self.dims.code.int(0));
        let starts = self.long_sums.iter().take(RECENT_SUMS).chain([&zero]);
        let nearest =
            starts.map(|(known, value)| (difference(&terms, known), *value)).min_by_key(|start| start.0.len());
        let (missing, start) = nearest.expect("zero is a start");
        let sum = missing.iter().fold(start, |sum, (term, &times)| sum + self.size(term).value * times);
        // The maximum changes no size. It hides the terms from LLVM's strength reduction, which tries many groupings.
        let sum = sum.max(-i64::MAX);
        self.long_sums.push_front_mut((terms, sum));
        sum
    }

    pub fn size(&mut self, expr: &Expr) -> Size<'c> {
        if let Some(&size) = self.computed.get(expr) {
            return size;
        }
        let size = match expr.node() {
            Node::Int(value) => Size { value: self.dims.code.int(*value), fault: None },
            Node::Dim(name) => Size { value: self.dims.get(Num::I64, self.position(name)), fault: None },
            Node::Binary(op, left, right) => {
                let (a, b) = (self.size(left), self.size(right));
                let Size { value, fault } = self.binary(*op, a.value, b.value, right.as_int());
                Size { value, fault: either(fault.filter(|_| self.is_checked), either(a.fault, b.fault)) }
            }
        };
        self.computed.insert_mut(expr.clone(), size);
        size
    }

    fn binary(&self, op: BinaryOp, a: Reg<'c>, b: Reg<'c>, constant: Option<i64>) -> Size<'c> {
        let value = match op {
            BinaryOp::Add if self.is_checked => return overflowing("llvm.intr.sadd.with.overflow", a, b),
            BinaryOp::Sub if self.is_checked => return overflowing("llvm.intr.ssub.with.overflow", a, b),
            BinaryOp::Mul if self.is_checked => return overflowing("llvm.intr.smul.with.overflow", a, b),
            BinaryOp::Add => a + b,
            BinaryOp::Sub => a - b,
            BinaryOp::Mul => a * b,
            BinaryOp::Min => a.min(b),
            BinaryOp::Max => a.max(b),
            BinaryOp::FloorDiv | BinaryOp::Mod => {
                let is_safe = constant.is_some_and(|divisor| divisor > 0);
                let fault = (!is_safe).then(|| b.eq(0) | (b.eq(-1) & a.eq(i64::MIN)));
                let divisor = fault.map_or(b, |fault| b.unless(fault, 1));
                let quotient = match constant {
                    Some(divisor) if is_safe && divisor.count_ones() == 1 => a >> i64::from(divisor.trailing_zeros()),
                    _ => {
                        let remainder = a % divisor;
                        a / divisor - (remainder.ne(0) & (remainder ^ divisor).lt(0)).resize(Num::I64, true)
                    }
                };
                return Size { value: if op == BinaryOp::Mod { a - quotient * divisor } else { quotient }, fault };
            }
        };
        Size { value, fault: None }
    }

    /// A comparison of a faulty size does not hold, and neither does its negation.
    pub fn holds(&mut self, claim: &Claim) -> Reg<'c> {
        let code = self.dims.code;
        match claim {
            Claim::Bool(value) => code.flag(*value),
            Claim::And(parts) => parts.iter().fold(code.flag(true), |all, part| all & self.holds(part)),
            Claim::Or(parts) => parts.iter().fold(code.flag(false), |any, part| any | self.holds(part)),
            Claim::Not(inner) => self.holds(&inner.negated()),
            Claim::Compare(comparison, left, right) => {
                let (left, right) = (self.size(left), self.size(right));
                let (a, b) = (left.value, right.value);
                let compared = match comparison {
                    Comparison::Eq => a.eq(b),
                    Comparison::Ne => a.ne(b),
                    Comparison::Lt => a.lt(b),
                    Comparison::Le => a.le(b),
                    Comparison::Gt => a.gt(b),
                    Comparison::Ge => a.ge(b),
                };
                either(left.fault, right.fault).map_or(compared, |fault| compared & !fault)
            }
        }
    }
}

fn terms_of(sum: &Expr) -> Terms {
    let (mut terms, mut pending) = (Terms::new(), vec![(sum, 1)]);
    while let Some((part, sign)) = pending.pop() {
        match part.node() {
            Node::Binary(BinaryOp::Add, left, right) => pending.extend([(left, sign), (right, sign)]),
            Node::Binary(BinaryOp::Sub, left, right) => pending.extend([(left, sign), (right, -sign)]),
            _ => *terms.entry(part.clone()).or_default() += sign,
        }
    }
    terms
}

fn difference(terms: &Terms, subtracted: &Terms) -> Terms {
    let mut left = terms.clone();
    subtracted.iter().for_each(|(term, times)| *left.entry(term.clone()).or_default() -= times);
    left.retain(|_, times| *times != 0);
    left
}

fn overflowing<'c>(name: &str, a: Reg<'c>, b: Reg<'c>) -> Size<'c> {
    let (value, fault) = a.code.compute_with_flag(name, &[a, b], &[]);
    Size { value, fault: Some(fault) }
}
