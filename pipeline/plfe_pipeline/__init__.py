"""Labelled data and execution for plfe. The public names are in `plfe`."""
