//! The report as one line of JSON. Its fields are only ever added to.

use super::report::{self, ExitReport};
use crate::account::owners::{statements, table};
use crate::alloc::{control, wipe};
use crate::api::{self, Owner, Refusal};
use crate::os::process;
use crate::sqlite::coverage::{self, Uncovered};
use crate::sqlite::inventory::{self, Diagnosis};
use crate::sqlite::printable::Printable;
use crate::stats_file;
use core::fmt::{self, Display, Write};

/// An object or an array that is being written. Its output never fails.
struct Json<'a> {
    out: &'a mut dyn Write,
    comma: &'static str,
}

impl Json<'_> {
    fn item(&mut self, item: impl Display) {
        _ = write!(self.out, "{}{item}", self.comma);
        self.comma = ",";
    }

    fn field(&mut self, key: &str, value: impl Display) {
        self.item(format_args!("\"{key}\":{value}"));
    }

    fn optional(&mut self, key: &str, value: Option<impl Display>) {
        match value {
            Some(value) => self.field(key, value),
            None => self.field(key, "null"),
        }
    }

    /// Follows an item or a field that has written the opening bracket.
    fn fill<T>(&mut self, closing: char, content: impl FnOnce(&mut Json<'_>) -> T) -> T {
        let result = content(&mut Json { out: self.out, comma: "" });
        _ = self.out.write_char(closing);
        result
    }

    fn array<T>(&mut self, key: &str, items: impl FnOnce(&mut Json<'_>) -> T) -> T {
        self.field(key, '[');
        self.fill(']', items)
    }

    fn object(&mut self, fields: impl FnOnce(&mut Json<'_>)) {
        self.item('{');
        self.fill('}', fields);
    }
}

struct Quoted<T>(T);

impl<T: AsRef<[u8]>> Display for Quoted<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_char('"')?;
        Printable(self.0.as_ref()).chars().try_for_each(|each| match each {
            '"' | '\\' | '\0'..' ' => write!(out, "\\u{:04x}", u32::from(each)),
            _ => out.write_char(each),
        })?;
        out.write_char('"')
    }
}

pub fn write(out: &mut dyn Write, report: &ExitReport) {
    Json { out, comma: "" }.object(|json| write_report(json, report));
    _ = out.write_char('\n');
}

fn write_report(json: &mut Json<'_>, &ExitReport { ref stats, why_inactive, main, .. }: &ExitReport) {
    json.field("active", why_inactive.is_none());
    json.optional("reason", why_inactive.map(Quoted));
    json.optional("sqlite", main.map(|main| Quoted(&*main.version)));
    json.field("backend", Quoted(control::kind().name()));
    json.optional("accounting", why_inactive.is_none().then(|| Quoted(report::accounting(main).0)));
    json.optional("page_cache", main.and_then(report::page_cache).map(Quoted));
    json.field("wipe", wipe::is_on());
    json.field("program", Quoted(process::program()));
    json.field("pid", process::id());
    for (key, figure) in stats.fields() {
        json.field(key, figure);
    }
    json.optional("open_connections", stats.open_connections());
    json.array("copies", |json| inventory::each(|copy| json.object(|json| write_copy(json, &copy))));
    let count = json.array("uncovered", |json| coverage::each(|each| json.object(|json| write_uncovered(json, each))));
    json.field("uncovered_copies", count);
    let (owners, count) = api::owning::listed(usize::MAX);
    json.array("connections", |json| {
        for owner in owners.iter().copied().chain(table::ended()) {
            json.object(|json| write_owner(json, &owner));
        }
    });
    json.field("owners", count);
    json.array("heaviest_statements", |json| {
        for statement in statements::heaviest() {
            let (copies, bytes, sql) = (statement.copies, statement.bytes, Quoted(statement.sql()));
            json.item(format_args!(r#"{{"copies":{copies},"bytes":{bytes},"sql":{sql}}}"#));
        }
    });
    if let Some(refusal) = api::last_refusal() {
        json.field("last_refusal", '{');
        json.fill('}', |json| write_refusal(json, &refusal));
    } else {
        json.field("last_refusal", "null");
    }
    json.array("classes", |json| {
        for (size, now, peak) in report::used_classes() {
            json.item(format_args!(r#"{{"size":{size},"blocks":{now},"peak_blocks":{peak}}}"#));
        }
    });
}

fn write_copy(json: &mut Json<'_>, &Diagnosis { module, instance, obstacle, is_unlimited, .. }: &Diagnosis<'_>) {
    json.field("served", obstacle.is_none());
    json.field("escapes_limits", is_unlimited);
    json.field("module", Quoted(Printable::of_module(module).0));
    json.optional("sqlite", instance.map(|instance| Quoted(&*instance.version)));
    json.optional("reason", obstacle.map(Quoted));
    json.optional("accounting", obstacle.is_none().then(|| Quoted(report::accounting(instance).0)));
    json.optional("page_cache", instance.and_then(report::page_cache).map(Quoted));
}

fn write_uncovered(json: &mut Json<'_>, uncovered: &Uncovered) {
    json.array("limits", |json| stats_file::limit_names(uncovered.limits()).for_each(|name| json.item(Quoted(name))));
    json.field("module", Quoted(Printable::of_module(&uncovered.module).0));
    json.field("reason", Quoted(uncovered.reason()));
}

fn write_owner(json: &mut Json<'_>, owner: &Owner) {
    json.field("open", owner.is_open != 0);
    json.field("database", Quoted(owner.name()));
    json.field("kind", Quoted(owner.kind.name()));
    json.field("in_use", owner.in_use);
    json.field("page_bytes", owner.page_bytes);
    json.field("peak", owner.peak);
    json.field("refusals", owner.refusals);
    json.field("limit", owner.limit);
    for (key, part) in owner.parts() {
        json.optional(key, part);
    }
}

fn write_refusal(json: &mut Json<'_>, refusal: &Refusal) {
    json.field("unix_millis", refusal.unix_millis);
    json.field("request", refusal.request);
    json.field("limit", refusal.limit);
    json.field("cause", Quoted(refusal.cause.name()));
    json.field("database", Quoted(refusal.owner()));
    json.field("kind", Quoted(refusal.owner_kind.name()));
    json.optional("sql", Some(Quoted(refusal.sql())).filter(|sql| !sql.0.is_empty()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_nested_separated_and_escaped() {
        let mut out = String::new();
        Json { out: &mut out, comma: "" }.object(|json| {
            json.array("none", |_| ());
            json.array("two", |json| (1..=2).for_each(|each| json.object(|json| json.field("n", each))));
            json.optional("unknown", None::<u8>);
            json.field("text", Quoted(b"\"\\\n\xff"));
        });
        assert_eq!(out, r#"{"none":[],"two":[{"n":1},{"n":2}],"unknown":null,"text":"\u0022\u005c\u000a�"}"#);
    }
}
