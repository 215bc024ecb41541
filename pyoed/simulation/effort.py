"""How much work a search or an estimate does: every sample size that follows the model's cost.

The cost is counted, not timed, so that a seed repeats its result on any machine.
"""

import math
from dataclasses import dataclass

from pyoed.simulation.simulator import Simulator

HELD = 2**23  # the most numbers in one table of readings or slopes
_WINNERS_WORK = 2**28  # steps times operations: a second or two
_BATCH_COMPARISONS = 2**30  # of a simulated value with a draw's reading: about a second
_FEWEST_DRAWS = 1024


@dataclass(frozen=True)
class Effort:
    """`cost` is that of one trajectory, where two easy states cost 1. Sensitivities take one for each parameter.

    `operations` are those of one evaluation of the rates.
    """

    cost: float
    parameters: int
    operations: int = 20

    @classmethod
    def of(cls, simulator: Simulator) -> "Effort":
        systems = simulator.systems
        operations = max(systems.plain.dynamics.rate.n_instructions(), 1)
        return cls(systems.effort, len(simulator.problem.model.parameters), operations)

    def afford(self, most: int, least: int, up_to: float, *, slopes: bool = False) -> int:
        """A sample size: `most` up to a cost of `up_to`, halved with each doubling beyond, down to `least`.

        With `slopes`, each item costs a trajectory with all its sensitivities.
        """
        cost = self.cost * (self.parameters if slopes else 1)
        return max(most >> math.ceil(math.log2(max(cost / up_to, 1))), least)

    @property
    def call_lanes(self) -> int:
        """The trajectories in one call of the engine, between two looks at the deadline."""
        return self.afford(2**14, 64, 4)

    # Estimates of the gain

    @property
    def inner_draws(self) -> int:
        """The draws from the prior with which a nested estimate starts."""
        return self.afford(4096, 2048, 100)

    @property
    def most_inner_draws(self) -> int:
        return self.afford(2**16, 2**12, 10)

    @property
    def pilot_experiments(self) -> int:
        """The simulated experiments of the pilot sample on which an estimator is chosen."""
        return self.afford(512, 128, 100)

    @property
    def sampled_experiments(self) -> int:
        """The simulated experiments in a batch of importance sampling, where each needs trajectories of its own."""
        return self.afford(64, 8, 10)

    def nested_experiments(self, compared: int) -> int:
        """The simulated experiments in a batch of nested Monte Carlo. `compared` is inner draws times readings."""
        return min(self.afford(512, 32, 50), 2 ** int(math.log2(max(_BATCH_COMPARISONS / max(compared, 1), 128))))

    # Chains and samplers. A move costs a trajectory with its sensitivities, and about eight without.

    @property
    def nested_batches(self) -> int:
        """The most batches of a default estimate by nested Monte Carlo."""
        return self.afford(64, 16, 10)

    @property
    def sampled_batches(self) -> int:
        """The most batches of a default estimate by importance sampling."""
        return self.afford(32, 16, 10)

    @property
    def sampled_pilot(self) -> int:
        """The experiments on which importance sampling is tried."""
        return self.afford(128, 32, 200, slopes=True)

    @property
    def local_draws(self) -> tuple[int, int]:
        """The first and the largest number of importance samples about the posterior modes of one experiment."""
        return self.afford(32, 16, 100), self.afford(256, 64, 10)

    @property
    def immse_draws(self) -> int:
        """The inner draws for the remainder of an I-MMSE integral. The more there are, the lower its upper limit."""
        return self.afford(2**14, 2**11, 64)

    @property
    def costly_immse_draws(self) -> int:
        """A larger `immse_draws`, for a model that affords too few Markov chains for a long integral. Else zero."""
        return self.afford(2**17, 2**11, 64) if self.chain_batches <= 16 else 0

    @property
    def chains(self) -> int:
        """The Markov chains in one batch of I-MMSE integration."""
        return self.afford(16, 4, 130, slopes=True)

    @property
    def chain_batches(self) -> int:
        """The most batches of chains in a default estimate, unless it stays rough."""
        return self.afford(64, 16, 64, slopes=True)

    @property
    def affords_longer_chains(self) -> bool:
        """Whether a default estimate starts again with longer chains, where they prove to mix too slowly."""
        return self.cost * self.parameters <= 256

    @property
    def linearised_draws(self) -> int:
        """The prior draws over which the correction for a target's kernel bandwidth is averaged."""
        return self.afford(512, 64, 100, slopes=True)

    @property
    def posterior_samples(self) -> int:
        return self.afford(8192, 2048, 50)

    @property
    def chain_starts(self) -> int:
        """The dispersed starts of the Metropolis chains that spread out from an estimate."""
        return self.afford(32, 8, 200, slopes=True)

    @property
    def distant_starts(self) -> int:
        """Those of them that are also optimised from a draw of the prior, where the model may be far stiffer."""
        return self.afford(32, 0, 150, slopes=True)

    @property
    def metropolis_steps(self) -> int:
        """The most steps of those chains in a call without a time limit."""
        return self.afford(2**16, 2**12, 16)

    # Rival models

    @property
    def rival_draws(self) -> int:
        """The most importance samples about the posterior modes of one experiment, for a model's evidence."""
        return self.afford(512, 128, 10)

    def rival_experiments(self, sampled: bool) -> int:
        """The experiments simulated from each model in one batch; `sampled` if evidences take importance sampling."""
        return self.afford(64, 8, 20, slopes=True) if sampled else self.afford(256, 32, 50)

    @property
    def refit_draws(self) -> int:
        """The prior draws among which the fits for Laplace evidences choose their starts."""
        return self.afford(512, 128, 20)

    # Chance constraints

    @property
    def penalty_draws(self) -> int:
        """The prior draws of the chance constraints' penalty while starts are compared."""
        return self.afford(128, 32, 20)

    @property
    def checked_draws(self) -> int:
        return self.afford(4096, 1024, 20)

    # Fits and pictures

    @property
    def fits_at_once(self) -> int:
        return self.afford(256, 8, 20, slopes=True)

    @property
    def nearby_starts(self) -> int:
        """The local optimisations that start at or near a published fit."""
        return self.afford(8, 1, 2000, slopes=True)

    @property
    def table_points(self) -> int:
        """The scattered parameter values from which fits start."""
        return self.afford(8192, 1024, 20)

    @property
    def fit_starts(self) -> int:
        """The starts of the fit to each of many simulated data sets."""
        return self.afford(8, 2, 50)

    @property
    def band_draws(self) -> int:
        return self.afford(1024, 64, 10)

    # Searches

    @property
    def pilot_draws(self) -> int:
        """The prior draws on which the pilot design is optimised."""
        return self.afford(128, 32, 50)

    @property
    def gauge_draws(self) -> int:
        """The prior draws on which the pilot design's gain is estimated, to choose the objectives."""
        return self.afford(2048, 1024, 50)

    def tuning_draws(self, steered: bool) -> int:
        """The prior draws of a search's last stage. Without free controls they are integrated only once."""
        return self.afford(1024, 256, 20 if steered else 500)

    def screened_starts(self, draws: int, readings: int) -> int:
        """The random starts of a screening with free controls: fewer with more draws, readings or cost."""
        work = max(draws / 128, 1) * max(self.cost / 4, readings / 12, 1)
        return max(round(32 / work), 4)

    def laplace_draws(self, steered: bool) -> int:
        """The prior draws of the final Laplace objective. Without free controls they are integrated only once."""
        return self.afford(256, 32, 10 if steered else 300, slopes=True)

    @property
    def laplace_starts(self) -> int:
        return self.afford(16, 2, 20, slopes=True)

    def capped_draws(self, steps: float) -> int | None:
        """A cap on the inner draws and on the experiments with which a search's winner of small gain is scored.

        Both share a budget of operations, and a trajectory takes `steps` steps. None, for no cap, where the budget
        covers twice `inner_draws`.
        """
        affordable = _WINNERS_WORK / (2 * max(steps, 1) * self.operations)
        if affordable >= 2 * self.inner_draws:
            return None
        return min(2 ** int(math.log2(max(affordable, _FEWEST_DRAWS))), self.inner_draws)

    def fisher_starts(self, points: int) -> int:
        """The further starts that are screened for a criterion on the Fisher matrices at that many points."""
        return self.afford(32, 0, 32 / points, slopes=True)
