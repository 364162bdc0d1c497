"""The parameters of the paper's local method."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from plfe.errors import InputError

LARGEST_WINDOW = 1024


@dataclass(frozen=True)
class Parameters:
    """The local method of every patch of an approximation.

    Parameters
    ----------
    T : float
        The period of the extension, in windows.
    gamma : float
        The oversampling: nodes for each Fourier mode.
    N : int
        The highest Fourier mode.

    Examples
    --------
    >>> import plfe
    >>> plfe.Parameters(T=4, gamma=1.2, N=10).nodes
    25
    """

    T: float = 4
    gamma: float = 1.2
    N: int = 10

    def __post_init__(self) -> None:
        if not (isinstance(self.T, Real) and 1 < self.T < math.inf):
            raise InputError(f"T must be a number above 1, not {self.T!r}. The default is 4.")
        if not (isinstance(self.gamma, Real) and 1 <= self.gamma < math.inf):
            raise InputError(f"gamma must be 1 or more, not {self.gamma!r}. The default is 1.2.")
        if not (isinstance(self.N, Integral) and self.N >= 1):
            raise InputError(f"N must be a positive integer, not {self.N!r}. The default is 10.")
        if self.nodes > LARGEST_WINDOW:
            raise InputError(
                f"gamma and N give {self.nodes} nodes a side, past the limit of {LARGEST_WINDOW}. "
                "Lower them and use more cells."
            )

    @property
    def nodes(self) -> int:
        """m, the nodes along one side of a window."""
        return math.floor(self.gamma * (2 * self.N + 1) + 1e-9)

    @property
    def period(self) -> float:
        """P, the period of the extension, in node spacings."""
        return self.T * (self.nodes - 1)
