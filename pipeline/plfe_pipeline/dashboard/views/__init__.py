"""The four views, and what each computes."""
