"""Limits on an SBML file, which is untrusted."""

from functools import partial

from pyoed.tables import opening

LIMITS = {
    "bytes": 20_000_000,  # with the files that it includes
    "XML elements": 300_000,
    "levels of XML nesting": 500,
    "nested operands in a formula": 3_000,  # libsbml turns a long sum into a chain, and walks it by recursion
    "characters in a formula": 10_000,
    "included files": 50,
    "submodels": 300,
    "levels of submodels": 20,
    "characters once submodels are expanded": 5_000_000,
    "operations once functions are expanded": 500_000,
}

check_limit = partial(opening.check_limit, limits=LIMITS, remedy="Make it smaller.")
