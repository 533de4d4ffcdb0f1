//! Pieces of the page's text. Whatever comes from a user's files passes through [`escape`].

use std::fmt::Display;

use crate::{grid::Place, id::Id};

/// The half-width of a 95 % interval, in sigmas.
pub(super) const BAND_SIGMAS: f64 = 1.96;

/// The rows of a table that are shown at once. The rest are folded away.
const ROWS_SHOWN: usize = 6;

/// The most rows or items of one list.
pub(super) const MOST_ROWS: usize = 200;

/// How a section's news is to be taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tone {
    Plain,
    Good,
    Doubtful,
    Bad,
}

pub(super) fn escape(text: impl Display) -> String {
    let text = text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;").replace('\'', "&#39;")
}

/// A snapshot's label for people: `2026-06-01T12:00:00Z` is `2026-06-01 12:00 UTC`.
pub(super) fn readable(label: &str) -> String {
    let is_date = |date: &str| date.len() == 10 && date.starts_with(|c: char| c.is_ascii_digit());
    let Some((date, time)) = label.split_once(['T', ' ']).filter(|parts| is_date(parts.0)) else {
        return label.into();
    };
    let (clock, zone) = time.split_at(time.find(['Z', '+', '-']).unwrap_or(time.len()));
    let clock = clock.strip_suffix(":00").filter(|rest| rest.contains(':')).unwrap_or(clock);
    let zone = if matches!(zone, "Z" | "+00:00") { "UTC" } else { zone };
    format!("{date} {clock} {zone}").trim_end().into()
}

/// One of the library's messages as a sentence.
pub(super) fn sentence(message: &str) -> String {
    let mut letters = message.trim_end_matches('.').chars();
    let first: String = letters.next().into_iter().flat_map(char::to_uppercase).collect();
    let text = escape(format_args!("{first}{}.", letters.as_str()));
    text.replace("`learn`", "<code>learn</code>")
}

pub(super) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// A power with about three figures.
pub(super) fn figures(value: f64) -> String {
    let digits = [100.0, 10.0, 1.0].iter().filter(|step| value.abs() < **step).count();
    format!("{value:.digits$}")
}

/// Text that, when clicked, shows a bus on the map, and at a snapshot if one is given.
pub(super) fn link(text: impl Display, bus: &Id, snapshot: Option<usize>) -> String {
    let at = snapshot.map(|index| format!(" data-snapshot=\"{index}\"")).unwrap_or_default();
    format!("<button class=\"link\" data-bus=\"{}\"{at}>{}</button>", escape(bus), escape(text))
}

pub(super) fn place_link(place: &Place) -> String {
    link(place, &place.bus, None)
}

pub(super) fn section(id: &str, tone: Tone, topic: &str, headline: &str, body: &str) -> String {
    let class = ["plain", "good", "doubtful", "bad"][tone as usize];
    format!(
        "<section id=\"{id}\" class=\"card {class}\"><h2>{topic}</h2><p class=\"headline\">{headline}</p>\n{body}</section>\n"
    )
}

pub(super) fn bullets(items: &[String]) -> String {
    let mut list: String =
        items.iter().take(MOST_ROWS).map(|item| format!("<li>{item}</li>\n")).collect();
    if items.len() > MOST_ROWS {
        list += &format!("<li>And {} more.</li>\n", items.len() - MOST_ROWS);
    }
    if list.is_empty() { list } else { format!("<ul>\n{list}</ul>\n") }
}

pub(super) fn folded(title: &str, body: &str) -> String {
    format!("<details><summary>{title}</summary>\n{body}</details>\n")
}

/// A table of cells that are HTML already, with the rows after the first few folded away.
pub(super) fn table<const N: usize>(names: [&str; N], rows: &[[String; N]]) -> String {
    let part = |rows: &[[String; N]]| {
        let body: String = rows
            .iter()
            .map(|row| format!("<tr><td>{}</td></tr>\n", row.join("</td><td>")))
            .collect();
        format!(
            "<div class=\"table\"><table><tr><th>{}</th></tr>\n{body}</table></div>\n",
            names.join("</th><th>")
        )
    };
    match rows.len() {
        0 => String::new(),
        all if all <= ROWS_SHOWN + 1 => part(rows),
        all => {
            let kept = all.min(MOST_ROWS);
            let of = if kept < all { format!(" of {}", all - ROWS_SHOWN) } else { String::new() };
            let title = format!("{}{of} more", kept - ROWS_SHOWN);
            part(&rows[..ROWS_SHOWN]) + &folded(&title, &part(&rows[ROWS_SHOWN..kept]))
        }
    }
}
