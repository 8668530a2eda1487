//! Markdown tables, and their place in a page.

use std::fs;
use std::path::Path;

/// A label and its cells. The first row is the heading.
pub type Row = (String, Vec<String>);

pub fn row(label: impl Into<String>, cells: impl IntoIterator<Item: Into<String>>) -> Row {
    (label.into(), cells.into_iter().map(Into::into).collect())
}

pub fn render(rows: &[Row]) -> String {
    let line = |(label, cells): &Row| format!("| {label} | {} |\n", cells.join(" | "));
    let rule = format!("|---|{}\n", "--:|".repeat(rows[0].1.len()));
    [line(&rows[0]), rule].into_iter().chain(rows[1..].iter().map(line)).collect()
}

/// Replaces what stands between `<!-- name -->` and `<!-- /name -->`.
pub fn replace_section(page: &Path, name: &str, content: &str) {
    let text = fs::read_to_string(page).expect("the page exists");
    let (open, close) = (format!("<!-- {name} -->\n"), format!("<!-- /{name} -->"));
    let (before, rest) = text.split_once(&open).expect("the page has the section");
    let (_, after) = rest.split_once(&close).expect("the section ends");
    fs::write(page, format!("{before}{open}{content}{close}{after}")).expect("the page is writable");
}
