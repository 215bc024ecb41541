"""Routines are called as Python would call them, and a compilation leaves numba and the collector as they were."""

import gc
from typing import NamedTuple

import numba
import numpy as np
import pytest

from pyoed.numerics.compiler import callee, entry
from pyoed.numerics.references import by_reference


class Line(NamedTuple):
    count: int
    slope: float
    values: np.ndarray


@callee
def _scaled(value, factor=2.0, shift=0):
    return value * factor + shift


@callee
def _sum(line):
    total = 0.0
    for i in range(line.count):
        total += _scaled(line.values[i], line.slope)
    return total


def test_routines_take_defaults_keywords_and_references():
    resolve = numba.types.Function.get_call_type
    found = entry(lambda x: (_scaled(x[1]), _scaled(3, shift=1), _sum(by_reference(Line(3, 0.5, x)))))(np.arange(5.0))
    assert found == (2.0, 7.0, 1.5)
    with pytest.raises(numba.TypingError, match="missing"):
        entry(lambda x: by_reference(Line(3, 0.5, x)).missing)(np.arange(5.0))
    assert gc.isenabled() and numba.types.Function.get_call_type is resolve
