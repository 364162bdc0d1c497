"""What lets a run stop and go on: its job's name, its lease and its checkpoint."""
