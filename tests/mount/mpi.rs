//! MPI-IO and parallel HDF5, with even ranks on one mount and odd ones on the other.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{binary, succeed};
use crate::libraries::preload;
use crate::rig::Rig;

/// Open MPI's two implementations of MPI-IO, each picked by leaving out the other.
const ROMIO: &str = "^ompio";
const OMPIO: &str = "ompio";
const LIMIT_S: &str = "120";

struct Job {
    rig: Rig,
    program: PathBuf,
}

impl Job {
    fn build(compiler: &[&str], name: &str) -> Self {
        let rig = Rig::divided();
        let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/mount/programs");
        let program = rig.cluster.scratch(name);
        let mut build = Command::new(compiler[0]);
        build.args(&compiler[1..]).current_dir(rig.cluster.scratch(""));
        succeed(build.arg(sources.join(name).with_extension("c")).arg("-o").arg(&program));
        Self { rig, program }
    }

    fn verify(&self, io: &str, ranks: usize, words: &str) {
        assert_eq!(self.run(io, ranks, words, None), "verified\n", "{io} {words}");
    }

    /// With `straight`, it runs under the preload library.
    fn run(&self, io: &str, ranks: usize, words: &str, straight: Option<&str>) -> String {
        let Rig { a, b, cluster } = &self.rig;
        let folder =
            format!("{io}-{ranks}-{words}-{}", straight.unwrap_or_default()).replace('/', "");
        std::fs::create_dir(a.at(&folder)).unwrap();
        let mut mpirun = Command::new("mpirun");
        mpirun.args(["--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]);
        mpirun.args(["--mca", "pml", "ob1", "--mca", "btl", "^tcp,openib,ofi,uct"]);
        mpirun.args(["--mca", "mpi_yield_when_idle", "1", "--timeout", LIMIT_S]);
        // On one host, OMPIO would keep the shared file pointer in memory.
        mpirun.args(["--mca", "io", io, "--mca", "sharedfp", "lockedfile"]);
        for rank in 0..ranks {
            mpirun.args((rank > 0).then_some(":")).args(["-n", "1", "--wdir"]);
            mpirun.arg([a, b][rank % 2].at(&folder)).arg(&self.program).args(words.split(' '));
        }
        let session = TempDir::new().unwrap();
        mpirun.env("TMPDIR", session.path()).env("HDF5_USE_FILE_LOCKING", "TRUE");
        succeed(mpirun.envs(straight.into_iter().flat_map(|straight| preload(cluster, straight))))
    }
}

fn verify_mpi_io(ranks: usize, cases: &str) {
    let job = Job::build(&["mpicc"], "mpi_io");
    job.verify(ROMIO, ranks, cases);
    job.verify(OMPIO, ranks, cases);
}

#[test]
fn alternating_integers_are_all_there() {
    verify_mpi_io(2, "independent collective");
}

#[test]
fn writes_through_the_shared_file_pointer_do_not_overlap() {
    verify_mpi_io(4, "shared-pointer");
}

#[test]
fn a_rank_reads_what_another_has_written_and_synced() {
    verify_mpi_io(2, "interleaved turns");
}

#[test]
fn parallel_hdf5_reads_back_what_it_wrote() {
    let job = Job::build(&["h5pcc", "-shlib"], "hdf5");
    job.verify(ROMIO, 4, "parallel");
    job.verify(OMPIO, 4, "parallel");
}

#[test]
fn hdf5s_lock_keeps_another_node_out_until_the_file_is_closed() {
    Job::build(&["h5pcc", "-shlib"], "hdf5").verify(OMPIO, 2, "locking");
}

#[test]
fn mpi_io_and_ior_verify_under_the_preload_library() {
    let job = Job::build(&["mpicc"], "mpi_io");
    for (io, cases, straight) in [
        (ROMIO, "independent collective interleaved turns", "auto"),
        (OMPIO, "independent collective", "auto"),
        (OMPIO, "interleaved turns", "always"),
    ] {
        assert_eq!(job.run(io, 2, cases, Some(straight)), "verified\n", "{io} {cases}");
    }
    let traffic = |rig: &Rig, way| rig.a.traffic(way).min(rig.b.traffic(way));
    assert!(traffic(&job.rig, "straight_written") > 0 && traffic(&job.rig, "straight_read") > 0);

    let ior = Job { program: binary().with_file_name("penstock-ior"), ..job };
    assert!(ior.program.exists(), "{:?} is missing; run `cargo test --workspace`", ior.program);
    let before = ior.rig.a.traffic("lane_written");
    ior.run(ROMIO, 4, "-a POSIX -C -w -R -t 47008 -b 47008 -s 100 -o ./shared", Some("auto"));
    assert!(ior.rig.a.traffic("lane_written") > before + 100 * 47_008);
}
