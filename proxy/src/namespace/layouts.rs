//! Which layout applies where.
//!
//! A regular file takes a layout when it is made, and keeps it. A directory has one only if it was
//! given one, and otherwise follows its nearest ancestor that has, wherever it is moved. Its record
//! remembers the outcome, so that making a file need not consult the ancestors' districts.

use penstock_liop::PoolId;
use penstock_p9p::{Errno, FileKind, Inode, Layout, NewLayout, Origin, TracedLayout};

use super::fragments::Fragment;
use super::names::MAX_DEPTH;
use super::schema::{self, File, LayoutVersion};
use super::{Namespace, Stop, require};
use crate::database::Transaction;

impl Namespace {
    pub(super) fn default_layout(&self) -> Layout {
        Layout::default_in(self.term.data_pool.0)
    }

    /// That of a file's data, or for a directory, that of a file made in it now.
    pub(super) fn trace_layout(
        &self,
        transaction: &mut Transaction,
        file: &File,
    ) -> Result<TracedLayout, Errno> {
        if !file.is(FileKind::Directory) {
            return Ok(TracedLayout { layout: file.layout, origin: Origin::File });
        }
        let mut directory = file.inode();
        for levels in 0..=MAX_DEPTH as u16 {
            if let Some(layout) = transaction.get(&schema::layout(directory))? {
                let origin = match levels {
                    0 => Origin::Directory,
                    _ => Origin::Ancestor { levels },
                };
                return Ok(TracedLayout { layout, origin });
            }
            // A directory that has been removed may outlive its parent.
            match transaction.get::<File>(&schema::file(directory))? {
                Some(found) if found.parent != directory => directory = found.parent,
                _ => break,
            }
        }
        Ok(TracedLayout { layout: self.default_layout(), origin: Origin::Default })
    }

    /// As `trace_layout`, without saying whence.
    fn layout_for(&self, transaction: &mut Transaction, file: &File) -> Result<Layout, Errno> {
        if file.layout_as_of == self.common(transaction)?.layouts {
            return Ok(file.layout);
        }
        Ok(self.trace_layout(transaction, file)?.layout)
    }

    /// The layout of a file that is made in the directory now, which then remembers it.
    pub(super) fn bequeath_layout(
        &self,
        transaction: &mut Transaction,
        mut fragment: Fragment,
    ) -> Result<(Layout, LayoutVersion), Errno> {
        let version = self.common(transaction)?.layouts;
        let layout = self.layout_for(transaction, &fragment.directory)?;
        if fragment.directory.layout_as_of != version {
            (fragment.directory.layout, fragment.directory.layout_as_of) = (layout, version);
            fragment.save(transaction);
        }
        Ok((layout, version))
    }

    /// For a directory that is moved from one parent to another.
    pub(super) fn follow_move(
        &self,
        transaction: &mut Transaction,
        from: &File,
        to: &File,
    ) -> Result<(), Errno> {
        if self.layout_for(transaction, from)? != self.layout_for(transaction, to)? {
            self.forget_layouts(transaction)?;
        }
        Ok(())
    }

    pub(super) fn forget_layouts(&self, transaction: &mut Transaction) -> Result<(), Errno> {
        let mut common = self.common(transaction)?;
        common.layouts.0 += 1;
        self.save_common(transaction, common);
        Ok(())
    }

    pub(super) async fn layout_of(&self, inode: Inode) -> Result<Layout, Errno> {
        self.transact(|transaction| {
            let file = self.file(transaction, inode)?;
            Ok::<_, Stop>(self.layout_for(transaction, &file)?)
        })
        .await
    }

    /// A layout may name a pool that was made a moment ago.
    pub(super) async fn look_for_pool(&self, layout: Layout) {
        let monitors = self.objects.monitors();
        if monitors.map().pool(PoolId(layout.pool)).is_none() {
            // With no monitor to ask, the map at hand decides.
            let _ = monitors.refresh().await;
        }
    }

    pub(super) fn set_layout(
        &self,
        transaction: &mut Transaction,
        directory: &File,
        new: NewLayout,
    ) -> Result<(), Errno> {
        require(directory.is(FileKind::Directory), Errno::ENOTDIR)?;
        let key = schema::layout(directory.inode());
        match new {
            NewLayout::Inherited => transaction.remove(key),
            NewLayout::Own(layout) => {
                self.permit_data_in(PoolId(layout.pool))?;
                transaction.put(key, &layout);
            }
        }
        self.forget_layouts(transaction)
    }

    /// A namespace shares its pool with file data only where the configuration says so.
    fn permit_data_in(&self, pool: PoolId) -> Result<(), Errno> {
        let map = self.objects.monitors().map();
        require(map.pool(pool).is_some(), Errno::ENODEV)?;
        let holds_names = map.filesystems.iter().any(|any| any.metadata_pool == pool);
        require(!holds_names || pool == self.term.data_pool, Errno::EXDEV)
    }
}
