"""The `plfe` command."""
