//! What a table may leave open about how it is written.

use std::borrow::Cow;

use encoding_rs::Encoding;
use jiff::tz::{Offset, TimeZone};

use super::{clock::stamp, text};
use crate::error::{Error, Result};

/// The order of day and month in a date such as `01/06/2026`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// It is the first of June.
    DayFirst,
    /// It is the sixth of January.
    MonthFirst,
}

/// The mark before a number's fraction. The other one may separate thousands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// As in `1,234.5`.
    Point,
    /// As in `1.234,5`.
    Comma,
}

/// How a table is written, for the few things that its content may not show.
///
/// Most files need none of this. Where one does, the error names the option.
///
/// ```
/// use feederscope::formats::{DateOrder, Dialect};
///
/// let csv = "time;bus;quantity;value;sigma\n01/06/2026 12:00;800;v_pu;1,05;0,002\n";
/// let dialect = Dialect::new().date_order(DateOrder::DayFirst).time_zone("+02:00");
/// let snapshots = dialect.read_readings(csv.as_bytes())?;
/// assert_eq!(snapshots[0].time_s, Some(1_780_308_000.0));
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Dialect {
    encoding: Option<String>,
    time_zone: Option<String>,
    pub(super) sheet: Option<String>,
    pub(super) decimal_mark: Option<DecimalMark>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) align_s: Option<f64>,
}

impl Dialect {
    /// Takes everything from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the code page of a file that is not Unicode, such as `windows-1251`, `gbk` or `shift_jis`.
    /// The default is `windows-1252`.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.encoding = Some(label.into());
        self
    }

    /// Says what `1.234` and `1,234` mean in a file where no other number shows it.
    pub fn decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.decimal_mark = Some(mark);
        self
    }

    /// Says what `01/06/2026` means in a file where no other date shows it.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.date_order = Some(order);
        self
    }

    /// Sets the zone of times that have no offset: an offset east of Greenwich such as `+01:00` or `GMT+1`, a POSIX rule such as
    /// `CET-1CEST,M3.5.0,M10.5.0/3`, or a name such as `Europe/Berlin`, which is looked up in the system's
    /// time zone database.
    pub fn time_zone(mut self, zone: impl Into<String>) -> Self {
        self.time_zone = Some(zone.into());
        self
    }

    /// Reads only this sheet of a workbook. By default, readings come from every sheet that has their header.
    pub fn sheet(mut self, name: impl Into<String>) -> Self {
        self.sheet = Some(name.into());
        self
    }

    /// Sets how long after a snapshot's first reading another may be stamped and still belong to it.
    ///
    /// With 0, only equal times form a snapshot. The default is just under half the time between one meter's
    /// readings, and under a minute.
    pub fn align_s(mut self, seconds: f64) -> Self {
        self.align_s = Some(seconds);
        self
    }

    pub(super) fn decode<'a>(&self, bytes: &'a [u8], format: &str) -> Result<Cow<'a, str>> {
        let encoding = self.encoding.as_ref().map(|label| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Error::option(
                    "encoding",
                    format!(
                        "{label:?} is none that is known, such as windows-1251, gbk or shift_jis"
                    ),
                )
            })
        });
        text::decode_as(bytes, format, encoding.transpose()?)
    }

    pub(super) fn zone(&self) -> Result<Option<TimeZone>> {
        let Some(name) = &self.time_zone else { return Ok(None) };
        let refuse = |cause: &str| Error::option("time_zone", format!("{name:?} {cause}"));
        let plain = name.to_ascii_lowercase().replace(' ', "");
        let (letters, signed) =
            plain.split_at(plain.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(plain.len()));
        // `CET` names a zone with daylight saving, so only digits and UTC itself are taken as fixed. In
        // `CET+1` they repeat the zone's offset, while a POSIX rule would count them to the west.
        let offset = match (letters, stamp::offset(signed)) {
            ("utc" | "gmt" | "z", _) if signed.is_empty() => Some(0),
            ("" | "utc" | "gmt" | "ut", offset) => offset,
            (_, Some(offset)) if stamp::offset(letters) == Some(offset) => Some(offset),
            (_, Some(_)) if signed.starts_with('+') => {
                return Err(refuse("may count east or west; give a plain offset such as +01:00"));
            }
            _ => None,
        };
        let zone = offset
            .and_then(|seconds| Offset::from_seconds(seconds).ok().map(TimeZone::fixed))
            .or_else(|| TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok());
        zone.map(Some).ok_or_else(|| {
            refuse("is no offset such as +01:00, and no zone that this system knows, such as Europe/Berlin")
        })
    }
}
