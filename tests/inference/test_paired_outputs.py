"""Replicates of a reading with correlated outputs: each value stays with the others of its sample."""

import io

import numpy as np
import pytest
from scipy import stats

import pyoed

pytestmark = pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
COVARIANCE = 0.09 * np.array([[1, 0.95], [0.95, 1]])
PROBLEM = pyoed.Problem(
    pyoed.Model(lambda t, x, u, p: [-p.k * x.a, p.k * x.a], {"a": 5, "b": 0}, ["k"]),
    pyoed.Prior.lognormal({"k": 0.3}, sd=0.4),
    {"v": pyoed.Sensor(["a", "b"], covariance=COVARIANCE)},
    times=[3],
    budget=2,
    experiments={"1": pyoed.Experiment(repeats=2)},
)
TABLES = {
    "rows": "time,v[a],v[b]\n3,,3.37\n3,1.63,2.57\n",
    "rows, swapped": "time,v[a],v[b]\n3,1.63,2.57\n3,,3.37\n",
    "columns": "time,v[a],v[a],v[b],v[b]\n3,,1.63,3.37,2.57\n",
    "an empty cell": "time,sensor,value\n3,v[a],\n3,v[b],3.37\n3,v[a],1.63\n3,v[b],2.57\n",
    "subjects": "ID,time,sensor,value\n2,3,v[a],1.63\n1,3,v[b],3.37\n2,3,v[b],2.57\n",
    "replicates": "rep,time,sensor,value\nB,3,v[a],1.63\nA,3,v[b],3.37\nB,3,v[b],2.57\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_a_missing_value_does_not_shift_the_pairs(name):
    rates = np.linspace(0.25, 0.4, 15001)
    means = np.transpose([5 * np.exp(-3 * rates), 5 - 5 * np.exp(-3 * rates)])
    logs = stats.multivariate_normal([1.63, 2.57], COVARIANCE).logpdf(means) + stats.norm(3.37, 0.3).logpdf(means[:, 1])
    data = pyoed.read_measurements(io.StringIO(TABLES[name]), PROBLEM)
    assert ("replicate" in data) == (name != "rows, swapped")
    found = pyoed.fit(PROBLEM, pyoed.even_design(PROBLEM), data, starts=2)
    assert found.estimate["k"] == pytest.approx(rates[logs.argmax()], abs=1e-4)
    assert found.log_likelihood == pytest.approx(logs.max(), abs=1e-3)
