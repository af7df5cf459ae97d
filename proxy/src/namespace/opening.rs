//! Opening, reopening and closing files.

use penstock_p9p::message::{Close, Create, Open};
use penstock_p9p::{
    Closing, Credentials, Errno, FileKind, Held, Inode, Mode, OpenFlags, OpenId, Opened, SessionId,
    Text,
};

use super::access::Access;
use super::schema::{self, File};
use super::{Namespace, Stop, require};
use crate::database::Transaction;
use crate::sessions::Hold;

impl Namespace {
    pub(super) fn create_file(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        call: &Create,
    ) -> Result<Opened, Stop> {
        let (caller, flags) = (&call.caller, call.flags);
        let place = self.place_of(transaction, caller, call.directory, &call.name)?;
        if let Some(inode) = self.child_inode(transaction, &place, &call.name)? {
            require(!flags.contains(OpenFlags::EXCLUSIVE), Errno::EEXIST)?;
            self.require_home(inode)?;
            // Only `Open` can wait for an appender.
            let must_wait = flags.contains(OpenFlags::TRUNCATE)
                && self.may_have_other_appender(transaction, session, inode)?;
            require(!must_wait, Errno::EREMOTE)?;
            let file = self.file(transaction, inode)?;
            require(!file.is(FileKind::Directory), Errno::EISDIR)?;
            return self.open_existing(transaction, session, caller, file, flags, call.open);
        }
        place.directory.permit(caller, Access::Write)?;
        let mode = Mode::new(FileKind::File, call.permissions);
        let file = self.new_file(transaction, caller, place, mode, self.term.district)?;
        self.enter(transaction, call.directory, &call.name, &file)?;
        if flags.writes() {
            // `hold` would read before it wrote this, and the file's table may not be cached.
            transaction.put(schema::writing(file.inode()), &self.writing_by([session]));
        }
        self.hold(transaction, session, &file, flags, call.open)?;
        Ok(file.opened())
    }

    pub(super) fn open_file(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        call: &Open,
    ) -> Result<Opened, Stop> {
        let file = self.file(transaction, call.inode)?;
        self.open_existing(transaction, session, &call.caller, file, call.flags, call.open)
    }

    fn open_existing(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        caller: &Credentials,
        mut file: File,
        flags: OpenFlags,
        open: OpenId,
    ) -> Result<Opened, Stop> {
        let truncates = flags.contains(OpenFlags::TRUNCATE);
        let alters = flags.writes() || truncates;
        match file.attributes.mode.kind() {
            Some(FileKind::File) => Ok(()),
            Some(FileKind::Directory) => require(!alters, Errno::EISDIR),
            Some(FileKind::Symlink) => Err(Errno::ELOOP),
            _ => Err(Errno::ENXIO),
        }?;
        if flags.contains(OpenFlags::EXECUTE) {
            file.permit(caller, Access::Execute)?;
        } else if flags.reads() {
            file.permit(caller, Access::Read)?;
        }
        if alters {
            file.permit(caller, Access::Write)?;
        }
        if truncates {
            self.set_size(transaction, session, &mut file, 0)?;
            transaction.save(&file);
        } else if flags.writes() {
            file.require_cut()?;
        }
        self.hold(transaction, session, &file, flags, open)?;
        Ok(file.opened())
    }

    fn hold(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        file: &File,
        flags: OpenFlags,
        open: OpenId,
    ) -> Result<(), Errno> {
        let (inode, writes) = (file.inode(), flags.writes());
        require(file.attributes.links > 0 || self.may_be_open(inode), Errno::ESTALE)?;
        if writes {
            self.add_writer(transaction, session, inode)?;
        }
        let (holds, hold) = (self.holds.clone(), Hold { inode, writes });
        holds.borrow().permit(session, open, hold)?;
        self.sessions.hear(session)?;
        transaction.on_commit(move || holds.borrow_mut().insert(session, open, hold));
        Ok(())
    }

    /// Holds a file that the client has opened already, perhaps on another connection.
    async fn hold_again(&self, session: SessionId, held: Held) -> Result<(), Errno> {
        self.require_home(held.inode).map_err(|_| Errno::ESTALE)?;
        let holding = self.database.transact(|transaction| {
            let file = self.record(transaction, held.inode)?;
            self.hold(transaction, session, &file, held.flags, held.open)
        });
        holding.await
    }

