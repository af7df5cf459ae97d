//! Dealing out the districts among the proxies that are up.
//!
//! Those that have no proxy are placed first. Then districts move, but only to a proxy that is
//! steady: until each file system is spread evenly, and then until the proxies' loads are even.
//!
//! A dataset that has ephemeral proxies is dealt among those alone.

use std::collections::{BTreeMap, BTreeSet};

use penstock_cluster::{ActiveProxy, ClusterMap, District, FilesystemId, ProxyId};

/// A file system's place in the map's list.
type Index = usize;

pub struct Deal(Vec<Team>);

/// The permanent proxies, or the ephemeral ones of one dataset.
struct Team {
    hands: BTreeMap<ProxyId, Hand>,
}

/// What one proxy is to serve.
struct Hand {
    is_steady: bool,
    load: usize,
    /// By file system. The last is the first to be given away.
    districts: Vec<Vec<District>>,
}

impl Deal {
    pub fn new(map: &ClusterMap, is_steady: impl Fn(ProxyId) -> bool) -> Self {
        let up = map.proxies.iter().filter(|(_, proxy)| proxy.up);
        let teams = BTreeSet::from_iter(up.map(|(id, _)| id.dataset()));
        let team_of = |filesystem| Some(filesystem).filter(|&it| teams.contains(&Some(it)));
        let deal = |&team| Team::new(map, team, |it| team_of(it) == team, &is_steady);
        Self(teams.iter().map(deal).collect())
    }

    pub fn changes(&self, map: &ClusterMap) -> bool {
        self.moves(map).next().is_some()
    }

    /// For the draft that it was made from. Each district that changes hands begins a new term.
    pub fn apply(&self, map: &mut ClusterMap) {
        for (index, district, id) in Vec::from_iter(self.moves(map)) {
            let (filesystem, since) = (&mut map.filesystems[index], map.epoch);
            tracing::info!("epoch {since}: {id} is to serve {district} of {}", filesystem.name);
            filesystem.districts[usize::from(district.0)] = Some(ActiveProxy { id, since });
        }
    }

    fn moves(&self, map: &ClusterMap) -> impl Iterator<Item = (Index, District, ProxyId)> {
        self.0.iter().flat_map(|team| team.moves(map))
    }
}

impl Team {
    fn new(
        map: &ClusterMap,
        dataset: Option<FilesystemId>,
        is_to_serve: impl Fn(FilesystemId) -> bool,
        is_steady: impl Fn(ProxyId) -> bool,
    ) -> Self {
        let districts = vec![Vec::new(); map.filesystems.len()];
        let empty = |id| Hand { is_steady: is_steady(id), load: 0, districts: districts.clone() };
        let up = map.proxies.iter().filter(|(id, proxy)| proxy.up && id.dataset() == dataset);
        let mut team = Self { hands: up.map(|(&id, _)| (id, empty(id))).collect() };
        let own = || map.filesystems.iter().enumerate().filter(|(_, it)| is_to_serve(it.id));
        let mut orphans = Vec::new();
        for (index, filesystem) in own() {
            for district in filesystem.district_ids() {
                match filesystem.active(district).and_then(|it| team.hands.get_mut(&it.id)) {
                    Some(hand) => hand.take(index, district),
                    None => orphans.push((index, district)),
                }
            }
        }
        orphans.into_iter().for_each(|(index, district)| team.place(index, district));
        own().for_each(|(index, _)| while team.spread(index).is_some() {});
        while team.level().is_some() {}
        team
    }

    fn moves(&self, map: &ClusterMap) -> impl Iterator<Item = (Index, District, ProxyId)> {
        let seats = self.hands.iter().flat_map(|(&id, hand)| {
            let shares = hand.districts.iter().enumerate();
            shares.flat_map(move |(index, share)| share.iter().map(move |&it| (index, it, id)))
        });
        seats.filter(|&(index, district, id)| {
            map.filesystems[index].active(district).is_none_or(|active| active.id != id)
        })
    }

    /// Two unsteady proxies would otherwise pass it back and forth, each in turn having the fewest.
    fn place(&mut self, index: Index, district: District) {
        let rank = |hand: &&mut Hand| (!hand.is_steady, hand.load, hand.share(index));
        if let Some(hand) = self.hands.values_mut().min_by_key(rank) {
            hand.take(index, district);
        }
    }

    fn spread(&mut self, index: Index) -> Option<()> {
        let (from, to) = self.extremes(|hand| (hand.share(index), hand.load))?;
        self.pass(index, from, to)
    }

    /// It passes on a district of which the giver has the greater share, so it undoes no spreading.
    fn level(&mut self) -> Option<()> {
        let (from, to) = self.extremes(|hand| (hand.load, 0))?;
        let (giver, taker) = (&self.hands[&from], &self.hands[&to]);
        let surplus = |&index: &Index| giver.share(index).saturating_sub(taker.share(index));
        let index = (0..giver.districts.len()).max_by_key(surplus)?;
        self.pass(index, from, to)
    }

    /// Who has the most and which steady proxy has the fewest, if they are two or more apart.
    /// `measure` gives the count, and a number to settle ties.
    fn extremes(&self, measure: impl Fn(&Hand) -> (usize, usize)) -> Option<(ProxyId, ProxyId)> {
        let steady = self.hands.iter().filter(|(_, hand)| hand.is_steady);
        let (least, to) = steady.map(|(&id, hand)| (measure(hand), id)).min()?;
        let (most, from) = self.hands.iter().map(|(&id, hand)| (measure(hand), id)).max()?;
        (most.0 >= least.0 + 2).then_some((from, to))
    }

