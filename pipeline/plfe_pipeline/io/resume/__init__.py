"""What a run records, so that it can be resumed and verified."""
