//! Debian's kernel as `scripts/guest-files` unpacks it, and an initramfs for it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use itertools::Itertools;

use crate::process::{output_of, system_tool};

/// What the guest needs before it can load modules from the host's files.
const BOOT_MODULES: [&str; 5] = ["virtio_pci", "virtio_net", "9pnet_virtio", "9p", "overlay"];

#[derive(getset::Getters)]
pub struct Kernel {
    /// The modules and the programs that were unpacked with them, laid out as under `/`.
    #[getset(get = "pub")]
    root: PathBuf,
    version: String,
}

impl Kernel {
    pub fn find() -> Result<Self> {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/guest");
        let modules = fs::read_dir(root.join("lib/modules")).ok().and_then(|mut all| all.next());
        let modules = modules.with_context(|| {
            format!("no kernel in {}: scripts/test puts one there", root.display())
        })?;
        Ok(Self { version: modules?.file_name().to_string_lossy().into_owned(), root })
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.version))
    }

    /// Builds the initramfs in `scratch`, and returns its path.
    pub fn build_initramfs(&self, scratch: &Path) -> Result<PathBuf> {
        let tree = scratch.join("initramfs");
        fs::create_dir_all(tree.join("modules"))?;
        fs::copy("/bin/busybox", tree.join("busybox"))
            .context("busybox-static is not installed")?;
        fs::write(tree.join("init"), include_str!("init.sh"))?;
        fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
        let mut modprobe = system_tool("modprobe");
        modprobe.arg("--dirname").arg(&self.root).args(["--set-version", &self.version]);
        // It lists the modules and all they depend on, in the order to load them.
        let plan = output_of(modprobe.args(["--show-depends", "--all"]).args(BOOT_MODULES))?;
        let modules = plan.lines().filter_map(|line| line.strip_prefix("insmod "));
        for (order, module) in modules.map(Path::new).unique().enumerate() {
            let name = module.file_name().context("modprobe named no file")?.display();
            fs::copy(module, tree.join(format!("modules/{order:02}-{name}")))?;
        }
        let pack = r#"cd "$0" && find . | cpio --quiet --create --format=newc > "$0.cpio""#;
        output_of(Command::new("sh").args(["-c", pack]).arg(&tree))?;
        Ok(tree.with_extension("cpio"))
    }
}
