//! How one list became another, so that a rewrite can leave the unchanged items and their comments alone.

use std::ops::Range;

use serde_json::Value;

/// The places of the old items that went, and the new ones that stand there now.
pub fn replaced<'a>(old: &[Value], new: &'a [Value]) -> (Range<usize>, &'a [Value]) {
    let end = old.iter().rev().zip(new.iter().rev()).take_while(|(old, new)| old == new).count();
    let (old, new) = (&old[..old.len() - end], &new[..new.len() - end]);
    let start = old.iter().zip(new).take_while(|(old, new)| old == new).count();
    (start..old.len(), &new[start..])
}
