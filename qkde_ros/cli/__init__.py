"""The `qkde` command: one file for each of its commands."""
