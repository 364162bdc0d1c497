"""What a run will cost, and what it did."""

from dataclasses import dataclass

from plfe.errors import InputError

_MOST_LISTED = 12


def readable_bytes(count: float) -> str:
    """A size in decimal units, as `--memory-limit` takes them."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"


def readable_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@dataclass(frozen=True)
class Report:
    """The result of `plfe.write`. It prints as the command's summary.

    Attributes
    ----------
    output
        The path, without credentials.
    fields
        A line for each data variable: its name, type and shape. Maps come first.
    points, nbytes
        The number of values in the data variables, and all variables' size uncompressed.
    chunks, resumed, land
        The chunks of the lazy variables; those that an earlier run had finished; and those
        that hold only land, and so have no file.
    tasks
        The number of tasks still to run, for a dry run.
    peak_memory, memory_limit, threads
        The predicted peak of a worker, its limit and its threads.
    refusals
        Why a real run would be refused, for a dry run.
    stored_bytes, seconds
        The output's size and the time taken; None after a dry run.

    Examples
    --------
    >>> import plfe
    >>> report = plfe.write(plfe.demo_ocean().chunk(lat=50), "planned.zarr", dry_run=True)
    >>> report.points, report.chunks, report.refusals
    (12513, 2, ())
    """

    output: str
    fields: tuple[str, ...]
    points: int
    nbytes: int
    chunks: int
    peak_memory: int
    memory_limit: int
    threads: int
    tasks: int | None = None
    refusals: tuple[str, ...] = ()
    resumed: int = 0
    land: int = 0
    stored_bytes: int | None = None
    seconds: float | None = None

    def refuse(self) -> None:
        """Raise InputError if the run would break a limit."""
        if self.refusals:
            raise InputError(self.refusals[0])

    def __repr__(self) -> str:
        return "\n".join(self._plan() if self.seconds is None else self._outcome())

    def _field_lines(self) -> list[str]:
        more = len(self.fields) - _MOST_LISTED
        listed = [*self.fields[:_MOST_LISTED], *[f"and {more:,} more"] * (more > 0)]
        return [f"  {line}" for line in listed]

    def _plan(self) -> list[str]:
        return [
            f"Dry run for {self.output}",
            *self._field_lines(),
            f"Size:   {_count(self.points, 'point')}, "
            f"{readable_bytes(self.nbytes)} before compression",
            f"Tasks:  {self.tasks:,}, for {_count(self.chunks, 'chunk')}"
            + f", of which {self.resumed:,} are already finished" * bool(self.resumed),
            f"Memory: predicted peak {readable_bytes(self.peak_memory)} per worker, "
            f"with {_count(self.threads, 'thread')} "
            f"and a limit of {readable_bytes(self.memory_limit)}",
            *(f"A run would be refused. {reason}" for reason in self.refusals),
        ]

    def _outcome(self) -> list[str]:
        assert self.stored_bytes is not None and self.seconds is not None
        counts = [_count(self.chunks, "chunk")] * bool(self.chunks)
        counts += [f"{self.land:,} all land"] * bool(self.land)
        counts += [f"{self.resumed:,} resumed from an earlier run"] * bool(self.resumed)
        size, time = readable_bytes(self.stored_bytes), readable_seconds(self.seconds)
        return [
            f"Wrote {self.output}: {size} in {time}" + f" ({', '.join(counts)})" * bool(counts),
            *self._field_lines(),
        ]
