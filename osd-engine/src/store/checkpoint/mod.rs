//! Checkpoints: folding a memtable into the index, so that the log and dead pages can be reused.

mod merge;
mod plan;
mod relocate;

use std::mem;
use std::rc::Rc;
use std::time::Duration;

use futures::future::try_join_all;
use penstock_runtime::{Counter, Semaphore, timeout};
use rangemap::RangeSet;

use super::anchor::Anchor;
use super::engine::{Engine, Phase};
use super::error::{Part, Result};
use super::index::{Overlay, rewrite};
use super::medium::{DEPTH, Run, damaged};
use super::memtable::Memtable;
use super::pace::{Pace, Stage};
use super::space::{Draft, Groups, PageWriter};
use plan::Plan;

pub const CHECKPOINTS: Counter = Counter("store_checkpoints");
/// A log that has not moved for this long is checkpointed, after which nothing runs.
const QUIET: Duration = Duration::from_millis(500);

/// A checkpoint that is written, but for its anchor.
struct Folded {
    groups: Groups,
    allocated: Vec<Run>,
    /// What it was promised beyond its memtable's share.
    promised_bytes: u64,
    stale_nodes: Vec<u64>,
}

pub async fn take_checkpoints(engine: &Engine, mut anchor: Anchor) -> Result<()> {
    let signal = &engine.checkpoint_may_be_due;
    loop {
        signal.until(|| !engine.ring.is_empty()).await;
        let head = engine.ring.head.get();
        let due = timeout(QUIET, signal.until(|| engine.is_checkpoint_due())).await;
        if due.is_ok() || engine.ring.head.get() == head {
            take_checkpoint(engine, &mut anchor).await?;
        }
    }
}

async fn take_checkpoint(engine: &Engine, anchor: &mut Anchor) -> Result<()> {
    let medium = &engine.medium;
    let frozen = Rc::new(mem::take(&mut engine.layers.borrow_mut().active));
    engine.layers.borrow_mut().frozen = Some(frozen.clone());
    anchor.log_tail = engine.ring.head.get();
    anchor.generation += 1;
    let pace = Pace::start(engine);

    let folded = fold(engine, &frozen, anchor, &pace).await?;
    anchor.table_checksum = folded.groups.save(medium, anchor.generation).await?;
    medium.flush().await?;
    anchor.write(medium, &engine.superblock).await?;

    let old_readers = {
        let mut layers = engine.layers.borrow_mut();
        (layers.frozen, layers.root) = (None, anchor.root);
        mem::replace(&mut layers.readers, Semaphore::new(usize::MAX))
    };
    old_readers.acquire(usize::MAX).await;

    engine.tree.forget(&folded.stale_nodes);
    let free_pages = folded.groups.free_pages();
    let settled = frozen.written.iter().chain(&folded.allocated);
    engine.allocator.advance(folded.groups, settled).await;
    let kept_bytes = frozen.promised_bytes + folded.promised_bytes;
    let budget = &engine.budget;
    budget.settle(kept_bytes, free_pages, anchor.index_nodes);
    engine.ring.tail.set(anchor.log_tail);
    engine.checkpoint.set(Phase::Resting);
    engine.log_may_move.notify();
    CHECKPOINTS.add(1);
    if let Some(frozen) = Rc::into_inner(frozen) {
        pace.discard(frozen.objects).await;
    }
    Ok(())
}

/// Writes the new index and bitmaps, and points `anchor` at them.
async fn fold(
    engine: &Engine,
    frozen: &Memtable,
    anchor: &mut Anchor,
    pace: &Pace<'_>,
) -> Result<Folded> {
    let (medium, tree) = (&*engine.medium, &engine.tree);
    let mut writer = PageWriter::new(medium, &engine.allocator, &engine.pools.checkpoint);
    let mut plans = Vec::with_capacity(frozen.objects.len());
    let mut objects = frozen.objects.iter();
    while objects.len() > 0 {
        let some = objects.by_ref().take(DEPTH);
        let some = some.map(|(name, delta)| Plan::load(tree, anchor.root, name, delta, pace));
        plans.extend(try_join_all(some).await?);
        pace.reach(Stage::Plan, plans.len(), frozen.objects.len());
        pace.spend(DEPTH).await;
    }
    let promised_bytes = merge::merge_crowded_cells(engine, &mut plans, &mut writer, pace).await?;
    let mut allocated = relocate::move_out_of_log(engine, &mut plans, pace).await?;

    let (mut edits, mut kept) = (Overlay::default(), RangeSet::new());
    for (index, plan) in plans.into_iter().enumerate() {
        kept.extend(plan.extents.iter().map(|extent| extent.pages()));
        let next_object = &mut anchor.next_object;
        plan.edit(&mut edits, next_object, &mut writer, pace).await?;
        pace.reach(Stage::Edit, index, frozen.objects.len());
    }
    let mut draft = Draft::new(medium, engine.allocator.groups());
    let rewritten = rewrite(tree, anchor.root, &edits, &mut writer, &mut draft, pace).await?;
    pace.discard(edits.puts).await;
    writer.drain().await?;
    anchor.root = rewritten.root;
    anchor.index_nodes = (anchor.index_nodes + rewritten.nodes_added)
        .checked_sub(rewritten.nodes_dropped)
        .ok_or(damaged(Part::Anchor, engine.superblock.layout.anchors.start))?;

    // A dropped extent freed all its pages. Those that its remains or its neighbours share with it
    // are taken back here, which is why pages need no reference counts.
    for run in kept.into_iter().chain(writer.filled) {
        draft.keep(run).await?;
    }
    allocated.extend(writer.allocated);
    Ok(Folded {
        groups: draft.finish().await?,
        allocated,
        promised_bytes,
        stale_nodes: rewritten.stale,
    })
}
