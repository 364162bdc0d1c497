"""What users call: each operation plans tiles and labels the result."""
