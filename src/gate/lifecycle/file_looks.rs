//! Reads the files that a call to a client's own tool would change.

use std::io::{self, Read};
use std::path::Path;

use serde_json::json;

use crate::action::{Call, Digest, Found, Look, Preview};
use crate::clients::built_in::READ;
use crate::effects::{Entry, Protection, Touch};
use crate::formats::json;
use crate::gate::rules::snapshot::Rules;
use crate::policy::{Case, Verdict};
use crate::preview;

/// For one call. The files beyond it are compared by their size and time.
const MOST_READ: u64 = 32 << 20;

/// The call's preview as of now. No more than `room` bytes of text are kept.
pub(super) fn look(rules: &Rules, case: Case<'_>, mut room: usize) -> Preview {
    let (mut preview, mut unread) = (rules.preview(case, &Default::default()), MOST_READ);
    for look in preview.0.iter_mut().filter(|look| look.found == Found::Pending) {
        let Some(touch) = rules.follow(case.call, &look.recipe.title) else {
            look.found = Found::NotMade("its path cannot be followed".into());
            continue;
        };
        look.recipe.is_private = !agent_may_read(rules, case.call, &touch);
        look.found =
            read(&touch, look, room, &mut unread).unwrap_or_else(|error| Found::Failed(error.to_string()));
        room = room.saturating_sub(look.kept_size());
    }
    preview
}

fn agent_may_read(rules: &Rules, call: &Call, touch: &Touch) -> bool {
    let arguments = json::object(json!({ "path": touch.written }));
    let read = Call { server: READ.into(), tool: READ.into(), arguments, ..call.without_arguments() };
    matches!(rules.judge(&read, &[&json!(null)], None), Ok(Verdict::Pass | Verdict::Hidden))
}

fn read(touch: &Touch, look: &Look, room: usize, unread: &mut u64) -> io::Result<Found> {
    if touch.location.found == Entry::Missing {
        return Ok(Found::Absent);
    }
    let path: &Path = &touch.location.target;
    let facts = path.metadata()?;
    // Reading a pipe or a device could take for ever, or take something away.
    if !facts.is_file() || touch.protection == Some(Protection::Device) {
        return Ok(Found::NotMade("it is not a plain file".into()));
    }
    let withheld = |why: &str| {
        let digest = Digest::of_text(&format!("{} {:?}", facts.len(), facts.modified().ok()));
        Ok(Found::Withheld { why: why.into(), digest })
    };
    if matches!(touch.protection, Some(Protection::Secret | Protection::Key)) {
        return withheld("it holds secrets");
    }
    if facts.len() > *unread {
        return withheld("it is too large");
    }
    let mut bytes = Vec::new();
    *unread -= std::fs::File::open(path)?.take(*unread).read_to_end(&mut bytes)? as u64;
    Ok(match String::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => preview::keep(&look.recipe, text, room),
        other => {
            let bytes = other.map_or_else(|error| error.into_bytes(), String::into_bytes);
            Found::Binary { digest: Digest::of_bytes(&bytes) }
        }
    })
}
