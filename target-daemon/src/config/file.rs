//! From a configuration file to its settings, or to the first line that is wrong.

use std::fs::File;
use std::path::{self, Path};

use anyhow::{Context, Result, anyhow, ensure};
use itertools::Itertools;
use toml::de::DeTable;
use vdisk::text::{self, TextError, line_at};

use super::setting::{Setting, Syntax};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// In the file's order.
pub fn read(path: &Path) -> Result<Vec<Setting>> {
    let text = (File::open(path).map_err(TextError::from))
        .and_then(|file| text::read(file, MAX_FILE_BYTES))
        .with_context(|| format!("cannot read the configuration {}", path.display()))?;
    let place = |offset| format!("{}:{}", path.display(), line_at(&text, offset));
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().unwrap_or_default().start;
        let line = text.lines().nth(line_at(&text, offset) - 1).unwrap_or_default();
        anyhow!("{}: {}{}", place(offset), error.message(), hint(line))
    })?;
    let mut folder = path::absolute(path)?;
    folder.pop();
    let syntax = Syntax::new(&folder, &place);
    let mut settings = Vec::<Setting>::new();
    for (key, value) in table.get_ref().iter().sorted_by_key(|(key, _)| key.span().start) {
        let setting = syntax.setting(key, value)?;
        let is_new = settings.iter().all(|earlier| earlier.id != setting.id);
        ensure!(is_new, "{}: {} is set twice", setting.place, setting.key);
        settings.push(setting);
    }
    Ok(settings)
}

/// The usual causes of bad TOML. The line itself is not shown, since the file may be a secret.
fn hint(line: &str) -> &'static str {
    let has_bare_value =
        line.split_once('=').is_some_and(|(_, value)| !value.contains(['"', '\'']));
    if line.contains(['“', '”', '‘', '’']) {
        " (use straight quotes)"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        " (the line has a no-break space or an invisible character: type it again)"
    } else if has_bare_value {
        " (sizes, periods, addresses and names go in quotes, as in \"10G\")"
    } else {
        ""
    }
}
