//! Ceph's text as people bring it, and maps that are faulty or damaged.

use fastrand::Rng;
use penstock_crush::{DeviceId, Map, RuleId, Tunables, Weight};

const SAMPLE: &str = include_str!("sample.map");

fn parse(text: &str) -> Map {
    Map::parse(text.as_bytes()).unwrap()
}

#[test]
fn encodings_and_line_ends_do_not_matter() {
    let wide = |unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("\u{feff}{SAMPLE}").encode_utf16().flat_map(unit).collect()
    };
    for text in [
        wide(u16::to_le_bytes),
        wide(u16::to_be_bytes),
        wide(u16::to_le_bytes)[2..].into(),
        wide(u16::to_be_bytes)[2..].into(),
        format!("\u{feff}{SAMPLE}").into(),
        SAMPLE.replace('\n', "\r\n").into(),
        SAMPLE.replace('\n', "\r").into(),
        SAMPLE.replace(' ', "\u{a0}").into(),
        SAMPLE.replace(" {\n\t", "{").into(),
        [b"# K\xf6ln\n", SAMPLE.as_bytes(), b"# no line end"].concat(),
    ] {
        assert_eq!(Map::parse(&text), Ok(parse(SAMPLE)));
    }
}

#[test]
fn keywords_may_have_any_case() {
    let keywords = "tunable chooseleaf_stable device class type id alg straw2 hash item weight rule \
                    replicated erasure step take chooseleaf firstn indep emit";
    let shout = |word: &str| match keywords.split(' ').any(|it| it == word.trim()) {
        true => word.to_uppercase(),
        false => word.into(),
    };
    let loud: String = SAMPLE.split_inclusive(char::is_whitespace).map(shout).collect();
    assert!(loud.contains("ALG STRAW2"));
    assert_eq!(parse(&loud), parse(SAMPLE));
    let map = parse("device 0 a type 1 Rule Rule b { alg list item a }");
    assert_eq!((map.buckets.len(), map.rules.len()), (1, 0));
}

#[test]
fn the_forms_of_older_and_later_releases_load() {
    let old = SAMPLE.replace("\tid 0\n", "\truleset 0\n\tmin_size 1\n\tmax_size 10\n");
    let new = format!("tunable msr_descents 100\ntunable msr_collision_tries 100\n{SAMPLE}");
    assert_eq!([parse(&old), parse(&new)], [parse(SAMPLE), parse(SAMPLE)]);
}

#[test]
fn tunables_that_are_left_out_are_the_legacy_ones() {
    assert_eq!(parse(SAMPLE).tunables, Tunables::JEWEL);
    assert_eq!(parse(&SAMPLE.replace("tunable", "#")).tunables, Tunables::LEGACY);
}

#[test]
fn weights_are_printed_with_the_digits_that_they_need() {
    assert_eq!([Weight::ONE, Weight(6553)].map(|it| it.to_string()), ["1.000", "0.100"]);
    let mut random = Rng::with_seed(1);
    for weight in (0..2000).map(|_| Weight(random.u32(..1 << 24))) {
        assert_eq!(weight.to_string().parse(), Ok(weight));
    }
}

#[test]
fn a_sum_with_more_digits_than_are_read_survives_printing() {
    let weights = [(0, 300 << 16), (1, 1)];
    let heavy = parse(SAMPLE).edit(|editor| {
        weights.iter().try_for_each(|&(id, weight)| editor.set_weight(DeviceId(id), Weight(weight)))
    });
    assert_eq!(Ok(parse(&heavy.as_ref().unwrap().to_string())), heavy);
}