    /// Returns those that could not be held. Every file that is still safe from reclaiming is held
    /// before anything is read, since that may wait for an OSD.
    pub(super) async fn reopen_files(&self, session: SessionId, files: Vec<Held>) -> Vec<OpenId> {
        let _reopening = self.reopens.begin();
        let hold_at_once = |held: &Held| {
            let hold = Hold { inode: held.inode, writes: held.flags.writes() };
            self.may_be_open(held.inode)
                && self.holds.borrow_mut().add(session, held.open, hold).is_ok()
        };
        let in_time: Vec<bool> = files.iter().map(hold_at_once).collect();
        let mut lost = Vec::new();
        for (held, is_held) in files.into_iter().zip(in_time) {
            match self.hold_again(session, held).await {
                Ok(()) => {}
                Err(Errno::ESTALE) if is_held => {
                    self.let_go(session, held.open);
                    lost.push(held.open);
                }
                Err(errno) if is_held => {
                    tracing::warn!("cannot check file {}, which stays open: {errno}", held.inode);
                }
                Err(_) => lost.push(held.open),
            }
        }
        lost
    }

    /// Completes an open whose answer may be a remembered one, or one that truncated.
    pub(super) async fn finish_opening(
        &self,
        session: SessionId,
        open: OpenId,
        flags: OpenFlags,
        mut opened: Opened,
    ) -> Result<Opened, Errno> {
        let inode = opened.attributes.inode;
        if self.holds.borrow().get(session, open).is_none_or(|hold| hold.inode != inode) {
            self.hold_again(session, Held { open, inode, flags }).await?;
        }
        if flags.contains(OpenFlags::TRUNCATE) {
            let cut = self.after_cut(opened.attributes).await;
            opened.attributes = cut.inspect_err(|_| self.let_go(session, open))?;
        }
        opened.attributes = self.recovered(opened.attributes).await;
        Ok(opened)
    }

    pub(super) fn may_be_open(&self, inode: Inode) -> bool {
        self.is_in_grace() || self.holds.borrow().is_held(inode)
    }

    /// A clean close does not wait for the journal: losing its one change leaves a file marked as
    /// being written, which only costs a listing when the file is next met.
    pub(super) async fn close_file(&self, session: SessionId, call: Close) -> Result<(), Errno> {
        let close = |transaction: &mut Transaction| self.record_close(transaction, session, &call);
        let closed = match call.closing {
            Closing::WritesFailed => self.database.transact(close).await,
            _ => self.database.transact_lazily(close).await,
        };
        closed.inspect_err(|_| self.let_go(session, call.open))
    }

    fn record_close(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        &Close { open, closing }: &Close,
    ) -> Result<(), Errno> {
        let Some(Hold { inode, writes }) = self.holds.borrow().get(session, open) else {
            return Ok(());
        };
        let file: File = transaction.get(&schema::file(inode))?.ok_or(Errno::EIO)?;
        if writes && closing == Closing::WritesFailed {
            self.abandon_writes(transaction, inode);
        } else if writes {
            self.remove_writer(transaction, (session, open), inode)?;
        }
        self.close_locks(transaction, session, open, &file);
        let (holds, reclaim_due) = (self.holds.clone(), self.reclaim_due.clone());
        transaction.on_commit(move || {
            holds.borrow_mut().remove(session, open);
            if file.attributes.links == 0 {
                reclaim_due.ring();
            }
        });
        Ok(())
    }

    pub(super) async fn close_abandoned(&self, session: SessionId, open: OpenId) {
        let close = Close { open, closing: Closing::WritesFailed };
        let record =
            |transaction: &mut Transaction| self.record_close(transaction, session, &close);
        let Err(errno) = self.database.transact_lazily(record).await else { return };
        tracing::warn!("cannot record that a client left a file open: {errno}");
        // While its mark stands, a client could come back and claim its locks. So it keeps them
        // until a later tick succeeds.
        if !self.is_marked(session, open) {
            self.let_go(session, open);
        }
    }

    /// Ends a hold when the database cannot be told.
    fn let_go(&self, session: SessionId, open: OpenId) {
        let hold = self.holds.borrow().get(session, open);
        if let Some((hold, client)) = hold.zip(self.sessions.client_of(session)) {
            self.locks.change(hold.inode, client, |file| file.close(client, open));
        }
        self.holds.borrow_mut().remove(session, open);
        self.reclaim_due.ring();
    }
}

impl File {
    fn opened(&self) -> Opened {
        Opened { attributes: self.attributes, layout: self.layout, capability: Text::default() }
    }
}
