"""The posterior of a PEtab study, kept in the output folder so that a second run need not sample it again."""

import hashlib
import json
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import numpy as np

from pyoed.formats.petab.study import MeasuredStudy
from pyoed.inference.from_start import restored
from pyoed.inference.measured import Measured
from pyoed.inference.posterior import Posterior
from pyoed.problem.problem import Problem
from pyoed.problem.status import Status
from pyoed.simulation.origin import Origin
from pyoed.tables.writing import write_bytes
from pyoed.version import __version__
from pyoed.workflow.posterior import Sampling

_NAME = ".pyoed-posterior.json"
_DRAWS = 2048  # at which the chains stop by default
_DIAGNOSTICS = ("effective_samples", "log_evidence", "method", "curved")


class Checkpoint:
    """A posterior on disk, keyed by a hash of the model, tables, seed, `search_bounds`, engine and pyoed's version."""

    def __init__(self, study: MeasuredStudy, folder: Path, sampling: Sampling) -> None:
        self._study, self._path, self._sampling = study, folder / _NAME, sampling
        network, files = study.contents.network, study.contents.files
        model = [getattr(network, each.name) for each in fields(network) if each.name != "origin"]  # with submodels
        tables = {
            kind: [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths]
            for kind, paths in files.tables.items()
        }
        settings = __version__, sampling.seed, sampling.search_bounds, sampling.engine, files.version, files.model_id
        self._key = hashlib.sha256(repr((settings, model, tables)).encode()).hexdigest()

    def load(self) -> Posterior | None:
        """The stored posterior, unless this run would find another or could find a better one.

        One that a time limit cut short serves only a run whose limit is no longer. A damaged file counts as none.
        """
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored, wanted = json.loads(self._path.read_bytes()), self._sampling
            status = Status(stored["status"])
            is_short = status is Status.TIME_LIMIT and wanted.time_limit > stored["time_limit"]
            if stored["key"] == self._key and not is_short and (wanted.draws or _DRAWS) <= stored["draws"]:
                links = self._study.problem.ordered_prior.as_components()[0].links if stored["has_links"] else ()
                table = stored["names"], np.array(stored["values"], float), np.array(stored["masses"], float), links
                found = Posterior(*table, status=status, **{name: stored[name] for name in _DIAGNOSTICS})
                found.r_hat, found.cautions = stored["r_hat"], list(stored["cautions"])
                found.groups = None if stored["groups"] is None else np.array(stored["groups"], int)
                found.chain_count, found.origin = stored["chain_count"], self._origin(stored)
                return found
        return None

    def _origin(self, stored: dict[str, Any]) -> Origin | None:
        def measure(problem: Problem) -> Measured:
            return Measured(problem, self._study.design, self._study.data, self._sampling.engine)

        if stored["start"] is None:
            return None
        return restored(self._study.problem, measure, np.array(stored["start"], float), stored["rtol"])

    def save(self, found: Posterior) -> None:
        """Store a posterior, unless Ctrl-C cut it short."""
        if found.status is not Status.INTERRUPTED:
            stored = {
                name: getattr(found, name) for name in (*_DIAGNOSTICS, "names", "r_hat", "cautions", "chain_count")
            }
            stored |= {
                "key": self._key,
                "time_limit": self._sampling.time_limit,
                "draws": self._sampling.draws or _DRAWS,
            }
            stored |= {"status": found.status.value, "has_links": bool(found.links)}
            stored |= {"values": found.values.tolist(), "masses": found.masses.tolist()}
            stored |= {"groups": None if found.groups is None else found.groups.tolist(), "start": None}
            if found.origin and found.origin.start is not None:
                rtol = cast(Measured, found.origin.experiments[-1]).simulator.rtol
                stored |= {"start": found.origin.start.tolist(), "rtol": rtol}
            write_bytes(json.dumps(stored).encode(), self._path)
