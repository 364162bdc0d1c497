"""No module imports itself by way of others, not even inside a function or for a type."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_there_is_no_import_cycle():
    graph = grimp.build_graph("plfe", "plfe_pipeline", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(imports) > 100
    del imports["plfe"]  # It names every public call, and loads none until it is used.
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports\n".join(reversed(error.args[1])), pytrace=False)
