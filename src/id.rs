//! The names that users give to buses and branches.

use std::{fmt, sync::Arc};

/// The id of a bus or a branch: a number or a name.
///
/// Text that spells an integer in the plain way is that integer, so `"890"` from a file and `890` in code
/// are one id, while `"0890"` is a name.
///
/// ```
/// use feederscope::Id;
/// assert_eq!(Id::from("890"), Id::from(890));
/// assert_ne!(Id::from("0890"), Id::from(890));
/// ```
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(Repr);

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Repr {
    Number(i64),
    Name(Arc<str>),
}

impl Id {
    /// The id as a number, if it is one.
    #[inline]
    pub fn as_number(&self) -> Option<i64> {
        match self.0 {
            Repr::Number(number) => Some(number),
            Repr::Name(_) => None,
        }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Repr::Number(number) => fmt::Display::fmt(number, f),
            Repr::Name(name) => f.pad(name),
        }
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Repr::Number(number) => fmt::Debug::fmt(number, f),
            Repr::Name(name) => fmt::Debug::fmt(name, f),
        }
    }
}

impl From<&str> for Id {
    fn from(text: &str) -> Self {
        let digits = text.strip_prefix('-').unwrap_or(text);
        let plain = text == "0" || digits.starts_with(|c: char| ('1'..='9').contains(&c));
        match text.parse() {
            Ok(number) if plain => Self(Repr::Number(number)),
            _ => Self(Repr::Name(text.into())),
        }
    }
}

impl From<String> for Id {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<&String> for Id {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<&Id> for Id {
    #[inline]
    fn from(id: &Id) -> Self {
        id.clone()
    }
}

macro_rules! from_integers {
    ($($integer:ty),*) => {$(
        impl From<$integer> for Id {
            #[inline]
            fn from(number: $integer) -> Self {
                i64::try_from(number).map_or_else(|_| number.to_string().into(), |number| Self(Repr::Number(number)))
            }
        }

        impl From<&$integer> for Id {
            #[inline]
            fn from(number: &$integer) -> Self {
                (*number).into()
            }
        }
    )*};
}
from_integers!(i32, u32, i64, u64, usize);

/// Lists ids for a message, and cuts a long list short.
pub(crate) fn list<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 12;
    let mut items = items.into_iter();
    let shown =
        items.by_ref().take(SHOWN).map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
