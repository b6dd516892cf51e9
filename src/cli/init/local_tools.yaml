# The clients' own tools, which `countersign hook` judges. One that is not listed is left to its client.
- alias: shell
  # Commands that only read or edit the project pass. Add the ones that you trust, as in `runs: [cargo test]`.
  approval:
    x-unless:
      args_match: { command: { shell: { writes: ["."], runs: [] } } }
- alias: write
  approval:
    x-unless:
      - args_match: { path: { within: . } }
      NOTES
- alias: read
  approval:
    x-unless:
      - args_match: { path: { within: . } }
      NOTES
- alias: fetch
  # To pass a site, write `approval: { x-unless: { args_match: { url: { domain: [docs.rs] } } } }`.
  approval: true
