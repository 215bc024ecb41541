"""What every engine must do: criteria and their gradients."""

import numpy as np
import pytest
from literal import Counts, Gaussian, hermite, slopes, stage_information, surrogate
from models import REFERENCE, assert_gradients, everything, linear, reference_design, tank, tank_states
from scipy import optimize, special, stats

import pyoed
from pyoed import Fisher, Linearised, Sensor, Tilt

SOLVERS = ("Tsit5", "Rodas5P")
KEYS = {"inst": "inst", "tilt": "tilt", "linearised": "linearised", "a": "a_optimal"}
FEEDS = np.array([0.9, 0.1, 0.6])
CRITERIA = [
    *("inst", "tilt", "linearised", "a", "d", "e"),
    Tilt(alpha=0.4),
    Tilt(alpha="auto", keep=0.8),
    Tilt(centres=2),
    Fisher("a", relative=True, average=True),
    Fisher("e", average=True),
    Fisher("d", earlier=[[3, 1], [1, 2]]),
    Linearised(average=True),
]
NOISES = {
    "proportional": ({"sigma": 0.2, "relative": 0.2}, Gaussian(0.2, 0.2)),
    "precise": ({"sigma": 0.002}, Gaussian(0.002)),
    "student": ({"sigma": 0.3, "relative": 0.1, "noise": pyoed.StudentT(4)}, Gaussian(0.3, 0.1, 11, stats.t(4))),
    "laplace": ({"sigma": 0.3, "noise": "laplace"}, Gaussian(0.3, 0, 11, stats.laplace())),
}


def weights_of(problem):
    return np.clip(np.random.default_rng(1).uniform(-0.4, 1.4, (len(problem.times), len(problem.sensors))), 0, 1)


def readings_of(problem):
    return np.stack([tank_states(node, FEEDS, problem.times) for node in problem.prior_nodes.values], axis=2)


def slopes_of(problem, point):
    return slopes(lambda p: tank_states(p, FEEDS, problem.times), point)


def exponents_of(problem, weights, point, sigmas=(0.3, 0.5)):
    shifts = slopes_of(problem, point) @ (problem.prior_nodes.values - point).T / np.array(sigmas)[:, None]
    gains = (weights[:, :, None] * shifts**2).sum(axis=1)
    return np.cumsum(gains, axis=0) - gains


def scored(problem, weights, criterion, engine):
    return pyoed.score(problem, problem.design(FEEDS, weights), criterion, engine=engine)


@pytest.mark.parametrize("name", pyoed.examples.NAMES)
@pytest.mark.parametrize(("changes", "tolerance"), [({}, 1e-4), ({"rtol": 1e-10}, 1e-7)])
def test_reference_values(engine, name, changes, tolerance):
    problem = pyoed.examples.load(name, **changes)
    np.testing.assert_allclose(problem.prior_nodes.values, REFERENCE[name]["nodes"], rtol=1e-12)
    np.testing.assert_allclose(problem.prior_nodes.masses, REFERENCE[name]["masses"], rtol=1e-12)
    for kind, expected in REFERENCE[name]["designs"].items():
        for criterion, key in KEYS.items():
            found = pyoed.score(problem, reference_design(problem, name, kind), criterion, engine=engine)
            assert found == pytest.approx(expected["values"][key], rel=tolerance)


@pytest.mark.parametrize("criterion", CRITERIA, ids=repr)
def test_gradients(engine, criterion):
    assert_gradients(tank(rtol=1e-10), criterion, engine)


@pytest.mark.parametrize("name", ["oscillator-uneven", "lotka-mixture"])
@pytest.mark.parametrize("criterion", ["inst", "tilt", "linearised", "a", "d", "e"])
def test_gradients_at_binary_weights(engine, name, criterion):
    weights = np.array(REFERENCE[name]["designs"]["binary"]["weights"])
    assert_gradients(pyoed.examples.load(name, rtol=1e-11), criterion, engine, weights, tolerance=1e-5)


