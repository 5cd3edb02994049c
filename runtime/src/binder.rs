//! Finds the dims of each call. A cache is longer at every call, so that must be quick even when sizes change.

use crate::manifest::BlankSize;
use crate::{InputError, Manifest, RunError};

/// For one entry.
pub(crate) struct Binder {
    /// For each of the manifest's axes, the dim that is its whole size.
    plain_dims: Vec<Option<usize>>,
    /// The sizes of those axes in the last call that was accepted, and the dims that they gave.
    accepted: Option<(Vec<Option<i64>>, Vec<i64>)>,
    /// Filled afresh for each call, and kept only to spare allocations.
    sizes: Vec<Option<i64>>,
}

impl Binder {
    pub fn new(manifest: &Manifest) -> Self {
        let plain_dims = manifest.axes().map(|axis| manifest.position_of(axis.size().as_dim()?)).collect();
        Self { plain_dims, accepted: None, sizes: Vec::new() }
    }

    /// The dims for user inputs of these shapes. `held` gives the shape of a state input, unless that is blank.
    pub fn bind<'s>(
        &mut self,
        manifest: &Manifest,
        shapes: impl ExactSizeIterator<Item = &'s [usize]> + Clone,
        held: impl Fn(usize) -> Option<&'s [usize]>,
    ) -> Result<&[i64], InputError> {
        manifest.user_sizes(shapes, &mut self.sizes)?;
        for (position, input) in manifest.inputs.iter().enumerate().filter(|(_, input)| input.state.is_some()) {
            match (held(position), &input.form.blank) {
                (Some(shape), _) => self.sizes.extend(shape.iter().map(|&size| i64::try_from(size).ok())),
                (None, Some(blank)) => {
                    blank.iter().for_each(|&size| self.sizes.push(blank_size(manifest, size, &self.sizes)))
                }
                // Only after a reset that ran out of memory.
                (None, None) => return Err(InputError::Size(format!("state {} is lost: reset it", input.name))),
            }
        }
        if self.accepted.as_ref().is_none_or(|(sizes, _)| *sizes != self.sizes) {
            let dims = self.read_off(manifest).map_or_else(|| manifest.solve(&self.sizes, true), Ok)?;
            let accepted = self.accepted.get_or_insert_default();
            accepted.0.clone_from(&self.sizes);
            accepted.1 = dims;
        }
        Ok(self.accepted.as_ref().map_or(&[], |(_, dims)| dims))
    }

    /// The dims, if each is the whole size of some axis and nothing is amiss. The solver deals with all other cases.
    fn read_off(&self, manifest: &Manifest) -> Option<Vec<i64>> {
        let mut found: Vec<_> = manifest.dims.iter().map(|dim| dim.data_dependent.then_some(0)).collect();
        for (&dim, &size) in self.plain_dims.iter().zip(&self.sizes) {
            if let Some((dim, size)) = dim.zip(size)
                && *found[dim].get_or_insert(size) != size
            {
                return None;
            }
        }
        let dims: Vec<i64> = found.into_iter().collect::<Option<_>>()?;
        let value_of = |name: &str| manifest.value_of(name, &dims);
        let mut derived = manifest.axes().zip(&self.plain_dims).zip(&self.sizes).filter(|((_, dim), _)| dim.is_none());
        let mut constrained = manifest.dims.iter().zip(&dims).filter(|(dim, _)| !dim.data_dependent);
        let is_sound = derived.all(|((axis, _), size)| size.is_none_or(|size| axis.size().eval(&value_of) == Ok(size)))
            && constrained.all(|(dim, &value)| dim.constraint.check(value).is_ok())
            && manifest.assumptions.iter().all(|claim| claim.eval(&value_of) == Ok(true));
        is_sound.then_some(dims)
    }
}

impl Manifest {
    /// The shape of every input, state included, in a call with these user inputs while all state is blank.
    #[doc(hidden)]
    pub fn first_shapes(&self, shapes: &[&[usize]]) -> Result<Vec<Vec<usize>>, RunError> {
        let mut binder = Binder::new(self);
        let dims = binder.bind(self, shapes.iter().copied(), |_| None)?;
        self.inputs.iter().map(|input| self.shape_at(&input.name, &input.shape, dims)).collect()
    }
}

/// `sizes` starts with those of the user's inputs.
fn blank_size(manifest: &Manifest, size: BlankSize, sizes: &[Option<i64>]) -> Option<i64> {
    match size {
        BlankSize::Zero => Some(0),
        BlankSize::Like { input, axis } => {
            let earlier = manifest.inputs[..input].iter().filter(|earlier| earlier.state.is_none());
            sizes[earlier.map(|earlier| earlier.shape.len()).sum::<usize>() + axis]
        }
        BlankSize::Free => None,
    }
}
