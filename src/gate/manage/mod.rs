//! What reviewers manage apart from single actions: phones, grants, pins and admins' gates.

pub mod phones;
pub mod trust;
