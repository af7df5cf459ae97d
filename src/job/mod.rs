//! `penstock job`

#[derive(clap::Args)]
pub struct Args {}

pub fn run(
    _args: Args,
    _config: Option<std::path::PathBuf>,
) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("not built yet")
}
