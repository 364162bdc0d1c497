"""`plfe.Regridder`: a regridding that is prepared once, and its weights."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from plfe.errors import InputError
from plfe.reference.spectra import Matern
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.cf.meshes.description import shown_dims
from plfe_pipeline.io.location import PathLike
from plfe_pipeline.operators.methods.method import Limits
from plfe_pipeline.operators.operator import run
from plfe_pipeline.operators.preparation import prepare
from plfe_pipeline.operators.weights.adjoint import adjoint
from plfe_pipeline.operators.weights.first_slice import FirstSlice
from plfe_pipeline.targets.resolution import Steps

ChunkChoice = Mapping[Hashable, int] | tuple[int, int] | int | str | None


class Regridder:
    """`plfe.regrid`, prepared once for a grid and then called on any data with that grid.

    It keeps the grids, the masks and where each target lies, and none of the source's fields. It
    can be pickled, sent to a cluster and shared between threads.

    With `stencil` it is a linear operator, whose spectra are chosen from the first slice of each
    of the source's fields and then fixed. It then has `weights`, as it does for first-order
    cell means.

    Parameters
    ----------
    source : xarray.DataArray or xarray.Dataset
        Data on the grid. For `stencil`, it should be at least as rough as any that will follow.
    refine, like, resolution, crs, bounds, location
        The target grid, as for `plfe.regrid`.
    x, y, mesh, extend, domain, mask, target_mask, vectors, nearest
        As for `plfe.regrid`. A call leaves out any variable named here that its data lacks.
    cell_mean, smooth, limits, prior, error, chunks, patches_per_task
        As for `plfe.regrid`.
    stencil : int, optional
        Take each value from at most this many source nodes each way, from 2 to 12. On a mesh,
        it takes the square of that many neighbours.

    Examples
    --------
    >>> import plfe
    >>> ocean = plfe.demo_ocean((49, 65))
    >>> regridder = plfe.Regridder(ocean.ssh, refine=2, stencil=4)
    >>> regridder(2 * ocean.ssh).shape
    (97, 129)
    >>> regridder.weights.shape
    (12513, 3185)
    """

    def __init__(
        self,
        source: Labelled,
        *,
        refine: int | None = None,
        like: Labelled | PathLike | None = None,
        resolution: Steps | None = None,
        crs: Any = None,
        bounds: Sequence[float] | None = None,
        x: Hashable = None,
        y: Hashable = None,
        mesh: Any = None,
        location: str | None = None,
        extend: int = 0,
        domain: Any = None,
        mask: Any = None,
        target_mask: Any = None,
        vectors: Sequence[tuple[Hashable, Hashable]] | None = None,
        nearest: Sequence[Hashable] | bool | None = None,
        cell_mean: bool = False,
        smooth: bool = False,
        stencil: int | None = None,
        limits: Limits | None = None,
        prior: str | Matern = "auto",
        error: bool = False,
        chunks: ChunkChoice = None,
        patches_per_task: int | None = None,
    ) -> None:
        preparation, inventory = prepare(source, dict(locals()))
        operator = preparation.operator(inventory)
        self._preparation = preparation.settled(inventory)
        self._first = FirstSlice.of(operator) if stencil or (cell_mean and not smooth) else None
        if stencil and self._first:  # It then travels with the regridder, and no worker solves it.
            preparation.method.weights(self._first.grid, preparation.target, self._first.wet)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "weights"}

    def __repr__(self) -> str:
        prepared = self._preparation
        source, target = (
            " × ".join(
                f"{dim} {layout.x.sizes.get(dim) or layout.y.size}"
                for dim in shown_dims(layout.dims)
            )
            for layout in (prepared.known.grids[0].layout, prepared.target.layout)
        )
        options = "".join(f", {k}={v!r}" for k, v in prepared.method.parameters.items() if v)
        return f"<plfe.Regridder from {source} to {target}{options}>"

    def __call__(self, data: Labelled, *, chunks: ChunkChoice = None) -> Any:
        """Put data on the target grid. Its slices may have any masks.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            Fields on the source's grid, lazy or not. Another grid is refused.
        chunks : int, (int, int), dict or "auto", optional
            As for `plfe.regrid`; by default, the regridder's own.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            What `plfe.regrid` gives for the data.

        Examples
        --------
        >>> import plfe
        >>> ocean = plfe.demo_ocean((49, 65))
        >>> regridder = plfe.Regridder(ocean, refine=2)
        >>> regridder(ocean.ssh).identical(plfe.regrid(ocean.ssh, refine=2))
        True
        """
        prepared = self._preparation
        if chunks is not None:
            prepared = replace(prepared, options=prepared.options | {"chunks": chunks})
        return run(prepared.operator(prepared.inventory_of(data)))

    @cached_property
    def weights(self) -> Any:
        """A SciPy sparse array of targets × source nodes, each in the C order of its (y, x).

        It is for a scalar with the mask of the source's first slice. The row of a target that has
        no value is empty, and every other row sums to one. `limits` is no part of it.
        """
        return self._first_slice().weights(self._preparation.method, self._preparation.target)[0]

    def adjoint(self, values: Any) -> Any:
        """Apply the transpose of `weights`, which takes values on the target to the source.

        Parameters
        ----------
        values : xarray.DataArray, xarray.Dataset or array
            Values on the target grid, lazy or not. An array has y and x last. NaN counts as 0.

        Returns
        -------
        xarray.DataArray, xarray.Dataset or ndarray
            The same kind of object on the source's grid, with 0 on land.

        Examples
        --------
        >>> import plfe
        >>> ssh = plfe.demo_ocean((49, 65)).ssh
        >>> regridder = plfe.Regridder(ssh, refine=2, stencil=4)
        >>> fine = regridder(ssh)
        >>> round(float((ssh * regridder.adjoint(fine)).sum() / (fine * fine).sum()), 9)
        1.0
        """
        source, target = self._first_slice().grid.layout, self._preparation.target.layout
        return adjoint(self.weights, values, source, target)

    def save(self, path: PathLike, format: str = "esmf", *, overwrite: bool = False) -> None:
        """Write a weight file, for other tools and for `plfe.load`. It appears whole or not at all.

        Parameters
        ----------
        path : str or path
            A path or a URL that ends in `.nc`.
        format : {"esmf", "scrip"}, default "esmf"
            ESMF's layout, which xESMF reads, or SCRIP's, which CDO reads.
        overwrite : bool, default False
            Replace an existing file, once the new one is whole.

        Examples
        --------
        >>> import plfe
        >>> ssh = plfe.demo_ocean((49, 65)).ssh
        >>> plfe.Regridder(ssh, refine=2, stencil=4).save("weights.nc", overwrite=True)
        >>> plfe.load("weights.nc")(ssh).shape
        (97, 129)
        """
        from plfe_pipeline.operators.weights.weight_file import write_weights

        write_weights(self._preparation, self._first_slice(), path, format, overwrite)

    def _first_slice(self) -> FirstSlice:
        if self._first is None:
            raise InputError(
                "This regridder has no weights. Prepare it from a field of numbers, with stencil=8 "
                "or cell_mean=True alone: other fits choose their spectra anew for each slice."
            )
        return self._first


def load_regridder(path: PathLike) -> Regridder:
    """The regridder that saved a weight file."""
    from plfe_pipeline.operators.weights.weight_file import read_weights

    regridder = Regridder.__new__(Regridder)
    regridder._preparation, regridder._first = read_weights(path)
    return regridder
