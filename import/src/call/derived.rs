//! Calls that are made from another: for one part of its complex tensors, or for one item of its lists.

use dynopt_dialects::Result;

use super::{Arg, Call, Place};
use crate::file::schema::{Argument, TensorMeta};

impl<'e> Call<'e> {
    fn is_complex_value(&self, name: &str) -> bool {
        self.around.graph.tensor_values.get(name).is_some_and(TensorMeta::is_complex)
    }

    fn written(&self, name: &str) -> Option<&'e Argument> {
        self.node.inputs.iter().find(|input| input.name == name).map(|input| &input.arg)
    }

    /// Whether it takes or gives a complex tensor.
    pub fn involves_complex(&self) -> bool {
        let taken = self.node.inputs.iter().flat_map(|input| input.arg.names());
        taken.chain(self.results.iter().copied()).any(|name| self.is_complex_value(name))
    }

    /// Whether the argument is a complex tensor, and so has a last axis for its two parts.
    pub fn is_complex(&self, name: &str) -> bool {
        self.written(name).is_some_and(|written| matches!(written.names()[..], [only] if self.is_complex_value(only)))
    }

    pub fn complex_number(&self, name: &str) -> Option<[f64; 2]> {
        if let Argument::Complex { real, imag } = self.written(name)? { Some([real.0, imag.0]) } else { None }
    }

    /// With the real (0) or the imaginary (1) part of each tensor of floats.
    pub fn on_part(&self, part: i64) -> Result<Self> {
        let mut call = self.clone();
        for (argument, input) in call.arguments.iter_mut().zip(&self.node.inputs) {
            ensure!(
                self.name() != "where" || matches!(argument, Arg::Tensor(_)),
                "complex tensors cannot be mixed with a number"
            );
            let items = match argument {
                Arg::List(items) => &mut items[..],
                lone => std::slice::from_mut(lone),
            };
            let places =
                items.iter_mut().filter_map(|item| if let Arg::Tensor(place) = item { Some(place) } else { None });
            let tensor_names =
                input.arg.names().into_iter().filter(|name| self.around.graph.tensor_values.contains_key(*name));
            for (place, name) in places.zip(tensor_names) {
                let x = place.read()?;
                if self.is_complex_value(name) {
                    *place = Place::new(x.at(x.axis(-1)?, part)?, None);
                } else if part == 1 && x.element().is_float() {
                    *place = Place::new(self.emit.full(&x.shape(), 0, x.element())?, None);
                }
            }
        }
        Ok(call)
    }

    /// The length of the first list among the arguments.
    pub fn list_length(&self) -> usize {
        self.arguments
            .iter()
            .find_map(|argument| if let Arg::List(items) = argument { Some(items.len()) } else { None })
            .unwrap_or(0)
    }

    /// With one item in the place of each list, and only the result at that position.
    pub fn on_item(&self, position: usize, renamed: &dyn Fn(&'e str) -> &'e str) -> Result<Self> {
        let item = |(argument, &name): (&Arg<'e>, &&'e str)| match argument {
            Arg::List(items) if position < items.len() => Ok(items[position].clone()),
            Arg::List(_) => bail!("the lists differ in length"),
            Arg::Tensor(_) if name == "scalars" => bail!("the scalars must be a list"),
            other => Ok(other.clone()),
        };
        let arguments = self.arguments.iter().zip(&self.names).map(item).collect::<Result<_>>()?;
        let names = self.names.iter().map(|&name| renamed(name)).collect();
        // An op in place gives nothing, and its results are like its first list.
        let all = Some(self.results.clone()).filter(|all| !all.is_empty());
        let results =
            all.unwrap_or_else(|| self.node.inputs[0].arg.names()).get(position).copied().into_iter().collect();
        Ok(Self { arguments, names, results, ..self.clone() })
    }
}
