//! Tables as people and spreadsheets save them give the readings of the clean file.

use feederscope::{
    Reading, Site,
    formats::{DecimalMark, Dialect, read_readings},
};

const CLEAN: &str = "time,bus,to_bus,quantity,value,sigma
2026-06-01T10:00:00Z,Mühle,,v_pu,1.053,0.002
2026-06-01T10:00:00Z,800,802,p_kw,1091.89,11
2026-06-01T10:01:00Z,800,802,q_kvar,-59.5,11
";

fn assert_reads_as_clean(bytes: impl AsRef<[u8]>) {
    let shown = String::from_utf8_lossy(bytes.as_ref());
    let snapshots =
        read_readings(bytes.as_ref()).unwrap_or_else(|error| panic!("{error} in\n{shown}"));
    let mut found = Vec::new();
    for snapshot in snapshots {
        found.extend(
            snapshot
                .readings
                .into_iter()
                .map(|r| (snapshot.time_s, Reading::new(r.sensor, r.value, r.sigma))),
        );
    }
    let expected = [
        (Some(1_780_308_000.0), Reading::voltage_pu("Mühle", 1.053, 0.002)),
        (Some(1_780_308_000.0), Reading::p_kw(Site::flow(800, 802), 1091.89, 11.0)),
        (Some(1_780_308_060.0), Reading::q_kvar(Site::flow(800, 802), -59.5, 11.0)),
    ];
    assert_eq!(found, expected, "{shown}");
}

fn each_line(change: impl Fn(&str) -> String) -> String {
    CLEAN.lines().map(|line| change(line) + "\n").collect()
}

#[test]
fn encodings() {
    let marked = format!("\u{feff}{CLEAN}");
    assert_reads_as_clean(&marked);
    for text in [CLEAN, &marked] {
        assert_reads_as_clean(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        assert_reads_as_clean(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    }
    assert_reads_as_clean(
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect::<Vec<_>>(),
    );
    assert_reads_as_clean(CLEAN.chars().map(|c| c as u8).collect::<Vec<_>>());
    assert_reads_as_clean([b"Caf\xe9 report\n", CLEAN.as_bytes()].concat());
}

#[test]
fn another_code_page_is_named_by_the_caller() {
    let csv = b"time,bus,quantity,value,sigma\n0,\xd2\xcf-1,p_kw,1,1\n";
    let snapshots = Dialect::new().encoding("windows-1251").read_readings(csv).unwrap();
    assert_eq!(snapshots[0].readings[0].sensor.site, Site::from("ТП-1"));
    assert!(Dialect::new().encoding("runes").read_readings(csv).is_err());
}

#[test]
fn line_ends_and_separators() {
    for (old, new) in [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "\r\r\n"),
        ("\n", ",\n"),
        (",", ";"),
        (",", "\t"),
        (",", "|"),
        (",", " , "),
    ] {
        assert_reads_as_clean(CLEAN.replace(old, new));
    }
    assert_reads_as_clean(each_line(|line| format!("\"{}\"", line.replace(',', "\",\""))));
    assert_reads_as_clean(each_line(|line| format!("\"{}\"", line.replace(',', "\", \""))));
    assert_reads_as_clean(CLEAN.trim_end());
}

#[test]
fn rows_that_are_no_data() {
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    for text in [
        format!("Readings by bus, June,,,,\n,,,,,\n{CLEAN}"),
        format!("sep=,\n# Exported: 2026-06-02\nBus,800\n{CLEAN}"),
        format!("```csv\n{CLEAN}```\n"),
        format!("{header}\n,-,-,,-,-\n{rows}"),
        format!("{header}\n  \n{header}\n{rows},,,,,\nTotal,,,,1033.4,\n\n"),
    ] {
        assert_reads_as_clean(text);
    }
}

#[test]
fn columns() {
    assert_reads_as_clean(
        CLEAN.replace("time,bus,to_bus,quantity", "Timestamp (UTC), BUS ,To Bus,Quantity"),
    );
    assert_reads_as_clean(each_line(|line| line.rsplit(',').collect::<Vec<_>>().join(",")));
    assert_reads_as_clean(each_line(|line| format!("{line},\"a remark,\nin two lines\"")));
    assert_reads_as_clean(CLEAN.replace("time", "date,time").replace("T10", ",10"));
    assert_reads_as_clean(CLEAN.replace("802", "802.0").replace("p_kw", "P (kW)"));
}

#[test]
fn numbers() {
    let european = CLEAN.replace(',', ";").replace('.', ",");
    for thousands in ["1091", "1.091", "1 091", "1\u{a0}091", "1'091"] {
        assert_reads_as_clean(european.replace("1091", thousands));
    }
    for negative in ["−59.5", "(59.5)", "59.5-", "-5.95E+01", "－５９．５"] {
        assert_reads_as_clean(CLEAN.replace("-59.5", negative));
    }
    assert_reads_as_clean(CLEAN.replace("1091.89", "\"1,091.89\""));
    assert_reads_as_clean(
        european
            .lines()
            .map(|line| format!("\"{}\"\n", line.replace(';', "\",\"")))
            .collect::<String>(),
    );
}

#[test]
fn a_mark_that_may_separate_thousands_is_not_guessed() {
    let csv = b"time;bus;quantity;value;sigma\n0;1;p_kw;1.091;11\n";
    let message = read_readings(csv).unwrap_err().to_string();
    assert!(message.contains("line 2") && message.contains("`decimal_mark`"), "{message}");
    for (mark, value) in [(DecimalMark::Point, 1.091), (DecimalMark::Comma, 1091.0)] {
        assert_eq!(
            Dialect::new().decimal_mark(mark).read_readings(csv).unwrap()[0].readings[0].value,
            value
        );
    }
}
