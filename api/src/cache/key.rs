//! Everything on which the outcome of a compile depends, as one hash.

use std::fmt;
use std::hash::Hash;

use dynopt_dialects::Function;
use dynopt_dialects::ir::{Op, write_bytecode};
use dynopt_lowering::llvm_version;
use dynopt_passes::PassContext;
use dynopt_shapes::Constraint;
use melior::ir::Attribute;
use xxhash_rust::xxh3::Xxh3Default;

use crate::compile::Backend;
use crate::options::Options;
use crate::weights::{ATTRIBUTE, used_keys};

#[derive(Clone, Copy)]
pub(crate) struct Key(pub(super) u128);

impl Key {
    /// `module` is verified, and has had the options' constraints added.
    pub fn of(module: Op<'_>, shared: &PassContext, backend: &Backend, options: &Options) -> Self {
        let mut sum = Xxh3Default::new();
        (env!("CARGO_PKG_VERSION"), env!("DYNOPT_SOURCE_SUM"), llvm_version()).hash(&mut sum);
        format!("{:?}", (&backend.targets, &backend.metadata, &options.custom_ops)).hash(&mut sum);
        options.choices.settings().iter().for_each(|(option, value)| (option.name, value).hash(&mut sum));
        symbolic_form(module, options.choices.ranks.is_some_and(|ranks| ranks > 1)).hash(&mut sum);
        // An entry holds its compile's warnings too, and some are about what the module no longer shows.
        shared.diagnostics.iter().for_each(|warning| warning.to_string().hash(&mut sum));
        for key in used_keys(module) {
            let contents = shared.weights.get(&key).map(|array| (array.element(), array.shape(), array.bytes()));
            (key, contents).hash(&mut sum);
        }
        Self(sum.digest128())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// The module without the path of its weights, or the example sizes that decide nothing. Source locations stay, because
/// an artifact quotes them.
fn symbolic_form(module: Op<'_>, is_partitioned: bool) -> Vec<u8> {
    let path = module.get::<Attribute>(ATTRIBUTE);
    let declared = Function::all(module).into_iter().filter_map(|function| Some((function, function.dims().ok()?)));
    let declared: Vec<_> = declared.filter(|(_, dims)| !dims.is_empty()).collect();

    // A partition is planned for the example size of a dim that has no upper bound.
    let is_example_used = |dim: Constraint| dim.is_static || (is_partitioned && dim.max.is_none());

    module.unset(ATTRIBUTE);
    for (function, dims) in &declared {
        let mut dims = dims.clone();
        dims.values_mut().filter(|dim| !is_example_used(dim.constraint)).for_each(|dim| dim.example = None);
        function.set_dims(&dims);
    }
    let form = write_bytecode(module);

    path.iter().for_each(|path| module.set(ATTRIBUTE, path));
    declared.iter().for_each(|(function, dims)| function.set_dims(dims));
    form
}
