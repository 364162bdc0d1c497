"""`plfe.write`: the checks before a run, the tasks that store shards, and the report."""