@pytest.mark.parametrize("name", pyoed.examples.NAMES)
def test_engines_agree(julia_ready, name):
    problem, given = pyoed.examples.load(name, rtol=1e-11), REFERENCE[name]
    for criterion in CRITERIA:
        ours, theirs = (
            pyoed.Objective(problem, criterion, engine=engine)(
                given["controls"], given["designs"]["relaxed"]["weights"]
            )
            for engine in ("embedded", "julia")
        )
        assert ours[0] == pytest.approx(theirs[0], rel=1e-7)
        for part in (1, 2):
            np.testing.assert_allclose(ours[part], theirs[part], rtol=0, atol=1e-6 * np.abs(ours[part]).max())


def test_fisher_criteria(engine):
    problem = tank(rtol=1e-10)
    weights, (nodes, masses), point = weights_of(problem), problem.prior_nodes, problem.reference_point

    def fisher(at):
        return np.einsum("ts,tsi,tsj->ij", weights / [0.09, 0.25], *[slopes_of(problem, at)] * 2)

    matrix, earlier, spread = fisher(point), np.array([[3, 1], [1, 2]]), np.cov(nodes.T, aweights=masses, bias=True)
    narrowed = np.linalg.inv(np.linalg.inv(spread) + earlier)
    expected = {
        "a": np.trace(np.linalg.inv(matrix)),
        "d": np.linalg.slogdet(matrix)[1],
        "e": np.linalg.eigvalsh(matrix)[0],
        "linearized": np.linalg.slogdet(np.eye(2) + spread @ matrix)[1] / 2,
        Fisher("a", relative=True): np.diag(np.linalg.inv(matrix)) @ point**-2,
        Fisher("d", average=True): masses @ [np.linalg.slogdet(fisher(node))[1] for node in nodes],
        Fisher("e", earlier=earlier): np.linalg.eigvalsh(matrix + earlier)[0],
        Linearised(earlier=earlier): np.linalg.slogdet(np.eye(2) + narrowed @ matrix)[1] / 2,
    }
    for criterion, value in expected.items():
        assert scored(problem, weights, criterion, engine) == pytest.approx(value, rel=1e-7), criterion


def test_singular_designs_score_their_limits(engine):
    problem = tank()
    for schedule in ([], [(1.0, "level")]):
        design = pyoed.Design({"feed": FEEDS}, schedule)
        assert [pyoed.score(problem, design, kind, engine=engine) for kind in "ade"] == [np.inf, -np.inf, 0]
    for criterion in ("inst", "tilt", "linearised", "eig"):
        assert pyoed.score(problem, pyoed.Design({"feed": 0}, []), criterion, engine=engine) == pytest.approx(
            0, abs=1e-14
        )


def test_tempered_tilt_and_chosen_reference(engine):
    problem = tank(rtol=1e-10, reference={"gain": 1.5, "drain": 1.2})
    weights, sensors = weights_of(problem), [Gaussian(0.3), Gaussian(0.5)]
    exponents = 0.4 * exponents_of(problem, weights, np.array([1.5, 1.2]))
    expected = surrogate(readings_of(problem), problem.prior_nodes.masses, weights, sensors, exponents)
    assert scored(problem, weights, Tilt(alpha=0.4), engine) == pytest.approx(expected, rel=1e-7)


def test_tilt_about_several_centres(engine):
    problem, centres = tank(rtol=1e-10), np.array([[1.2, 1.0], [3.3, 1.0]])
    weights, (nodes, masses) = weights_of(problem), problem.prior_nodes
    exponents = np.where(nodes[:, 0] < 2.25, *(exponents_of(problem, weights, centre) for centre in centres))
    expected = surrogate(readings_of(problem), masses, weights, [Gaussian(0.3), Gaussian(0.5)], exponents)
    criterion = Tilt(centres=[{"gain": gain, "drain": drain} for gain, drain in centres])
    assert scored(problem, weights, criterion, engine) == pytest.approx(expected, rel=1e-7)


