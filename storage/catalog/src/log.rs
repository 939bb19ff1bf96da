//! The body of an area: lines of JSON, of which the last for each vDisk or record counts.
//!
//! A commit appends what it has changed, and the log is rewritten once it is mostly outdated.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;

use serde::{Deserialize, Serialize};
use store::Root;
use xxhash_rust::xxh3::Xxh3Default;

use super::contents::Contents;
use super::format::Undecodable;
use super::vdisks::VDisk;

/// What a line takes beyond its value.
pub(super) const FRAME_BYTES: usize = r#"{"record":}"#.len() + 1;
/// Spares a small log most rewrites, and is little enough to be written whole.
const SLACK_BYTES: usize = 16 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line<'a> {
    /// Without its vDisks.
    Pool(Cow<'a, Contents>),
    Vdisk(Cow<'a, VDisk>),
    Gone(u64),
    /// Of the cluster. It has no value once it is gone.
    Record(Cow<'a, str>, Option<Cow<'a, str>>),
}

/// What one commit stores.
pub(super) struct Update<'a> {
    /// Without its vDisks.
    pub pool: &'a Contents,
    pub vdisks: &'a [VDisk],
    /// The vDisks that are new, changed or gone since the last, in order. `None` stands for all.
    pub changed: Option<Vec<u64>>,
    pub records: &'a BTreeMap<String, String>,
    pub changed_records: BTreeSet<String>,
}

#[derive(Default, getset::CopyGetters, getset::Getters)]
pub(super) struct Log {
    #[getset(get = "pub")]
    bytes: Vec<u8>,
    hasher: Xxh3Default,
    /// Rises with each rewrite. Within one edition, bytes are only added.
    #[getset(get_copy = "pub")]
    edition: u64,
    rewritten_bytes: usize,
}

impl Log {
    pub fn checksum(&self) -> u64 {
        self.hasher.digest()
    }

    pub fn record(&mut self, update: Update, max_bytes: usize) {
        let Update { pool, vdisks, changed, records, changed_records } = update;
        let record = |key: &String| {
            Line::Record(key.clone().into(), records.get(key).map(|value| value.as_str().into()))
        };
        if let Some(mut gone) = changed {
            // A source is before its clones in the list, and so gets its first line before them.
            for vdisk in vdisks {
                if let Ok(index) = gone.binary_search(&vdisk.id) {
                    gone.remove(index);
                    self.append(Line::Vdisk(Cow::Borrowed(vdisk)));
                }
            }
            gone.into_iter().for_each(|id| self.append(Line::Gone(id)));
            changed_records.iter().for_each(|key| self.append(record(key)));
            self.append(Line::Pool(Cow::Borrowed(pool)));
            if self.bytes.len() <= max_bytes.min(2 * self.rewritten_bytes + SLACK_BYTES) {
                return;
            }
        }
        *self = Self { edition: self.edition + 1, ..Self::default() };
        vdisks.iter().for_each(|vdisk| self.append(Line::Vdisk(Cow::Borrowed(vdisk))));
        records.keys().for_each(|key| self.append(record(key)));
        self.append(Line::Pool(Cow::Borrowed(pool)));
        self.rewritten_bytes = self.bytes.len();
        assert!(self.bytes.len() <= max_bytes, "room was set aside for the largest roots");
    }

    fn append(&mut self, line: Line) {
        let start = self.bytes.len();
        serde_json::to_writer(&mut self.bytes, &line)
            .expect("the catalog's types have a JSON form");
        self.bytes.push(b'\n');
        self.hasher.update(&self.bytes[start..]);
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Log({} bytes)", self.bytes.len())
    }
}

/// The vDisks are in the order of their first lines.
pub(super) fn replay(body: &[u8]) -> Result<Contents, Undecodable> {
    let (mut pool, mut vdisks, mut places) = (None, Vec::new(), HashMap::new());
    let mut records = BTreeMap::new();
    for text in body.split_inclusive(|&byte| byte == b'\n') {
        match serde_json::from_slice(text).map_err(|_| why_unfamiliar(text))? {
            Line::Pool(contents) => pool = Some(contents.into_owned()),
            Line::Vdisk(vdisk) => {
                // A start writes it back, which would strip it of what this release ignores.
                let is_newer = |it: store::NewerRoot| Undecodable::Newer { version: it.0.into() };
                vdisk.root.check_version().map_err(is_newer)?;
                let place = *places.entry(vdisk.id).or_insert(vdisks.len());
                vdisks.resize(vdisks.len().max(place + 1), None);
                vdisks[place] = Some(vdisk.into_owned());
            }
            Line::Gone(id) => places.remove(&id).into_iter().for_each(|at| vdisks[at] = None),
            Line::Record(key, Some(value)) => _ = records.insert(key.into(), value.into()),
            Line::Record(key, None) => _ = records.remove(&*key),
        }
    }
    let vdisks = vdisks.into_iter().flatten().collect();
    Ok(Contents { vdisks, records: records.into(), ..pool.ok_or(Undecodable::Unfamiliar)? })
}

fn why_unfamiliar(line: &[u8]) -> Undecodable {
    let line: serde_json::Value = serde_json::from_slice(line).unwrap_or_default();
    match line["vdisk"]["root"]["version"].as_u64() {
        Some(version) if version > Root::VERSION.into() => {
            Undecodable::Newer { version: version as u32 }
        }
        _ => Undecodable::Unfamiliar,
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    #[test]
    fn a_newer_root_of_any_shape_is_a_newer_format() {
        let line = |version| format!(r#"{{"vdisk": {{"root": {{"version": {version}}}}}}}"#);
        assert_eq!(replay(line(2).as_bytes()), Err(Undecodable::Unfamiliar));
        assert_eq!(replay(line(3).as_bytes()), Err(Undecodable::Newer { version: 3 }));

        let vdisk = VDisk::new("v".into(), Uuid::nil(), 1 << 30, 1);
        let mut line = serde_json::json!({"vdisk": vdisk});
        line["vdisk"]["root"]["version"] = 3.into();
        assert_eq!(replay(line.to_string().as_bytes()), Err(Undecodable::Newer { version: 3 }));
    }
}
