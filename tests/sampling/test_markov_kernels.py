"""Every kernel in the one sampler, on a density that knows no experiment."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special

from pyoed.probability.likelihood import qr_basis
from pyoed.probability.mixture import Gaussians
from pyoed.sampling.chains import ChainLength, Chains
from pyoed.sampling.manifold import ManifoldHmc, along
from pyoed.sampling.mode_jumps import HmcWithJumps
from pyoed.sampling.protocol import Geometry
from pyoed.sampling.smc import Tempering

KERNELS = [HmcWithJumps, lambda density, modes: ManifoldHmc()]
MODE = Gaussians(np.ones(1), np.array([[1.0, 0.0]]), np.diag([0.2, 1.0])[None])


@dataclass(frozen=True)
class Banana:
    """The likelihood is exp(-r² / 2), with r = (a + b² - 1) / 0.2."""

    power: float = 1.0
    informed, outputs = np.ones(2, dtype=bool), 1

    def __getitem__(self, index):
        return self

    def tempered(self, power):
        return replace(self, power=power)

    def residual(self, z):
        return 5 * (z[:, :1] + z[:, 1:] ** 2 - 1)

    def log_likelihood(self, z):
        return -0.5 * self.residual(z)[:, 0] ** 2

    def embed(self, z):
        return np.hstack([z, np.sqrt(self.power) * self.residual(z)])

    def geometry(self, z, known=None):
        jacobian, point = 5 * np.stack([np.ones(len(z)), 2 * z[:, 1]], axis=1)[:, None], self.embed(z)
        tangent, volume = qr_basis(np.sqrt(self.power) * jacobian)
        logs = self.log_likelihood(z), -0.5 * (point**2).sum(axis=1) - volume
        return Geometry(z, self.residual(z), jacobian, point, tangent, along(tangent, -point), *logs)


def on_a_grid():
    axis = np.linspace(-6, 6, 601)
    z = np.stack(np.meshgrid(axis, axis), axis=2).reshape(-1, 2)
    logs = Banana().log_likelihood(z) - 0.5 * (z**2).sum(axis=1)
    return special.softmax(logs) @ np.hstack([z, z**2]), special.logsumexp(logs) + np.log(0.02**2 / (2 * np.pi))


@pytest.mark.parametrize("kernel", KERNELS)
def test_chains_from_a_mode_reach_the_moments(kernel):
    moves, density = kernel(Banana(), MODE), Banana()
    state, length = moves.init(np.tile(MODE.means, (64, 1)), density), ChainLength(1500, 100, 5000, 50, burn_in=50)
    chains = Chains(moves, state, density, np.arange(64), length)
    list(chains.run(np.random.default_rng(0)))
    sample = chains.sample(4096, 0.0, "")
    assert chains.converged and sample.r_hat < 1.1 and sample.effective_size >= 1500
    assert np.hstack([sample.points, sample.points**2]).mean(axis=0) == pytest.approx(on_a_grid()[0], abs=0.08)


@pytest.mark.parametrize("kernel", KERNELS)
def test_tempering_gives_the_evidence_within_its_stated_error(kernel):
    *_, last = Tempering().stages(np.random.default_rng(0), kernel(Banana(), MODE), Banana(), 4096)
    assert last.power == 1 and last.log_evidence_variance < 0.05**2
    assert last.log_evidence == pytest.approx(on_a_grid()[1], abs=3 * np.sqrt(last.log_evidence_variance))
