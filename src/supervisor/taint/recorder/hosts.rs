//! Sockets that reach a host.

use super::{Recorder, TaintTables};
use crate::policy::Rule;
use crate::supervisor::resolve::Object;
use crate::supervisor::taint::channels::ChannelKey;
use crate::supervisor::taint::graph::Edge;
use crate::supervisor::taint::session::Tracking;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::{Checked, Failure};
use crate::text::Text;

impl Recorder {
    /// Journals a host, before a socket connects or sends to it. What the socket reads afterwards is that host's.
    pub fn reaching_host(&self, socket: &Object, host: &str) -> Checked<()> {
        self.journalled(|state| {
            state.gc.watch(socket.stat.file_id());
            state.sockets.set_host(socket.stat.file_id(), Text::new(host));
            let source = state.channel(ChannelKey::Network(Some(Text::new(host))));
            if self.tracking != Tracking::Opens {
                return Ok(());
            }
            let sockets = state.channel(ChannelKey::AllAnonymous);
            self.open_permanently(state, &[Edge::all(source, sockets)], Some(socket))
        })
    }

    /// Call before a socket of the session's own network is pointed at the relay or the resolver. The name or address
    /// leaves the session, so a process that holds sealed content is refused. So is a socket to which a write of
    /// sealed content has been allowed, which may not have happened yet (TOCTOU). None is allowed from now on.
    pub fn leaving_session(&self, task: &Task, socket: &Object, destination: &str) -> Checked<()> {
        self.exposing_socket(socket)?;
        let state: &mut TaintTables = &mut self.lock();
        let sent = state.channel(ChannelKey::SealsSentBy(socket.stat.file_id()));
        if self.receive_mapped_seals(state, task)?.is_some() || state.graph.seal(sent).is_some() {
            return Err(Failure::refused(Rule::SealedContent, destination, None));
        }
        state.graph.reject_seals(sent);
        Ok(())
    }
}
