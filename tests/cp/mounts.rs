//! Staging as a job does it: parts on two mounts, which stand for two nodes.

use crate::harness::{assert_contains, refusal, succeed};
use crate::rig::Rig;
use crate::site::Site;
use crate::tree::{assert_same, make_varied};

#[test]
fn parts_on_two_mounts_stage_a_tree_in_and_out() {
    let (site, rig) = (Site::new(), Rig::with(&["--proxies", "2"]));
    let (src, dst) = (site.at("src"), site.at("dst"));
    let (a, b) = (rig.a.root(), rig.b.root());
    make_varied(&src);

    let first = site.copy(&format!("src {} --part 0/2", b.display()));
    let rest = site.copy_in_parts(&[(&src, a), (&src, b), (&src, a), (&src, b)]);
    succeed(site.cp("--finish src").arg(a));
    assert_same(&src, b);

    let out = site.copy_in_parts(&[(a, &dst), (b, &dst), (a, &dst)]);
    succeed(site.cp("--finish").args([b, &dst]));
    site.assert_copied();
    let [rest, out] = [rest, out].map(|parts| parts.iter().map(|part| part.bytes).sum::<u64>());
    assert_eq!(first.bytes + rest, out);
    assert_eq!(site.copy(&format!("{} dst --checksum", a.display())).files, 0);

    assert_contains(&refusal(site.cp("--json").args([a, b])), "it is the source itself");
    assert_contains(
        &refusal(site.cp("--json").args([a, &b.join("many/new")])),
        "inside the source",
    );

    rig.a.sh("mkdir -p nest/nest; echo outer > nest/f; echo inner > nest/nest/f");
    let said = refusal(site.cp("--json").args([&a.join("nest"), b]));
    assert_contains(&said, "nest: it is the source itself");
    assert_eq!(rig.a.sh("cat nest/f"), "outer\n");
}
