//! What the table says of one option.

use serde::Serialize;

use crate::value::Kind;

/// An empty string stands for none.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Declaration {
    /// Its name in Rust. The command's flag has dashes for the underscores.
    pub name: &'static str,
    pub kind: Kind,
    #[serde(skip)]
    pub(crate) doc_comment: &'static str,
    pub default: &'static str,
    pub allowed: Allowed,
    /// A value, for the docs and for messages.
    pub example: &'static str,
    /// What the command's help calls the value.
    pub placeholder: &'static str,
    /// The section of the command's help.
    pub heading: &'static str,
    /// An option without which this one has no effect.
    pub requires: &'static str,
    /// Its keyword in Python, if that is not its name.
    #[serde(skip)]
    pub(crate) python_name: &'static str,
    /// `torch.compile` takes it too.
    pub for_torch_compile: bool,
    #[serde(skip)]
    pub stage: Stage,
}

/// The values that an option takes, among those of its type.
#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Allowed {
    Any,
    OneOf(&'static [&'static str]),
    /// Both ends are included.
    Range(u64, u64),
}

/// When an option has its effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It changes the program as that is read. A reproducer holds the changed program, and so leaves the option out.
    Read,
    Compile,
}

impl Declaration {
    pub(crate) const fn new(name: &'static str, kind: Kind, doc_comment: &'static str) -> Self {
        Self {
            name,
            kind,
            doc_comment,
            default: "",
            allowed: Allowed::Any,
            example: "",
            placeholder: "",
            heading: "",
            requires: "",
            python_name: "",
            for_torch_compile: false,
            stage: Stage::Compile,
        }
    }

    pub fn help(&self) -> String {
        self.doc_comment.trim().to_owned()
    }

    /// A value that is not the default.
    pub(crate) fn example_value(&self) -> &'static str {
        if self.kind == Kind::Switch { "true" } else { self.example }
    }

    /// Its name on the command line, without the leading dashes, and in C.
    pub fn flag(&self) -> String {
        self.name.replace('_', "-")
    }

    /// Its name in Python.
    pub fn keyword(&self) -> &'static str {
        if self.python_name.is_empty() { self.name } else { self.python_name }
    }

    /// What the text of any value of its type looks like.
    pub(crate) fn syntax(&self) -> String {
        match self.kind {
            Kind::Switch => "true or false".to_owned(),
            Kind::Text | Kind::Texts => "text".to_owned(),
            Kind::Count => "a whole number".to_owned(),
            Kind::Bytes => "a whole number of bytes, or a size such as 16GiB".to_owned(),
            Kind::Pairs => format!("{}, as in '{}'", self.placeholder, self.example),
        }
    }
}

impl Allowed {
    /// If the value is not allowed, the error says what is.
    pub fn check(&self, text: &str) -> Result<(), String> {
        match *self {
            Self::OneOf(names @ [others @ .., last]) if !names.contains(&text) => {
                Err(format!("{} or {last}", others.join(", ")))
            }
            Self::Range(least, most) if !text.parse().is_ok_and(|number| (least..=most).contains(&number)) => {
                Err(format!("from {least} to {most}"))
            }
            _ => Ok(()),
        }
    }
}
