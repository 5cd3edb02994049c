//! Values that are a weight in another order or element type, and so can be stored as they are read.

use std::hash::{Hash, Hasher};

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Array, Element, Format, Kind, Opcode, Result, TensorType, Weights, evaluate};

use crate::patterns::swapping_last_two;

/// A weight behind views and casts that do not add elements.
pub(crate) struct Rearranged<'c> {
    pub key: String,
    pub weight: Value<'c>,
    /// From the weight outwards.
    steps: Vec<Value<'c>>,
}

impl<'c> Rearranged<'c> {
    pub fn of(value: Value<'c>, weights: &Weights) -> Option<Self> {
        let (mut weight, mut steps) = (value, Vec::new());
        loop {
            weight.ty().static_shape()?;
            let op = weight.producer()?;
            match op.kind()? {
                Kind::Weight { key, .. } => {
                    steps.reverse();
                    let is_sound = weights.get(&key).is_some_and(|array| TensorType::of_array(array) == weight.ty());
                    return is_sound.then_some(Self { key, weight, steps });
                }
                Kind::Slice { start, .. } if start.as_int().is_none() => return None,
                Kind::Reshape(_) | Kind::Transpose(_) | Kind::Slice { .. } | Kind::Unpack { .. } | Kind::Cast(_) => {}
                _ => return None,
            }
            steps.push(std::mem::replace(&mut weight, op.input()));
        }
    }

    pub fn has_one_reader(&self) -> bool {
        std::iter::once(&self.weight).chain(&self.steps[..self.steps.len() - 1]).all(|value| value.users().len() == 1)
    }

    pub fn is_packed(&self) -> bool {
        self.steps.iter().any(|step| step.made_by(Opcode::Unpack).is_some())
    }

    fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.steps.iter().map(|step| step.definition().expect("each step is a dyn op").0)
    }

    /// Gives the same numbers, but leaves half floats as they are where the value has them widened to f32.
    pub fn recipe(&self) -> Recipe {
        let mut recipe = Recipe { key: self.key.clone(), steps: Vec::new(), element: self.weight.element() };
        for step in self.kinds() {
            if !(recipe.element.is_half() && step == Kind::Cast(Element::F32)) {
                recipe.push(step);
            }
        }
        recipe
    }

    pub fn evaluate(&self, weights: &Weights) -> Result<Array> {
        apply(self.kinds(), &weights[&self.key])
    }
}

/// How to make an array from a weight, whichever function asks for it.
#[derive(Clone, PartialEq)]
pub(crate) struct Recipe {
    pub key: String,
    pub steps: Vec<Kind>,
    /// Of the array.
    pub element: Element,
}

impl Recipe {
    /// Adds a view or a cast, unless it changes nothing or undoes the last.
    pub fn push(&mut self, step: Kind) {
        match (&step, self.steps.last()) {
            (Kind::Cast(element), _) if *element == self.element => {}
            (Kind::Cast(element), _) => {
                self.element = *element;
                self.steps.push(step);
            }
            (Kind::Transpose(order), Some(Kind::Transpose(last)))
                if order.iter().map(|&axis| last[axis]).eq(0..order.len()) =>
            {
                self.steps.pop();
            }
            _ => self.steps.push(step),
        }
    }

    pub fn evaluate(&self, weights: &Weights) -> Result<Array> {
        apply(self.steps.iter().cloned(), &weights[&self.key])
    }

    /// The panels of the array.
    pub fn pack(&self, weights: &Weights, format: Format) -> Result<Array> {
        let after = |steps: &[Kind]| apply(steps.iter().cloned(), &weights[&self.key]);
        match &self.steps[..] {
            [before @ .., Kind::Transpose(order)] if *order == swapping_last_two(order.len()) => {
                format.pack_transposed(&after(before)?)
            }
            steps => format.pack(&after(steps)?),
        }
    }
}

// No view or cast holds a float, so each equals itself.
impl Eq for Recipe {}

impl Hash for Recipe {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}

fn apply(mut steps: impl Iterator<Item = Kind>, weight: &Array) -> Result<Array> {
    steps.try_fold(weight.clone(), |array, step| evaluate(&step, &[array], &Default::default()))
}
