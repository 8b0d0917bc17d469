"""What users store: shards and results (docs/format.md)."""
