"""The patch graph: one table for the patches of a grid, of an exact domain and of an analysis."""

import builtins
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.columns import joined_columns, taken_columns
from plfe.display import figures, markup

if TYPE_CHECKING:
    import pandas as pd

_SIDES = ("xmin", "ymin", "xmax", "ymax")


@dataclass(frozen=True, eq=False, repr=False)
class PatchGraph:
    """A row for each patch. A patch is fitted on its window and gives the output in its core.

    `plfe.partition` makes one. A patch that two tasks need has a row for each.

    Parameters
    ----------
    kind_names : tuple of str
        The kinds that a patch can have.
    kind : ndarray of int
        Each patch's kind, as an index into `kind_names`.
    core, window : ndarray, shape (patches, 4)
        The bounds (xmin, ymin, xmax, ymax) of each patch's core and of its window.
    task : ndarray of int
        The number of the task that solves each patch.
    slice : ndarray of int, optional
        For a field, the number of the horizontal slice that each patch is in.

    Examples
    --------
    >>> import plfe
    >>> plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=3)
    <PatchGraph of 9 patches: 9 rect>
    """

    kind_names: tuple[str, ...]
    kind: Ints
    core: Floats
    window: Floats
    task: Ints
    slice: Ints | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.kind)

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count:,} {name}" for name, count in self.counts().items() if count)
        return f"<PatchGraph of {len(self):,} patches: {kinds or 'none'}>"

    def _repr_html_(self) -> str:
        facts = {"patches": f"{len(self):,}", "tasks": f"{len(np.unique(self.task)):,}"}
        return markup.summary("plfe patch graph", facts, markup.kind_legend(self.counts()))

    @property
    def tile(self) -> Ints:
        """The name that release 0.1 gave to `task`."""
        return self.task

    @cached_property
    def links(self) -> Ints:
        """The pairs of rows (a, b), a < b, whose cores touch in one slice."""
        import shapely

        slices = np.zeros(len(self), np.int64) if self.slice is None else self.slice
        order, found = np.argsort(slices, kind="stable"), []
        for rows in np.split(order, np.flatnonzero(np.diff(slices[order])) + 1):
            boxes = shapely.box(*self.core[rows].T)
            found.append(rows[shapely.STRtree(boxes).query(boxes).T])
        pairs = np.concatenate(found)
        return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)

    def counts(self) -> dict[str, int]:
        """Count the patches of each kind.

        Returns
        -------
        dict
            The number of rows for each of `kind_names`.

        Examples
        --------
        >>> import plfe
        >>> plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=3).counts()["rect"]
        9
        """
        counts = np.bincount(self.kind, minlength=len(self.kind_names))
        return dict(zip(self.kind_names, counts.tolist(), strict=True))

    def to_dataframe(self) -> "pd.DataFrame":
        """Give the table as a DataFrame.

        Returns
        -------
        pandas.DataFrame
            Each patch's kind, core, window, task and number of neighbours, and for a field its
            slice. The column `tile` repeats `task`.

        Examples
        --------
        >>> import plfe
        >>> table = plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=3).to_dataframe()
        >>> table.neighbours.tolist()
        [3, 5, 3, 5, 8, 5, 3, 5, 3]
        """
        import pandas as pd

        columns = {
            "kind": np.array(self.kind_names)[self.kind],
            **dict(zip(_SIDES, self.core.T, strict=True)),
            **{f"window_{side}": at for side, at in zip(_SIDES, self.window.T, strict=True)},
            "tile": self.task,
            "neighbours": np.bincount(self.links.ravel(), minlength=len(self)),
            "task": self.task,
            **({} if self.slice is None else {"slice": self.slice}),
        }
        return pd.DataFrame(columns).rename_axis("patch")

    def outlines(self) -> Any:
        """Give the region in which each patch gives the output.

        Returns
        -------
        ndarray of shapely.Polygon
            One for each row.

        Examples
        --------
        >>> import plfe
        >>> plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=2).outlines()[0].area
        0.25
        """
        import shapely

        return shapely.box(*self.core.T)

    def plot(self, *, ax: Any = None) -> Any:
        """Colour the patches by kind.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on new axes.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import plfe
        >>> ax = plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=3).plot()
        """
        return figures.plot_patches(self.outlines(), self.kind, self.kind_names, ax)

    def paint(self, x: Floats, y: Floats) -> Ints:
        """Find the patch whose core holds each point of a grid.

        Parameters
        ----------
        x, y : ndarray
            The grid's coordinates, ascending.

        Returns
        -------
        ndarray of int, shape (len(y), len(x))
            A row of the table, or -1 where there is none.

        Examples
        --------
        >>> import plfe
        >>> graph = plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> graph.paint([0.2, 0.7, 1.2], [0.2]).tolist()
        [[0, 1, -1]]
        """
        owner = np.full((len(y), len(x)), -1)
        columns = np.searchsorted(x, self.core[:, ::2])
        rows = np.searchsorted(y, self.core[:, 1::2])
        for patch in np.flatnonzero((np.diff(columns) * np.diff(rows)).ravel()):
            owner[slice(*rows[patch]), slice(*columns[patch])] = patch
        return owner

    def take(self, rows: Ints | Bools | builtins.slice) -> Self:
        """Select some of the patches.

        Parameters
        ----------
        rows : ndarray or slice
            Row numbers, or True for each row to keep.

        Returns
        -------
        PatchGraph
            A table of those rows.

        Examples
        --------
        >>> import plfe
        >>> graph = plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> len(graph.take(graph.core[:, 0] == 0))
        2
        """
        return replace(self, **taken_columns(self, rows))

    @classmethod
    def join(cls, graphs: Sequence[Self]) -> Self:
        """Put tables of the same source one after another.

        Parameters
        ----------
        graphs : sequence of PatchGraph
            At least one table.

        Returns
        -------
        PatchGraph
            All their rows, in order.

        Examples
        --------
        >>> import plfe
        >>> graph = plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=2)
        >>> len(graph.join([graph.take([0]), graph.take([2, 3])]))
        3
        """
        return replace(graphs[0], **joined_columns(graphs))
