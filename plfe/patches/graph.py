"""The patch graph: one table for the patches of a grid and of an exact domain."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.display import figures, markup

if TYPE_CHECKING:
    import pandas as pd

_SIDES = ("xmin", "ymin", "xmax", "ymax")


@dataclass(frozen=True, eq=False, repr=False)
class PatchGraph:
    """A row for each patch. A patch is fitted on its window and gives the output in its core."""

    kind_names: tuple[str, ...]
    kind: Ints  # into kind_names
    core: Floats  # (patches, 4) bounds
    window: Floats  # (patches, 4) bounds
    tile: Ints  # patches of one tile are solved by one task

    def __len__(self) -> int:
        return len(self.kind)

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count:,} {name}" for name, count in self.counts().items() if count)
        return f"<PatchGraph of {len(self):,} patches: {kinds or 'none'}>"

    def _repr_html_(self) -> str:
        facts = {"patches": f"{len(self):,}", "tiles": f"{len(np.unique(self.tile)):,}"}
        return markup.summary("plfe patch graph", facts, markup.kind_legend(self.counts()))

    def plot(self, *, ax: Any = None) -> Any:
        """Colour the patches by kind, on `ax` or on new matplotlib axes. Returns the axes."""
        return figures.plot_patches(self.outlines(), self.kind, self.kind_names, ax)

    def outlines(self) -> Any:
        """A Shapely polygon for each patch: the region in which it gives the output."""
        import shapely

        return shapely.box(*self.core.T)

    def paint(self, x: Floats, y: Floats) -> Ints:
        """The patch whose core holds each point of the grid of ascending `x` and `y`, or -1."""
        owner = np.full((len(y), len(x)), -1)
        columns = np.searchsorted(x, self.core[:, ::2])
        rows = np.searchsorted(y, self.core[:, 1::2])
        for patch in np.flatnonzero((np.diff(columns) * np.diff(rows)).ravel()):
            owner[slice(*rows[patch]), slice(*columns[patch])] = patch
        return owner

    def counts(self) -> dict[str, int]:
        """The number of patches of each kind."""
        counts = np.bincount(self.kind, minlength=len(self.kind_names))
        return dict(zip(self.kind_names, counts.tolist(), strict=True))

    @cached_property
    def links(self) -> Ints:
        """The pairs (a, b), a < b, of patches whose cores touch."""
        import shapely

        boxes = shapely.box(*self.core.T)
        pairs = shapely.STRtree(boxes).query(boxes).T
        return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)

    def to_dataframe(self) -> "pd.DataFrame":
        """The table, with each patch's kind, core, window, tile and number of neighbours."""
        import pandas as pd

        columns = {
            "kind": np.array(self.kind_names)[self.kind],
            **dict(zip(_SIDES, self.core.T, strict=True)),
            **{f"window_{side}": at for side, at in zip(_SIDES, self.window.T, strict=True)},
            "tile": self.tile,
            "neighbours": np.bincount(self.links.ravel(), minlength=len(self)),
        }
        return pd.DataFrame(columns).rename_axis("patch")
