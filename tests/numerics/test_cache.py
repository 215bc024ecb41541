"""Compiled code on disk: shared by processes, and never a cause of failure."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from models import tank_states

SCRIPT = """
from models import everything, tank
import pyoed
from pyoed.engines.embedded.trajectory import integrate
value = pyoed.simulate(tank(), everything(tank()), {"gain": 2, "drain": 1}, engine="embedded")["value"].iloc[-1]
print(value, sum(integrate.stats.cache_hits.values()))
"""
EXPECTED = tank_states((2, 1), [0.5] * 3, [3])[0, 1]


def start(folder):
    environment = {**os.environ, "PYOED_CACHE_DIR": str(folder)}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[1], env=environment, stdout=-1)


def cache_hits(process):
    value, hits = process.communicate()[0].split()
    assert float(value) == pytest.approx(EXPECTED, rel=1e-5)
    return int(hits)


@pytest.mark.slow
def test_processes_fill_share_and_outlive_a_cache(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        cache_hits(process)
    assert cache_hits(start(tmp_path)) == 1
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-7])
    (tmp_path / "file").touch()
    damaged, unwritable = start(tmp_path), start(tmp_path / "file" / "below")
    assert cache_hits(damaged) == cache_hits(unwritable) == 0
