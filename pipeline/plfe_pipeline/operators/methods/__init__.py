"""The interchangeable ways from a field to its targets: fits, nearest nodes and cell means."""
