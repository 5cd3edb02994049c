//! Elementwise ops and the operators that stand for them. `/` is true division.

use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Sub};

use dynopt_dialects::{Element, Kind, MapFn, Result, TensorType};
use dynopt_shapes::Expr;

use super::{Emitter, Operand, Tensor, opmath, result_type};

impl<'e> Emitter<'e> {
    /// Applies a function to broadcast operands in their promoted type; a function of floats takes integers as f32.
    /// For `Select`, use [`Tensor::select`].
    pub fn map(&'e self, function: MapFn, operands: &[Operand<'e>]) -> Tensor<'e> {
        let promoted = result_type(operands);
        let (function, element) = match (function, promoted) {
            (MapFn::Add, Element::Bool) => (MapFn::Or, promoted),
            (MapFn::Mul, Element::Bool) => (MapFn::And, promoted),
            _ if !promoted.is_float() && !function.accepts(Element::I64) => (function, Element::F32),
            _ => (function, promoted),
        };
        // PyTorch does not round a scalar factor or divisor to a half float first.
        let is_finer = |operand: &Operand<'e>| {
            operand.element() != element && operand.as_tensor().is_none_or(|tensor| tensor.rank() == 0)
        };
        let keeps_scalar = matches!(function, MapFn::Mul | MapFn::Div) && operands.last().is_some_and(is_finer);
        let working = if keeps_scalar { opmath(element) } else { element };
        let tensors: Vec<_> = operands.iter().map(|operand| self.tensor(operand, working)).collect();
        let result = self.map_exactly(function, &tensors);
        if keeps_scalar { result.cast(element) } else { result }
    }

    fn map_exactly(&'e self, function: MapFn, operands: &[Tensor<'e>]) -> Tensor<'e> {
        let result = self.broadcast(operands).and_then(|operands| self.build(Kind::Map(function), &operands));
        result.unwrap_or_else(|error| {
            self.defer(error);
            operands[0]
        })
    }

    pub fn broadcast(&self, tensors: &[Tensor<'e>]) -> Result<Vec<Tensor<'e>>> {
        let shape = tensors.iter().try_fold(Vec::new(), |shape, next| self.common_shape(&shape, &next.shape()))?;
        tensors.iter().map(|tensor| tensor.expand(&shape)).collect()
    }

    /// The shape to which two shapes broadcast. An axis is repeated only if it can never be longer than 1, or is
    /// repeated for the example inputs. Any other two sizes must be equal. [`Tensor::expand`] checks both.
    pub fn common_shape(&self, a: &[Expr], b: &[Expr]) -> Result<Vec<Expr>> {
        let (long, short) = if a.len() >= b.len() { (a, b) } else { (b, a) };
        let mut shape = long.to_vec();
        for (size, other) in shape.iter_mut().rev().zip(short.iter().rev()) {
            if size == other || other.as_int() == Some(1) {
                continue;
            }
            let is_repeated = self.is_repeatable(size) && !self.is_repeatable(other);
            if size.as_int() == Some(1) || is_repeated || self.repeats_in_example(size, other) {
                *size = other.clone();
            } else if size.as_int().is_some() && other.as_int().is_some() {
                bail!("the shapes {a:?} and {b:?} do not broadcast");
            }
        }
        Ok(shape)
    }

    pub(super) fn repeats_in_example(&self, size: &Expr, target: &Expr) -> bool {
        self.example(size) == Some(1) && self.example(target).is_some_and(|target| target != 1)
    }

    /// Sizes such as `min(n, 1)`, the length of `x[:1]`, count too.
    pub(super) fn is_repeatable(&self, size: &Expr) -> bool {
        size.as_int().map_or_else(|| self.holds(&size.at_most(1)), |size| size == 1)
    }
}

macro_rules! unary_methods {
    ($($method:ident $function:ident),*) => {$(
        pub fn $method(self) -> Self {
            self.map(MapFn::$function)
        }
    )*};
}

macro_rules! binary_methods {
    ($($method:ident $function:ident),*) => {$(
        pub fn $method(self, other: impl Into<Operand<'e>>) -> Self {
            self.zip(MapFn::$function, other)
        }
    )*};
}

impl<'e> Tensor<'e> {
    pub fn map(self, function: MapFn) -> Self {
        self.emit.map(function, &[self.into()])
    }

    pub fn zip(self, function: MapFn, other: impl Into<Operand<'e>>) -> Self {
        self.emit.map(function, &[self.into(), other.into()])
    }

    unary_methods!(abs Abs, sqrt Sqrt, rsqrt Rsqrt, exp Exp, log Log, log1p Log1p, tanh Tanh, erf Erf, floor Floor);
    binary_methods!(eq Eq, ne Ne, lt Lt, le Le, gt Gt, ge Ge, maximum Max, minimum Min);
    // `quotient` and `fmod` round towards zero on integers, as in C.
    binary_methods!(quotient Div, fmod Rem);

    /// `torch.where(self, chosen, other)`.
    pub fn select(self, chosen: impl Into<Operand<'e>>, other: impl Into<Operand<'e>>) -> Self {
        let choices = [chosen.into(), other.into()];
        let element = result_type(&choices);
        let [chosen, other] = choices.map(|choice| self.emit.tensor(choice, element));
        self.emit.map_exactly(MapFn::Select, &[self.cast(Element::Bool), chosen, other])
    }

    pub fn is_nan(self) -> Self {
        self.ne(self)
    }

    pub fn is_finite(self) -> Self {
        self.to_float().abs().lt(f64::INFINITY)
    }

    pub fn clamp(self, least: impl Into<Operand<'e>>, greatest: impl Into<Operand<'e>>) -> Self {
        self.maximum(least).minimum(greatest)
    }

    pub fn sigmoid(self) -> Self {
        1.0 / (1.0 + (-self).exp())
    }

    /// Python's `%`, which has the divisor's sign.
    pub fn modulo(self, divisor: impl Into<Operand<'e>>) -> Self {
        let divisor = divisor.into();
        let rest = self.fmod(&divisor);
        let divisor = self.emit.tensor(divisor, rest.element());
        (rest.ne(0) & (rest.lt(0) ^ divisor.lt(0))).select(rest + divisor, rest)
    }

    /// Python's `//`.
    pub fn floor_div(self, divisor: impl Into<Operand<'e>>) -> Self {
        let operands = [self.into(), divisor.into()];
        let element = result_type(&operands);
        let [dividend, divisor] = operands.map(|operand| self.emit.tensor(operand, element).widen());
        let rest = dividend.fmod(divisor);
        let rounded_up = (rest.ne(0) & (rest.lt(0) ^ divisor.lt(0))).cast(dividend.element());
        if !element.is_float() {
            return dividend.quotient(divisor) - rounded_up;
        }
        // Taking the remainder away first makes the division exact, up to a rounding that `Round` undoes.
        let whole = ((dividend - rest) / divisor - rounded_up).map(MapFn::Round);
        let plain = dividend / divisor;
        divisor.eq(0).select(plain, whole.eq(0).select(whole.zip(MapFn::Copysign, plain), whole)).cast(element)
    }

    pub fn cast(self, element: Element) -> Self {
        if self.element() == element {
            return self;
        }
        self.emit.create(Kind::Cast(element), &[self.value], TensorType::new(element, self.shape()))
    }

    /// Integers and bools as f32.
    pub fn to_float(self) -> Self {
        if self.element().is_float() { self } else { self.cast(Element::F32) }
    }

    /// Half floats as f32.
    pub fn widen(self) -> Self {
        self.cast(opmath(self.element()))
    }

    /// Applies a formula of floats as one PyTorch kernel would: half floats are widened, and rounded once.
    pub fn in_float(self, formula: impl FnOnce(Self) -> Self) -> Self {
        let input = self.to_float();
        formula(input.widen()).cast(input.element())
    }
}

fn divide<'e>(emit: &'e Emitter<'e>, mut operands: [Operand<'e>; 2]) -> Tensor<'e> {
    if !result_type(&operands).is_float() {
        operands = operands.map(|operand| emit.tensor(operand, Element::F32).into());
    }
    emit.map(MapFn::Div, &operands)
}

