"""What a run raises when the fault lies with neither its input nor its disk."""


class ClusterError(RuntimeError):
    """The cluster could not finish a run that was in itself sound."""
