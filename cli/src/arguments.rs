//! Declaring options, and reading their values.

use std::{
    ffi::OsString,
    fmt::Display,
    io::Write,
    num::NonZeroUsize,
    path::{Path, PathBuf},
    str::FromStr,
};

use clap::{
    Arg, ArgAction, ArgMatches, Command, ValueHint,
    builder::{PossibleValue, TypedValueParser},
    error::{ContextKind, ErrorKind},
};
use feederscope::{Id, study::StudyError};

use crate::Result;

/// An error in the command line.
pub fn usage(message: impl Display) -> Box<dyn std::error::Error> {
    Box::new(StudyError::Usage(message.to_string()))
}

/// An option without a value.
pub fn flag(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).help(help).action(ArgAction::SetTrue).overrides_with(name)
}

/// An option with a value, which may start with a minus. Where it is repeated and takes one, the last counts.
pub fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    let hint = if value.starts_with("FILE") { ValueHint::FilePath } else { ValueHint::Other };
    let option = Arg::new(name).long(name).value_name(value).help(help).value_hint(hint);
    option.action(ArgAction::Append).allow_hyphen_values(true).value_parser(Verbatim(Vec::new()))
}

/// An option that takes one of a few words, which the help lists and a shell completes.
pub fn choice<T>(
    name: &'static str,
    value: &'static str,
    help: &'static str,
    choices: &[(&'static str, T)],
) -> Arg {
    option(name, value, help).value_parser(Verbatim(choices.iter().map(|one| one.0).collect()))
}

/// A path that stands without an option's name.
pub fn positional(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).help(help).value_hint(ValueHint::AnyPath).value_parser(Verbatim(Vec::new()))
}

/// Keeps a value as it was typed, for [`Arguments`] to judge, and knows the words to suggest for it.
#[derive(Clone)]
struct Verbatim(Vec<&'static str>);

impl TypedValueParser for Verbatim {
    type Value = OsString;

    fn parse_ref(
        &self,
        _: &Command,
        _: Option<&Arg>,
        value: &std::ffi::OsStr,
    ) -> std::result::Result<OsString, clap::Error> {
        Ok(value.into())
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let words = self.0.iter().map(PossibleValue::new);
        (!self.0.is_empty()).then(|| Box::new(words) as _)
    }
}

/// Reads the command line. If it asks for help or the version, that is written and nothing is returned.
pub(crate) fn parse(command: Command, out: &mut dyn Write) -> Result<Option<ArgMatches>> {
    let error = match command.try_get_matches() {
        Ok(matches) => return Ok(Some(matches)),
        Err(error) => error,
    };
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let argument = context(ContextKind::InvalidArg);
    let cause = match error.kind() {
        ErrorKind::DisplayHelp
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        | ErrorKind::DisplayVersion => return Ok(write!(out, "{error}").map(|()| None)?),
        ErrorKind::UnknownArgument if argument.starts_with('-') => {
            format!("invalid option '{argument}'")
        }
        ErrorKind::UnknownArgument => format!("unexpected argument {argument:?}"),
        ErrorKind::MissingRequiredArgument => {
            format!("{} is missing", argument.trim_matches(['<', '>']))
        }
        ErrorKind::InvalidValue if context(ContextKind::InvalidValue).is_empty() => {
            let name = argument.split(' ').next().unwrap_or_default();
            format!("missing argument for option '{name}'")
        }
        _ => {
            let text = error.to_string();
            text.lines().next().unwrap_or_default().trim_start_matches("error: ").into()
        }
    };
    let similar = context(ContextKind::SuggestedArg) + &context(ContextKind::SuggestedSubcommand);
    Err(usage(if similar.is_empty() { cause } else { format!("{cause}; did you mean {similar}?") }))
}

/// A command line that has been split into its options.
pub struct Arguments(pub(crate) ArgMatches);

impl Arguments {
    /// Whether a [`flag`] is given.
    pub fn flag(&self, name: &str) -> bool {
        self.0.get_flag(name)
    }

    /// Whether an option with a value is given.
    pub fn has(&self, name: &str) -> bool {
        self.raw(name).next().is_some()
    }

    fn raw(&self, name: &str) -> impl Iterator<Item = &OsString> {
        self.0.get_many(name).into_iter().flatten()
    }

    /// The paths given for an option or a position.
    pub fn paths(&self, name: &str) -> Vec<PathBuf> {
        self.raw(name).map(PathBuf::from).collect()
    }

    /// The last of them.
    pub fn path(&self, name: &str) -> Option<&Path> {
        self.raw(name).last().map(Path::new)
    }

    /// Each value of an option that may be repeated.
    pub fn values<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>> {
        let parse = |text: &OsString| {
            let text = text.to_string_lossy();
            let wrong = |cause| usage(format!("--{name} cannot be {text:?}: {cause}"));
            text.trim().parse().map_err(wrong)
        };
        self.raw(name).map(parse).collect()
    }

    /// An option's value.
    pub fn value<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.values(name)?.pop())
    }

    /// A value that is at least 1.
    pub fn count(&self, name: &str) -> Result<Option<usize>> {
        let positive = |count| {
            NonZeroUsize::new(count).ok_or_else(|| usage(format!("--{name} must be at least 1")))
        };
        Ok(self.value(name)?.map(positive).transpose()?.map(usize::from))
    }

    /// The value of a [`choice`].
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(text) = self.value::<String>(name)? else { return Ok(None) };
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&text));
        found.map(|(_, choice)| Some(*choice)).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            usage(format!("--{name} cannot be {text:?}: it is one of {}", words.join(", ")))
        })
    }

    /// The comma-separated ids of each time that an option is given.
    pub fn id_lists(&self, name: &str) -> Result<Vec<Vec<Id>>> {
        let ids = |text: &String| {
            text.split(',').map(str::trim).filter(|id| !id.is_empty()).map(Id::from).collect()
        };
        Ok(self.values(name)?.iter().map(ids).collect())
    }

    /// Two numbers with a comma between them.
    pub fn pair(&self, name: &str) -> Result<Option<(f64, f64)>> {
        let Some(text) = self.value::<String>(name)? else { return Ok(None) };
        let number = |text: &str| text.trim().parse().ok();
        let numbers = text.split_once(',').and_then(|(a, b)| number(a).zip(number(b)));
        let wrong = || usage(format!("--{name} takes two numbers, as in 0.9,1.1, not {text:?}"));
        numbers.map(Some).ok_or_else(wrong)
    }
}
