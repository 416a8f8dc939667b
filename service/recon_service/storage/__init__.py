"""What is kept on disk for each session. docs/storage.md describes the formats."""
