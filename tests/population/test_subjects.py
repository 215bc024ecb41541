"""The statement of a population, and its lowering to the model of one subject."""

import pickle

import numpy as np
import pytest
from population_models import WARFARIN_TIMES, concentration, line, oral, oral_curve, readings, warfarin
from scipy import stats

import pyoed
from pyoed import Experiment, InputError, Random
from pyoed.problem.subjects import subjects_of
from pyoed.simulation.simulator import Simulator


def test_a_subject_is_a_lane_with_its_own_covariate(engine):
    problem = warfarin(experiments={"a": Experiment({"dose": stats.uniform(50, 40)}, repeats=9), "b": Experiment()})
    subjects, times = subjects_of(problem), np.array(WARFARIN_TIMES)
    normals, uniforms = np.array([[0.5, -1, 2], [0, 0, 0]]), np.array([[0.25], [1.0]])
    for group, doses in enumerate([[60, 90], [70, 70]]):
        values = subjects.from_normals(problem.reference_point, normals, subjects.offsets(group, uniforms))
        points = np.column_stack([np.full(8, group), times])
        found = Simulator(subjects.problem, engine).readings(values, problem.control_rules.middle, points)[:, 0]
        own = np.array([0.15, 8, 1]) * np.exp(normals * np.sqrt([0.07, 0.02, 0.6]))
        assert found == pytest.approx(oral_curve(times[:, None], *own.T, np.array(doses)), rel=1e-4)


def test_rates_outputs_and_doses_follow_the_occasions(engine):
    dose = pyoed.Dose("blood", lambda u, p: [p.lag, 2 + p.lag, 4], lambda u, p: p.F)
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.blood], {"blood": 0}, ["k", "F", "V", "lag"], doses=[dose])
    random = {"k": [Random(0.2), Random(0.1, occasions=[0, 3])], "F": Random(0.3, law="logit", occasions=[2, 4])}
    problem = pyoed.Problem(
        model,
        {"k": 0.3, "F": 0.6, "V": 2, "lag": 0.5},
        {"c": pyoed.Sensor(concentration, 0.1)},
        [1, 5],
        2,
        random=random | {"V": Random(0.1, occasions=4.5)},
    )
    subjects = subjects_of(pickle.loads(pickle.dumps(problem)))
    assert (len(problem.effects), len(subjects.model.parameters)) == (8, 8)
    values = np.array([[0.3, 0.5, 2, 0.5, 0.1, 0.7, 0.9, 4]])  # then k from 3, F from 2 and 4, and V from 4.5
    found = Simulator(subjects.problem, engine).readings(values, np.zeros(0), problem.times)[:, 0, 0]
    late = 0.5 * np.exp(-0.3 * 2.5 - 0.2) + 0.7 * np.exp(-0.3 * 0.5 - 0.2) + 0.9 * np.exp(-0.1)
    assert found == pytest.approx([0.5 * np.exp(-0.15) / 2, late / 4], rel=1e-5)


def test_derivatives_of_the_map_match_differences():
    guess = {"CL": 0.2, "V": -3, "ka": 0.4, "s": 0.3, "w": 0.2, "r": 0.4}
    model = pyoed.Model(oral, {"gut": 1, "blood": 0}, list(guess))
    random = {
        "CL": [Random("s", correlations={"V": "r", "ka": -0.3}), Random("w", occasions=[1])],
        "V": Random("s", law="normal"),
        "ka": Random(0.7, law="logit"),
    }
    problem = pyoed.Problem(model, guess, {"c": pyoed.Sensor("blood", 1)}, [1, 2], 2, random=random)
    subjects, point, normals = subjects_of(problem), problem.reference_point, np.array([0.3, -1, 0.5, 2, -0.7])

    def differences(function, at):
        return np.stack([(function(at + step) - function(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))], -1)

    by_point, by_normal = subjects.normal_derivatives(point, normals)
    assert by_point == pytest.approx(differences(lambda at: subjects.from_normals(at, normals), point), abs=1e-8)
    assert by_normal == pytest.approx(differences(lambda at: subjects.from_normals(point, at), normals), abs=1e-8)
    root = problem.effects.root
    expected = np.moveaxis(differences(lambda at: root(at) @ root(at).T, point), -1, 0)
    assert problem.effects.covariance_jacobian(point) == pytest.approx(expected, abs=1e-8)
    assert (root(point) @ root(point).T)[0, 3] == pytest.approx(0.4 * 0.3 * 0.3)


@pytest.mark.parametrize(
    ("random", "message"),
    [
        (lambda: {"c": Random(1)}, "Unknown parameter 'c'"),
        (lambda: {"a": Random("omega")}, "sd of 'a'.*'omega'"),
        (lambda: {"a": 0.3}, "must be a pyoed.Random"),
        (lambda: {"a": Random(-1)}, "at least 0"),
        (lambda: {"a": Random(1, law="probit")}, "Unknown law"),
        (lambda: {"a": Random(1, law="logit")}, r"outside \(0, 1\)"),
        (lambda: {"a": [Random(1), Random(1, law="normal")]}, "one law"),
        (lambda: {"a": Random(1, correlations={"b": 0.5})}, "other random parameter 'b'"),
        (lambda: {"a": Random(1, correlations={"b": 0.5}), "b": Random(1, occasions=1)}, "same occasions"),
        (lambda: {"a": Random(1, correlations={"b": 0.5}), "b": Random(1, correlations={"a": 0.4})}, "Keep one"),
        (lambda: {"a": Random("b"), "b": Random(1)}, "sizes a random effect"),
        (lambda: {"a": Random(1, occasions=range(1, 500))}, "past the limit"),
    ],
)
def test_faulty_effects_are_refused(random, message):
    with pytest.raises(pyoed.PyOEDError, match=message):
        line(random=random())


def test_what_takes_runs_to_be_alike_refuses_a_population():
    problem = line({"a": stats.norm(1, 1), "b": stats.norm(2, 1)}, random={"a": Random(0.3)})
    design = readings([0, 1], "y")
    for call in (
        lambda: pyoed.score(problem, design, "tilt"),
        lambda: pyoed.Objective(problem, "d"),
        lambda: pyoed.convergence(problem, design),
        lambda: pyoed.rivals({"one": problem, "other": problem}),
    ):
        with pytest.raises(InputError, match="random effects on 'a'"):
            call()
