//! The bound on how deep directories nest, which moving a tree must keep too.
//!
//! A depth would change throughout a tree that is moved. So each directory has a *headroom*
//! instead: the levels of directories that may lie below it. That is less than its parent's, and
//! the root's is [`MAX_DEPTH`]. Most calls find enough, and consult no ancestor.

use penstock_p9p::{Cookie, Errno, FileKind, Inode};

use super::names::MAX_DEPTH;
use super::schema::{self, File};
use super::{Namespace, Stop, require};
use crate::database::Transaction;

pub const ROOT_HEADROOM: u16 = MAX_DEPTH as u16;
/// The most that a new directory gets, and the least that one is raised to.
const USUAL_HEADROOM: u16 = 64;
const RAISED_AT_ONCE: usize = 64;
/// How much of a tree is searched, to learn whether it is still as deep as it was.
const SURVEYED_ENTRIES: u32 = 256;
const SURVEYED_LEVELS: u8 = 8;

const TOO_DEEP: Errno = Errno::ENAMETOOLONG;

/// Too many directories for one transaction, each the parent of the next, and the headroom that each
/// is to have.
pub struct Raise(Vec<(Inode, u16)>);

impl File {
    pub fn headroom_for_child(&self) -> u16 {
        self.headroom.saturating_sub(1).min(USUAL_HEADROOM)
    }
}

impl Namespace {
    /// Gives the directory at least `levels` of headroom, and says how much. Records of it and its
    /// ancestors that were read earlier must not be saved afterwards.
    pub(super) fn make_headroom(
        &self,
        transaction: &mut Transaction,
        directory: &File,
        levels: u16,
    ) -> Result<u16, Stop> {
        if directory.headroom >= levels {
            return Ok(directory.headroom);
        }
        let (mut line, mut ancestor) = (Vec::new(), directory.inode());
        let mut most = ROOT_HEADROOM;
        while ancestor != self.term.filesystem.root() {
            require(most > levels, TOO_DEEP)?;
            most -= 1;
            line.push(ancestor);
            ancestor = self.record(transaction, ancestor)?.parent;
        }
        require(!line.is_empty(), TOO_DEEP)?;
        let headroom = levels.max(USUAL_HEADROOM).min(most);
        let steps = Vec::from_iter(line.into_iter().zip(headroom..ROOT_HEADROOM).rev());
        if steps.len() > RAISED_AT_ONCE {
            return Err(Stop::Cramped(Raise(steps)));
        }
        raise_each(transaction, &steps)?;
        Ok(headroom)
    }

    /// From the top down, so that each step keeps the rule. If a directory has been moved meanwhile,
    /// the call that was cramped is so again.
    pub(super) async fn raise(&self, Raise(steps): Raise) -> Result<(), Errno> {
        for some in steps.chunks(RAISED_AT_ONCE) {
            self.database.transact(|transaction| raise_each(transaction, some)).await?;
        }
        Ok(())
    }

    /// The file as it is once it lies in `directory`.
    pub(super) fn fit_into(
        &self,
        transaction: &mut Transaction,
        mut file: File,
        directory: &File,
    ) -> Result<File, Stop> {
        if file.is(FileKind::Directory) && file.headroom >= directory.headroom {
            let mut entries_left = SURVEYED_ENTRIES;
            let needed = needed_headroom(transaction, &file, SURVEYED_LEVELS, &mut entries_left)?;
            let above = self.make_headroom(transaction, directory, needed.saturating_add(1))?;
            file.headroom = file.headroom.min(above - 1);
        }
        Ok(file.moved_to(directory))
    }
}

fn raise_each(transaction: &mut Transaction, steps: &[(Inode, u16)]) -> Result<(), Errno> {
    steps.iter().try_for_each(|&(inode, headroom)| raise_one(transaction, inode, headroom))
}

fn raise_one(transaction: &mut Transaction, inode: Inode, headroom: u16) -> Result<(), Errno> {
    let directory = transaction.get::<File>(&schema::file(inode))?;
    let Some(directory) = directory.filter(|it| it.attributes.links > 0 && it.headroom < headroom)
    else {
        return Ok(());
    };
    let parent: File = transaction.get(&schema::file(directory.parent))?.ok_or(Errno::EIO)?;
    if parent.headroom > headroom {
        transaction.save_with_copies(&File { headroom, ..directory })?;
    }
    Ok(())
}

/// The least that is known to be enough. Nothing lowers a headroom as subdirectories leave, so one
/// that has grown large is checked against those that are left, and theirs are lowered likewise.
fn needed_headroom(
    transaction: &mut Transaction,
    directory: &File,
    levels_left: u8,
    entries_left: &mut u32,
) -> Result<u16, Errno> {
    let (inode, is_spread) = (directory.inode(), directory.attributes.fragments > 1);
    if !is_spread && directory.attributes.links == 2 {
        return Ok(0);
    }
    let is_beyond_survey = is_spread || levels_left == 0 || directory.entries.count > *entries_left;
    if is_beyond_survey || !is_inflated(directory) {
        return Ok(directory.headroom);
    }
    *entries_left -= directory.entries.count;
    let mut needed = 0;
    let entries = schema::entries(inode.home(), inode, Cookie::START..Cookie::END);
    for key in transaction.keys(entries, usize::MAX)? {
        let child: Inode = transaction.get(&key)?.ok_or(Errno::EIO)?;
        let child = transaction.get::<File>(&schema::file(child))?;
        let Some(mut child) = child.filter(|child| child.is(FileKind::Directory)) else { continue };
        if is_inflated(&child) {
            child.headroom = needed_headroom(transaction, &child, levels_left - 1, entries_left)?;
            transaction.save_with_copies(&child)?;
        }
        needed = needed.max(child.headroom.saturating_add(1));
    }
    Ok(needed)
}

fn is_inflated(directory: &File) -> bool {
    directory.headroom > 2 * USUAL_HEADROOM
}
