"""The Operator interface, and the one driver that applies an operator to the user's object."""

import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable
from copy import copy
from typing import Any, ClassVar, Self

import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.rows import without_row
from plfe_pipeline.cf.meshes.topology import with_topology
from plfe_pipeline.cf.metadata import record
from plfe_pipeline.cf.references import drop_dangling
from plfe_pipeline.cf.vectors import VectorPair
from plfe_pipeline.sources.findings import doubts, inferred
from plfe_pipeline.sources.inventory import GridVariable, Inventory

Results = dict[Hashable, xr.Variable]


class Operator(ABC):
    """Prepares, when it is made, all that depends only on the sources, targets and options.

    Each variable's work is then an array of tiles (`engine.graph.tiles.tiled_array`), which is
    computed at once for data in memory and is a graph of tasks for lazy data.
    """

    name: ClassVar[str]

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory

    @abstractmethod
    def variable(self, variable: GridVariable) -> Results:
        """The results of one variable, by name. There may be several, or none."""

    def vector(self, pair: VectorPair) -> dict[Hashable, Results]:
        """The results of each component, if the two must be worked on together."""
        return {}

    @abstractmethod
    def dataset(self, results: Results) -> xr.Dataset:
        """The results with their coordinates, and with the variables that pass through."""

    @property
    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The options to record in the result's attributes."""

    @property
    def keeps_meaning(self) -> bool:
        """Whether a result is the same quantity as the variable whose name it has."""
        return True

    def findings(self) -> dict[str, list[str]]:
        """Sentences by topic, to record beside what was inferred about the source."""
        return {}

    def warn_of_losses(self) -> None:
        """Say what the result leaves out."""
        self.inventory.warn_of_ignored()

    def at_step(self, step: Inventory) -> Self:
        """The operator for some steps of a grid that moves."""
        moved = copy(self)
        moved.inventory = step
        return moved

    def joined(self, steps: list[Self], parts: list[Results]) -> Results:
        """The results for a grid that moves, from those of each of its `steps`."""
        dim = self.inventory.moves_along
        sizes = [step.inventory.given.sizes[dim] for step in steps]
        return {name: along_steps([part[name] for part in parts], dim, sizes) for name in parts[0]}

    @property
    def result_layout(self) -> Layout | None:
        """The nodes that the results are on, if they are on any."""
        return None

    @property
    def gives_dataset(self) -> bool:
        """Whether even a DataArray gives a Dataset, because it has several results."""
        return False


def run(operator: Operator) -> Any:
    """Apply an operator to every variable, label the result and record what made it."""
    inventory, given = operator.inventory, operator.inventory.given
    for doubt in doubts(inventory):
        warnings.warn(doubt, PlfeWarning, stacklevel=3)
    operator.warn_of_losses()
    if steps := [operator.at_step(step) for step in inventory.steps]:
        dataset = operator.dataset(operator.joined(steps, list(map(_results, steps))))
    else:
        dataset = operator.dataset(_results(operator))
    dataset, names = without_row(dataset), [*dataset.data_vars]
    if (layout := operator.result_layout) and layout.mesh:
        dataset = with_topology(dataset, layout)
    changed: Collection[Hashable] = () if operator.keeps_meaning else inventory.variables
    result: Any = dataset
    if isinstance(given, xr.Dataset) or operator.gives_dataset:
        drop_dangling(dataset, changed)
        unlimited = {*given.encoding.get("unlimited_dims", ())} & {*dataset.dims}
        dataset.encoding = {"unlimited_dims": unlimited} if unlimited else {}
    else:  # What a DataArray names may be in its source's Dataset.
        result = dataset[names[0]]
        result.name = given.name
        if layout and layout.mesh:  # One array cannot hold the topology.
            result.attrs.pop("mesh", None)
    result.attrs = record(result.attrs, operator.name, **operator.parameters)
    result.attrs["plfe_inferred"] = json.dumps(inferred(inventory) | operator.findings())
    return result


def along_steps(parts: list[xr.Variable], dim: Hashable, sizes: list[int]) -> xr.Variable:
    """Join a variable's steps. One that lacks the dimension is repeated along it."""
    whole = [
        part if dim in part.dims else part.set_dims({dim: size, **part.sizes})
        for part, size in zip(parts, sizes, strict=True)
    ]
    joined = xr.Variable.concat(whole, dim)
    joined.encoding = parts[0].encoding
    return joined


def _results(operator: Operator) -> Results:
    inventory = operator.inventory
    together: dict[Hashable, Results] = {}
    for pair in inventory.pairs:
        together |= operator.vector(pair)
    results: Results = {}
    for name, variable in inventory.variables.items():
        made = together.get(name) or operator.variable(variable)
        if name in made and (
            clash := (made.keys() - {name}) & {*inventory.variables, *inventory.passed}
        ):
            raise InputError(
                f"The source already has a variable {clash.pop()!r}. Rename or drop it."
            )
        results |= made
    return results
