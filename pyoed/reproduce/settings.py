"""How much work a reproduction does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Settings:
    """The sizes of a run. None leaves a size at pyoed's default."""

    search: Mapping[str, Any]  # changes to each case while it is designed; it is always judged unchanged
    starts: int | None  # of pyoed's way; the paper's way has one
    eig_draws: int | None
    precision: float  # of each information gain, in nats
    paper_draws: int  # of the paper's estimator
    paper_replications: int
    experiments: int  # simulated and fitted, for each design
    repeats: int  # seeds over which the paper's way is repeated
    prior_orders: tuple[int, ...]  # Gauss-Hermite nodes for each parameter, in the scaling study
    noise_orders: tuple[int, ...]  # and for each sensor
    seed: int = 0
    engine: str = "auto"


FULL = Settings({}, None, None, 0.01, 1000, 200, 1000, 10, (2, 3, 4, 5, 6, 8, 10, 12, 16), (2, 3, 4, 5, 7, 9, 11, 15))
QUICK = Settings({"rtol": 1e-4, "noise_nodes": 3}, 1, 256, 0.04, 250, 8, 50, 0, (2, 3, 4, 6), (2, 3, 5))
