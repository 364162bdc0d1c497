import os
import subprocess
import sys
import threading

import pytest

from plfe_pipeline.engine.graph.tokens import function_token

SOURCE = """
import functools
import numpy as np

SCALE = 2
TABLE = {"a": np.arange(3.0)}

@functools.cache
def helper():
    return 11

class Wave:
    def __init__(self, k):
        self.k = k
    def __call__(self, x, y):
        return np.sin(self.k * x) if y in {"p", "q", "r"} else 13

def make(offset):
    def f(x, y, power=17):
        return SCALE * helper() + offset + TABLE["a"][0] + f(x, y) + wave(x, y) ** power
    return f

wave = Wave(19)
f = functools.partial(make(23), y=29)
"""


def token(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return function_token(namespace["f"])


@pytest.mark.parametrize("old", ["= 2", "3.0", "11", "13", "17", "19", "23", "29"])
def test_any_edit_that_could_change_the_values_changes_the_token(old):
    assert token(SOURCE.replace(old, old[:-1] + "5")) not in (token(SOURCE), None)


def test_the_token_survives_comments_and_a_new_process():
    script = f"{SOURCE}\nimport {function_token.__module__} as m\nprint(m.function_token(f))"
    environment = {**os.environ, "PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == token(f"# A comment.\n\n{SOURCE}")


def test_state_that_cannot_be_compared_gives_no_token():
    lock = threading.Lock()
    assert function_token(lambda: lock) is None
