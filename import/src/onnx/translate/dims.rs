//! The shapes of the inputs, in which each `dim_param` becomes a dim or an expression over dims.

use std::collections::{BTreeSet, HashMap, HashSet};

use dynopt_dialects::{Result, TensorType};
use dynopt_shapes::{Expr, is_dim_name, unsolvable_dims};

use crate::names::{identifier, unique};
use crate::onnx::file::data_type::DataType;
use crate::onnx::file::schema::{Dimension, ValueInfo};

/// Optimum says this of a decoder's mask, which is in fact as long as the past and all the new tokens.
const MASK_LENGTH: [&str; 2] = ["past_sequence_length + 1", "past_sequence_length + sequence_length"];

/// The survey has made sure that each is a tensor with a rank.
pub fn input_types(inputs: &[&ValueInfo]) -> Result<Vec<TensorType>> {
    let all: Vec<_> = inputs.iter().flat_map(|input| axes_of(input)).collect();
    let has_new_tokens = all.iter().any(|axis| axis.name == "sequence_length");
    let text_of = |axis: &Dimension| match axis.name.trim() {
        text if text == MASK_LENGTH[0] && has_new_tokens => MASK_LENGTH[1].to_owned(),
        text => text.to_owned(),
    };
    let texts: BTreeSet<_> =
        all.iter().filter(|axis| axis.value.is_none_or(|size| size < 0)).map(|it| text_of(it)).collect();
    let mut sizes = understood(&texts);
    let mut taken: HashSet<_> = sizes.values().flat_map(Expr::dims).collect();
    let mut new_dim = |name: &str| {
        let name = identifier(name);
        Expr::dim(&unique(&if is_dim_name(&name) { name } else { format!("_{name}") }, &mut taken))
    };
    let mut types = Vec::new();
    for input in inputs {
        TensorType::check_rank(axes_of(input).len())?;
        let mut shape = Vec::new();
        for (number, axis) in axes_of(input).iter().enumerate() {
            let text = text_of(axis);
            shape.push(match axis.value {
                Some(size @ 0..) => Expr::int(size),
                // Writers have many ways to say that they do not know, none of which makes two sizes equal.
                _ if ["", "?", "-1", "None"].contains(&text.as_str()) => new_dim(&format!("{}_{number}", input.name)),
                _ => sizes.entry(text).or_insert_with_key(|text| new_dim(text)).clone(),
            });
        }
        let data_type = DataType(input.tensor_type().map_or(0, |ty| ty.data_type.into()));
        types.push(TensorType::new(data_type.element()?, shape));
    }
    Ok(types)
}

fn axes_of(input: &ValueInfo) -> &[Dimension] {
    input.tensor_type().and_then(|ty| ty.shape.as_ref()).map_or(&[], |shape| &shape.dims)
}

/// The texts that are sizes whose dims a call can solve from its inputs. Any other text is just a name.
fn understood(texts: &BTreeSet<String>) -> HashMap<String, Expr> {
    let parsed = |text: &String| {
        let size: Expr = text.replace("Max(", "max(").replace("Min(", "min(").parse().ok()?;
        size.as_int().is_none().then(|| (text.clone(), size))
    };
    let mut sizes: HashMap<_, _> = texts.iter().filter_map(parsed).collect();
    let open = unsolvable_dims(&sizes.values().cloned().collect::<Vec<_>>());
    sizes.retain(|_, size| size.dims().is_disjoint(&open));
    sizes
}