def test_tempering_by_effective_size(engine):
    problem = tank(rtol=1e-10)
    weights, masses = weights_of(problem), problem.prior_nodes.masses
    exponents = exponents_of(problem, weights, problem.reference_point)
    for row in exponents:

        def excess(alpha, row=row):
            return (masses @ np.exp(-alpha * row / 2)) ** 2 / (masses @ np.exp(-alpha * row)) - 0.8

        row *= 1 if excess(1) > 0 else optimize.brentq(excess, 0, 1, xtol=1e-14)
    expected = surrogate(readings_of(problem), masses, weights, [Gaussian(0.3), Gaussian(0.5)], exponents)
    assert scored(problem, weights, Tilt(alpha="auto", keep=0.8), engine) == pytest.approx(expected, rel=1e-7)
    assert expected != pytest.approx(scored(problem, weights, "tilt", engine), rel=1e-2)


@pytest.mark.parametrize("noise", NOISES)
def test_noise_models(engine, noise):
    options, literal = NOISES[noise]
    problem = tank(rtol=1e-11, sensors={"level": Sensor("level", **options), "waste": Sensor("waste", 0.5)})
    weights = weights_of(problem)
    expected = surrogate(readings_of(problem), problem.prior_nodes.masses, weights, [literal, Gaussian(0.5)])
    assert scored(problem, weights, "inst", engine) == pytest.approx(expected, rel=1e-7)
    for criterion in ("inst", "d") if noise == "precise" else ("inst", "tilt", "d"):
        assert_gradients(problem, criterion, engine, tolerance=1e-5)


@pytest.mark.parametrize("size", [1e-3, 1, 30])
def test_counts(engine, size):
    sensors = {"level": Sensor(lambda t, x, u, p: size * x.level, noise="poisson"), "waste": Sensor("waste", 0.5)}
    problem = tank(rtol=1e-11, sensors=sensors)
    weights = weights_of(problem) * [1, 0.01]
    readings = readings_of(problem) * np.array([size, 1])[:, None]
    expected = surrogate(readings, problem.prior_nodes.masses, weights, [Counts(), Gaussian(0.5)])
    assert scored(problem, weights, "inst", engine) == pytest.approx(expected, rel=1e-2)
    finer = problem.replace(sensors={"level": sensors["level"]}, noise_nodes=31)
    expected = surrogate(readings[:, :1], problem.prior_nodes.masses, weights[:, :1], [Counts()])
    assert scored(finer, weights[:, :1], "inst", engine) == pytest.approx(expected, rel=2e-4)
    for criterion in ("inst", "tilt", "d"):
        assert_gradients(problem, criterion, engine, tolerance=1e-5)


def test_vector_reading_with_covariance(engine):
    covariance = np.array([[0.09, 0.1], [0.1, 0.25]])
    problem = tank(rtol=1e-10, sensors={"both": Sensor(["level", "waste"], covariance=covariance)})
    weights, white = weights_of(problem), np.linalg.inv(np.linalg.cholesky(covariance)) @ readings_of(problem)
    stages = [stage_information(readings, problem.prior_nodes.masses, [Gaussian(1)] * 2) for readings in white]
    assert scored(problem, weights, "inst", engine) == pytest.approx(weights[:, 0] @ stages, rel=1e-7)
    jacobian = slopes_of(problem, problem.reference_point)
    matrix = np.einsum("t,tci,cd,tdj->ij", weights[:, 0], jacobian, np.linalg.inv(covariance), jacobian)
    assert scored(problem, weights, "d", engine) == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-7)
    for criterion in ("tilt", "a"):
        assert_gradients(problem, criterion, engine)


