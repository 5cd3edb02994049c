//! Tensor types whose sizes are expressions.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;

use dynopt_shapes::Expr;
use melior::Context;
use melior::ir::r#type::{DimSize, RankedTensorType};
use melior::ir::{ShapedTypeLike, Type};

use crate::ir::{TextAttribute, Value, text_attribute, text_attribute_body};
use crate::{Array, Diagnostic, Element, Result};

/// More axes than this are refused.
pub(crate) const MAX_RANK: usize = 32;

/// MLIR's marker for a size that is not a number.
const DYNAMIC: u64 = i64::MIN as u64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TensorType {
    pub element: Element,
    pub shape: Vec<Expr>,
}

impl TensorType {
    pub fn new(element: Element, shape: Vec<Expr>) -> Self {
        Self { element, shape }
    }

    pub fn of_array(array: &Array) -> Self {
        Self::new(array.element(), array.shape().iter().map(|&size| Expr::int(size as i64)).collect())
    }

    /// The number of elements, not simplified.
    pub fn count(&self) -> Expr {
        Expr::product(&self.shape)
    }

    pub fn check_rank(rank: usize) -> Result<()> {
        if rank > MAX_RANK {
            return Err(Diagnostic::error(format!("a tensor has {rank} axes, but the limit is {MAX_RANK}")));
        }
        Ok(())
    }

    pub fn static_shape(&self) -> Option<Vec<usize>> {
        self.shape.iter().map(|size| usize::try_from(size.as_int()?).ok()).collect()
    }

    pub fn to_mlir<'c>(&self, context: &'c Context) -> Type<'c> {
        let number = |size: &Expr| size.as_int().and_then(|size| u64::try_from(size).ok()).unwrap_or(DYNAMIC);
        let sizes: Vec<u64> = self.shape.iter().map(number).collect();
        let encoding =
            sizes.contains(&DYNAMIC).then(|| text_attribute(context, TextAttribute::Shape, &print_shape(&self.shape)));
        RankedTensorType::new(&sizes, self.element.to_mlir(context), encoding).into()
    }

    pub fn from_mlir(ty: Type<'_>) -> Result<Self> {
        let (element, sizes) = Self::as_written(ty)?;
        let shape = sizes.into_iter().collect::<Option<_>>().ok_or_else(|| {
            Diagnostic::error(format!("{ty} does not say what its dynamic sizes are"))
                .with_note("give them as #dyn.shape<[...]>")
        })?;
        Ok(Self { element, shape })
    }

    /// Like [`Self::from_mlir`], but a bare `?`, which shape inference has yet to fill in, is `None`.
    pub fn as_written(ty: Type<'_>) -> Result<(Element, Vec<Option<Expr>>)> {
        let refuse = |why: &str| Diagnostic::error(format!("{ty} {why}"));
        let tensor = RankedTensorType::try_from(ty).map_err(|_| refuse("is not a ranked tensor"))?;
        let element = Element::from_mlir(tensor.element()).ok_or_else(|| refuse("has an unsupported element type"))?;
        Self::check_rank(tensor.rank())?;
        let number = |axis| match tensor.dim_size(axis) {
            Ok(DimSize::Static(size)) => Some(Expr::int(size as i64)),
            _ => None,
        };
        let numbers: Vec<_> = (0..tensor.rank()).map(number).collect();
        let Some(encoding) = tensor.encoding() else { return Ok((element, numbers)) };
        let body = text_attribute_body(encoding, TextAttribute::Shape)
            .ok_or_else(|| refuse("has an encoding other than #dyn.shape"))?;
        let shape = parse_shape(body).map_err(|(_, message)| Diagnostic::error(message))?;
        if shape.len() != numbers.len() {
            return Err(refuse(&format!("has {} axes, but lists {} sizes", numbers.len(), shape.len())));
        }
        if let Some(axis) = (0..shape.len()).find(|&axis| numbers[axis].as_ref().is_some_and(|n| *n != shape[axis])) {
            return Err(refuse(&format!("gives axis {axis} two different sizes")));
        }
        Ok((element, shape.into_iter().map(Some).collect()))
    }
}

impl fmt::Display for TensorType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.element, print_shape(&self.shape))
    }
}

/// These panic on a program that has not been verified, or whose shapes have not been inferred.
impl Value<'_> {
    pub fn ty(self) -> TensorType {
        TensorType::from_mlir(self.mlir_type()).expect("a verified value has a tensor type with known sizes")
    }

    pub fn shape(self) -> Vec<Expr> {
        self.ty().shape
    }

    pub fn rank(self) -> usize {
        self.shape().len()
    }

    pub fn element(self) -> Element {
        self.ty().element
    }

    pub fn set_ty(self, ty: &TensorType) {
        self.set_mlir_type(ty.to_mlir(self.context()));
    }
}

pub(crate) fn print_shape(shape: &[Expr]) -> String {
    let sizes: Vec<_> = shape.iter().map(Expr::to_string).collect();
    format!("[{}]", sizes.join(", "))
}

/// An error comes with its byte offset.
pub(crate) fn parse_shape(body: &str) -> std::result::Result<Vec<Expr>, (usize, String)> {
    // Every look at a value's type comes here, and a program has few distinct shapes.
    thread_local!(static PARSED: RefCell<HashMap<String, Vec<Expr>>> = RefCell::default());
    const CACHE_LIMIT: usize = 1 << 14;
    if let Some(shape) = PARSED.with_borrow(|parsed| parsed.get(body).cloned()) {
        return Ok(shape);
    }
    let list = body.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let list = list.ok_or((0, "expected a list of sizes in square brackets".to_owned()))?;
    let start = body.len() - body.trim_start().len() + 1;
    let shape = match list.trim() {
        "" => Vec::new(),
        _ => Expr::parse_list(list).map_err(|error| (start + error.span.start, error.message))?,
    };
    PARSED.with_borrow_mut(|parsed| {
        if parsed.len() >= CACHE_LIMIT {
            parsed.clear();
        }
        parsed.insert(body.to_owned(), shape.clone());
    });
    Ok(shape)
}
