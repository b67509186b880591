"""The compiled search and the tables that it reads. `searcher` runs it; docs/architecture.md has a worked example."""
