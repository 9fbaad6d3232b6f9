//! A progress bar on standard error, if that is a terminal and the work is long.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::officer::Progress;

/// Fewer objects than this are done before a bar could be read.
const LONG: usize = 2000;

pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Bar {
        let style = ProgressStyle::with_template("{msg:10} [{bar:30}] {human_pos} of {human_len}");
        Bar(ProgressBar::hidden()
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ")))
    }
}

impl Progress for Bar {
    fn stage(&self, name: &'static str, length: usize) {
        self.0.finish_and_clear();
        self.0.set_draw_target(if length < LONG { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() });
        self.0.set_length(length as u64);
        self.0.set_message(name);
        self.0.reset();
    }

    fn advance(&self) {
        self.0.inc(1);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
