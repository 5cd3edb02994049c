//! Calls a custom op, and trusts nothing that it returns.

use dynopt_shapes::Expr;

use super::{CustomCall, CustomError, CustomOp, Keyword, ResultType};
use crate::backend::{Backend, Failure};
use crate::cuda::Entered;
use crate::manifest::{CustomSite, SiteKeyword, SiteType};
use crate::{Program, RunError, Tensor, contain_panic};

type DimValue<'a> = &'a dyn Fn(&str) -> Option<i64>;

/// The service [`Call::custom`](crate::abi::Call::custom).
///
/// # Safety
///
/// `buffers` must start with the address of each input of the site, at the shape that `dims` give it, and have room
/// for that of each result.
pub(crate) unsafe fn perform(
    program: &Program,
    site: &CustomSite,
    backend: &mut dyn Backend,
    entered: &mut Option<Entered>,
    dims: &mut [i64],
    buffers: *mut *mut u8,
) -> Result<(), Failure> {
    let manifest = program.manifest();
    let value_of = |dim: &str| manifest.value_of(dim, dims);
    // The op must not see what comes after a failed check.
    backend.wait()?;
    let mut inputs = Vec::new();
    for (number, SiteType { dtype, shape }) in site.inputs.iter().enumerate() {
        let shape = shape.iter().map(|size| site.size(size, &value_of)).collect::<Result<_, _>>()?;
        let mut input =
            Tensor::zeros(*dtype, shape).map_err(|cause| RunError::Tensor { name: site.name.clone(), cause })?;
        let bytes = input.bytes_mut();
        // SAFETY: the caller vouches for the buffer, which has the tensor's size.
        unsafe { backend.read(bytes.as_mut_ptr(), *buffers.add(number), bytes.len()) }?;
        inputs.push(input);
    }
    // The op sees the GPU that the host has chosen, and may choose another.
    *entered = None;
    let results = site.call(program.custom_ops(), inputs, &value_of);
    *entered = backend.enter()?;
    let results = results?;

    for (number, (result, ty)) in results.iter().zip(&site.results).enumerate() {
        for (axis, (size, &actual)) in ty.shape.iter().zip(result.shape()).enumerate() {
            let Some(dim) = site.dim_decided_by(size).and_then(|dim| manifest.position_of(dim)) else { continue };
            manifest.dims[dim].constraint.check(actual as i64).map_err(|violation| {
                let message =
                    format!("gave axis {axis} of result {number} the size {size} = {actual}, but {violation}");
                site.error(CustomError::Results(message))
            })?;
            dims[dim] = actual as i64;
        }
    }
    for (number, (result, &arena)) in results.iter().zip(&site.arenas).enumerate() {
        let buffer = backend.reserve(arena as usize, result.bytes().len())?;
        // SAFETY: the arena has just been given room, and the caller vouches for `buffers`.
        unsafe {
            backend.write(buffer, result.bytes())?;
            *buffers.add(number) = buffer;
        }
    }
    Ok(())
}

impl CustomSite {
    /// Calls the op of `ops` that has this name. The results have the site's types, and every size that it knows.
    #[doc(hidden)]
    pub fn call(&self, ops: &[CustomOp], inputs: Vec<Tensor>, dims: DimValue<'_>) -> Result<Vec<Tensor>, RunError> {
        let function = CustomOp::implementing(&self.name, ops).and_then(|op| op.function.as_ref());
        let function = function.ok_or_else(|| self.error(CustomError::Missing))?;
        let keyword = |(name, value): &(String, _)| Ok((name.clone(), self.keyword(value, dims)?));
        let keywords = self.keywords.iter().map(keyword).collect::<Result<_, RunError>>()?;
        let expected = self.results.iter().map(|ty| self.result_type(ty, dims)).collect::<Result<Vec<_>, _>>()?;
        let call = CustomCall { inputs, keywords, results: expected.clone() };
        let outcome = contain_panic(|| function(call)).map_err(CustomError::Panicked);
        let results = outcome.and_then(|returned| returned.map_err(CustomError::Failed));
        let results = results.map_err(|cause| self.error(cause))?;
        match self.mismatch(&results, &expected) {
            Some(message) => Err(self.error(CustomError::Results(message))),
            None => Ok(results),
        }
    }

    pub(crate) fn error(&self, cause: CustomError) -> RunError {
        RunError::Custom { name: self.name.clone(), location: self.location.clone(), cause }
    }

    fn mismatch(&self, results: &[Tensor], expected: &[ResultType]) -> Option<String> {
        let annotation = &self.annotation;
        if results.len() != expected.len() {
            let (given, wanted) = (results.len(), expected.len());
            let plural = if given == 1 { "" } else { "s" };
            return Some(format!("returned {given} result{plural}, but `{annotation}` has {wanted}"));
        }
        let fits = |result: &Tensor, ty: &ResultType| {
            result.element_type() == ty.dtype.into()
                && result.shape().len() == ty.shape.len()
                && result.shape().iter().zip(&ty.shape).all(|(&size, known)| known.is_none_or(|known| known == size))
        };
        let (number, (result, ty)) = results.iter().zip(expected).enumerate().find(|(_, (a, b))| !fits(a, b))?;
        let (dtype, shape) = (result.element_type(), result.shape());
        Some(format!("returned {dtype} {shape:?} as result {number}, but `{annotation}` needs {ty}"))
    }

    fn dim_decided_by<'a>(&self, size: &'a Expr) -> Option<&'a str> {
        size.as_dim().filter(|dim| self.defines.iter().any(|defined| defined == dim))
    }

    fn result_type(&self, ty: &SiteType, dims: DimValue<'_>) -> Result<ResultType, RunError> {
        let known = |size| self.dim_decided_by(size).is_none().then(|| self.size(size, dims)).transpose();
        Ok(ResultType { dtype: ty.dtype, shape: ty.shape.iter().map(known).collect::<Result<_, _>>()? })
    }

    fn keyword(&self, keyword: &SiteKeyword, dims: DimValue<'_>) -> Result<Keyword, RunError> {
        let int = |value: &Expr| value.eval(dims).map_err(|error| self.without_value(value, error));
        Ok(match keyword {
            SiteKeyword::None => Keyword::None,
            SiteKeyword::Bool(value) => Keyword::Bool(*value),
            SiteKeyword::Int(value) => Keyword::Int(int(value)?),
            SiteKeyword::Float(bits) => Keyword::Float(f64::from_bits(*bits)),
            SiteKeyword::Text(text) => Keyword::Text(text.clone()),
            SiteKeyword::Ints(values) => Keyword::Ints(values.iter().map(int).collect::<Result<_, _>>()?),
            SiteKeyword::Floats(bits) => Keyword::Floats(bits.iter().copied().map(f64::from_bits).collect()),
        })
    }

    fn size(&self, size: &Expr, dims: DimValue<'_>) -> Result<usize, RunError> {
        let value = size.eval(dims).map_err(|error| self.without_value(size, error))?;
        usize::try_from(value).map_err(|_| self.without_value(size, format!("it comes to {value}")))
    }

    fn without_value(&self, size: &Expr, cause: impl std::fmt::Display) -> RunError {
        let message = format!("custom op `{}` cannot be given {size}: {cause}", self.name);
        RunError::Check { message, location: self.location.clone() }
    }
}
