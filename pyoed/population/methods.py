"""The methods for a population's Fisher matrix, by name."""

from pyoed.errors import InputError
from pyoed.messages import unknown
from pyoed.population.exact import Exact
from pyoed.population.first_order import FirstOrder
from pyoed.population.information import Information

METHODS: dict[str, type[Information]] = {"first-order": FirstOrder, "exact": Exact}


def method_named(name: str) -> type[Information]:
    if name not in METHODS:
        raise InputError(unknown("method", name, METHODS))
    return METHODS[name]
