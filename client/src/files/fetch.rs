//! Reading a range of a file from its objects.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::FuturesUnordered;
use penstock_p9p::Extent;

use super::contents::Contents;
use crate::Error;

/// Exactly `range`, which fits in one payload, with zeroes wherever the objects have nothing.
pub async fn fetch(contents: Rc<Contents>, range: Range<u64>) -> Result<Bytes, Error> {
    let bytes = (range.end - range.start) as usize;
    // The extents of a range that share an object follow one another in it.
    let mut by_object = BTreeMap::<u32, Vec<Extent>>::new();
    for extent in contents.layout.extents(range.clone()) {
        by_object.entry(extent.object).or_default().push(extent);
    }
    let mut reads: FuturesUnordered<_> =
        by_object.into_values().map(|extents| read_object(&contents, extents)).collect();
    // Each reply is let go as it comes, because the others may be waiting for its buffer.
    let mut whole = Vec::new();
    while let Some((extents, mut data)) = reads.try_next().await? {
        if data.len() == bytes {
            return Ok(data);
        }
        whole.resize(bytes, 0);
        for extent in extents {
            let piece = data.split_to(data.len().min(extent.bytes as usize));
            let start = (extent.file_offset - range.start) as usize;
            whole[start..][..piece.len()].copy_from_slice(&piece);
        }
    }
    Ok(whole.into())
}

async fn read_object(
    contents: &Contents,
    extents: Vec<Extent>,
) -> Result<(Vec<Extent>, Bytes), Error> {
    let (object, offset) = (extents[0].object, extents[0].object_offset);
    let bytes: u64 = extents.iter().map(|extent| extent.bytes).sum();
    contents.landed_on(object, &(offset..offset + bytes)).await;
    Ok((extents, contents.read(object, offset..offset + bytes).await?))
}
