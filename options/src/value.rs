//! The types that an option can have, and their values as text.

/// An option's type. Each has an alias of the same name below.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Switch,
    Text,
    Count,
    Bytes,
    Texts,
    Pairs,
}

/// Off unless it is given.
pub type Switch = bool;
pub type Text = String;
/// `None` unless it is given.
pub type Count = Option<usize>;
/// `None` unless it is given. Its text may have a unit, as in `16GiB`.
pub type Bytes = Option<u64>;
/// Each use adds one.
pub type Texts = Vec<String>;
/// Each use adds one, written as `NAME=VALUE`.
pub type Pairs = Vec<(String, String)>;

pub(crate) trait Value {
    /// Replaces the value, or adds to a list. `None` if the text is not of this type.
    fn set(&mut self, text: &str) -> Option<()>;
    /// The texts that `set` would take to give this value.
    fn texts(&self) -> Vec<String>;
}

impl Value for Switch {
    fn set(&mut self, text: &str) -> Option<()> {
        text.parse().ok().map(|enabled| *self = enabled)
    }

    fn texts(&self) -> Vec<String> {
        Vec::from_iter(self.then(|| "true".to_owned()))
    }
}

impl Value for Text {
    fn set(&mut self, text: &str) -> Option<()> {
        text.clone_into(self);
        Some(())
    }

    fn texts(&self) -> Vec<String> {
        vec![self.clone()]
    }
}

impl Value for Count {
    fn set(&mut self, text: &str) -> Option<()> {
        text.parse().ok().map(|count| *self = Some(count))
    }

    fn texts(&self) -> Vec<String> {
        self.iter().map(usize::to_string).collect()
    }
}

impl Value for Bytes {
    fn set(&mut self, text: &str) -> Option<()> {
        parse_size::parse_size(text).ok().map(|bytes| *self = Some(bytes))
    }

    fn texts(&self) -> Vec<String> {
        self.iter().map(u64::to_string).collect()
    }
}

impl Value for Texts {
    fn set(&mut self, text: &str) -> Option<()> {
        self.push(text.to_owned());
        Some(())
    }

    fn texts(&self) -> Vec<String> {
        self.clone()
    }
}

impl Value for Pairs {
    fn set(&mut self, text: &str) -> Option<()> {
        text.split_once('=').map(|(name, value)| self.push((name.to_owned(), value.to_owned())))
    }

    fn texts(&self) -> Vec<String> {
        self.iter().map(|(name, value)| format!("{name}={value}")).collect()
    }
}
