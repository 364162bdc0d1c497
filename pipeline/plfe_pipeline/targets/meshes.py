"""A mesh as the target."""

from collections.abc import Sequence
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled, fields_of
from plfe_pipeline.cf.meshes.description import Location
from plfe_pipeline.cf.meshes.search import layout_of, mesh_layouts
from plfe_pipeline.sources.nodes import ListedNodes
from plfe_pipeline.targets.target_grid import TargetGrid


def example_mesh(
    like: Labelled, names: Sequence[Any], location: Location | None, cells: bool
) -> TargetGrid | None:
    """The nodes, faces or edges of `like`, or None if it is no mesh.

    By default they are those that hold most of its fields. A mesh with no fields takes the place
    that its model prefers, or its faces for means over `cells`.
    """
    layouts = mesh_layouts(like, *names) if isinstance(like, Labelled) else []
    if not (layouts and (mesh := layouts[0].mesh)):
        if location:
            raise InputError("it is no mesh, so leave location out.")
        return None
    layout, fields = layouts[0], fields_of(like).items()
    bare = not any(layout.dims[1] in f.dims for name, f in fields if name not in mesh.variables)
    location = location or ("face" if cells and bare and "face" in mesh.places else layout.location)
    if location not in mesh.places:
        raise InputError(
            f"it gives no {location}s. Pass the Dataset that describes the whole mesh."
        )
    layout, dim = layout_of(mesh, location), mesh.dim(location)
    coords = {dim: like[dim].variable} if dim in like.coords else {}
    return TargetGrid(
        layout=layout, nodes=ListedNodes(layout.x.values, layout.y.values), coords=coords
    )
