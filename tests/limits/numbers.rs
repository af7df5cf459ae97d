//! A user who knows a file's number, but has no way to it through the directories.

use penstock_client::Errno;
use penstock_client::files::FileSystem;
use penstock_p9p::message::{Lookup, Stat};
use penstock_p9p::{
    Changes, Cookie, Inode, NewTime, Node, OpenFlags, Passes, Question, Removal, RenameMode,
    XattrMode,
};

use crate::rig::{Rig, User, name, on_a_shard, refusal, session};

const HIDDEN: Option<Errno> = Some(Errno::ESTALE);

/// Ann's directory, which has `file` and `inner/file`. Only its own permissions guard them.
#[derive(Clone, Copy)]
struct Tree {
    top: Inode,
    file: Inode,
    inner: Inode,
    inner_file: Inode,
}

impl Tree {
    async fn plant(ann: &User, files: &FileSystem, permissions: u32) -> Self {
        let top =
            ann.mkdir(files, name(files.root(), &format!("{permissions:o}")), permissions).await;
        let inner = ann.mkdir(files, name(top, "inner"), 0o777).await;
        let write =
            async |at| ann.write(files, at, "file", b"secret").await.attributes_at_open().inode;
        Self { top, file: write(top).await, inner, inner_file: write(inner).await }
    }

    /// Every call that names something below the top must get this answer.
    async fn assert_all_calls_get(self, expected: Option<Errno>, user: &User, files: &FileSystem) {
        let (caller, Self { file, inner, inner_file, .. }) = (&user.caller, self);
        let touch = Changes { accessed: Some(NewTime::Now), ..Changes::default() };
        let (own, new) = (name(files.root(), "own"), name(inner, "new"));
        let answers = [
            refusal(files.stat(file)).await,
            refusal(files.measure(inner_file)).await,
            refusal(files.open_file(caller, inner_file, OpenFlags::READ_WRITE)).await,
            refusal(files.query(caller, file, Question::XattrNames)).await,
            refusal(files.change(caller, file, None, touch)).await,
            refusal(files.set_xattr(
                caller,
                file,
                "user.a".into(),
                Some(vec![]),
                XattrMode::Either,
            ))
            .await,
            refusal(files.lookup(caller, name(inner, "file"))).await,
            refusal(files.list(caller, inner, Cookie::START, 9)).await,
            refusal(files.create(caller, new.clone(), 0o600, OpenFlags::WRITE_ONLY)).await,
            refusal(files.make(caller, name(inner, "d"), Node::Directory { permissions: 0 })).await,
            refusal(files.make(caller, name(files.root(), "link"), Node::Link { inode: file }))
                .await,
            refusal(files.rename(caller, new.clone(), own.clone(), RenameMode::Replace)).await,
            refusal(files.rename(caller, own, new.clone(), RenameMode::Replace)).await,
            refusal(files.remove(caller, new, Removal::NonDirectory)).await,
        ];
        assert_eq!(answers, [expected; 14]);
    }
}

#[test]
fn a_file_is_reached_only_by_those_whom_its_directories_lead_to_it() {
    let rig = Rig::start("3");
    let (ann, bob) = (rig.user(1001), rig.user(1002));
    on_a_shard(async {
        let (anns, bobs) = (ann.files().await, bob.files().await);
        let plant = async |permissions| Tree::plant(&ann, &anns, permissions).await;
        let (private, listable) = (plant(0o700).await, plant(0o744).await);
        let (searchable, public) = (plant(0o711).await, plant(0o755).await);

        bob.write(&bobs, bobs.root(), "own", b"").await;
        let listing = bobs.list(&bob.caller, listable.top, Cookie::START, 9).await.unwrap();
        assert!(listing.entries.iter().any(|entry| entry.attributes.inode == listable.file));
        for tree in [private, listable, searchable] {
            tree.assert_all_calls_get(HIDDEN, &bob, &bobs).await;
        }
        public.assert_all_calls_get(None, &bob, &bobs).await;

        // A pass is of no use to another principal.
        let (passes, inode) = (Passes::default(), private.file);
        let at_home =
            async |user: &User| session(&user.objects().await, inode).await.sharing(passes.clone());
        let lookup =
            Lookup { caller: ann.caller.clone(), directory: private.top, name: "file".into() };
        at_home(&ann).await.call(lookup).await.unwrap();
        assert_eq!(refusal(at_home(&bob).await.call(Stat { inode })).await, HIDDEN);

        // A file does not stay within reach of a directory that it has left.
        let link = Node::Link { inode: public.file };
        anns.make(&ann.caller, name(private.top, "kept"), link).await.unwrap();
        anns.remove(&ann.caller, name(public.top, "file"), Removal::NonDirectory).await.unwrap();
        assert_eq!(refusal(bob.files().await.stat(public.file)).await, HIDDEN);

        // These are found only with passes, which hold in every district and under a new proxy.
        anns.make(&ann.caller, name(public.top, "shown"), Node::Link { inode }).await.unwrap();
        bobs.list(&bob.caller, public.top, Cookie::START, 9).await.unwrap();
        bobs.lookup(&bob.caller, name(searchable.top, "inner")).await.unwrap();
        rig.cluster.kill("proxy.0");
        rig.cluster.up();
        let shown = bobs.open_file(&bob.caller, inode, OpenFlags::READ_ONLY).await.unwrap();
        assert_eq!(shown.read_at(0, 99).await.unwrap(), b"secret"[..]);
        bobs.lookup(&bob.caller, name(searchable.inner, "file")).await.unwrap();
        assert_eq!(refusal(bobs.stat(searchable.file)).await, HIDDEN);
    });
}
