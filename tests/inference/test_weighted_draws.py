"""The gain under samples about which no density can be fitted, since the model fails just beside them."""

import numpy as np
import pytest
from models import everything

import pyoed
from pyoed.errors import SimulationError
from pyoed.estimators import sampled
from pyoed.estimators.estimate import Settings
from pyoed.probability.prior import SamplePrior
from pyoed.simulation.simulator import Simulator


def gain_where_a_density_fails(target):
    def fitted(*arguments):
        raise SimulationError("The model blows up.")

    model = pyoed.Model(lambda t, x, u, p: {"y": p.a + p.b}, states={"y": 0}, parameters=["a", "b"])
    values = np.random.default_rng(0).standard_normal((2048, 2))
    prior = SamplePrior(["a", "b"], values, np.full(2048, 1 / 2048))
    prior.groups = np.arange(2048) % 16
    problem = pyoed.Problem(model, prior, {"y": pyoed.Sensor("y", sigma=0.5)}, [1], 1, target=target)
    simulator, layout = Simulator(problem, "embedded"), problem.layout(everything(problem))
    return sampled.sampled_gain(fitted, simulator, layout, Settings(0, 0, 0.01))


@pytest.mark.parametrize(("target", "ratio"), [(pyoed.Value("y", 5), 9), ("a", 1.8), (["a", lambda p: 2 * p.b], 9)])
def test_the_samples_alone_give_the_closed_form(target, ratio):
    gain = gain_where_a_density_fails(target)
    assert gain.value == pytest.approx(np.log(ratio) / 2, abs=0.07) and 0 < gain.monte_carlo_error < 0.05
    assert "lower bound" in gain.cautions[0]


def test_a_target_that_fails_for_the_samples_too_is_an_error():
    with pytest.raises(SimulationError):
        gain_where_a_density_fails(lambda p: np.log(p.a))
