//! The provenance of a file that the supervisor has copied up from the real home.

use super::Recorder;
use crate::supervisor::resolve::Object;
use crate::supervisor::taint::graph::Edge;
use crate::supervisor::taint::seals;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Checked;

impl Recorder {
    /// Records a new file that holds what `original` does, and nothing of the process that caused it. An unlabelled
    /// original counts as a source at the lowest label. Call it while the copy is still open for writing.
    pub fn copied_up(&self, task: &Task, original: Option<&Object>, copy: &Object) -> Checked<()> {
        let (reader, named) = (super::versions::open_reader(copy)?, self.session.journal_object(copy));
        self.journalled(|state| {
            let from = original.map(|original| self.current_version(state, original)).transpose()?;
            // The lock is held from here on, so no other thread reads the copy's vertex before the taint has reached it.
            self.begin_first_version(state, task, copy, named, reader);
            let to = self.file_with_seal(state, copy)?;
            let edges: Vec<_> = from.into_iter().map(|from| Edge::all(from, to)).collect();
            let state = &mut **state;
            seals::flow(&self.session, &mut state.graph, &state.files, &edges, Some(copy))?;
            state.schedule.request(false);
            Ok(())
        })
    }
}
