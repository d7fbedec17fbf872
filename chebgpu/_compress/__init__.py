"""The error-bounded compressor. docs/compression.md has its method and its format."""
