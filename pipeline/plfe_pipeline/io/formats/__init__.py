"""The kinds of file that plfe opens and writes."""
