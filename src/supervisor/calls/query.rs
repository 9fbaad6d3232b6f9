//! What `mls` asks from inside a session. It reads attributes in the namespace `mls.`, which no
//! file system has, so outside a session the same call fails with `EOPNOTSUPP`.

use crate::policy::Refusal;
use crate::supervisor::call::Call;
use crate::supervisor::failure::Checked;
use crate::supervisor::resolve::Object;
use crate::sys::Errno;

/// None if `key` is not one of these.
pub fn answer(call: &Call, _object: &Object, key: &[u8]) -> Option<Checked<Vec<u8>>> {
    match key {
        b"mls.refusals" => Some(refusals(call)),
        _ => None,
    }
}

fn refusals(call: &Call) -> Checked<Vec<u8>> {
    let own = &call.subject().label;
    let told = |refusal: Refusal| Refusal { label: refusal.label.filter(|label| own.dominates(label)), ..refusal };
    let refusals: Vec<_> = call.recorder().recent_refusals().into_iter().map(told).collect();
    let answer = serde_json::json!({ "label": own, "refusals": refusals, "policy": call.session.tree.policy.text });
    serde_json::to_vec(&answer).map_err(|_| Errno::IO.into())
}
