"""The memory that a task may use, and what a graph will need."""
