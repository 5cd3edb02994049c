//! Reads and writes the values of options as text.

use crate::declaration::Declaration;
use crate::table::{Choices, TABLE};

impl Declaration {
    /// The option with this name or flag.
    pub fn find(name: &str) -> Option<&'static Self> {
        TABLE.iter().find(|option| option.name == name || option.flag() == name)
    }
}

impl Default for Choices {
    fn default() -> Self {
        let mut choices = Self::blank();
        for option in TABLE.iter().filter(|option| !option.default.is_empty()) {
            choices.set(option, option.default).expect("a default is of its option's type");
        }
        choices
    }
}

impl Choices {
    /// Replaces the option's value, or adds to it if it is a list. The error says what the text should have been.
    pub fn set(&mut self, option: &Declaration, text: &str) -> Result<(), String> {
        self.value_mut(option).set(text).ok_or_else(|| option.syntax())
    }

    /// The calls of [`set`](Self::set) that make the default choices compile as these do.
    pub fn settings(&self) -> Vec<(&'static Declaration, String)> {
        let defaults = Self::default();
        let is_set = |option: &Declaration| self.value(option).texts() != defaults.value(option).texts();
        let has_effect = |option: &Declaration| Declaration::find(option.requires).is_none_or(is_set);
        let options = TABLE.iter().filter(|option| is_set(option) && has_effect(option));
        options.flat_map(|option| self.value(option).texts().into_iter().map(move |text| (option, text))).collect()
    }

    /// Refuses a value that its option does not allow.
    pub fn check(&self) -> Result<(), String> {
        TABLE.iter().try_for_each(|option| {
            self.value(option).texts().iter().try_for_each(|text| {
                let refuse = |allowed| format!("Options::{} must be {allowed}, not `{text}`", option.name);
                option.allowed.check(text).map_err(refuse)
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn examples() -> Choices {
        let mut choices = Choices::default();
        for option in TABLE {
            choices.set(option, option.example_value()).unwrap();
        }
        choices
    }

    #[test]
    fn every_option_survives_being_written_as_text() {
        let (original, mut copy) = (examples(), Choices::default());
        assert_eq!(original.check(), Ok(()));
        original.settings().iter().for_each(|(option, text)| copy.set(option, text).unwrap());
        assert_eq!(copy, original);
        assert_eq!(original.settings().len(), TABLE.len(), "an example must differ from the default");
    }

    #[test]
    fn an_option_without_effect_is_no_setting() {
        let mut choices = Choices { policy: "data".to_owned(), cpu: "native".to_owned(), ..Choices::default() };
        assert!(choices.settings().is_empty());
        choices.ranks = Some(2);
        assert_eq!(choices.settings().len(), 2);
        assert!(TABLE.iter().all(|option| option.requires.is_empty() || Declaration::find(option.requires).is_some()));
    }

    #[test]
    fn a_refusal_says_what_is_allowed() {
        let ranks = Choices { ranks: Some(0), ..Choices::default() };
        assert_eq!(ranks.check().unwrap_err(), "Options::ranks must be from 1 to 1024, not `0`");
        let products = Choices { products: "f64".to_owned(), ..Choices::default() };
        assert_eq!(
            products.check().unwrap_err(),
            "Options::products must be f32, direct, bf16, tf32 or int8, not `f64`"
        );
    }
}
