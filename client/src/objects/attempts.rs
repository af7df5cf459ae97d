//! Finding a group's primary, and asking until the answer is final.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use penstock_cluster::{ClusterMap, GroupId, OsdId};
use penstock_liop::{CallError, Epoch, Refusal};
use penstock_runtime::{Counter, Instant, now, sleep, timeout};
use penstock_transport::wire::Errno;
use penstock_transport::{self as transport, Channel, Endpoint};

use super::Objects;
use crate::Error;

/// A call that takes longer may be waiting for an OSD that is gone, so the monitors are watched.
const SUSPENSE: Duration = Duration::from_millis(200);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Data that fails its checksum this often was damaged at the source, not on its way.
const DAMAGED_ATTEMPTS: u32 = 3;

const RETRIES: Counter = Counter("object_retries");

/// The process that leads a group.
#[derive(Clone, Copy)]
struct Primary {
    group: GroupId,
    osd: OsdId,
    up_from: Epoch,
    endpoint: Endpoint,
}

impl Primary {
    fn of(group: GroupId, map: &ClusterMap) -> Option<Self> {
        let osd = map.primary(group)?;
        let (up_from, endpoint) = (map.osds.get(&osd)?.up_from, map.endpoint(osd, group)?);
        Some(Self { group, osd, up_from, endpoint })
    }

    fn is_up(self, map: &ClusterMap) -> bool {
        map.osds.get(&self.osd).is_some_and(|osd| osd.up && osd.up_from == self.up_from)
    }

    /// A data server carries out what it was sent, whoever's turn it is now. Were the request sent
    /// to another too, the first copy could land on top of a later write.
    fn may_answer(self, map: &ClusterMap) -> bool {
        self.is_up(map) && (map.is_export() || map.primary(self.group) == Some(self.osd))
    }
}

impl Objects {
    /// Makes `attempt` on the primary of the group that `locate` finds, until the answer is final
    /// or it finds none. An attempt is given the map's epoch, and whether an earlier one may have
    /// taken effect.
    pub(super) async fn insist<T>(
        &self,
        locate: impl Fn(&ClusterMap) -> Option<GroupId>,
        attempt: impl AsyncFn(&dyn Channel, Epoch, bool) -> Result<T, CallError>,
    ) -> Result<Option<T>, Error> {
        let (start, mut pause, mut damaged) = (now(), FIRST_PAUSE, 0);
        // The last that was sent an attempt which may have taken effect, or may yet.
        let mut doubted: Option<Primary> = None;
        loop {
            let map = self.monitors.map();
            let Some(group) = locate(&map) else {
                return Ok(None);
            };
            let cause = 'attempt: {
                let kept = doubted.filter(|it| map.is_export() && it.may_answer(&map));
                let Some(primary) = kept.or_else(|| Primary::of(group, &map)) else {
                    break 'attempt format!("every OSD that holds group {group} is down");
                };
                let mut was_sent = false;
                let exchange = async {
                    let channel = self.connections.channel(primary.endpoint).await?;
                    was_sent = true;
                    attempt(&*channel, map.epoch, doubted.is_some()).await
                };
                let hopeless = self.until_hopeless(primary, map.epoch, start);
                let error = match select(pin!(exchange), pin!(hopeless)).await {
                    Either::Left((Ok(answer), _)) => return Ok(Some(answer)),
                    Either::Left((Err(error), _)) | Either::Right((error, _)) => error,
                };
                match error {
                    CallError::Refused(Refusal::Misdirected(epoch)) => {
                        let learning = self.monitors.learn_from(primary.endpoint, epoch);
                        let _ = timeout(2 * LONGEST_PAUSE, learning).await;
                    }
                    CallError::Refused(Refusal::Unavailable) => {}
                    CallError::BadReply | CallError::Refused(Refusal::Failed(Errno::EBADMSG)) => {
                        tracing::warn!("{}: {error}", primary.osd);
                        doubted = was_sent.then_some(primary).or(doubted);
                        damaged += 1;
                        if damaged == DAMAGED_ATTEMPTS {
                            return Err(Errno::EIO.into());
                        }
                    }
                    CallError::Refused(Refusal::Failed(errno)) => return Err(errno.into()),
                    CallError::Transport(error) if !error.is_transient() => {
                        return Err(error.into());
                    }
                    CallError::Transport(_) | CallError::Refused(Refusal::InDoubt) => {
                        doubted = was_sent.then_some(primary).or(doubted);
                    }
                }
                format!("{}: {error}", primary.osd)
            };
            if start.elapsed() >= self.patience {
                return Err(Error::GaveUp { waited: start.elapsed(), cause });
            }
            tracing::debug!("retrying in group {group}: {cause}");
            RETRIES.add(1);
            let _ = timeout(pause, self.monitors.changed(map.epoch)).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Waits until a call is no longer worth waiting for, and says why.
    async fn until_hopeless(&self, primary: Primary, epoch: Epoch, start: Instant) -> CallError {
        sleep(SUSPENSE).await;
        let deposed = async {
            let mut map = self.monitors.changed(epoch).await;
            while primary.may_answer(&map) {
                map = self.monitors.changed(map.epoch).await;
            }
            map
        };
        let limit = self.silence_limit.min(self.patience.saturating_sub(start.elapsed()));
        let (cause, is_dead) = match timeout(limit, deposed).await {
            Ok(map) => ("it leads the group no longer", !primary.is_up(&map)),
            Err(_) => ("it does not answer", limit == self.silence_limit),
        };
        if is_dead {
            // An abandoned call keeps its buffers for as long as its connection lasts.
            self.connections.disconnect(primary.endpoint);
        }
        transport::Error::Lost { peer: primary.endpoint, cause: cause.into() }.into()
    }
}
