//! Random calls on a file, compared with the same calls on a vector.

use std::time::Duration;

use fastrand::Rng;
use penstock_client::files::File;
use penstock_p9p::OpenFlags;
use penstock_runtime::sleep;

use crate::world::{Dataset, KIB, MIB, Node, World, pattern, root};

const STEPS: usize = 400;

struct Trial {
    rng: Rng,
    /// Offsets stay within this much of `base`.
    span_bytes: usize,
    base: usize,
    model: Vec<u8>,
    /// Two openings by the node whose turn it is.
    files: Vec<File>,
    write_cursor: usize,
    read_cursor: usize,
}

impl Trial {
    fn new(seed: u64, base: usize, span_bytes: usize) -> Self {
        let (rng, model, files) = (Rng::with_seed(seed), Vec::new(), Vec::new());
        Self { rng, span_bytes, base, model, files, write_cursor: 0, read_cursor: 0 }
    }

    fn length(&mut self) -> usize {
        let most = [10, 5 * KIB, 70 * KIB, 300 * KIB][self.rng.usize(..4)];
        self.rng.usize(..most.min(self.span_bytes / 3))
    }

    /// Mostly where the last call ended, since that is what merging and read-ahead act on.
    fn offset(&mut self, cursor: usize) -> usize {
        if self.rng.u8(..3) > 0 && (self.base..self.base + self.span_bytes).contains(&cursor) {
            return cursor;
        }
        self.base + self.rng.usize(..self.span_bytes)
    }

    fn file(&mut self) -> &File {
        &self.files[self.rng.usize(..self.files.len())]
    }

    async fn write(&mut self) {
        let offset = self.offset(self.write_cursor);
        let data = pattern(self.rng.u64(..), self.length());
        self.file().write_at(offset as u64, &data).await.unwrap();
        self.write_cursor = offset + data.len();
        if !data.is_empty() {
            self.resize(self.model.len().max(self.write_cursor));
            self.model[offset..self.write_cursor].copy_from_slice(&data);
        }
    }

    async fn read(&mut self) {
        let (offset, bytes) = (self.offset(self.read_cursor), self.length());
        let found = self.files[0].read_at(offset as u64, bytes).await.unwrap();
        let rest = self.model.get(offset..).unwrap_or_default();
        let expected = &rest[..bytes.min(rest.len())];
        assert!(found == expected, "{bytes} bytes at {offset} differ");
        self.read_cursor = offset + found.len();
    }

    async fn truncate(&mut self) {
        let size = self.base + self.rng.usize(..self.span_bytes);
        self.file().set_size(&root(), size as u64).await.unwrap();
        self.resize(size);
    }

    async fn punch(&mut self) {
        let start = self.offset(self.read_cursor);
        let end = start + 1 + self.length();
        self.file().punch(start as u64..end as u64).await.unwrap();
        let size = self.model.len();
        self.model[start.min(size)..end.min(size)].fill(0);
    }

    fn resize(&mut self, size: usize) {
        self.model.truncate(size);
        self.model.append(&mut vec![0; size - self.model.len()]);
    }

    async fn move_to(&mut self, node: &Node) {
        for file in self.files.drain(..) {
            file.close().await.unwrap();
        }
        self.files = vec![node.open("file").await, node.open("file").await];
    }

    async fn run(&mut self, world: &mut World, nodes: &[Node; 2]) {
        let mut turn = 0;
        self.move_to(&nodes[turn]).await;
        for _ in 0..STEPS {
            match self.rng.u8(..100) {
                0..42 => self.write().await,
                42..77 => self.read().await,
                77..80 => self.punch().await,
                80..85 => {
                    let size = self.file().stat().await.unwrap().size;
                    assert_eq!(size, self.model.len() as u64);
                }
                85..88 => self.truncate().await,
                88..90 => self.file().sync().await.unwrap(),
                90..93 => sleep(Duration::from_millis(self.rng.u64(..1500))).await,
                93..96 => world.cluster.wires().cut_any(),
                96 => world.restart_proxy().await,
                97 => {
                    let flags = OpenFlags::READ_WRITE | OpenFlags::TRUNCATE;
                    self.files[1] = nodes[turn].open_with("file", flags).await;
                    self.model.clear();
                }
                _ => {
                    turn = 1 - turn;
                    self.move_to(&nodes[turn]).await;
                }
            }
        }
        self.move_to(&nodes[1 - turn]).await;
        assert!(nodes[1 - turn].get("file").await == self.model);
    }
}

/// The calls centre on the 4 MiB mark, where both objects and operations are apt to end. The first
/// seed runs on an encrypted file too.
fn compare(seeds: std::ops::Range<u64>, layout: (usize, u32, usize), pool_bytes: usize) {
    let encrypted = (Dataset::Encrypted, seeds.start);
    for (dataset, seed) in seeds.map(|seed| (Dataset::Plain, seed)).chain([encrypted]) {
        println!("{dataset:?}, seed {seed}");
        dataset.simulate(seed, async |world| {
            let nodes = [world.node(pool_bytes).await, world.node(pool_bytes).await];
            let (stripe_unit, stripe_count, object_size) = layout;
            let setting = nodes[0].set_layout(stripe_unit, stripe_count, object_size);
            setting.await;
            let base = if object_size < MIB { 0 } else { 3584 * KIB };
            Trial::new(seed, base, MIB).run(world, &nodes).await;
        });
    }
}

#[test]
fn the_default_layout_matches_the_model() {
    compare(0..3, (4 * MIB, 1, 4 * MIB), 32 * MIB);
}

#[test]
fn narrow_stripes_match_the_model() {
    compare(10..12, (12 * KIB, 5, 60 * KIB), 8 * MIB);
}

#[test]
fn objects_longer_than_an_operation_match_the_model() {
    compare(20..22, (5 * MIB, 1, 10 * MIB), 8 * MIB);
}

#[test]
fn a_pool_smaller_than_a_write_matches_the_model() {
    compare(30..33, (64 * KIB, 3, 256 * KIB), 256 * KIB);
}

#[test]
fn stripes_wider_than_the_file_match_the_model() {
    compare(40..41, (4 * KIB, 301, 28 * KIB), 8 * MIB);
}

#[test]
fn units_that_straddle_operations_match_the_model() {
    compare(50..52, (1300 * KIB, 3, 5200 * KIB), 8 * MIB);
}

#[test]
fn a_few_cells_of_an_encrypted_file_match_the_model_in_every_kind_of_pool() {
    for (seed, dataset) in (60..).zip(Dataset::ENCRYPTED) {
        println!("{dataset:?}, seed {seed}");
        dataset.simulate(seed, async |world| {
            let nodes = [world.node(MIB).await, world.node(MIB).await];
            nodes[0].set_layout(4 * KIB, 2, 8 * KIB).await;
            for base in [0, 4 * KIB - 64] {
                nodes[0].open_with("file", OpenFlags::READ_WRITE | OpenFlags::TRUNCATE).await;
                Trial::new(seed + base as u64, base, 128).run(world, &nodes).await;
            }
        });
    }
}
