"""Searches for populations, against published optima and against listing every design."""

import itertools
import pickle

import numpy as np
import pytest
from population_models import concentration, in_variances, line, oral_curve, readings, two_groups, warfarin
from scipy import optimize, special, stats

import pyoed
from pyoed import Constraint, Control, Experiment, Fisher, InputError, Prior, Random

EFFECTS = {"a": Random("sd", law="normal"), "b": Random(0.6, law="normal")}
GUESS = {"a": 1.0, "b": 2.0, "sd": 0.8}


def line_information(times, sd=0.8):
    """One subject's matrix for a, b and sd in `line`."""
    x = np.stack([np.ones(len(times)), times], axis=1)
    inner = x.T @ np.linalg.solve(x @ np.diag([sd**2, 0.36]) @ x.T + 0.25 * np.eye(len(times)), x)
    found = np.diag([0, 0, 2 * (sd * inner[0, 0]) ** 2])
    found[:2, :2] = inner
    return found


def test_warfarins_optima(engine):
    grid = np.geomspace(0.1, 120, 300)
    problem = warfarin("add", sensor={"replicates": 8}, times=grid)
    result = pyoed.optimize(problem, "d", engine=engine)
    assert result.value + in_variances(problem) == pytest.approx(56.7172, abs=5e-5)
    assert result.design.schedule["time"].tolist() == pytest.approx([0.659, *[5.77] * 4, *[102] * 3], rel=0.02)
    assert result.value == pytest.approx(pyoed.score(problem, result, "d")) and "first-order" in repr(result)
    sparse = warfarin(0.001**0.5, times=np.geomspace(0.01, 200, 300), budget=96)
    assert pyoed.optimize(sparse, "d").value + in_variances(sparse) == pytest.approx(47.533, abs=5e-4)


def test_groups_that_share_their_times():
    sensors = {
        name: pyoed.Sensor(concentration, 5e-6**0.5, "prop", window=window, budget=count, replicates=3)
        for name, window, count in [("early", (0, 10), 3), ("late", (240, 248), 2)]
    }
    times = np.append(np.linspace(0, 10, 2001), np.linspace(240, 248, 1601))
    problem = two_groups(times=times, sensors=sensors, shared_times=True)
    result = pyoed.optimize(problem, "d")
    assert result.value + in_variances(problem) == pytest.approx(40.5277, abs=5e-5) and not problem.violations(result)


@pytest.mark.parametrize("kind", ["d", *(pytest.param(kind, marks=pytest.mark.slow) for kind in "ae")])
@pytest.mark.parametrize("shared", [False, True])
def test_subjects_and_readings_share_one_budget(kind, shared):
    times, costs, choices = np.array([0, 1, 2.0]), {"cheap": 0.5, "dear": 2}, (range(2, 9), range(0, 40, 2))
    groups = {name: Experiment(repeats=n, cost=cost) for (name, cost), n in zip(costs.items(), choices, strict=True)}
    problem = line(GUESS, random=EFFECTS, times=times, budget=70, experiments=groups, shared_times=shared)
    subsets = [times[list(each)] for size in range(4) for each in itertools.combinations(range(3), size)]
    matrices = [
        n * line_information(one) + m * line_information(two)
        for one, two in (zip(subsets, subsets, strict=True) if shared else itertools.product(subsets, subsets))
        for n, m in itertools.product(*choices)
        if n * (0.5 + len(one)) + m * (2 + len(two)) <= 70
    ]
    spectra = np.maximum(np.linalg.eigvalsh(matrices), 1e-300)
    best = {"d": np.log(spectra).sum(axis=1).max(), "a": (1 / spectra).sum(axis=1).min(), "e": spectra[:, 0].max()}
    result = pyoed.optimize(problem, kind)
    assert result.value == pytest.approx(best[kind], rel=1e-6) and not problem.violations(result)
    assert pyoed.score(problem, result, kind) == pytest.approx(result.value) and result.cost <= 70
    assert not problem.violations(pyoed.even_design(problem))


