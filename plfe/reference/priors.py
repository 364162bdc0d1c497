"""Which spectra a fit may choose from, in open water and at the coast."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from plfe.errors import InputError
from plfe.reference.parameters import Parameters
from plfe.reference.spectra import FlatBand, Matern, NarrowBand, RoughTail, Spectrum

PriorOption = Literal["auto", "paper"] | Matern
LineSpectra = tuple[Spectrum | NarrowBand, ...]

# A short range with a rough spectrum is left out: aliased eddies would choose it.
_ROUGH: LineSpectra = (
    *(Matern(nu, 0.05) for nu in (0.5, 1, 1.25, 1.5, 2, 2.5)),
    *(Matern(nu, 0.4) for nu in (2, 3, 4)),
    Matern(2, 1.0),
    *(Matern(nu, 1.2) for nu in (4, 8)),
    Matern(8, 2.5),
    *(RoughTail(Matern(2.5, 0.05), crossover) for crossover in (0.8, 1.3, 2.0)),
)
# In the order of their widths, since a choice stops at the first that leaves only rounding.
_SMOOTH: LineSpectra = (
    *(NarrowBand(0.1, floor) for floor in (1e-15, 1e-11, 1e-7, 1e-4)),
    *(FlatBand(modes, floor) for modes in (10, 14, 19, 27, 36) for floor in (1e-15, 1e-11, 1e-7)),
)
_BRIEF: tuple[LineSpectra, LineSpectra] = (
    (*(Matern(nu, 0.05) for nu in (0.5, 1, 1.5, 2.5)), Matern(2, 1.0), Matern(4, 1.2)),
    (
        *(NarrowBand(0.1, floor) for floor in (1e-15, 1e-7)),
        *(FlatBand(modes, floor) for modes in (10, 19) for floor in (1e-15, 1e-7)),
    ),
)
_GUARD_MODES = 2
_WIDE_BAND = 27  # From here, widening costs more than it saves.
_ONLY_POLYNOMIALS = 4  # Up to this many nodes say nothing about a spectrum.


@dataclass(frozen=True)
class Prior:
    """The `prior=` option: "auto", "paper" or one fixed Matérn spectrum."""

    option: PriorOption = "auto"
    brief: bool = False  # Fewer spectra, for an axis that needs many references of its own.
    cell_means: bool = False  # Whether a node holds the mean over its cell.

    def __post_init__(self) -> None:
        if not isinstance(self.option, Matern) and str(self.option) not in ("auto", "paper"):
            raise InputError(
                f'prior must be "auto", "paper" or plfe.Matern(nu, kappa), not {self.option!r}.'
            )

    @property
    def adapts(self) -> bool:
        return self.option == "auto"

    @property
    def interpolates(self) -> bool:
        return self.option != "paper"

    def line_spectra(self, nodes: int) -> tuple[LineSpectra, LineSpectra]:
        """The rough spectra, scored on every line of a window, and the smooth ones."""
        if isinstance(self.option, Matern):
            return (), (self.option,)
        if self.option == "paper":
            return (), (FlatBand(Parameters().N, 1e-15),)
        if nodes <= _ONLY_POLYNOMIALS:
            return (), (NarrowBand(0.5),)
        return _BRIEF if self.brief else (_ROUGH, _SMOOTH)

    def stencil_nodes(self, spectrum: Spectrum | NarrowBand, nodes: int) -> int:
        """How many of a window's nodes, around a cell, a spectrum needs there."""
        if isinstance(spectrum, FlatBand) and spectrum.modes > Parameters().N:
            return nodes
        nu = getattr(spectrum, "nu", np.inf)
        # Data that chose so rough a spectrum has an error far above what the next nodes would add.
        enough = 8 if self.adapts and nu <= 1.5 else 12 if nu <= 2.5 else 16
        # Mirrored targets share their sums only in a centred stencil, so one less would cost more.
        return enough if enough < nodes - 1 else nodes

    def fitted(self, spectrum: Spectrum | NarrowBand) -> Spectrum | NarrowBand:
        """What to fit with once `spectrum` is chosen.

        The likelihood still takes a band for waves just past its edge, which it fits poorly
        and takes for noise. So the fit is a little wider and trusts the data a little more.
        """
        if self.adapts and isinstance(spectrum, FlatBand) and spectrum.modes < _WIDE_BAND:
            return FlatBand(spectrum.modes + _GUARD_MODES, max(spectrum.floor / 30, 1e-15))
        return spectrum


def unseen_energy(spectrum: Spectrum | NarrowBand) -> float:
    """What the standard error adds for detail between the nodes, in the weakest mode's variance.

    Measured fields hold more of it than their nodes suggest. The figures are fitted to held-out
    nodes, and are largest where the spectrum already points to noise.
    """
    if isinstance(spectrum, RoughTail):
        return 5.0
    if isinstance(spectrum, Matern):
        return 0.9 / (1 + 2 * spectrum.kappa) ** 2
    return 0.0


def least_cross_smoothness(spectrum: Spectrum | NarrowBand) -> float:
    """The least ν of one axis when the other has chosen `spectrum`.

    Eddies near the grid scale alias and look rough, and too rough costs more than too smooth. A
    short range along one axis is a sign of such eddies. A long one, as in a zonal field, only rules
    out the roughest spectrum.
    """
    if isinstance(spectrum, RoughTail):
        return 1.0
    if isinstance(spectrum, Matern) and spectrum.kappa < 1:
        return min(spectrum.nu, 1.5 if spectrum.kappa > 0.1 else 1.0)
    return 2.0