macro_rules! operators {
    ($($operator:ident $method:ident $apply:expr;)*) => {$(
        impl<'e, Right: Into<Operand<'e>>> $operator<Right> for Tensor<'e> {
            type Output = Self;

            fn $method(self, right: Right) -> Self {
                $apply(self.emit, [self.into(), right.into()])
            }
        }

        operators!(@number $operator $method $apply, f64);
        operators!(@number $operator $method $apply, i64);
        operators!(@number $operator $method $apply, Operand<'e>);
    )*};
    (@number $operator:ident $method:ident $apply:expr, $left:ty) => {
        impl<'e> $operator<Tensor<'e>> for $left {
            type Output = Tensor<'e>;

            fn $method(self, right: Tensor<'e>) -> Tensor<'e> {
                $apply(right.emit, [self.into(), right.into()])
            }
        }
    };
}

fn mapping<'e>(function: MapFn) -> impl Fn(&'e Emitter<'e>, [Operand<'e>; 2]) -> Tensor<'e> {
    move |emit, operands| emit.map(function, &operands)
}

operators! {
    Add add mapping(MapFn::Add);
    Sub sub mapping(MapFn::Sub);
    Mul mul mapping(MapFn::Mul);
    Div div divide;
    BitAnd bitand mapping(MapFn::And);
    BitOr bitor mapping(MapFn::Or);
    BitXor bitxor mapping(MapFn::Xor);
}

impl Neg for Tensor<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        self.map(MapFn::Neg)
    }
}

impl Not for Tensor<'_> {
    type Output = Self;

    fn not(self) -> Self {
        self.map(MapFn::Not)
    }
}
