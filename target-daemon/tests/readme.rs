//! The README's commands, as they stand, on a fresh Linux guest; and the manual's links.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use testkit::guest::{Guest, PrivateNetwork};
use testkit::privileges::root_or_skip;

/// The guest is root and far too slow to build, so its `cargo` runs the binary under test. It is
/// `scripts/test` that runs this.
const STAND_INS: &str = r#"
    mkdir -p /run/checkout/{scripts,target/release}; cd /run/checkout
    export XDG_STATE_HOME=/run/state
    ln -s /bin/true scripts/test
    sudo() { "$@"; }
    cargo() {
        [[ "$1 $2 $3" == "run --release --" ]]
        ln -s "$BINARY" target/release/sidestep
        target/release/sidestep "${@:4}" &> served &
        until grep -qx ready served; do kill -0 $! || { cat served; false; }; sleep 0.2; done
    }
"#;

const AFTERWARDS: &str = r#"
    until test -b /dev/nvme0n1; do ((SECONDS < 120)); sleep 0.2; done
    head -c 65536 /dev/urandom > data
    dd if=data of=/dev/nvme0n1 bs=64k oflag=direct status=none
    dd if=/dev/nvme0n1 bs=64k count=1 iflag=direct status=none | cmp data
    curl -sS --fail --noproxy '*' http://127.0.0.1:9420
"#;

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn the_readme_gets_a_vdisk_attached() -> Result<()> {
    if !root_or_skip("the README's commands") {
        return Ok(());
    }
    let readme = fs::read_to_string(project().join("README.md"))?;
    let commands: String = readme
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.strip_prefix("sh").unwrap())
        .collect();
    let (network, binary) = (PrivateNetwork::enter()?, env!("CARGO_BIN_EXE_sidestep"));
    let printed = Guest::boot(&network)?
        .check(&format!("BINARY={binary}\n{STAND_INS}{commands}{AFTERWARDS}"))?;
    for words in [
        "Took snapshot demo@monday",
        "Made vDisk vm1",
        "Sidestep healthy",
        "NVMe/TCP  127.0.0.1",
        "<h1>Sidestep",
    ] {
        assert!(printed.contains(words), "{words:?} is not in {printed}");
    }
    Ok(())
}

/// The text files in `folder` and below it, less hidden ones and build output.
fn texts(folder: &Path) -> Result<Vec<(PathBuf, String)>> {
    let mut found = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        if name == "target" || name.as_encoded_bytes().starts_with(b".") {
            continue;
        }
        if entry.file_type()?.is_dir() {
            found.extend(texts(&path)?);
        } else if let Ok(text) = fs::read_to_string(&path) {
            found.push((path, text));
        }
    }
    Ok(found)
}

fn pages(folder: &Path) -> Result<Vec<(PathBuf, String)>> {
    let mut pages = texts(folder)?;
    pages.retain(|(path, _)| path.extension().is_some_and(|it| it == "md"));
    Ok(pages)
}

/// The lines outside blocks of code.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").step_by(2).flat_map(str::lines)
}

/// As GitHub names the headings.
fn anchors(page: &str) -> Vec<String> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        title.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    prose(page).filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_leads_somewhere() -> Result<()> {
    let mut broken = Vec::new();
    for (path, page) in pages(project())? {
        let rests = prose(&page).flat_map(|line| line.split("](").skip(1));
        let links = rests.filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let known = anchors(&fs::read_to_string(&target).unwrap_or_default());
            if !target.exists() || !anchor.is_empty() && !known.iter().any(|it| it == anchor) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
    Ok(())
}

#[test]
fn the_index_leads_to_every_page() -> Result<()> {
    let docs = project().join("docs");
    let index = fs::read_to_string(docs.join("README.md"))?;
    for (path, _) in pages(&docs)? {
        let page = path.strip_prefix(&docs)?.display().to_string();
        assert!(page == "README.md" || index.contains(&format!("]({page})")), "it lacks {page}");
    }
    Ok(())
}

#[test]
fn every_page_that_the_source_names_exists() -> Result<()> {
    let mut missing = Vec::new();
    for (path, text) in texts(project())? {
        for word in text.split(|c: char| !c.is_ascii_alphanumeric() && !"/-_.".contains(c)) {
            let Some(start) = word.find("docs/") else { continue };
            let page = word[start..].trim_end_matches('.');
            if page.ends_with(".md") && !project().join(page).exists() {
                missing.push(format!("{}: {page}", path.display()));
            }
        }
    }
    assert_eq!(missing, [""; 0]);
    Ok(())
}
