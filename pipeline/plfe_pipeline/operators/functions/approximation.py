"""What `plfe.approximate` returns."""

import os
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from plfe.arrays import Floats
from plfe.display import figures, markup
from plfe.errors import InputError
from plfe.functions.piecewise import Piecewise
from plfe.geometry.domain import Domain, broadcast_points
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.reference.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr

_HIGHEST_DERIVATIVE = 8


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """A function on a domain, held as a local Fourier extension on each patch.

    `plfe.approximate` and `plfe.load` make one.

    Parameters
    ----------
    piecewise : Piecewise
        The patches and their coefficients.
    parameters : Parameters
        The local method's T, gamma and N.
    samples : int
        How many values of f went into it, test points included.

    Examples
    --------
    >>> import plfe
    >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
    >>> u.error_estimate < 1e-12
    True
    """

    piecewise: Piecewise
    parameters: Parameters
    samples: int

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Any:
        """Evaluate the approximation.

        Parameters
        ----------
        x, y : array_like or DataArray
            The points. Arrays broadcast, and DataArrays do so by dimension.

        Returns
        -------
        ndarray or DataArray
            The values, with NaN outside the domain. They are lazy if the DataArrays are.

        Examples
        --------
        >>> import plfe
        >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> u([0.5, 2.0], 0.5).round(9).tolist()
        [0.25, nan]
        """
        if hasattr(x, "dims") or hasattr(y, "dims"):
            import xarray as xr

            dtypes = [self.piecewise.dtype]
            return xr.apply_ufunc(
                self, x, y, dask="parallelized", output_dtypes=dtypes, keep_attrs=False
            )
        xs, ys = broadcast_points(x, y)
        return self.piecewise.values(xs.ravel(), ys.ravel()).reshape(xs.shape)[()]

    def __repr__(self) -> str:
        dx, dy = self.piecewise.order
        what = f"derivative (dx={dx}, dy={dy})" if dx or dy else "function"
        return (
            f"<Approximation of a {what} on {len(self.graph):,} patches, from {self.samples:,} "
            f"samples; error about {self.error_estimate:.1e}>"
        )

    def _repr_html_(self) -> str:
        dx, dy = self.piecewise.order
        facts = {"derivative": f"dx={dx}, dy={dy}"} if dx or dy else {}
        facts |= {
            "estimated error": f"{self.error_estimate:.1e}",
            "patches": f"{len(self.graph):,}",
            "samples of f": f"{self.samples:,}",
            "parameters": ", ".join(f"{k}={v:g}" for k, v in asdict(self.parameters).items()),
        }
        return markup.summary("plfe approximation", facts, markup.kind_legend(self.graph.counts()))

    def plot(self, *, ax: Any = None, **style: Any) -> Any:
        """Shade the values, or their modulus if they are complex.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on new axes.
        **style
            Passed to `imshow`, as in `cmap="magma"`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import plfe
        >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> ax = u.plot(cmap="magma")
        """
        return figures.plot_function(self, self.domain.geometry, ax, **style)

    @property
    def graph(self) -> DomainGraph:
        """The patches, after any refinement."""
        return self.piecewise.graph

    @property
    def domain(self) -> Domain:
        """The region on which it has values."""
        return self.graph.domain

    @property
    def patch_errors(self) -> Floats:
        """The estimated maximum absolute error of each patch of `graph`."""
        return self.piecewise.errors

    @property
    def error_estimate(self) -> float:
        """The maximum absolute error, estimated at points that were not fitted.

        For a derivative it is scaled from the function's, and tends to be too high.
        """
        return float(self.patch_errors.max())

    def derivative(self, *, dx: int = 0, dy: int = 0) -> "Approximation":
        """Differentiate the approximation, per unit of the coordinates.

        Parameters
        ----------
        dx, dy : int
            The order in x and in y. Each order costs three to four digits.

        Returns
        -------
        Approximation
            The derivative, on the same patches.

        Examples
        --------
        >>> import plfe
        >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> round(float(u.derivative(dx=1)(0.3, 0.7)), 6)
        0.7
        """
        if not all(isinstance(order, Integral) and order >= 0 for order in (dx, dy)):
            raise InputError(f"dx and dy must be whole numbers from 0, not {dx!r} and {dy!r}.")
        order = (self.piecewise.order[0] + int(dx), self.piecewise.order[1] + int(dy))
        if sum(order) > _HIGHEST_DERIVATIVE:
            raise InputError(
                f"A derivative of order {sum(order)} would be only rounding. "
                f"The limit is {_HIGHEST_DERIVATIVE}."
            )
        return replace(self, piecewise=replace(self.piecewise, order=order))

    def integral(self) -> float | complex:
        """Integrate over the domain, with respect to dx dy.

        Returns
        -------
        float or complex
            The integral over the exact domain.

        Examples
        --------
        >>> import plfe
        >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> round(u.integral(), 9)
        0.25
        """
        return self.piecewise.integral()

    def to_xarray(
        self,
        *,
        refine: int | None = None,
        like: Any = None,
        resolution: float | str | tuple[float, float] | None = None,
        chunks: Any = None,
    ) -> "xr.DataArray":
        """Evaluate the approximation on a grid.

        Parameters
        ----------
        refine : int, optional
            Cut each spacing between a cell's nodes into this many. With the default parameters,
            K cells give 24·K·refine + 1 points. The default is 5.
        like : DataArray, Dataset or str, optional
            The result takes its horizontal coordinates, as in `regrid`.
        resolution : float, str or (float, float), optional
            The step, or (dx, dy), of a grid that starts at the graph's lower bounds. A domain that
            has a CRS also takes a step such as "0.25deg" or "25km", as in `regrid`.
        chunks : int or dict, optional
            Points in a chunk: along both sides, or by dimension.

        Returns
        -------
        DataArray
            The values, which are lazy, and NaN outside the domain.

        Examples
        --------
        >>> import plfe
        >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> u.to_xarray(resolution=0.25).shape
        (5, 5)
        """
        from plfe_pipeline.operators.functions.approximation_grid import (
            evaluated_array,
            output_grid,
        )

        grid = output_grid(
            self.domain, self.graph.background, self.parameters, refine, like, resolution
        )
        array = evaluated_array(self.piecewise, grid, chunks)
        return grid.label(
            array, "u", cells=self.graph.cells, bounds=self.graph.bounds, **asdict(self.parameters)
        ).assign_attrs(error_estimate=self.error_estimate)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr store from which `plfe.load` gives the same values, without f.

        Parameters
        ----------
        path : str or path
            A path or a URL.
        overwrite : bool
            Whether to replace a store that is there.

        Examples
        --------
        >>> import plfe
        >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> u.save("product.zarr", overwrite=True)
        """
        from plfe_pipeline.io.approximations import write_approximation

        write_approximation(self.piecewise, self.parameters, self.samples, path, overwrite)
