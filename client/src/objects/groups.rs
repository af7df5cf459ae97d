//! Requests about whole groups, which take many calls: listing and scrubbing.

use std::time::Duration;

use futures::stream::LocalBoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use penstock_cluster::{ClusterMap, GroupId, PoolInfo};
use penstock_liop::{
    self as liop, Depth, ListingRequest, ObjectName, PoolId, ScrubRequest, ScrubTally, Stat,
};
use penstock_runtime::spawn;
use penstock_transport::Channel;

use super::Objects;
use crate::Error;

const GROUPS_LISTED_AT_ONCE: usize = 16;
/// One call reads at least one whole object, however large.
const SCRUB_SILENCE_LIMIT: Duration = Duration::from_secs(3600);

type Listed = Result<(ObjectName, Stat), Error>;

/// What remains to be listed of one group.
#[derive(Clone)]
struct Rest {
    group: GroupId,
    /// How many groups the pool had.
    groups: u32,
    from: Option<ObjectName>,
    until: Option<ObjectName>,
}

impl Objects {
    /// The pool's objects from `from` up to but not including `until`, in no particular order.
    pub fn list(
        &self,
        pool: PoolId,
        from: Option<ObjectName>,
        until: Option<ObjectName>,
    ) -> impl Stream<Item = Listed> + Unpin + use<> {
        let this = self.clone();
        let parts = async move {
            this.check_confinement(from.as_ref()).and(this.check_confinement(until.as_ref()))?;
            this.know_pool(pool).await?;
            let map = this.monitors.map();
            if let Some(&PoolInfo { groups, .. }) = map.pool(pool).filter(|_| map.is_export()) {
                // Any data server sees it all.
                let group = GroupId::new(pool, 0, 0);
                return Ok(this.list_group(Rest { group, groups, from, until }));
            }
            let roles = map.pool(pool).map_or(1, PoolInfo::roles);
            let list_role = move |role| {
                let (group, from, until) =
                    (GroupId::new(pool, 0, role), from.clone(), until.clone());
                this.list_parts(Rest { group, groups: 1, from, until })
            };
            Ok::<_, Error>(stream::iter(0..roles).flat_map(list_role).boxed_local())
        };
        stream::once(parts).try_flatten().boxed_local()
    }

    /// Lists the groups that `whole` has been split into.
    fn list_parts(&self, whole: Rest) -> LocalBoxStream<'static, Listed> {
        let (this, pool) = (self.clone(), whole.group.pool);
        let Some(groups) = self.monitors.map().pool(pool).map(|pool| pool.groups) else {
            return stream::iter([Err(Error::NoSuchPool(pool.to_string()))]).boxed_local();
        };
        let numbers = (whole.group.number()..groups).step_by(whole.groups as usize);
        let list_part = move |number| {
            this.clone().list_group(Rest {
                group: GroupId::new(pool, number, whole.group.role()),
                groups,
                ..whole.clone()
            })
        };
        stream::iter(numbers).flat_map_unordered(GROUPS_LISTED_AT_ONCE, list_part).boxed_local()
    }

    fn list_group(self, rest: Rest) -> LocalBoxStream<'static, Listed> {
        let pages = stream::try_unfold(Some(rest), move |rest| {
            let this = self.clone();
            async move {
                match rest {
                    // Left unpolled by a slow reader, a call would hold up its connection's line.
                    Some(rest) => spawn(async move { this.list_page(rest).await }).await.map(Some),
                    None => Ok(None),
                }
            }
        });
        pages.try_flatten().boxed_local()
    }

    async fn list_page(
        &self,
        rest: Rest,
    ) -> Result<(LocalBoxStream<'static, Listed>, Option<Rest>), Error> {
        let GroupId { pool, index: group } = rest.group;
        let unless_split = |map: &ClusterMap| {
            map.pool(pool).is_some_and(|pool| pool.groups == rest.groups).then_some(rest.group)
        };
        let attempt = async |channel: &dyn Channel, epoch, _| {
            let (from, until) = (rest.from.clone(), rest.until.clone());
            let request =
                |capability| ListingRequest { epoch, capability, pool, group, from, until };
            self.with_capability(async |capability| liop::list(channel, request(capability)).await)
                .await
        };
        Ok(match self.insist(unless_split, attempt).await? {
            Some(listing) => (
                stream::iter(listing.objects).map(Ok).boxed_local(),
                listing.next.map(|next| Rest { from: Some(next), ..rest }),
            ),
            None => (self.list_parts(rest), None),
        })
    }

    /// Compares the group's copies now, and repairs those that differ.
    pub async fn scrub(&self, group: GroupId, depth: Depth) -> Result<ScrubTally, Error> {
        self.know_pool(group.pool).await?;
        let this = Self { silence_limit: SCRUB_SILENCE_LIMIT, ..self.clone() };
        let locate = |map: &ClusterMap| {
            map.pool(group.pool).is_some_and(|pool| pool.has(group)).then_some(group)
        };
        let (mut tally, mut from) = (ScrubTally::default(), None::<ObjectName>);
        loop {
            let attempt = async |channel: &dyn Channel, epoch, _| {
                let (pool, group, from) = (group.pool, group.index, from.clone());
                let capability = Vec::new();
                liop::scrub(channel, ScrubRequest { epoch, capability, pool, group, depth, from })
                    .await
            };
            let scrubbed = this.insist(locate, attempt).await?;
            let scrubbed =
                scrubbed.ok_or_else(|| Error::NoSuchPool(format!("with group {group}")))?;
            tally += scrubbed.tally;
            from = scrubbed.next;
            if from.is_none() {
                return Ok(tally);
            }
        }
    }
}
