"""What is prepared once for a source and its targets, and what is done for each chunk."""
