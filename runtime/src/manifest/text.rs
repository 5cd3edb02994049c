//! Stores expressions, claims and constraints as the text that people write them in.

use dynopt_shapes::{Claim, Constraint, Expr};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub(super) trait AsText: Sized {
    type Text: Serialize + DeserializeOwned;

    fn to_text(&self) -> Self::Text;
    fn from_text<E: Error>(text: Self::Text) -> Result<Self, E>;
}

macro_rules! through_display_and_parse {
    ($($type:ty),*) => {$(
        impl AsText for $type {
            type Text = String;

            fn to_text(&self) -> String {
                self.to_string()
            }

            fn from_text<E: Error>(text: String) -> Result<Self, E> {
                text.parse().map_err(|error| E::custom(format!("in `{text}`: {error}")))
            }
        }
    )*};
}

through_display_and_parse!(Claim, Constraint, Expr);

impl<T: AsText> AsText for Vec<T> {
    type Text = Vec<T::Text>;

    fn to_text(&self) -> Self::Text {
        self.iter().map(T::to_text).collect()
    }

    fn from_text<E: Error>(text: Self::Text) -> Result<Self, E> {
        text.into_iter().map(T::from_text).collect()
    }
}

impl<T: AsText> AsText for Option<T> {
    type Text = Option<T::Text>;

    fn to_text(&self) -> Self::Text {
        self.as_ref().map(T::to_text)
    }

    fn from_text<E: Error>(text: Self::Text) -> Result<Self, E> {
        text.map(T::from_text).transpose()
    }
}

pub(super) fn serialize<S: Serializer>(value: &impl AsText, serializer: S) -> Result<S::Ok, S::Error> {
    value.to_text().serialize(serializer)
}

pub(super) fn deserialize<'de, T: AsText, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    T::from_text(T::Text::deserialize(deserializer)?)
}
