//! One line of JSON for each process, with the exit report's field names.

use super::process::{Figures, Owner, Process, Refusal, Statement, Uncovered};
use serde_json::{Value, json};

pub fn render(processes: &[Process]) -> String {
    let mut text = String::new();
    for process in processes {
        // JSON allows DEL and the control characters after it, but a terminal may act on them.
        for each in object(process).to_string().chars() {
            if each.is_control() {
                text += &format!("\\u{:04x}", u32::from(each));
            } else {
                text.push(each);
            }
        }
        text.push('\n');
    }
    text
}

fn with_figures(mut object: Value, figures: &Figures) -> Value {
    for &(name, figure) in &figures.0 {
        object[name] = figure.into();
    }
    object
}

fn object(process: &Process) -> Value {
    let mut object = json!({
        "file": process.file(),
        "pid": process.pid,
        "program": process.program,
        "backend": process.backend,
        "running": process.is_running,
    });
    if let Some(owners) = &process.owners {
        object["connections"] = owners.iter().map(owner).collect();
        object["last_refusal"] = process.last_refusal.as_ref().map(refusal).into();
    }
    if let Some(count) = process.owner_count {
        let item = |each: &Statement| json!({ "copies": each.copies, "bytes": each.bytes, "sql": each.sql });
        object["heaviest_statements"] = process.statements.iter().map(item).collect();
        object["owners"] = count.into();
    }
    if let Some(count) = process.uncovered_copies {
        let item = |each: &Uncovered| json!({ "module": each.module, "reason": each.reason, "limits": each.limits });
        object["uncovered"] = process.uncovered.iter().map(item).collect();
        object["uncovered_copies"] = count.into();
    }
    with_figures(object, &process.figures)
}

fn owner(owner: &Owner) -> Value {
    let mut object = with_figures(json!({ "database": owner.name, "kind": owner.kind }), &owner.figures);
    object["open"] = owner.is_open().into();
    object
}

fn refusal(refusal: &Refusal) -> Value {
    json!({
        "unix_millis": refusal.unix_millis,
        "request": refusal.request,
        "cause": refusal.cause,
        "limit": refusal.limit,
        "kind": refusal.owner_kind,
        "database": refusal.owner_name,
        "sql": Some(&refusal.sql).filter(|sql| !sql.is_empty()),
    })
}
