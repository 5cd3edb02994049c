//! A flag for each option in the table.

use clap::builder::{PossibleValuesParser, ValueParser};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use dynopt_options::{Allowed, Choices, Declaration, Kind, TABLE};

/// The options that were given, with their values as text.
pub struct OptionFlags(Vec<(&'static Declaration, String)>);

impl OptionFlags {
    pub fn apply(&self, choices: &mut Choices) {
        for (option, value) in &self.0 {
            choices.set(option, value).expect("the flag's parser has accepted the value");
        }
    }
}

impl Args for OptionFlags {
    fn augment_args(command: Command) -> Command {
        command.args(TABLE.iter().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for OptionFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |option: &'static Declaration| {
            matches.get_many::<String>(option.name).into_iter().flatten().map(move |value| (option, value.clone()))
        };
        Ok(Self(TABLE.iter().flat_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| self.0.extend(given.0))
    }
}

fn flag(option: &'static Declaration) -> Arg {
    let given = |text: &'static str| Some(text).filter(|text| !text.is_empty());
    let default = given(option.default).map(|default| format!(" [default: {default}]")).unwrap_or_default();
    // Clap takes only names that live for ever.
    let flag = Arg::new(option.name)
        .long(&*option.flag().leak())
        .help(option.help().trim_end_matches('.').replace('`', "") + &default)
        .help_heading(given(option.heading).unwrap_or("Compiling"))
        .value_parser(parser(option));
    let flag = given(option.requires).into_iter().fold(flag, Arg::requires);
    let placeholder = given(option.placeholder).unwrap_or_else(|| option.name.to_uppercase().leak());
    match option.kind {
        Kind::Switch => flag.num_args(0).default_missing_value("true"),
        Kind::Text | Kind::Count | Kind::Bytes => flag.value_name(placeholder),
        Kind::Pairs => flag.value_name(placeholder).action(ArgAction::Append),
        Kind::Texts => flag.value_name(placeholder).action(ArgAction::Append).allow_hyphen_values(true),
    }
}

fn parser(option: &'static Declaration) -> ValueParser {
    if let Allowed::OneOf(names) = option.allowed {
        return PossibleValuesParser::new(names).into();
    }
    ValueParser::new(|text: &str| {
        let checked = Choices::default().set(option, text).and_then(|()| option.allowed.check(text));
        checked.map(|()| text.to_owned()).map_err(|wanted| format!("expected {wanted}"))
    })
}
