"""The writer, which streams a result to a store or a file."""
