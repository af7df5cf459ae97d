//! Reading the index, through a bounded cache of its nodes.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use borsh::BorshDeserialize;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use hashlink::LruCache;
use penstock_runtime::PAGE_BYTES;

use super::key::{self, Key};
use super::node::{Link, Node};
use super::value::{Head, ObjectId, Value};
use crate::store::error::{Error, Part, Result};
use crate::store::extent::Extent;
use crate::store::medium::{DEPTH, Medium, Run, checksum, damaged};
use crate::store::transaction::MAX_OBJECT_BYTES;

/// A node with its place in the cache.
const CACHED_NODE_BYTES: usize = PAGE_BYTES + 256;
const MAX_PREFETCHED_KEYS: usize = 256;

pub struct Tree {
    medium: Rc<Medium>,
    /// The area that every link and extent must lie in.
    data: Run,
    /// A page that becomes a node again is entered as it is written, so no entry is stale.
    cache: RefCell<LruCache<u64, Rc<Node>>>,
}

/// Walks a range of keys in order.
pub struct Cursor<'a> {
    tree: &'a Tree,
    keys: Range<Key>,
    /// Until it has been entered.
    root: Option<Link>,
    /// From the root down: a node, and its next entry.
    path: Vec<(Rc<Node>, usize)>,
}

impl Tree {
    pub fn new(medium: Rc<Medium>, data: Run, cache_bytes: usize) -> Self {
        let cache = LruCache::new((cache_bytes / CACHED_NODE_BYTES).max(16)).into();
        Self { medium, data, cache }
    }

