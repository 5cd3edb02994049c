//! The types that an attribute can be read as.

use crate::onnx::file::schema::{Attribute, Graph, Tensor};

// The values of `Attribute::kind`.
const FLOAT: i32 = 1;
const INT: i32 = 2;
const TEXT: i32 = 3;
const FLOATS: i32 = 6;
const INTS: i32 = 7;
const TEXTS: i32 = 8;

pub trait FromAttribute<'m>: Sized {
    const WHAT: &'static str;

    fn read(attribute: &'m Attribute) -> Option<Self>;
}

macro_rules! from_attribute {
    ($($type:ty, $what:literal, |$attribute:ident| $read:expr;)*) => {$(
        impl<'m> FromAttribute<'m> for $type {
            const WHAT: &'static str = $what;

            fn read($attribute: &'m Attribute) -> Option<Self> {
                $read
            }
        }
    )*};
}

from_attribute! {
    i64, "an integer", |it| it.int.or((it.kind == INT).then_some(0));
    bool, "an integer", |it| i64::read(it).map(|number| number != 0);
    f64, "a float", |it| it.float.or((it.kind == FLOAT).then_some(0.0)).map(f64::from);
    &'m str, "a string", |it| it.text.as_ref().map_or((it.kind == TEXT).then_some(""), |text| str::from_utf8(text).ok());
    Vec<i64>, "a list of integers", |it| (it.kind == INTS || !it.ints.is_empty()).then(|| it.ints.clone());
    Vec<f64>, "a list of floats", |it| {
        (it.kind == FLOATS || !it.floats.is_empty()).then(|| it.floats.iter().copied().map(f64::from).collect())
    };
    Vec<&'m str>, "a list of strings", |it| {
        let texts = it.texts.iter().map(|text| str::from_utf8(text).ok());
        texts.collect::<Option<Vec<_>>>().filter(|texts| it.kind == TEXTS || !texts.is_empty())
    };
    &'m Tensor, "a tensor", |it| it.tensor.as_deref();
    &'m Graph, "a graph", |it| it.graph.as_deref();
}
