"""What memory a worker has, the chunks that fit in it, and its reuse."""
