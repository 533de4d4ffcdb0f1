//! `.xlsx` workbooks, written here part by part.

use std::io::{Cursor, Write};

use feederscope::formats::{Dialect, MeterExport, read_readings};
use zip::{ZipWriter, write::SimpleFileOptions};

use super::support::{assert_noted, assert_refused, export, kw, read};

/// A cell with `@` is a date or a time, in days. 46156 is 2026-05-14.
pub const ROWS: [&str; 5] = [
    "Load profile",
    "",
    "Meter|Date|Time|Import kWh|Remark",
    "A1|@46156|@0.0104166666|0.5|a, \"b\"\nc",
    "A1|@46156|@0.0208333333|1.234",
];

pub fn sheet(rows: &[&str]) -> String {
    let mut xml = String::from("<worksheet><sheetData>");
    for (row, cells) in (1..).zip(rows) {
        xml += &format!("<row r=\"{row}\">");
        for (column, cell) in ('A'..).zip(cells.split('|')).filter(|cell| !cell.1.is_empty()) {
            let content = match cell.strip_prefix('@') {
                Some(days) => format!("s=\"1\"><v>{days}</v>"),
                None if cell.parse::<f64>().is_ok() => format!("><v>{cell}</v>"),
                None => format!("t=\"inlineStr\"><is><t>{cell}</t></is>"),
            };
            xml += &format!("<c r=\"{column}{row}\" {content}</c>");
        }
        xml += "</row>";
    }
    xml + "</sheetData></worksheet>"
}

pub fn pack(sheets: &[(&str, &[u8])]) -> Vec<u8> {
    const TYPES: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, content: &[u8]| {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(content).unwrap();
    };
    let (mut names, mut links) = (String::new(), String::new());
    for (k, (name, content)) in (1..).zip(sheets) {
        names += &format!("<sheet name=\"{name}\" sheetId=\"{k}\" r:id=\"r{k}\"/>");
        links += &format!(
            "<Relationship Id=\"r{k}\" Type=\"{TYPES}/worksheet\" Target=\"worksheets/{k}.xml\"/>"
        );
        add(&format!("xl/worksheets/{k}.xml"), content);
    }
    let root = format!(
        "<Relationship Id=\"r\" Type=\"{TYPES}/officeDocument\" Target=\"xl/workbook.xml\"/>"
    );
    add("_rels/.rels", format!("<Relationships>{root}</Relationships>").as_bytes());
    add(
        "xl/workbook.xml",
        format!("<workbook xmlns:r=\"{TYPES}\"><sheets>{names}</sheets></workbook>").as_bytes(),
    );
    add("xl/_rels/workbook.xml.rels", format!("<Relationships>{links}</Relationships>").as_bytes());
    add(
        "xl/styles.xml",
        br#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>"#,
    );
    archive.finish().unwrap().into_inner()
}

fn workbook(sheets: &[(&str, &[&str])]) -> Vec<u8> {
    let parts: Vec<_> = sheets.iter().map(|(_, rows)| sheet(rows)).collect();
    pack(
        &sheets
            .iter()
            .zip(&parts)
            .map(|(sheet, part)| (sheet.0, part.as_bytes()))
            .collect::<Vec<_>>(),
    )
}

#[test]
fn a_sheet_is_read_like_text_and_its_rows_keep_their_numbers() {
    let data = read(&export(), workbook(&[("Data", &ROWS)]));
    assert_eq!(kw(&data, 2), "2 4.936");
    assert_eq!(
        (data.snapshots[1].label.as_str(), data.snapshots[1].readings[0].row),
        ("2026-05-14 00:30", Some(5))
    );
    let long =
        workbook(&[("Data", &["time|bus|to_bus|quantity|value|sigma", "@46156.5|2||p_kw|3|0.1"])]);
    assert!(!MeterExport::recognises(&long));
    assert_eq!(read_readings(long).unwrap()[0].label, "2026-05-14 12:00");
}

#[test]
fn each_sheet_with_readings_is_read_and_one_may_hold_the_meter_table() {
    let bytes = workbook(&[
        ("About", &["Exported by the billing system"]),
        ("Meters", &["meter|bus", "X|2", "Y|3"]),
        ("X", &["Time|Import kW", "@46156.5|1"]),
        ("Y", &["Time|Import kW", "@46156.5|2"]),
    ]);
    let export = export().meter_table(&bytes);
    let data = read(&export, &bytes);
    assert_eq!([kw(&data, 2), kw(&data, 3)], ["1", "2"]);
    assert_noted(&data, "are not used: \"About\", \"Meters\"");
    assert_eq!(kw(&read(&export.clone().dialect(Dialect::new().sheet("y")), &bytes), 2), "-");
    assert_refused(&export.dialect(Dialect::new().sheet("Z")), &bytes, "no sheet \"Z\"");
}

#[test]
fn a_workbook_may_expand_only_so_far() {
    let padded = sheet(&ROWS) + &" ".repeat(17 << 20);
    assert_refused(
        &export(),
        pack(&[("Data", padded.as_bytes())]),
        "expands beyond the limit of 16 MiB",
    );
    let far: String =
        (1..2000).map(|row| format!("<row><c r=\"XFD{row}\"><v>1</v></c></row>")).collect();
    let sparse = format!("<worksheet><sheetData>{far}</sheetData></worksheet>");
    assert_refused(&export(), pack(&[("Data", sparse.as_bytes())]), "expands beyond");
    let whole = workbook(&[("Data", &ROWS)]);
    assert_refused(&export(), &whole[..whole.len() / 2], "damaged");
}
