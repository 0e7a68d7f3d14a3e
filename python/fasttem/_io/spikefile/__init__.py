"""The spike file, which states its own machine. docs/file-format.md describes it."""
