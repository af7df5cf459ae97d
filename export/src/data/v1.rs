//! LIOP version 1, as the thesis's own data servers speak it. An offset may reach past its object,
//! so the fid of object 0 serves for the whole file.

use penstock_liop::v1::{ERRHOLE, MAX_DATA_BYTES, Reply, Request};
use penstock_liop::{Fid, Refusal};
use penstock_p9p::Errno;
use penstock_proxy::sessions::require;

use super::server::Server;
use super::{handle_of, holes, start_of};
use crate::locating::{Access, Question};

impl Server {
    pub(super) async fn answer_v1(&self, request: Request) -> Result<Reply, Refusal> {
        let (Request::Status { fsname, .. }
        | Request::Read { fsname, .. }
        | Request::Write { fsname, .. }
        | Request::Release { fsname, .. }
        | Request::GetFid { fsname, .. }) = &request;
        let map = self.standing.monitors.map();
        require(map.filesystem_named(&fsname.to_string()).is_some(), Errno::ENODEV)?;
        match request {
            Request::Status { .. } => Ok(Reply::Status { status: 0 }),
            Request::Read { fid, offset, length, .. } => self.read_v1(fid, offset, length).await,
            Request::Write { fid, offset, data, .. } => {
                let (offset, written_length) = (in_file(fid, offset)?, data.len() as u32);
                let descriptor = self.descriptors.get(handle_of(fid), Access::Write).await?;
                self.standing.permit(self.standing.monitors.map().epoch).await?;
                descriptor.write(offset, data.into(), &self.buffers.reads).await?;
                let flushed = descriptor.flush().await;
                flushed.inspect_err(|_| self.descriptors.forget(handle_of(fid), Access::Write))?;
                Ok(Reply::Write { written_length, status: 0 })
            }
            Request::Release { fid, is_read, .. } => {
                let access = if is_read == 0 { Access::Write } else { Access::Read };
                self.descriptors.forget(handle_of(fid), access);
                Ok(Reply::Release { status: 0 })
            }
            Request::GetFid { path, .. } => {
                let handle = self.descriptors.locator.ask(Question::Path(path)).await?.handle;
                Ok(Reply::GetFid(Fid {
                    file: handle.inode.0,
                    object: 0,
                    generation: handle.generation,
                }))
            }
        }
    }

    async fn read_v1(&self, fid: Fid, offset: u64, length: u32) -> Result<Reply, Refusal> {
        let start = in_file(fid, offset)?;
        let end = start + u64::from(length).min(MAX_DATA_BYTES as u64);
        let descriptor = self.descriptors.get(handle_of(fid), Access::Read).await?;
        let survey = descriptor.run(move |file| {
            let (size, hole) = (file.status()?.stx_size, holes::next_hole(file, start)?);
            let is_met = hole < end.min(size);
            let after =
                if is_met { Some(holes::next_data(file, hole)?.unwrap_or(size)) } else { None };
            Ok((size, hole.min(end), after))
        });
        let (size, data_end, after_hole) = survey.await?;
        let data = descriptor.read(start, (data_end - start) as usize, &self.buffers.reads).await?;
        Ok(Reply::Read {
            status: after_hole.map_or(0, |_| ERRHOLE),
            eof_reached: (after_hole.unwrap_or(data_end) >= size).into(),
            hole_offset: after_hole.map_or(0, |after| after - start_of(fid)),
            data: data.into(),
        })
    }
}

/// With room for a transfer below the largest offset that Linux takes.
fn in_file(fid: Fid, offset: u64) -> Result<u64, Errno> {
    start_of(fid).checked_add(offset).filter(|&offset| offset < 1 << 62).ok_or(Errno::EFBIG)
}
