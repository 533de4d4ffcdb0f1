//! The spellings of a moment. What a spelling leaves open is settled for the whole file by the clock.

/// A time as written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Stamp {
    /// Seconds from any origin.
    Number(f64),
    /// A name such as `before` or `t3`, with the number in it.
    Name(Option<u64>),
    /// Seconds since midnight, and the offset from UTC in seconds.
    Clock { day: Option<Day>, seconds: f64, offset: Option<i32> },
}

/// A date as written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Day {
    pub year: i16,
    /// Month and day; or, if the order is open, the two in the order written.
    pub parts: [i8; 2],
    pub order_is_open: bool,
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Abbreviations that stand for one offset only, in hours. CST, IST and BST have several.
const ZONES: [(&str, i32); 17] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("wet", 0),
    ("west", 1),
    ("cet", 1),
    ("cest", 2),
    ("eet", 2),
    ("eest", 3),
    ("est", -5),
    ("edt", -4),
    ("mst", -7),
    ("mdt", -6),
    ("pdt", -7),
    ("jst", 9),
    ("aest", 10),
    ("aedt", 11),
];

/// Reads a time in any of the usual spellings.
pub(super) fn parse(text: &str) -> Option<Stamp> {
    let text = text.to_ascii_lowercase();
    if let Some(stamp) = compact(&text) {
        return Some(stamp);
    }
    if let Some(number) = text.replacen(',', ".", 1).parse().ok().filter(|n: &f64| n.is_finite()) {
        // Unix time has had 13 digits in milliseconds since 2001.
        let is_milliseconds = text.len() == 13 && is_digits(&text);
        return Some(Stamp::Number(if is_milliseconds { number / 1e3 } else { number }));
    }
    let Some(colon) = text.find(':') else {
        let midnight = |day| Stamp::Clock { day: Some(day), seconds: 0.0, offset: None };
        return day(&text).map(midnight).or_else(|| name(&text));
    };
    let (date, time) =
        text.split_at(text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let day = if date.is_empty() { None } else { Some(day(date)?) };
    let (seconds, offset) = time_of_day(time)?;
    Some(Stamp::Clock { day, seconds, offset })
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Splits off the leading digits.
fn digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// Text with more than one number in it is a date in an unknown spelling, which must not pass for a name.
fn name(text: &str) -> Option<Stamp> {
    let mut numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty());
    let number = numbers.next().and_then(|run| run.parse().ok());
    numbers.next().is_none().then_some(Stamp::Name(number))
}

/// `20260601T100000Z`, `20260601 1000` and `202606011000`.
fn compact(text: &str) -> Option<Stamp> {
    let (date, rest) = text.split_at_checked(8)?;
    if !(is_digits(date) && (date.starts_with("19") || date.starts_with("20"))) {
        return None;
    }
    let (time, zone) = digits(rest.strip_prefix(['t', ' ', '_']).unwrap_or(rest));
    let time = match time.len() {
        4 => format!("{}:{}{zone}", &time[..2], &time[2..]),
        6 => format!("{}:{}:{}{zone}", &time[..2], &time[2..4], &time[4..]),
        _ => return None,
    };
    let (seconds, offset) = time_of_day(&time)?;
    Some(Stamp::Clock { day: Some(day(date)?), seconds, offset })
}

fn day(text: &str) -> Option<Day> {
    let (mut numbers, mut count, mut month) = ([""; 3], 0, None);
    let mut rest = text;
    while let Some(start) = rest.find(|c: char| c.is_ascii_alphanumeric()) {
        let (number, after) = digits(&rest[start..]);
        let (word, after) = match number {
            "" => after.split_at(after.bytes().take_while(u8::is_ascii_alphabetic).count()),
            _ => ("", after),
        };
        rest = after;
        let abbreviates = |name: &&str| word.len() >= 3 && name.starts_with(word);
        if !number.is_empty() {
            *numbers.get_mut(count)? = number;
            count += 1;
        } else if let Some(index) = MONTHS.iter().position(abbreviates) {
            month = Some(index as i8 + 1);
        } else if !(WEEKDAYS.iter().any(abbreviates)
            || ["t", "at", "of", "st", "nd", "rd", "th"].contains(&word))
        {
            return None;
        }
    }
    let part = |text: &str| text.parse::<i8>().ok();
    let (year, parts, order_is_open) = match (month, &numbers[..count]) {
        (Some(month), &[year, day]) if year.len() == 4 => (year, [month, part(day)?], false),
        (Some(month), &[day, year]) => (year, [month, part(day)?], false),
        (None, &[all]) if all.len() == 8 => {
            (&all[..4], [part(&all[4..6])?, part(&all[6..])?], false)
        }
        (None, &[year, month, day]) if year.len() == 4 => (year, [part(month)?, part(day)?], false),
        // Every country that writes a date with points puts the day first.
        (None, &[day, month, year]) if text.contains('.') => {
            (year, [part(month)?, part(day)?], false)
        }
        (None, &[first, second, year]) => {
            (year, [part(first)?, part(second)?], first.parse::<i8>() != second.parse())
        }
        _ => return None,
    };
    let year = match year.len() {
        2 => 2000 + year.parse::<i16>().ok()?,
        4 => year.parse().ok()?,
        _ => return None,
    };
    Some(Day { year, parts, order_is_open })
}

/// `h:mm[:ss[.fff]] [am|pm] [offset]`, as seconds since midnight and the offset.
fn time_of_day(text: &str) -> Option<(f64, Option<i32>)> {
    let (hour, rest) = digits(text);
    let (minute, rest) = digits(rest.strip_prefix(':')?);
    let (second, rest) = rest.strip_prefix(':').map_or(("0", rest), digits);
    let (fraction, rest) = rest.strip_prefix(['.', ',']).map_or(("", rest), digits);
    let [mut hour, minute, second] =
        [hour.parse::<u8>().ok()?, minute.parse().ok()?, second.parse().ok()?];
    let fraction =
        fraction.bytes().rev().fold(0.0, |sum, digit| (sum + f64::from(digit - b'0')) / 10.0);

    let mut rest = rest.trim_start();
    for (suffix, shift) in [("am", 0), ("a.m.", 0), ("pm", 12), ("p.m.", 12)] {
        if let Some(after) = rest.strip_prefix(suffix) {
            hour = (1..=12).contains(&hour).then(|| hour % 12 + shift)?;
            rest = after.trim_start();
        }
    }
    let seconds =
        f64::from(hour) * 3600.0 + f64::from(minute) * 60.0 + f64::from(second) + fraction;
    // Interval data end their day at 24:00.
    if minute > 59 || second > 60 || seconds > 86_400.0 {
        return None;
    }
    // A zone's name in brackets only repeats the offset before it.
    let zone =
        rest.split(['[', '(']).next().filter(|zone| !zone.is_empty()).unwrap_or(rest).trim_end();
    Some((seconds, if zone.is_empty() { None } else { Some(offset(zone)?) }))
}

/// `z`, `+01:00`, `-0530`, `utc+1` or `cest`, in lower case, as seconds east of Greenwich.
pub(crate) fn offset(text: &str) -> Option<i32> {
    if let Some((_, hours)) = ZONES.iter().find(|(name, _)| *name == text) {
        return Some(hours * 3600);
    }
    let text = text.strip_prefix("utc").or_else(|| text.strip_prefix("gmt")).unwrap_or(text);
    let sign = if text.starts_with('+') { 1 } else { -1 };
    let (run, rest) = digits(text.strip_prefix(['+', '-', '−'])?);
    let (hours, minutes) = match (run.len(), rest) {
        (1 | 2, "") => (run, "0"),
        (4, "") => run.split_at(2),
        (1 | 2, _) => (run, rest.strip_prefix(':')?),
        _ => return None,
    };
    let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
    (hours <= 14 && minutes < 60)
        .then(|| sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60))
}
