//! Advice in the caller's terms.
//!
//! A message names an option as Rust does, as in `Options::ranks(2)` or `Options::cpu`. That form is also what the
//! cache and artifacts store. The command, Python and C reword each message on its way out.

use crate::declaration::Declaration;
use crate::value::Kind;

const PREFIX: &str = "Options::";

/// Who reads a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Rust,
    Command,
    Python,
    C,
}

impl Caller {
    /// The message, with each option that it names spelled as this caller would give it.
    pub fn reword(self, message: &str) -> String {
        let (mut reworded, mut rest) = (String::new(), message);
        while let Some((before, after)) = rest.split_once(PREFIX).filter(|_| self != Self::Rust) {
            let mention = self.custom_op(after).or_else(|| self.options(after));
            let (spelled, after) = mention.unwrap_or((PREFIX.to_owned(), after));
            reworded.extend([before, &spelled]);
            rest = after;
        }
        reworded + rest
    }

    /// How this caller gives these values to an option. With no values, it is the option's name.
    pub fn spell(self, option: &Declaration, values: &[String]) -> String {
        let each = |spell: &dyn Fn(&str) -> String, separator| {
            values.iter().map(|value| spell(value)).collect::<Vec<_>>().join(separator)
        };
        let (name, flag, keyword) = (option.name, option.flag(), option.keyword());
        match self {
            Self::Rust if values.is_empty() => format!("{PREFIX}{name}"),
            Self::Command if values.is_empty() || option.kind == Kind::Switch => format!("--{flag}"),
            Self::Python if values.is_empty() => format!("`{keyword}`"),
            Self::C if values.is_empty() => format!("option {flag:?}"),
            Self::Rust => {
                let arguments = |value: &str| match (option.kind, value.split_once('=')) {
                    (Kind::Switch | Kind::Count | Kind::Bytes, _) => value.to_owned(),
                    (Kind::Pairs, Some((name, value))) => format!("{name:?}, {value:?}"),
                    _ => format!("{value:?}"),
                };
                format!("{PREFIX}{}", each(&|value| format!("{name}({})", arguments(value)), "."))
            }
            Self::Command => each(&|value| flag_with_value(&flag, value), " "),
            Self::Python => {
                let item = |value: &str| match (option.kind, value.split_once('=')) {
                    (Kind::Switch, _) => if value == "true" { "True" } else { "False" }.to_owned(),
                    (Kind::Count | Kind::Bytes, _) => value.to_owned(),
                    (Kind::Pairs, Some((name, value))) => format!("{}: {}", python_text(name), python_text(value)),
                    _ => python_text(value),
                };
                match (option.kind, each(&item, ", ")) {
                    (Kind::Pairs, items) => format!("{keyword}={{{items}}}"),
                    (Kind::Texts, items) => format!("{keyword}=[{items}]"),
                    (_, item) => format!("{keyword}={item}"),
                }
            }
            Self::C => each(&|value| format!("dynopt_compiler_set(compiler, {flag:?}, {value:?})"), " and "),
        }
    }

    /// Rewords the `name` or `name(...).other(...)` that starts the text, and returns what follows it.
    fn options(self, text: &str) -> Option<(String, &str)> {
        let (option, rest) = option_name(text)?;
        let Some((value, mut rest)) = arguments(rest) else { return Some((self.spell(option, &[]), rest)) };
        let mut given = vec![(option, vec![value])];
        while let Some((option, after)) = rest.strip_prefix('.').and_then(option_name)
            && let Some((value, after)) = arguments(after)
        {
            match given.iter_mut().find(|(earlier, _)| earlier.name == option.name) {
                Some((_, values)) => values.push(value),
                None => given.push((option, vec![value])),
            }
            rest = after;
        }
        let separator = match self {
            Self::Command => " ",
            Self::Python => ", ",
            Self::Rust | Self::C => " and ",
        };
        let spelled: Vec<_> = given.iter().map(|(option, values)| self.spell(option, values)).collect();
        Some((spelled.join(separator), rest))
    }

    /// The same for the declaration of a custom op, which is an object and so is not in the table.
    fn custom_op(self, text: &str) -> Option<(String, &str)> {
        let (name, rest) = arguments(text.strip_prefix("custom_op(&CustomOp::new")?)?;
        let (annotation, rest) = arguments(rest.strip_prefix(".annotation")?)?;
        let spelled = match self {
            Self::Rust => return None,
            Self::Command => flag_with_value("custom-op", &format!("{name}={annotation}")),
            Self::Python => format!("dynopt.custom_op({}, {})", python_text(&name), python_text(&annotation)),
            Self::C => format!("dynopt_compiler_add_ops and the dynopt_op {{{name:?}, {annotation:?}}}"),
        };
        Some((spelled, rest.strip_prefix(')')?))
    }
}

