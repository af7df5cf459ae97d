//! The flags that spell out a principal's rights.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use nix::unistd::{User, getgrouplist};
use penstock_auth::{Access, Account, Grants, Rights, Users};
use penstock_cluster::ClusterMap;

#[derive(clap::Args)]
pub struct RightsFlags {
    /// Rights to all data, as an administrator or as a daemon
    #[arg(long, conflicts_with_all = ["pools", "datasets", "user", "any_user"])]
    role: Option<Role>,
    /// A pool's objects, to read or to write; may be repeated [default access: write]
    #[arg(long = "pool", value_name = "NAME[:ACCESS]")]
    pools: Vec<Grant>,
    /// A file system, to read, write or serve; may be repeated [default access: write]
    #[arg(long = "dataset", value_name = "NAME[:ACCESS]")]
    datasets: Vec<Grant>,
    /// As whom the key acts on files: a user of this node, or UID:GID[:GROUP...]
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// Act as any user but root, as a node's shared mount must
    #[arg(long, conflicts_with = "user")]
    any_user: bool,
    /// Act as root too
    #[arg(long, requires = "any_user")]
    allow_root: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    Admin,
    Osd,
    Proxy,
}

#[derive(Clone)]
struct Grant {
    name: String,
    access: Access,
}

impl FromStr for Grant {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, access) = text.split_once(':').unwrap_or((text, "write"));
        Ok(Self { name: name.into(), access: access.parse()? })
    }
}

impl RightsFlags {
    pub fn resolve(&self, map: &ClusterMap) -> Result<Rights> {
        refuse_repeats(&self.pools)?;
        refuse_repeats(&self.datasets)?;
        let pool = |Grant { name, access }: &Grant| {
            ensure!(*access != Access::Serve, "a pool can be read or written, but not served");
            let missing = || penstock_client::Error::NoSuchPool(name.clone());
            Ok((map.pool_named(name).ok_or_else(missing)?.id.0, *access))
        };
        let dataset = |it: &Grant| Ok((crate::fs::named(map, &it.name)?.id.0, it.access));
        Ok(match self.role {
            Some(Role::Admin) => Rights::Admin,
            Some(Role::Osd) => Rights::Osd,
            Some(Role::Proxy) => Rights::Proxy,
            None => Rights::User(Grants {
                pools: self.pools.iter().map(pool).collect::<Result<_>>()?,
                datasets: self.datasets.iter().map(dataset).collect::<Result<_>>()?,
                users: self.users()?,
            }),
        })
    }

    fn users(&self) -> Result<Users> {
        if let Some(user) = &self.user {
            return account(user).map(Users::One);
        }
        ensure!(
            self.any_user || self.datasets.is_empty(),
            "say as whom the key acts on files: give --user USER or --any-user"
        );
        Ok(if self.allow_root { Users::All } else { Users::AllButRoot })
    }
}

fn refuse_repeats(grants: &[Grant]) -> Result<()> {
    let mut seen = BTreeSet::new();
    for Grant { name, .. } in grants {
        ensure!(seen.insert(name), "{name:?} is given twice; give it once, with its one access");
    }
    Ok(())
}

fn account(text: &str) -> Result<Account> {
    let numbers: Result<Vec<u32>, _> = text.split(':').map(str::parse).collect();
    if let Ok(&[uid, gid, ref groups @ ..]) = numbers.as_deref() {
        return Ok(Account { uid, gid, groups: groups.into() });
    }
    let missing = || format!("this node knows no user {text:?}; give the ids, as UID:GID");
    let user = User::from_name(text)?.with_context(missing)?;
    let groups = getgrouplist(&CString::new(text)?, user.gid)?;
    let groups = groups.into_iter().filter(|&gid| gid != user.gid).map(u32::from).collect();
    Ok(Account { uid: user.uid.into(), gid: user.gid.into(), groups })
}
