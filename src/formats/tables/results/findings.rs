//! The audit's findings as a table.

use super::cells::{csv_cell, put_id, put_number};
use crate::learning::{Finding, Setting};

/// The table `what,bus,to_bus,phase,filed,value,sigma,confidence,effect,since,rivals,text`, with a row for each
/// finding.
///
/// The columns are the fields of a [`Finding`]. `what` is its kind, the rivals stand between semicolons, and `text`
/// is the whole as a sentence. What does not apply is empty.
pub fn findings_csv(findings: &[Finding]) -> String {
    let put_text = |csv: &mut String, text: &str| *csv += &format!(",{}", csv_cell(text));
    let mut csv = String::from(
        "what,bus,to_bus,phase,filed,value,sigma,confidence,effect,since,rivals,text\n",
    );
    for finding in findings {
        csv += &finding.kind.to_string();
        put_id(&mut csv, finding.bus.as_ref());
        put_id(&mut csv, finding.to_bus.as_ref());
        put_text(&mut csv, &finding.phase.map(|phase| phase.to_string()).unwrap_or_default());
        for setting in [&finding.filed, &finding.value] {
            match setting {
                Setting::Number(number) => put_number(&mut csv, *number),
                Setting::Text(text) => put_text(&mut csv, text),
            }
        }
        for number in [finding.sigma.unwrap_or(f64::NAN), finding.confidence, finding.effect] {
            put_number(&mut csv, number);
        }
        put_text(&mut csv, finding.since.as_deref().unwrap_or_default());
        put_text(&mut csv, &finding.rivals.join("; "));
        put_text(&mut csv, &finding.to_string());
        csv.push('\n');
    }
    csv
}