#[test]
fn a_fault_is_told_with_its_line_and_its_cure() {
    let set = |entry| format!("choose_args 1 {{ {{ bucket_id {entry} }} }}");
    for (sound, faulty, complaint) in [
        ("tunable chooseleaf_stable 1", "tunable stable 1", "choose_local_tries, "),
        ("total_tries 50", "total_tries 99999", "from 0 to 10000"),
        ("total_tries 50", "total_tries", "the line ends too soon"),
        ("device 7 osd.7", "device 6 osd.7", "already a device with the id 6"),
        ("device 7 osd.7", "device 7 osd.6", "already a device or bucket named osd.6"),
        ("type 3 rack", "type 3 räck", "use 1 to 255 letters"),
        ("host node1", "hots node1", "(osd, host, rack or root)"),
        ("host node1", "osd node1", "give it another type"),
        ("id -7", "id -4", "already a bucket with the id -4"),
        ("id -7", "id 7", "to -1"),
        ("alg straw2", "alg straw3", "uniform, list, tree, straw or straw2"),
        ("alg straw2", "alg straw2 alg list", "alg has another value above"),
        ("stable 1", "stable 1 tunable chooseleaf_stable 0", "chooseleaf_stable has another value"),
        ("\tid 1\n", "\tid 1 id 7\n", "the rule's id has another value"),
        ("chooseleaf_stable", "choseleaf_stable", "did you mean chooseleaf_stable?"),
        ("host node1", "Host node1", "did you mean host?"),
        ("device 7", "devise 7", "did you mean device?"),
        ("item osd.3", "iten osd.3", "did you mean item?"),
        ("step emit", "step emitt", "did you mean emit?"),
        ("firstn 0 type host", "firstn 0 type hosts", "did you mean host?"),
        ("hash 0", "hash 1", "0 or rjenkins1"),
        ("item osd.3", "item osd.33", "no device or bucket osd.33 is defined above"),
        ("item osd.3", "item default", "define it before it is used"),
        ("item osd.3", "item osd.2", "twice: remove one"),
        ("osd.3 weight 1.00000", "osd.3 weight 1,5", "such as 1.5"),
        ("osd.3 weight 1.00000", "osd.3 weight -1", "a weight from 0"),
        ("osd.3 weight 1.00000", "osd.3 weight nan", "a weight from 0"),
        ("osd.3 weight 1.00000", "osd.3 pos 2", "from 0 to 1"),
        ("\tid 1\n", "\tid 0\n", "already a rule with the id 0"),
        ("rule fast", "rule replicated_rule", "already a rule named"),
        ("type erasure", "type msr_indep", "write \"choose indep\""),
        ("default class ssd", "default class nvme", "(hdd or ssd)"),
        ("firstn 0 type host", "firstn 0 type room", "a type defined above"),
        ("firstn 0", "first 0", "firstn or indep"),
        ("step emit", "step omit", "take, choose, chooseleaf, emit"),
        ("# end crush map", "host late { alg list }", "move this one up"),
        ("# end crush map", "rule open { id 9", "the text ends"),
        ("# end crush map", &set("-99"), "which the map lacks"),
        ("# end crush map", &set("-4 weight_set [ [ 1 ] ]"), "one entry for each item"),
    ] {
        let line = 1 + SAMPLE[..SAMPLE.find(sound).unwrap()].matches('\n').count();
        let text = SAMPLE.replacen(sound, faulty, 1).replace('\n', "\r\n");
        let error = Map::parse(text.as_bytes()).unwrap_err();
        assert!(error.line == line && error.complaint.contains(complaint), "{faulty}: {error}");
    }
}

#[test]
fn the_odd_item_of_a_uniform_bucket_is_blamed() {
    let text = SAMPLE.replace("straw2", "uniform").replace("osd.1 weight 1.0", "osd.1 weight 2.0");
    let error = Map::parse(text.as_bytes()).unwrap_err();
    assert!(text.lines().nth(error.line - 1).unwrap().contains("item osd.1"), "{error}");
    assert!(error.complaint.contains("give all one weight"), "{error}");
}

#[test]
fn what_is_not_a_map_in_text_is_recognised() {
    for (bytes, complaint) in [
        (&b"\0\0\x01\0\x08\0"[..], "crushtool -d"),
        (b"{ \"devices\": [] }", "JSON"),
        (b"# nothing\n", "no device or bucket"),
    ] {
        assert!(Map::parse(bytes).unwrap_err().complaint.contains(complaint));
    }
}

#[test]
fn nesting_is_bounded() {
    let nest = |n| format!("host h{} {{ alg list item h{n} }}\n", n + 1);
    let text = "device 0 h0 type 1 host\n".to_owned() + &(0..40).map(nest).collect::<String>();
    assert_eq!(Map::parse(text.as_bytes()).unwrap_err().line, 34);
}

/// Does all that can be done with a map. One that is valid must also survive its own text.
fn exercise(map: &Map) {
    for &rule in map.rules.keys() {
        assert!(map.place(rule, 1, 2).len() <= 2);
        _ = (map.explain(rule, 3), map.domains(rule), map.fair_shares(rule, 3));
    }
    _ = (map.ancestors(DeviceId(0)), map.edit(|editor| editor.remove_device(DeviceId(0))));
    let text = map.to_string();
    if map.validate().is_ok() {
        assert_eq!(parse(&text).run(RuleId(0), 1, 2), map.run(RuleId(0), 1, 2));
    }
}

#[test]
fn damaged_text_is_refused_or_runs() {
    let (mut random, mut loaded) = (Rng::with_seed(2), 0);
    let words: Vec<_> = SAMPLE.split_inclusive(char::is_whitespace).collect();
    for _ in 0..600 {
        let mut damaged = words.clone();
        damaged[random.usize(..words.len())] = words[random.usize(..words.len())];
        loaded += Map::parse(damaged.concat().as_bytes()).iter().inspect(|it| exercise(it)).count();
    }
    assert!((50..550).contains(&loaded), "{loaded}");
}

#[test]
fn a_damaged_encoding_is_refused_or_runs() {
    let (mut random, mut invalid) = (Rng::with_seed(3), 0);
    let bytes = borsh::to_vec(&parse(SAMPLE)).unwrap();
    for _ in 0..1000 {
        let mut damaged = bytes.clone();
        damaged[random.usize(..bytes.len())] = random.choice([0, 1, 2, 3, 4, 5, 255]).unwrap();
        if let Ok(map) = borsh::from_slice::<Map>(&damaged) {
            exercise(&map);
            invalid += usize::from(map.validate().is_err());
        }
    }
    assert!(invalid > 100, "{invalid}");
}
