"""The sample sizes of the chains and samplers, which follow the model's cost."""

from pyoed.simulation.effort import Effort

HELD = 2**23  # the most numbers in one table of readings or slopes


class Sizes(Effort):
    """A move of a chain costs a trajectory with its sensitivities, and about eight without."""

    @classmethod
    def like(cls, effort: Effort) -> "Sizes":
        return cls(effort.cost, effort.parameters, effort.operations)

    @property
    def nested_batches(self) -> int:
        """The most batches of a default estimate that needs no trajectories but the truths'."""
        return self.afford(64, 16, 10)

    @property
    def sampled_batches(self) -> int:
        """The same where each experiment needs trajectories of its own."""
        return self.afford(32, 16, 10)

    @property
    def sampled_pilot(self) -> int:
        """The experiments on which importance sampling is tried."""
        return self.afford(128, 32, 200, slopes=True)

    @property
    def local_draws(self) -> tuple[int, int]:
        """The first and the largest number of draws about the modes of one experiment."""
        return self.afford(32, 16, 100), self.afford(256, 64, 10)

    @property
    def anchor_draws(self) -> int:
        """The inner draws at the end of a path. The more there are, the shorter it is."""
        return self.afford(2**14, 2**11, 64)

    @property
    def thrifty_draws(self) -> int:
        """The same for a model that affords few chains, whose path they shorten. Zero for others."""
        return self.afford(2**17, 2**11, 64) if self.chain_batches <= 16 else 0

    @property
    def chains(self) -> int:
        """Those in one batch of an estimate of the gain."""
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
        """Those over which a linearised correction is averaged."""
        return self.afford(512, 64, 100, slopes=True)

    @property
    def posterior_samples(self) -> int:
        return self.afford(8192, 2048, 50)
