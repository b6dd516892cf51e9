//! An action's revisions: what makes a new one, and the digest that a decision names.

use serde_json::Value;

use super::{Action, Digest, Object, Preview};
use crate::formats::{json, text};

impl Action {
    /// The digest of the revision as it stands.
    pub fn true_digest(&self, workspace: &str) -> Digest {
        let mut digest = self.call.fingerprint(workspace);
        if self.mask.hides_any(&self.call.arguments) {
            digest = self.salted(&digest);
        }
        if self.tool_changes > 0 {
            digest = Digest::of(&serde_json::json!([digest, self.tool_changes, self.definition]));
        }
        if !self.preview.is_empty() {
            digest = self.salted(&(digest, self.preview_changes, &self.preview));
        }
        digest
    }

    /// For a first revision that is not stored yet.
    pub fn begin_with(&mut self, workspace: &str, preview: Preview) {
        self.preview = preview;
        self.digest = self.true_digest(workspace);
        self.first_digest = self.digest.clone();
    }

    /// Makes `arguments` the next revision, which nobody has approved.
    pub fn revise(&mut self, workspace: &str, arguments: Object, preview: Preview, editor: &str) {
        (self.preview, self.former_preview) = (preview, None);
        let before = std::mem::replace(&mut self.call.arguments, arguments);
        self.original.get_or_insert(before);
        self.edited_by = Some(editor.to_owned());
        self.next_revision(workspace);
    }

    /// Makes the same call to a changed tool the next revision. `accepted` is the tool's pin, if the
    /// new definition differs from that.
    pub fn redefine(&mut self, workspace: &str, definition: Value, accepted: Option<Value>) {
        let before = std::mem::replace(&mut self.definition, definition);
        self.former_definition = Some(accepted.unwrap_or(before));
        self.tool_changes += 1;
        self.next_revision(workspace);
    }

    /// Gives a waiting revision the preview that it lacked. Whoever has voted did so without it.
    pub fn complete_preview(&mut self, workspace: &str, preview: Preview) {
        self.preview = preview;
        self.digest = self.true_digest(workspace);
        self.void_votes();
    }

    /// Makes the same call, with what the second look found, the next revision.
    pub fn replace_preview(&mut self, workspace: &str, preview: Preview) {
        self.former_preview = Some(std::mem::replace(&mut self.preview, preview));
        self.preview_changes += 1;
        self.next_revision(workspace);
    }

    fn next_revision(&mut self, workspace: &str) {
        self.revision += 1;
        self.digest = self.true_digest(workspace);
        self.void_votes();
    }

    /// The names of the arguments that differ from the agent's.
    pub fn changed_arguments(&self) -> Vec<&str> {
        let Some(original) = &self.original else { return Vec::new() };
        json::differing(original, &self.call.arguments)
    }

    /// "Edited by alice (changed: amount, pin)". It is all that tells of a change to a masked value.
    pub fn edit_summary(&self) -> Option<String> {
        let (editor, changed) = (self.edited_by.as_ref()?, self.changed_arguments().join(", "));
        let changed = if changed.is_empty() { "nothing".into() } else { text::cut(&changed, 200) };
        Some(text::one_line(&format!("Edited by {editor} (changed: {changed})")))
    }
}
