//! What the checks have found. `--json` prints it, so a name here is never changed or dropped.

use std::fmt::Display;

use api::{printable, word};
use serde::Serialize;
use serde_json::json;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Check {
    Daemon,
    Folder,
    Options,
    Kernel,
    IoUring,
    Cores,
    Btf,
    Privileges,
    Probes,
    OpenFiles,
    FileSize,
    Memory,
    Port,
    Loopback,
    Disk,
    Space,
    Pool,
    Secret,
    Etcd,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    /// `serve` would run, but not at its best.
    Warning,
    /// `serve` lacks something that it needs.
    Failed,
}

/// What one check has found.
#[derive(Serialize)]
pub struct Outcome {
    result: Verdict,
    finding: String,
    fix: Option<String>,
}

pub fn pass(finding: impl Display) -> Outcome {
    Outcome { result: Verdict::Ok, finding: format!("{finding:#}"), fix: None }
}

pub fn warn(finding: impl Display, fix: impl Display) -> Outcome {
    Outcome { result: Verdict::Warning, fix: Some(fix.to_string()), ..pass(finding) }
}

pub fn fail(finding: impl Display, fix: impl Display) -> Outcome {
    Outcome { result: Verdict::Failed, ..warn(finding, fix) }
}

#[derive(Serialize)]
struct Entry {
    check: Check,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Default)]
pub struct Report(Vec<Entry>);

impl Report {
    pub fn add(&mut self, check: Check, outcome: Outcome) {
        self.0.push(Entry { check, outcome });
    }

    pub fn failures(&self) -> usize {
        self.0.iter().filter(|entry| entry.outcome.result == Verdict::Failed).count()
    }

    pub fn to_json(&self) -> serde_json::Value {
        json!({"ok": self.failures() == 0, "checks": self.0})
    }

    pub fn to_text(&self) -> String {
        let line = |result: &str, check: &str, text: &str| {
            format!("{result:<9}{check:<12}{}\n", printable(text))
        };
        let lines = |Entry { check, outcome: Outcome { result, finding, fix } }: &Entry| {
            let fix = fix.as_ref().map(|fix| line("", "", &format!("fix: {fix}")));
            line(&word(*result), &word(*check), finding) + &fix.unwrap_or_default()
        };
        self.0.iter().map(lines).collect()
    }
}
