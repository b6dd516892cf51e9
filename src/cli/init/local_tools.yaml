# The clients' own tools, which `countersign hook` judges. One that is not listed is left to its client.
- alias: shell
  # Commands that only read or edit the project pass. To be asked less, add the ones that you trust,
  # as in `runs: [git add, git commit, cargo test, npm test, pytest]`.
  approval:
    x-unless:
      args_match: { command: { shell: { writes: ["."], runs: [] } } }
- alias: write
  approval:
    x-unless:
      - args_match: { path: { within: . } }
      WRITTEN_BY_CLAUDE
- alias: read
  approval:
    x-unless:
      - args_match: { path: { within: . } }
      READ_BY_CLAUDE
- alias: fetch
  # To pass a site, write `approval: { x-unless: { args_match: { url: { domain: [docs.rs] } } } }`.
  approval: true
