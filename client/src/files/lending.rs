//! Writes that are sent from the writer's own memory.

use bytes::Bytes;

use super::File;
use crate::Error;

impl File {
    /// Sends `data` as it is, with no copy and no merging, and returns once it is on the OSDs. The
    /// size follows as for any write.
    pub async fn write_lent(&self, offset: u64, data: Bytes) -> Result<(), Error> {
        let contents = self.contents();
        let [start, end] = [offset, offset.saturating_add(data.len() as u64)]
            .map(|place| place.min(self.layout().max_file_bytes()));
        contents.send_touching(start..end).await;
        let batches = self.writer().lend(offset, data)?;
        let spans = Vec::from_iter(batches.iter().map(|batch| (batch.object, batch.object_span())));
        contents.send(batches);
        for (object, span) in spans {
            contents.landed_on(object, &span).await;
        }
        self.writer().check()
    }

    /// Ends once each [`write_lent`](Self::write_lent) that was started earlier has its place in
    /// the order of writes.
    pub(crate) async fn lent_writes_begun(&self) {
        self.contents().unpaused().await;
    }
}
