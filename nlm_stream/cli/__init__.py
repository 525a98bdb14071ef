"""The `nlm-stream` command."""
