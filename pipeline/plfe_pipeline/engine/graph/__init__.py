"""Lazy arrays made of tiles, and the tasks that read their halos."""