def test_many_optional_groups_and_a_choice_among_them():
    groups = {f"at {t}": Experiment(times=[0, t], repeats=range(0, 9), cost=5) for t in np.linspace(0.25, 2, 8)}
    problem = line(GUESS, random=EFFECTS, budget=30, experiments=groups)
    result = pyoed.optimize(problem, "d", starts=2)
    assert {name: count for name, count in result.design.repeats.items() if count} == {"at 2.0": 4}
    assert not problem.violations(result) and not problem.violations(pyoed.even_design(problem))
    fixed = {name: each.replace(repeats=4) for name, each in groups.items()}
    chosen = pyoed.optimize(problem.replace(experiments=fixed, choose=1), "d")
    assert list(chosen.design.experiments) == ["at 2.0"] and chosen.value == pytest.approx(result.value)


@pytest.mark.parametrize("criterion", ["d", pytest.param("eig", marks=pytest.mark.slow)])
def test_runs_that_are_alike_get_their_repeats_too(criterion):
    groups = {t: Experiment(times=[float(t)], repeats=range(1, 30)) for t in ("0", "2")}
    problem = line({"a": stats.norm(1, 3), "b": stats.norm(2, 3)}, budget=20, experiments=groups)
    result = pyoed.optimize(problem, criterion, starts=1)
    assert result.design.repeats == {"0": 10, "2": 10} and "Laplace" not in repr(result)
    expected = np.linalg.slogdet(np.array([[80, 80], [80, 160]]) + np.eye(2) / 9 * (criterion == "eig"))[1]
    expected = expected if criterion == "d" else expected / 2 + np.log(9)
    assert result.value == pytest.approx(expected, abs=1e-6 + 4 * result.stderr)


def test_averages_targets_and_earlier_information():
    prior = {"a": 1.0, "b": stats.norm(2, 1), "sd": stats.lognorm(0.3, scale=0.8)}
    problem, times = line(prior, random=EFFECTS, experiments={"all": Experiment(repeats=6)}), np.array([0, 0.5, 2])
    design, (points, masses) = readings(times, "y"), problem.prior_nodes
    matrices = np.array([6 * line_information(times, sd)[1:, 1:] for sd in points[:, 2]])
    assert pyoed.score(problem, design, Fisher("d", average=True)) == pytest.approx(
        masses @ np.linalg.slogdet(matrices)[1]
    )
    area, earlier = problem.replace(target={"auc": pyoed.Area("y")}), np.diag([3.0, 1.0])  # 2 a + 2 b
    assert pyoed.score(area, design, Fisher("a", average=True, earlier=earlier)) == pytest.approx(
        masses @ (4 / (matrices[:, 0, 0] + 3))
    )
    assert pyoed.optimize(area.replace(budget=6), Fisher("a", average=True)).design.schedule["time"].tolist() == [2]


@pytest.mark.parametrize("target", [None, "b"])
def test_the_gain_is_exact_for_a_linear_model_and_says_what_it_is(target):
    prior, spread = Prior.normal({"a": 1, "b": 2}, [[1, 0.5], [0.5, 2]]), np.array([[1, 0.5], [0.5, 2]])
    random, groups = EFFECTS | {"a": Random(0.8, law="normal")}, {"all": Experiment(repeats=12)}
    problem = line(random=random, experiments=groups, target=target).replace(prior=prior)
    result = pyoed.optimize(problem)
    after = np.linalg.inv(np.linalg.inv(spread) + 12 * line_information(result.design.schedule["time"])[:2, :2])
    expected = np.log(2 / after[1, 1] if target else np.linalg.det(spread) / np.linalg.det(after)) / 2
    gain = pyoed.information_gain(problem, result)
    assert [result.value, gain.value, pyoed.score(problem, result, "linearised")] == pytest.approx([expected] * 3)
    assert "Laplace's approximation" in repr(result) and "Laplace's approximation" in repr(gain)


