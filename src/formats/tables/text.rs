//! From the bytes of a file to its text, in whatever encoding it was saved.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Error, Result};

/// The largest file, 2 GiB: some forty million readings, and few enough lines to number in 32 bits.
const MAX_BYTES: usize = 1 << 31;

/// How many bytes are looked at to recognise binary data, and UTF-16 without a mark. Any header or comment is shorter.
const SNIFFED_BYTES: usize = 4096;

/// The first bytes of files that get mistaken for text, and what to do about each.
const SIGNATURES: [(&[u8], &str); 6] = [
    (
        b"PK\x03\x04",
        "a zip archive, or a workbook that is damaged or no .xlsx; unpack it, or save the sheet as CSV",
    ),
    (
        b"\xd0\xcf\x11\xe0",
        "an old or a password-protected Excel workbook; save it as plain .xlsx, or save the sheet as CSV",
    ),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"PAR1", "a Parquet file; export it as CSV"),
    (b"%PDF-", "a PDF document"),
    (b"MATLAB 5.0 MAT", "a binary MAT-file; save the case as an .m file"),
];

/// The text of a file, without its byte-order mark. Lines end in LF or CR LF.
///
/// A mark decides the encoding. Without one it is UTF-16 if every other byte is mostly zero, UTF-8 if it is
/// valid as such, and else Windows-1252, which includes Latin-1. Plain UTF-8 is not copied.
pub(crate) fn decode<'a>(bytes: &'a [u8], format_name: &str) -> Result<Cow<'a, str>> {
    decode_as(bytes, format_name, None)
}

/// The same with the encoding that a file has unless it starts with a mark or is valid UTF-8.
pub(super) fn decode_as<'a>(
    bytes: &'a [u8],
    format_name: &str,
    legacy: Option<&'static Encoding>,
) -> Result<Cow<'a, str>> {
    let refuse = |cause: String| Error::parse(format_name, None, cause);
    if bytes.len() > MAX_BYTES {
        let size = bytes.len();
        return Err(refuse(format!("it has {size} bytes, and the limit is 2 GiB; split it")));
    }
    if let Some((_, kind)) = SIGNATURES.iter().find(|(start, _)| bytes.starts_with(start)) {
        return Err(refuse(format!("expected text, and the file is {kind}")));
    }
    let text = tidy(transcode(bytes, legacy).map_err(|encoding| {
        refuse(format!(
            "it is not valid {encoding}: it is damaged, cut short or in another encoding"
        ))
    })?);
    if text.bytes().take(SNIFFED_BYTES).any(|byte| (1..=8).contains(&byte)) {
        return Err(refuse("expected text, and found binary data".into()));
    }
    Ok(text)
}

/// The error is the name of the encoding that the bytes claim and break.
fn transcode<'a>(
    bytes: &'a [u8],
    legacy: Option<&'static Encoding>,
) -> Result<Cow<'a, str>, &'static str> {
    if let Some(rest) = bytes.strip_prefix(b"\xff\xfe\0\0") {
        return utf32(rest, u32::from_le_bytes);
    }
    if let Some(rest) = bytes.strip_prefix(b"\0\0\xfe\xff") {
        return utf32(rest, u32::from_be_bytes);
    }
    if let Some((encoding, mark)) = Encoding::for_bom(bytes).or_else(|| Some((utf16(bytes)?, 0))) {
        return encoding
            .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
            .ok_or(encoding.name());
    }
    match (str::from_utf8(bytes), legacy) {
        (Ok(text), _) => Ok(Cow::Borrowed(text)),
        (_, Some(legacy)) => {
            legacy.decode_without_bom_handling_and_without_replacement(bytes).ok_or(legacy.name())
        }
        (_, None) => Ok(western(bytes)),
    }
}

/// Windows-1252, or UTF-8 into which a few of its letters were pasted.
fn western(bytes: &[u8]) -> Cow<'_, str> {
    let (valid, invalid) = bytes.utf8_chunks().fold((0, 0), |(valid, invalid), chunk| {
        (
            valid + chunk.valid().bytes().filter(|byte| !byte.is_ascii()).count(),
            invalid + chunk.invalid().len(),
        )
    });
    let decode = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0;
    if valid <= invalid {
        return decode(bytes);
    }
    bytes
        .utf8_chunks()
        .flat_map(|chunk| [Cow::Borrowed(chunk.valid()), decode(chunk.invalid())])
        .collect::<String>()
        .into()
}

fn utf32(bytes: &[u8], code: fn([u8; 4]) -> u32) -> Result<Cow<'_, str>, &'static str> {
    let (units, []) = bytes.as_chunks() else { return Err("UTF-32") };
    let text = units.iter().map(|&unit| char::from_u32(code(unit))).collect::<Option<String>>();
    text.map(Cow::Owned).ok_or("UTF-32")
}

/// Digits, separators and line ends have a zero byte in UTF-16, always on the same side.
fn utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = bytes[..bytes.len().min(SNIFFED_BYTES)].as_chunks::<2>();
    let ascii =
        |zero: usize| units.iter().filter(|unit| unit[zero] == 0 && unit[1 - zero] != 0).count();
    let (little, big) = (ascii(1), ascii(0));
    (4 * little.max(big) > units.len()).then_some(if little > big { UTF_16LE } else { UTF_16BE })
}

/// Drops repeated marks and the padding or end-of-file byte of old tools, and mends unusual line ends.
fn tidy(text: Cow<'_, str>) -> Cow<'_, str> {
    fn trim(text: &str) -> &str {
        text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\u{1a}'])
    }
    let text = match text {
        Cow::Borrowed(text) => Cow::Borrowed(trim(text)),
        Cow::Owned(text) if trim(&text).len() == text.len() => Cow::Owned(text),
        Cow::Owned(text) => Cow::Owned(trim(&text).to_owned()),
    };
    if text.match_indices('\r').all(|(at, _)| text.as_bytes().get(at + 1) == Some(&b'\n')) {
        return text;
    }
    Cow::Owned(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}
