//! Whether this user can mount.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

use super::finding::Finding;

const DEVICE: &str = "/dev/fuse";

pub fn examine(mount_point: Option<&PathBuf>) -> Finding {
    if let Err(error) = File::options().read(true).write(true).open(DEVICE) {
        let cure = match error.kind() {
            ErrorKind::PermissionDenied => {
                "have root run `chmod 666 /dev/fuse`; a container or a job's cgroup must allow the device"
            }
            _ => "have root run `modprobe fuse`; give a container `--device /dev/fuse`",
        };
        return Finding::failed(DEVICE, format!("cannot open it: {error}"), cure);
    }
    let Some(mount_point) = mount_point else {
        let cure = "set TMPDIR to a folder that you may write to";
        return Finding::failed("mount", "cannot make a folder to mount on", cure);
    };
    match penstock_mount::try_mounting(mount_point) {
        Ok(()) => {
            let user = rustix::process::geteuid().as_raw();
            Finding::ok("mount", format!("user {user} mounted a file system, and unmounted it"))
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Finding::failed("fusermount3", error, "install the package fuse3")
        }
        Err(error) => Finding::failed(
            "mount",
            error.to_string().trim(),
            "fusermount3 must be setuid root, on a file system without nosuid, and not run under \
             no_new_privs; a container needs CAP_SYS_ADMIN",
        ),
    }
}
