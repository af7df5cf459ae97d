//! A job's notices, on standard error, since standard output is the command's.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use penstock_cluster::shown;
use penstock_launch::job::Notice;

use crate::output;

const TEMPLATE: &str =
    "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec}";

/// The bar is drawn only on a terminal.
#[derive(Default)]
pub struct Display(Option<ProgressBar>);

impl Display {
    pub fn show(&mut self, notice: Notice) {
        match notice {
            Notice::Text(text) => {
                self.0 = None;
                output::complain(text);
            }
            Notice::Progress { transfer, progress } => {
                let bar = self.0.get_or_insert_with(new_bar);
                bar.set_length(progress.found_bytes);
                bar.set_position(progress.bytes + progress.skipped_bytes);
                bar.set_message(shown::line(transfer));
            }
        }
    }
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
    ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear)
}
