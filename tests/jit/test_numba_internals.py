"""If one of these fails after an upgrade of Numba, mend `plfe/_jit/numba_internals.py`."""

import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import plfe
import plfe_pipeline
from plfe._jit import numba_internals
from plfe._jit.decorators import borrowing_kernel


def test_numba_still_has_what_the_cache_leans_on():
    """The cache takes any failure for a miss, so here its steps run unguarded."""
    double = numba.njit(lambda x: 2 * x)
    assert isinstance(double._cache, numba_internals.NullCache)
    assert double(21) == 42
    (result,) = double.overloads.values()
    assert not result.library.has_dynamic_globals
    assert "int64" in numba_internals._variant(result.signature.args, result.codegen)
    rebuilt = numba_internals.CompileResult._rebuild(double.targetctx, *result._reduce())
    assert rebuilt.entry_point(4) == 8


def test_a_borrowing_kernel_still_cannot_allocate():
    with pytest.raises(Exception, match="NRT required but not enabled"):
        borrowing_kernel(lambda: np.zeros(3).sum())()


def test_the_processors_features_are_still_listed():
    assert re.fullmatch(r"([+-][\w.-]+,?)*", numba_internals.processor_features())


@pytest.mark.parametrize("newest", [numba_internals.NEWEST_TESTED, (0, 0)])
def test_a_cached_kernel_loads_and_on_a_tested_numba_needs_no_compiler(
    tmp_path, monkeypatch, newest
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "mine.py").write_text(
        f"from plfe._jit import numba_internals; numba_internals.NEWEST_TESTED = {newest}\n"
        "import numpy as np\nfrom plfe._jit.decorators import kernel\n"
        "@kernel\ndef powers(x):\n    return np.exp(x * np.arange(3))\n"
    )
    program = (
        "import sys, numpy as np, mine\n"
        "assert np.allclose(mine.powers(np.log(2)), [1, 2, 4])\n"
        "assert mine.powers.stats.cache_hits, 'This Numba no longer loads what plfe stores.'\n"
        "print('numba.np.linalg' in sys.modules)\n"
        "assert np.allclose(mine.powers(np.log(np.float32(3))), [1, 3, 9])"  # Compiled meanwhile.
    )
    compile_one = "import mine; mine.powers(1.0)"
    subprocess.run([sys.executable, "-c", compile_one], cwd=tmp_path, check=True)
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert loaded.strip() == str(numba.version_info.short > newest)


def test_no_other_module_imports_numbas_core():
    sources = [path for p in (plfe, plfe_pipeline) for path in Path(p.__path__[0]).rglob("*.py")]
    users = [path.name for path in sources if "numba.core" in path.read_text()]
    assert users == ["numba_internals.py"]
