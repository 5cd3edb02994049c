//! Which inputs of a program's entries are the same state.

use std::collections::HashMap;

use crate::Manifest;
use crate::manifest::{Catalog, Input};

#[derive(Default)]
pub(crate) struct StateTable {
    pub states: Vec<Declared>,
    /// For each input of each entry, its position in `states` if it is state.
    pub slots: Vec<Vec<Option<usize>>>,
}

pub(crate) struct Declared {
    /// As the first entry that has it says.
    pub input: Input,
    /// For each axis, the size at which some entry fixes it.
    pub fixed: Vec<Option<usize>>,
    /// For each axis, the greatest size that all entries take.
    pub limits: Vec<usize>,
}

impl StateTable {
    pub fn of(catalog: &Catalog) -> Self {
        let declare = |input: &Input| Declared {
            input: input.clone(),
            fixed: vec![None; input.shape.len()],
            limits: vec![usize::MAX; input.shape.len()],
        };
        let mut table = Self { states: catalog.states().into_iter().map(declare).collect(), slots: Vec::new() };
        let positions: HashMap<_, _> = catalog.states().into_iter().map(|input| &input.name).zip(0..).collect();
        for entry in catalog.manifests() {
            let slot = |input: &Input| {
                let slot: usize = input.state.map(|_| positions[&input.name])?;
                table.states[slot].narrow(entry, input);
                Some(slot)
            };
            let slots = entry.inputs.iter().map(slot).collect();
            table.slots.push(slots);
        }
        table
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.states.iter().position(|state| state.input.name == name)
    }
}

impl Declared {
    fn narrow(&mut self, entry: &Manifest, input: &Input) {
        let unsigned = |size: Option<i64>| usize::try_from(size?).ok();
        for (axis, size) in input.shape.iter().enumerate() {
            let dim = size.as_dim().and_then(|dim| entry.position_of(dim));
            let max = unsigned(dim.and_then(|dim| entry.dims[dim].constraint.max));
            self.fixed[axis] = self.fixed[axis].or(unsigned(size.as_int()));
            self.limits[axis] = self.limits[axis].min(max.unwrap_or(usize::MAX));
        }
    }

    /// Why the state cannot have this shape, which has its rank.
    pub fn misfit(&self, shape: &[usize]) -> Option<String> {
        shape.iter().enumerate().find_map(|(axis, &size)| {
            let rule = match (self.fixed[axis], self.limits[axis]) {
                (Some(fixed), _) if size != fixed => format!("it must be {fixed}"),
                (_, limit) if size > limit => format!("its max is {limit}"),
                _ => return None,
            };
            Some(format!("state {}[{axis}] would become {size}, but {rule}", self.input.name))
        })
    }
}