    fn pass(&mut self, index: Index, from: ProxyId, to: ProxyId) -> Option<()> {
        let district = self.hands.get_mut(&from)?.give(index)?;
        self.hands.get_mut(&to)?.take(index, district);
        Some(())
    }
}

impl Hand {
    fn share(&self, index: Index) -> usize {
        self.districts[index].len()
    }

    fn take(&mut self, index: Index, district: District) {
        self.districts[index].push(district);
        self.load += 1;
    }

    fn give(&mut self, index: Index) -> Option<District> {
        self.districts[index].pop().inspect(|_| self.load -= 1)
    }
}

#[cfg(test)]
mod tests {
    use penstock_cluster::{FilesystemSpec, PoolSpec, ProxyInfo};
    use penstock_runtime::{Shard, random};

    use super::*;
    use crate::leader::fixture::cluster;

    fn with_filesystems(districts: &[u8]) -> ClusterMap {
        let mut map = cluster("a");
        map.add_pool(&PoolSpec::replicated("p", 1)).unwrap();
        for (index, &districts) in districts.iter().enumerate() {
            let (name, metadata_pool, data_pool) = (index.to_string(), "p".into(), "p".into());
            map.add_filesystem(&FilesystemSpec { name, metadata_pool, data_pool, districts })
                .unwrap();
        }
        map
    }

    fn set_up(map: &mut ClusterMap, proxy: u32, up: bool) {
        map.proxies.insert(ProxyId(proxy), ProxyInfo { up, ..ProxyInfo::default() });
    }

    /// Returns the proxy of every district.
    fn deal(map: &mut ClusterMap, unsteady: &[u32]) -> Vec<u32> {
        map.epoch.0 += 1;
        Deal::new(map, |id| !unsteady.contains(&id.0)).apply(map);
        map.districts().filter_map(|(it, district)| Some(it.active(district)?.id.0)).collect()
    }

    #[test]
    fn a_standby_inherits_before_a_survivor_doubles_up() {
        let mut map = with_filesystems(&[2]);
        (0..3).for_each(|proxy| set_up(&mut map, proxy, true));
        assert_eq!(deal(&mut map, &[]), [0, 1]);
        for (proxy, up, expected) in
            [(0, false, [2, 1]), (1, false, [2, 2]), (2, false, [2, 2]), (0, true, [0, 0])]
        {
            set_up(&mut map, proxy, up);
            assert_eq!(deal(&mut map, &[]), expected);
        }
    }

    #[test]
    fn an_unsteady_proxy_gets_a_district_only_if_no_other_can_have_it() {
        let mut map = with_filesystems(&[2]);
        (0..2).for_each(|proxy| set_up(&mut map, proxy, true));
        assert_eq!(deal(&mut map, &[0]), [1, 1]);
        set_up(&mut map, 1, false);
        assert_eq!(deal(&mut map, &[0]), [0, 0]);
    }

    #[test]
    fn ephemeral_proxies_serve_their_own_dataset_and_no_other_while_they_last() {
        let mut map = with_filesystems(&[2, 1]);
        let [a, b] = [1, 2].map(|serial| ProxyId::ephemeral(map.filesystems[0].id, serial).0);
        for (proxy, up, expected) in [
            (0, true, [0, 0, 0]),
            (a, true, [a, a, 0]),
            (b, true, [a, b, 0]),
            (0, false, [a, b, 0]),
            (a, false, [b, b, 0]),
            (1, true, [b, b, 1]),
            (b, false, [1, 1, 1]),
        ] {
            set_up(&mut map, proxy, up);
            assert_eq!(deal(&mut map, &[]), expected);
        }
    }

    #[test]
    fn any_history_ends_even_and_at_rest_and_only_a_move_begins_a_term() {
        Shard::simulated(1).block_on(async {
            for _ in 0..100 {
                let sizes = Vec::from_iter((0..=random() % 4).map(|_| 1 + (random() % 7) as u8));
                let mut map = with_filesystems(&sizes);
                set_up(&mut map, 9, true);
                for _ in 0..20 {
                    set_up(&mut map, (random() % 5) as u32, !random().is_multiple_of(3));
                    let before = map.clone();
                    deal(&mut map, &[]);
                    check(&before, &map);
                }
            }
        });
    }

    fn check(before: &ClusterMap, map: &ClusterMap) {
        assert!(!Deal::new(map, |_| true).changes(map));
        for ((old, district), (new, _)) in before.districts().zip(map.districts()) {
            let (old, new) = (old.active(district), new.active(district).unwrap());
            assert!(map.proxies[&new.id].up);
            let kept = old.filter(|old| old.id == new.id);
            assert_eq!(new.since, kept.map_or(map.epoch, |old| old.since));
        }
        for only in map.filesystems.iter().map(|filesystem| Some(filesystem.id)).chain([None]) {
            let count = |id| {
                map.districts_of(id).filter(|(it, ..)| only.is_none_or(|id| id == it.id)).count()
            };
            let up = map.proxies.iter().filter(|(_, proxy)| proxy.up);
            let counts = Vec::from_iter(up.map(|(&id, _)| count(id)));
            assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "{counts:?}");
        }
    }
}