    pub fn cursor(&self, root: Option<Link>, keys: Range<Key>) -> Cursor<'_> {
        Cursor { tree: self, keys, root, path: Vec::new() }
    }

    pub async fn get(&self, root: Option<Link>, key: &[u8]) -> Result<Option<Value>> {
        let Some(root) = root else { return Ok(None) };
        let mut node = self.node(root).await?;
        while let Some(index) = node.count_while(|other| other <= key).checked_sub(1) {
            if node.level == 0 {
                return (node.key(index) == key).then(|| self.value(&node, index)).transpose();
            }
            node = self.child(&node, index).await?;
        }
        Ok(None)
    }

    pub async fn head(&self, root: Option<Link>, name: &[u8]) -> Result<Option<Head>> {
        match self.get(root, &key::head(name)).await? {
            None => Ok(None),
            Some(Value::Head(head)) => Ok(Some(head)),
            Some(_) => Err(malformed()),
        }
    }

    /// The extents that overlap `span`, whole.
    pub async fn extents(
        &self,
        root: Option<Link>,
        object: ObjectId,
        span: &Range<u64>,
    ) -> Result<Vec<Extent>> {
        let keys = key::extents(object, &(span.start..MAX_OBJECT_BYTES));
        let (mut cursor, mut extents) = (self.cursor(root, keys), Vec::<Extent>::new());
        while extents.last().is_none_or(|last| last.end() < span.end) {
            match cursor.next().await? {
                Some((_, Value::Extent(extent))) if extent.offset < span.end => {
                    extents.push(extent);
                }
                Some((_, Value::Extent(_))) | None => break,
                Some(_) => return Err(malformed()),
            }
        }
        Ok(extents)
    }

    /// The bytes of a pair's value.
    pub async fn bytes(&self, value: Value) -> Result<Vec<u8>> {
        match value {
            Value::Inline(bytes) => Ok(bytes),
            Value::Spilled { len, pages } => {
                let pages = pages.into_iter().map(|link| self.page(link, Part::Value));
                let mut bytes = try_join_all(pages).await?.concat();
                bytes.truncate(len as usize);
                Ok(bytes)
            }
            Value::Head(_) | Value::Extent(_) => Err(malformed()),
        }
    }

    /// Drops nodes that are no longer in the tree from the cache.
    pub fn forget(&self, pages: &[u64]) {
        let mut cache = self.cache.borrow_mut();
        for page in pages {
            cache.remove(page);
        }
    }

    /// Brings the nodes that lead to the first of some sorted `keys` into the cache, a level at a
    /// time. Returns how many keys that was.
    pub(super) async fn prefetch(&self, root: Option<Link>, keys: &[&[u8]]) -> Result<usize> {
        let count = keys.len().min(MAX_PREFETCHED_KEYS).min(self.cache_capacity() / 8);
        let Some(root) = root else { return Ok(count) };
        let mut level = vec![(self.node(root).await?, &keys[..count])];
        while level.first().is_some_and(|(node, _)| node.level > 0) {
            let mut loads = Vec::new();
            for (node, keys) in &level {
                let child = |key: &[u8]| node.count_while(|other| other <= key).saturating_sub(1);
                for keys in keys.chunk_by(|key, next| child(key) == child(next)) {
                    let index = child(keys[0]);
                    loads.push(async move { Ok((self.child(node, index).await?, keys)) });
                }
            }
            let loaded: Result<Vec<_>> = stream::iter(loads).buffered(DEPTH).try_collect().await;
            level = loaded?;
        }
        Ok(count)
    }

    pub(super) fn cache_capacity(&self) -> usize {
        self.cache.borrow().capacity()
    }

    pub(super) fn remember(&self, page: u64, node: Rc<Node>) {
        self.cache.borrow_mut().insert(page, node);
    }

    pub(super) async fn node(&self, link: Link) -> Result<Rc<Node>> {
        if let Some(node) = self.cache.borrow_mut().get(&link.page) {
            return Ok(node.clone());
        }
        let node = Rc::<Node>::new(decode(&Box::pin(self.page(link, Part::Index)).await?)?);
        if !node.is_sound() {
            return Err(damaged(Part::Index, link.page));
        }
        self.remember(link.page, node.clone());
        Ok(node)
    }

    pub(super) async fn child(&self, branch: &Node, index: usize) -> Result<Rc<Node>> {
        let link: Link = decode(branch.value(index))?;
        if !self.data.contains(&link.page) {
            return Err(malformed());
        }
        let child = self.node(link).await?;
        branch.is_parent_of(index, &child).then_some(child).ok_or(damaged(Part::Index, link.page))
    }

    pub(super) fn value(&self, leaf: &Node, index: usize) -> Result<Value> {
        let value: Value = decode(leaf.value(index))?;
        value.is_sound(leaf.key(index), &self.data).then_some(value).ok_or_else(malformed)
    }

    async fn page(&self, link: Link, part: Part) -> Result<Vec<u8>> {
        let page = self.medium.read(link.run()).await?;
        if checksum(&page) != link.checksum {
            return Err(damaged(part, link.page));
        }
        Ok(page.to_vec())
    }
}

impl Cursor<'_> {
    pub async fn next(&mut self) -> Result<Option<(Key, Value)>> {
        if let Some(root) = self.root.take() {
            self.enter(self.tree.node(root).await?);
        }
        while let Some((node, next)) = self.path.last_mut() {
            let index = *next;
            *next += 1;
            if index == node.len() {
                self.path.pop();
            } else if node.key(index) >= &self.keys.end[..] {
                self.path.clear();
            } else if node.level == 0 {
                return Ok(Some((node.key(index).to_vec(), self.tree.value(node, index)?)));
            } else {
                let child = self.tree.child(node, index).await?;
                self.enter(child);
            }
        }
        Ok(None)
    }

    fn enter(&mut self, node: Rc<Node>) {
        let start = &self.keys.start[..];
        let index = match node.level {
            0 => node.count_while(|key| key < start),
            _ => node.count_while(|key| key <= start).saturating_sub(1),
        };
        self.path.push((node, index));
    }
}

pub(super) fn decode<T: BorshDeserialize>(mut bytes: &[u8]) -> Result<T> {
    T::deserialize(&mut bytes).map_err(|_| malformed())
}

/// For what passed its checksum and still makes no sense.
fn malformed() -> Error {
    damaged(Part::Index, 1)
}