@pytest.mark.slow
def test_a_limit_holds_for_a_share_of_each_groups_subjects():
    def dosed(t, x, u, p):
        return [-p.k * x.c]

    model = pyoed.Model(dosed, {"c": lambda u, p: u.dose / (p.V * u.weight)}, ["k", "V"], ["dose", "weight"])
    weights = {"small": stats.lognorm(0.4, scale=1), "large": stats.lognorm(0.1, scale=3)}
    problem = pyoed.Problem(
        *(model, {"k": 0.3, "V": 2}, {"c": pyoed.Sensor("c", 0.5)}, [0, 2, 4], 40, {"dose": Control(1, 50)}),
        experiments={name: Experiment({"weight": each}, repeats=10) for name, each in weights.items()},
        random={"V": Random(0.3)},
        constraints={"safe": Constraint("c", high=5, probability=0.9)},
    )
    result = pyoed.optimize(problem, "d", starts=1)
    doses = np.array([result.design.controls[name]["dose"][0] for name in weights])
    shares = special.ndtr(np.log(5 * 2 * np.array([1, 3]) / doses) / np.hypot(0.3, [0.4, 0.1]))
    assert shares == pytest.approx([0.91, 0.91], abs=0.015) and not problem.violations(result)
    assert pyoed.constraint_shares(problem, result)["share"].tolist() == pytest.approx(shares, abs=0.01)


def test_a_dose_is_tuned():
    sensors = {"c": pyoed.Sensor(lambda t, x, u, p: 1 / (1 + (p.V / x.blood) ** 2), 0.02)}
    problem = warfarin(
        sensors=sensors, times=[6], budget=32, controls={"dose": Control(1, 70)}, random={"V": Random(0.1)}
    )
    problem = problem.replace(
        prior=dict(zip(problem.model.parameters, problem.reference_point, strict=True)) | {"V": stats.norm(8, 0.1)}
    )

    def slope(dose):
        up, down = (1 / (1 + oral_curve(6, 0.15, volume, 1, dose) ** -2) for volume in (8.0001, 7.9999))
        return up - down

    best = optimize.minimize_scalar(slope, bounds=(1, 70)).x
    assert pyoed.optimize(problem, "d", starts=2).design.controls["all"]["dose"][0] == pytest.approx(best, rel=0.03)


def test_results_are_saved_and_searches_pickled(tmp_path):
    problem = line(GUESS, random=EFFECTS, experiments={"all": Experiment(repeats=range(1, 20), cost=2)})
    result = pyoed.optimize(pickle.loads(pickle.dumps(problem)), "d")
    pyoed.save(result, tmp_path / "result.json")
    assert pyoed.load(tmp_path / "result.json").design == result.design
    assert pyoed.optimize(problem, "d", start=result, starts=0).value == pytest.approx(result.value)
    assert not problem.violations(pyoed.optimize(problem, "d", time_limit=1e-3))


def test_singular_problems_name_their_parameters():
    problem = line(GUESS, random=EFFECTS, experiments={"all": Experiment(repeats=24)})
    with pytest.raises(InputError, match="The best design found cannot tell 'a', 'b' apart"):
        pyoed.optimize(problem, "d")
    with pytest.raises(InputError, match="every reading on offer, the design tells nothing of 'b'"):
        pyoed.optimize(problem.replace(times=[0], horizon=1), "a")
    with pytest.warns(pyoed.PyOEDWarning, match="cannot tell 'a', 'b' apart"):
        assert pyoed.score(problem, readings([1], "y"), "d") == -np.inf
    with pytest.raises(InputError, match="point guess"):
        pyoed.optimize(problem)
    with pytest.raises(InputError, match="rounds nothing"):
        pyoed.optimize(problem, "d", rounding="plain")


def test_samples_count_as_a_smooth_prior():
    smooth = Prior.lognormal({"a": 1, "b": 2}, sd=0.3)
    problem, design = line(random={"a": Random(0.3)}).replace(prior=smooth), readings([0, 2], "y")
    sampled = problem.replace(prior=Prior.from_samples(smooth.sample(4096)))
    gains = [pyoed.information_gain(each, design).value for each in (problem, sampled)]
    assert gains[1] == pytest.approx(gains[0], rel=0.02)
    mixed = problem.replace(prior=Prior.mixture([smooth, Prior.lognormal({"a": 3, "b": 2}, sd=0.3)]))
    with pytest.warns(pyoed.PyOEDWarning, match="as one Gaussian"):
        pyoed.information_gain(mixed, design)
    with pytest.raises(InputError, match="only 8 values"):
        pyoed.optimize(problem.replace(prior=Prior.from_samples(smooth.sample(8))))