@pytest.mark.parametrize("count", [1, 3, 4, 8])
def test_any_number_of_sensors(engine, count):
    """Up to four are judged jointly; of more, each is a stage of its own."""
    sigmas = 0.3 + 0.1 * np.arange(count)
    problem = tank(rtol=1e-10, sensors={f"s{i}": Sensor(["level", "waste"][i % 2], sigmas[i]) for i in range(count)})
    weights, masses = weights_of(problem), problem.prior_nodes.masses
    readings, sensors = readings_of(problem)[:, np.arange(count) % 2], [Gaussian(sigma) for sigma in sigmas]
    if count <= 4:
        expected = surrogate(readings, masses, weights, sensors)
    else:
        expected = sum(surrogate(readings[:, [i]], masses, weights[:, [i]], sensors[i : i + 1]) for i in range(count))
    assert scored(problem, weights, "inst", engine) == pytest.approx(expected, rel=1e-7)
    assert_gradients(problem, "tilt", engine)


@pytest.mark.parametrize("copies", [1, 6])
def test_tilt_tends_to_the_linear_gaussian_gain(engine, copies):
    sigma = 2 * np.sqrt(copies)
    problem, matrix = linear(sensors={f"y{i}": Sensor("x", sigma) for i in range(copies)}, noise_nodes=7)
    exact = np.linalg.slogdet(np.eye(2) + matrix.T @ matrix / 4)[1] / 2
    grown = (problem.replace(nodes=pyoed.GaussHermite(order)) for order in (3, 10, 40))
    errors = [abs(pyoed.score(each, everything(each), "tilt", engine=engine) - exact) for each in grown]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-4


def test_noise_rule_is_five_hermite_nodes(engine):
    problem = tank(rtol=1e-10, sensors={"level": Sensor("level", 0.3)}, times=[1.0], horizon=3, budget=1)
    (points, shares), z, masses = hermite(5), readings_of(problem)[0, 0] / 0.3, problem.prior_nodes.masses
    ratios = points[:, None, None] ** 2 / 2 - (z[:, None] - z + points[:, None, None]) ** 2 / 2
    expected = -shares @ special.logsumexp(ratios, b=masses, axis=2) @ masses
    assert scored(problem, [[1]], "inst", engine) == pytest.approx(expected, rel=1e-8)


def test_targets(engine):
    problem = tank(rtol=1e-10)
    weights, point, spread = weights_of(problem), problem.reference_point, problem.prior_nodes.covariance
    matrix = np.einsum("ts,tsi,tsj->ij", weights / [0.09, 0.25], *[slopes_of(problem, point)] * 2)
    area = pyoed.Area("level", 0.5, 2.5, controls={"feed": [1, 0, 0]})
    targets = [  # what drains out is the drain rate times the area under the level
        ("drain", lambda p: p[1]),
        (lambda p: p.gain / p.drain, lambda p: p[0] / p[1]),
        (area, lambda p: np.diff(tank_states(p, [1, 0, 0], [0.5, 2.5])[:, 1])[0] / p[1]),
    ]
    for target, function in targets:
        aimed, row = problem.replace(target=target), slopes(function, point)
        variance, after = (row @ np.linalg.solve(each, row) for each in (matrix, matrix + np.linalg.inv(spread)))
        expected = {"a": variance, "d": -np.log(variance), "e": 1 / variance}
        expected |= {Fisher("a", relative=True): variance / function(point) ** 2}
        for criterion, value in (expected | {"linearised": np.log(row @ spread @ row / after) / 2}).items():
            assert scored(aimed, weights, criterion, engine) == pytest.approx(value, rel=1e-6)
            assert_gradients(aimed, criterion, engine)
        with pytest.raises(pyoed.InputError, match="no meaning for a target"):
            scored(aimed, weights, "tilt", engine)


def test_a_target_needs_no_identifiable_nuisance(engine):
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": lambda u, p: p.dose / p.volume}, ["k", "dose", "volume"])
    problem = pyoed.Problem(model, {"k": 1, "dose": 2, "volume": 2}, {"c": Sensor("c", 0.1)}, [0, 1], 2, target="k")
    assert pyoed.score(problem, everything(problem), "a", engine=engine) == pytest.approx(
        0.01 * (1 + np.e**2), rel=1e-5
    )
