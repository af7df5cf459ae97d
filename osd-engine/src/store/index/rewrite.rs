//! Makes a new tree from an old one and a set of edits, in one pass and in bounded memory.
//! Subtrees that no edit touches are shared, and the old tree stays whole.

use std::collections::btree_map;
use std::iter::Peekable;
use std::ops::Range;
use std::rc::Rc;

use futures::future::try_join_all;

use super::builder::Builder;
use super::key::{self, Key};
use super::node::{Link, Node};
use super::overlay::Overlay;
use super::tree::{Tree, decode};
use crate::store::error::Result;
use crate::store::medium::DEPTH;
use crate::store::pace::{Pace, Stage};
use crate::store::space::{Draft, PageWriter};

/// Sorts after every key.
const END: &[u8] = &[u8::MAX];

/// What taking a node apart counts for, against the work on one edit.
const NODE_STEPS: usize = 8;

pub struct Rewritten {
    pub root: Option<Link>,
    pub nodes_added: u64,
    pub nodes_dropped: u64,
    /// The pages of dropped nodes, up to as many as the cache holds.
    pub stale: Vec<u64>,
}

struct Rewrite<'a, 'w, 'd> {
    tree: &'a Tree,
    root: Option<Link>,
    pace: &'a Pace<'a>,
    builder: Builder<'a, 'w>,
    draft: &'a mut Draft<'d>,
    /// Where each edit starts, in order.
    starts: Vec<&'a [u8]>,
    /// How many of those have had their leaves read ahead.
    prefetched: usize,
    puts: Peekable<btree_map::Iter<'a, Key, Option<Vec<u8>>>>,
    cleared: Vec<&'a Range<Key>>,
    nodes_dropped: u64,
    stale: Vec<u64>,
}

/// Applies `edits`, whose values are encoded, and frees in `draft` the pages of every node and
/// value that is dropped or replaced.
pub async fn rewrite(
    tree: &Tree,
    root: Option<Link>,
    edits: &Overlay<Vec<u8>>,
    writer: &mut PageWriter<'_>,
    draft: &mut Draft<'_>,
    pace: &Pace<'_>,
) -> Result<Rewritten> {
    let starts = edits.puts.keys().chain(edits.cleared.iter().map(|keys| &keys.start));
    let mut starts: Vec<_> = starts.map(Vec::as_slice).collect();
    starts.sort();
    let mut rewrite = Rewrite {
        tree,
        root,
        pace,
        builder: Builder::new(tree, writer),
        draft,
        starts,
        prefetched: 0,
        puts: edits.puts.iter().peekable(),
        cleared: edits.cleared.iter().collect(),
        nodes_dropped: 0,
        stale: Vec::new(),
    };
    match root {
        Some(root) => rewrite.node(root, tree.node(root).await?, END).await?,
        None => rewrite.put_until(END).await?,
    }
    pace.reach(Stage::RewriteMembers, 1, 1);
    Ok(Rewritten {
        root: rewrite.builder.finish().await?,
        nodes_added: rewrite.builder.nodes_written,
        nodes_dropped: rewrite.nodes_dropped,
        stale: rewrite.stale,
    })
}

impl Rewrite<'_, '_, '_> {
    /// Takes a node apart, and applies all edits that come before `end`.
    async fn node(&mut self, link: Link, node: Rc<Node>, end: &[u8]) -> Result<()> {
        self.draft.free(link.run()).await?;
        self.nodes_dropped += 1;
        if self.stale.len() < self.tree.cache_capacity() {
            self.stale.push(link.page);
        }
        self.pace.spend(NODE_STEPS).await;
        match node.level {
            0 => self.leaf(&node, end).await,
            _ => Box::pin(self.branch(&node, end)).await,
        }
    }

    async fn branch(&mut self, node: &Node, end: &[u8]) -> Result<()> {
        let (tree, level) = (self.tree, usize::from(node.level));
        let mut due = self.edits_before(node.key(0));
        if level == 1 {
            self.report_progress(due);
            // In a large index a branch has one or two leaves to change, too few to keep a drive busy.
            if self.edits_before(end) > self.prefetched {
                self.prefetched = due + tree.prefetch(self.root, &self.starts[due..]).await?;
            }
        }
        // Only the very first child of a level is due puts that sort before it.
        if self.puts.peek().is_some_and(|(key, _)| &key[..] < node.key(0)) {
            due = 0;
        }
        let end_of = |index: usize| match index + 1 {
            next if next < node.len() => node.key(next),
            _ => end,
        };
        for first in (0..node.len()).step_by(DEPTH) {
            let indices = first..node.len().min(first + DEPTH);
            let touched = indices.clone().filter(|&index| {
                let (first, end) = (due, end_of(index));
                if self.starts.get(due).is_some_and(|&start| start < end) {
                    due = self.edits_before(end);
                }
                due > first || self.clears(node.key(index), end)
            });
            let loads = touched.map(|index| async move {
                let child = tree.child(node, index).await?;
                Ok((index, child))
            });
            let loaded: Result<Vec<_>> = try_join_all(loads).await;
            let mut loaded = loaded?.into_iter().peekable();
            for index in indices {
                let (key, value) = (node.key(index), node.value(index));
                let child = match loaded.next_if(|(touched, _)| *touched == index) {
                    Some((_, child)) => child,
                    None if self.builder.close_below(level).await? => {
                        self.builder.push(level, key, value).await?;
                        continue;
                    }
                    None => tree.child(node, index).await?,
                };
                self.node(decode(value)?, child, end_of(index)).await?;
            }
        }
        Ok(())
    }

    async fn leaf(&mut self, node: &Node, end: &[u8]) -> Result<()> {
        let any_cleared = self.clears(node.key(0), end);
        for index in 0..node.len() {
            let (key, value) = (node.key(index), node.value(index));
            self.put_until(key).await?;
            let replaced = self.puts.peek().is_some_and(|(next, _)| *next == key);
            if replaced || (any_cleared && self.is_cleared(key)) {
                for run in self.tree.value(node, index)?.pages() {
                    self.draft.free(run).await?;
                }
            } else {
                self.builder.push(0, key, value).await?;
            }
        }
        self.put_until(end).await
    }

    async fn put_until(&mut self, end: &[u8]) -> Result<()> {
        while let Some((key, value)) = self.puts.next_if(|(key, _)| &key[..] < end) {
            if let Some(value) = value {
                self.builder.push(0, key, value).await?;
            }
        }
        Ok(())
    }

    fn report_progress(&self, edits_done: usize) {
        let heads = self.edits_before(&key::heads(&[], None).end);
        match edits_done.checked_sub(heads) {
            None => self.pace.reach(Stage::RewriteHeads, edits_done, heads),
            Some(done) => self.pace.reach(Stage::RewriteMembers, done, self.starts.len() - heads),
        }
    }

    fn edits_before(&self, key: &[u8]) -> usize {
        self.starts.partition_point(|&start| start < key)
    }

    fn clears(&self, start: &[u8], end: &[u8]) -> bool {
        self.next_cleared(start).is_some_and(|first| first < end)
    }

    fn is_cleared(&self, key: &[u8]) -> bool {
        self.next_cleared(key).is_some_and(|first| first <= key)
    }

    /// The start of the first cleared range that ends after `key`.
    fn next_cleared(&self, key: &[u8]) -> Option<&[u8]> {
        let passed = self.cleared.partition_point(|keys| &keys.end[..] <= key);
        self.cleared.get(passed).map(|keys| &keys.start[..])
    }
}
