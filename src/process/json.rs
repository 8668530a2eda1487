//! The report as one line of JSON. Its fields are only ever added to.

use super::report::{self, Report};
use crate::account::owners::{listing, statements};
use crate::alloc::{control, wipe};
use crate::api::{self, Owner, Refusal};
use crate::os::process;
use crate::os::stderr::Stderr;
use crate::sqlite::coverage::{self, Uncovered};
use crate::sqlite::name::Name;
use crate::sqlite::survey::{self, Finding};
use crate::stats_file;
use core::fmt::{self, Write};

fn text(out: &mut Stderr, key: &str, value: Option<Name<'_>>) -> fmt::Result {
    let Some(value) = value else { return write!(out, ",\"{key}\":null") };
    write!(out, ",\"{key}\":\"")?;
    value.chars().try_for_each(|each| match each {
        '"' | '\\' | '\0'..' ' => write!(out, "\\u{:04x}", u32::from(each)),
        _ => out.write_char(each),
    })?;
    out.write_char('"')
}

fn word(out: &mut Stderr, key: &str, value: Option<&str>) -> fmt::Result {
    text(out, key, value.map(|value| Name(value.as_bytes())))
}

fn figure(out: &mut Stderr, key: &str, value: Option<u64>) -> fmt::Result {
    match value {
        Some(value) => write!(out, ",\"{key}\":{value}"),
        None => write!(out, ",\"{key}\":null"),
    }
}

pub fn write(out: &mut Stderr, &Report { ref stats, why_inactive, main, .. }: &Report) -> fmt::Result {
    write!(out, "{{\"active\":{}", why_inactive.is_none())?;
    word(out, "reason", why_inactive)?;
    text(out, "sqlite", main.map(|served| Name(&served.version)))?;
    word(out, "backend", Some(control::kind().name()))?;
    word(out, "accounting", why_inactive.is_none().then(|| report::accounting(main).0))?;
    word(out, "page_cache", main.and_then(report::page_cache))?;
    write!(out, ",\"wipe\":{}", wipe::is_on())?;
    text(out, "program", Some(Name(process::program())))?;
    write!(out, ",\"pid\":{}", process::id())?;
    stats.fields().iter().try_for_each(|(key, number)| write!(out, ",\"{key}\":{number}"))?;
    figure(out, "open_connections", stats.open_connections())?;
    out.write_str(",\"copies\":[")?;
    let mut comma = "";
    survey::each(|finding| _ = write_copy(out, core::mem::replace(&mut comma, ","), &finding));
    out.write_str("],\"uncovered\":[")?;
    let mut comma = "";
    let count = coverage::each(|each| _ = write_uncovered(out, core::mem::replace(&mut comma, ","), each));
    write!(out, "],\"uncovered_copies\":{count},\"connections\":[")?;
    let (owners, count) = api::owning::listed(usize::MAX);
    for (index, owner) in owners.iter().copied().chain(listing::ended()).enumerate() {
        write_owner(out, if index > 0 { "," } else { "" }, &owner)?;
    }
    write!(out, "],\"owners\":{count},\"heaviest_statements\":[")?;
    for (index, statement) in statements::heaviest().enumerate() {
        let comma = if index > 0 { "," } else { "" };
        write!(out, "{comma}{{\"copies\":{},\"bytes\":{}", statement.copies, statement.bytes)?;
        text(out, "sql", Some(Name(statement.sql())))?;
        out.write_char('}')?;
    }
    out.write_str("],\"last_refusal\":")?;
    match api::last_refusal() {
        Some(refusal) => write_refusal(out, &refusal)?,
        None => out.write_str("null")?,
    }
    out.write_str(",\"classes\":[")?;
    for (index, (size, now, peak)) in report::used_classes().enumerate() {
        let comma = if index > 0 { "," } else { "" };
        write!(out, "{comma}{{\"size\":{size},\"blocks\":{now},\"peak_blocks\":{peak}}}")?;
    }
    out.write_str("]}\n")
}

fn write_copy(
    out: &mut Stderr,
    comma: &str,
    &Finding { module, served, obstacle, escapes, .. }: &Finding<'_>,
) -> fmt::Result {
    write!(out, "{comma}{{\"served\":{},\"escapes_limits\":{escapes}", obstacle.is_none())?;
    text(out, "module", Some(Name::of_module(module)))?;
    text(out, "sqlite", served.map(|served| Name(&served.version)))?;
    word(out, "reason", obstacle)?;
    word(out, "accounting", obstacle.is_none().then(|| report::accounting(served).0))?;
    word(out, "page_cache", served.and_then(report::page_cache))?;
    out.write_char('}')
}

fn write_uncovered(out: &mut Stderr, comma: &str, uncovered: &Uncovered) -> fmt::Result {
    write!(out, "{comma}{{\"limits\":[")?;
    for (index, name) in stats_file::limit_names(uncovered.limits()).enumerate() {
        write!(out, "{}\"{name}\"", if index > 0 { "," } else { "" })?;
    }
    out.write_char(']')?;
    text(out, "module", Some(Name::of_module(&uncovered.module)))?;
    word(out, "reason", Some(uncovered.reason()))?;
    out.write_char('}')
}

fn write_owner(out: &mut Stderr, comma: &str, owner: &Owner) -> fmt::Result {
    let Owner { in_use, page_bytes, peak, refusals, limit, .. } = owner;
    write!(out, "{comma}{{\"open\":{}", owner.is_open != 0)?;
    text(out, "database", Some(Name(owner.name())))?;
    word(out, "kind", Some(owner.kind.name()))?;
    write!(out, ",\"in_use\":{in_use},\"page_bytes\":{page_bytes},\"peak\":{peak}")?;
    write!(out, ",\"refusals\":{refusals},\"limit\":{limit}")?;
    owner.parts().into_iter().try_for_each(|(key, part)| figure(out, key, part))?;
    out.write_char('}')
}

fn write_refusal(out: &mut Stderr, refusal: &Refusal) -> fmt::Result {
    let Refusal { unix_millis, request, limit, .. } = refusal;
    write!(out, "{{\"unix_millis\":{unix_millis},\"request\":{request},\"limit\":{limit}")?;
    word(out, "cause", Some(refusal.cause.name()))?;
    text(out, "database", Some(Name(refusal.owner())))?;
    word(out, "kind", Some(refusal.owner_kind.name()))?;
    text(out, "sql", Some(Name(refusal.sql())).filter(|sql| !sql.0.is_empty()))?;
    out.write_char('}')
}
