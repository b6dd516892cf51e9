//! Finds the governance files that apply to an agent.

use std::path::{Path, PathBuf};

use super::agent_file::AgentFile;
use super::governance::Governance;
use super::{Diagnostic, Finding, yaml};

/// The policy files in a registry, by name.
pub fn files(folder: &Path) -> std::io::Result<Vec<(String, PathBuf)>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let path = entry?.path();
        let is_yaml = path
            .extension()
            .is_some_and(|end| end.eq_ignore_ascii_case("yaml") || end.eq_ignore_ascii_case("yml"));
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        // Editors and archivers leave hidden files beside the real ones.
        if is_yaml && !name.starts_with('.') {
            files.push((name, path));
        }
    }
    files.sort();
    Ok(files)
}

/// Adds every policy that applies. Any invalid file is an error, since it might have been one of them.
pub fn apply(
    registry: Option<(&Path, &str)>,
    agent: &mut AgentFile,
    findings: &mut Vec<Finding>,
) -> Result<(), Diagnostic> {
    let listed = registry.map(|(folder, place)| {
        let error = |error| {
            Diagnostic::new(place, format!("cannot read the policy registry {}: {error}", folder.display()))
        };
        files(folder).map_err(|cause| error(cause).help("create the folder, or correct `policy_registry`"))
    });
    let available = listed.as_ref().and_then(|listed| listed.as_deref().ok()).unwrap_or_default();
    for reference in agent
        .policy_refs
        .iter()
        .filter(|reference| !available.iter().any(|(name, _)| *name == *reference.name))
    {
        let name = &reference.name.value;
        let missing = reference.name.error(format!("the governance policy `{name}` was not found")).help(
            match registry {
                Some((folder, _)) => {
                    format!("it should be {}.", folder.join(format!("{name}.yaml")).display())
                }
                None => "set `policy_registry` in x-countersign to the folder that holds it.".into(),
            },
        );
        if reference.required {
            return Err(missing);
        }
        findings.push(Finding::Warning(missing.and("It is not required, so it is skipped.")));
    }
    for (name, path) in listed.transpose()?.unwrap_or_default() {
        let governance = Governance::read(&name, yaml::read(&path)?)?;
        if agent.policy_refs.iter().any(|reference| *reference.name == name)
            || governance.applies_to(&agent.metadata)
        {
            agent.policy.rules.extend(governance.rules);
            agent.policy.risks.extend(governance.risks);
            findings.extend(governance.findings);
        } else {
            findings.push(Finding::Note(
                Diagnostic::new(path.display(), "this policy does not apply to this agent")
                    .help("its `applies_to` does not match, and `governance_policies` does not name it"),
            ));
        }
    }
    Ok(())
}