fn option_name(text: &str) -> Option<(&'static Declaration, &str)> {
    let (name, rest) = split_word(text);
    Some((Declaration::find(name)?, rest))
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_at(text.find(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').unwrap_or(text.len()))
}

/// Reads `(2)`, `("cpu")` or `("name", "value")` as the text of an option's value, and returns what follows it.
fn arguments(text: &str) -> Option<(String, &str)> {
    let (first, rest) = literal(text.strip_prefix('(')?)?;
    let (value, rest) = match rest.strip_prefix(", ") {
        Some(second) => literal(second).map(|(second, rest)| (format!("{first}={second}"), rest))?,
        None => (first, rest),
    };
    Some((value, rest.strip_prefix(')')?))
}

/// Reads a word, or a string as `{:?}` writes it. Escapes of control characters stay, as a message may not hold those.
fn literal(text: &str) -> Option<(String, &str)> {
    let Some(quoted) = text.strip_prefix('"') else {
        return Some(split_word(text)).filter(|(word, _)| !word.is_empty()).map(|(word, rest)| (word.to_owned(), rest));
    };
    let (mut value, mut letters) = (String::new(), quoted.chars());
    loop {
        match letters.next()? {
            '"' => return Some((value, letters.as_str())),
            '\n' => return None,
            '\\' => match letters.next()? {
                itself @ ('"' | '\\') => value.push(itself),
                code => value.extend(['\\', code]),
            },
            letter => value.push(letter),
        }
    }
}

/// The value is quoted for a shell where it has to be.
fn flag_with_value(flag: &str, value: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "_-.".contains(letter);
    if !value.is_empty() && value.chars().all(is_plain) {
        format!("--{flag}={value}")
    } else {
        format!("--{flag} '{}'", value.replace('\'', r"'\''"))
    }
}

fn python_text(text: &str) -> String {
    format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::TABLE;

    #[test]
    fn each_caller_reads_its_own_spelling() {
        let cases = [
            [
                r#"add Options::dim("x[0]", "min(1)").dim("n", "mul(8)")."#,
                "add --dim 'x[0]=min(1)' --dim 'n=mul(8)'.",
                "add dims={'x[0]': 'min(1)', 'n': 'mul(8)'}.",
                r#"add dynopt_compiler_set(compiler, "dim", "x[0]=min(1)") and dynopt_compiler_set(compiler, "dim", "n=mul(8)")."#,
            ],
            [
                r#"Options::assume("it's \"so\""): no"#,
                r#"--assume 'it'\''s "so"': no"#,
                r#"assume=['it\'s "so"']: no"#,
                r#"dynopt_compiler_set(compiler, "assume", "it's \"so\""): no"#,
            ],
            [
                "Options::weights_as_inputs(true), or an older Options::cpu",
                "--weights-as-inputs, or an older --cpu",
                "weights_as_inputs=True, or an older `cpu`",
                r#"dynopt_compiler_set(compiler, "weights-as-inputs", "true"), or an older option "cpu""#,
            ],
            [
                r#"Options::custom_op(&CustomOp::new("a::b").annotation("n -> n"))!"#,
                "--custom-op 'a::b=n -> n'!",
                "dynopt.custom_op('a::b', 'n -> n')!",
                r#"dynopt_compiler_add_ops and the dynopt_op {"a::b", "n -> n"}!"#,
            ],
        ];
        for case in cases {
            assert_eq!([Caller::Rust, Caller::Command, Caller::Python, Caller::C].map(|it| it.reword(case[0])), case);
        }
    }

    #[test]
    fn other_text_stays_as_it_is() {
        for text in ["Options::", "Options::default()", "Options::cpus", "Options::é", "Options::Options::", "--cpu"] {
            assert_eq!(Caller::Python.reword(text), text);
        }
        assert_eq!(Caller::Command.reword(r#"Options::assume("cut sh..."#), r#"--assume("cut sh..."#);
    }

    #[test]
    fn rewording_agrees_with_spelling_for_every_option() {
        for option in TABLE {
            let values = [option.example_value().to_owned()];
            for caller in [Caller::Command, Caller::Python, Caller::C] {
                assert_eq!(caller.reword(&Caller::Rust.spell(option, &values)), caller.spell(option, &values));
            }
        }
    }
}
