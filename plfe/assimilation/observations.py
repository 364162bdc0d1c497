"""Observations, as the local solvers see them."""

from dataclasses import dataclass, replace

from plfe.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class ObservationArrays:
    points: Floats  # (n, 2 or 3), embedded in the grid's surface
    nodes: Floats  # (n, 2), the fractional row and column
    innovation: Floats  # (n,)
    error: Floats  # (n,), a standard deviation
    # The background's uncertainty at each place: its standard deviation (n,) for optimal
    # interpolation, and the members' departures from their mean (n, members) for the LETKF.
    background: Floats
    # (n, 3): depth and time in their own scales, and fractional level. Those not in use are zero.
    others: Floats

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Ints | Bools) -> "ObservationArrays":
        return ObservationArrays(*(column[index] for column in vars(self).values()))

    def moved_to(self, points: Floats) -> "ObservationArrays":
        return replace(self, points=points)


@dataclass(frozen=True, eq=False)
class AnalysisPoints:
    """Scattered places at which an analysis is wanted. The arrays are as for observations."""

    points: Floats
    nodes: Floats
    others: Floats
    own: Ints  # the observation that each is, which is left out there, or −1
