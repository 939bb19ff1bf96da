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

/// As GitHub names the headings.
fn anchors(page: &str) -> Vec<String> {
    let titles = page
        .lines()
        .filter(|line| line.starts_with('#'))
        .map(|line| line.trim_start_matches(['#', ' ']));
    let anchor = |title: &str| {
        title
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    titles.map(anchor).collect()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_leads_to_every_page() -> Result<()> {
    let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
    let docs = project().join("docs").read_dir()?.map(|entry| entry.unwrap().path());
    let docs: Vec<PathBuf> = docs.filter(|path| path.extension() == Some("md".as_ref())).collect();
    let others =
        ["README.md", "bench/README.md", "fio-configs/README.md"].map(|it| project().join(it));
    let mut broken = Vec::new();
    for page in docs.iter().chain(&others) {
        for link in read(page)
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|it| !it.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists()
                || !anchor.is_empty() && !anchors(&read(&target)).iter().any(|it| it == anchor)
            {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    let readme = read(&others[0]);
    let unlisted =
        docs.iter().map(|page| format!("(docs/{})", page.file_name().unwrap().display()));
    broken.extend(unlisted.filter(|link| !readme.contains(link)));
    assert_eq!(broken, [""; 0]);
    Ok(())
}
