"""`study.plan` and `study.write`: targets, new observables and perturbations, on the tank dS/dt = feed - k S."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from petab_writer import TANK, is_valid, write_petab
from sbml_writer import initial, parameter, reaction, species

import pyoed
from pyoed.formats.petab import assays
from pyoed.formats.petab import study as released

pytestmark = pytest.mark.filterwarnings("ignore")
PRIOR = pyoed.Prior.lognormal({"k": 0.5}, sd=0.2)
SCALED = {
    "parameter": "parameterId parameterScale lowerBound upperBound nominalValue estimate | k log10 0.01 10 0.5 1 "
    "| scale log10 0.1 10 2 1 | offset log10 0.1 10 1 1 | sd log10 0.01 10 0.5 1",
    "observable": "observableId observableFormula noiseFormula | y scale*S+offset sd",
}
SCALED_PRIOR = pyoed.Prior.lognormal({"k": 0.5, "scale": 2, "offset": 1, "sd": 0.5}, sd=0.2)


def tank(time, feed, k=0.5, start=3):
    return feed / k + (start - feed / k) * np.exp(-k * time)


def filled(path, values=1.0):
    table = path.with_name("measurements.tsv")
    pd.read_csv(table, sep="\t").assign(measurement=values).to_csv(table, sep="\t", index=False)
    return path


def planned_and_written(study, problem, folder, truth=None):
    """The readings of an even design as the plan simulates them, and as its tables do."""
    design, truth = pyoed.even_design(problem), truth or {"k": 0.5}
    path = filled(study.write(problem, design, folder))
    assert is_valid(path, study.contents.files.version)
    planned = pyoed.simulate(problem, design, truth)
    written = pyoed.read_petab(path).simulate(truth).tail(len(planned))
    np.testing.assert_allclose(written["simulation"], planned["value"], rtol=1e-5)
    return planned


RESTED = {
    1: {
        "condition": "conditionId feed | rest 4 | b 2",
        "measurement": "observableId preequilibrationConditionId simulationConditionId time measurement | y rest b 2 3",
    },
    2: {
        "condition": "conditionId targetId targetValue | rest feed 4 | c feed 2",
        "experiment": "experimentId time conditionId | b -inf rest | b 0 c",
        "measurement": "observableId experimentId time measurement | y b 2 3",
    },
}
DRAINED = (*TANK, reaction("drain", {"S": -1}, "leak * S * V", {"leak": 0.1}))
FILLED = {1: {"condition": "conditionId feed S | a 1 - | b 2 k"}}
FILLED[2] = {"condition": "conditionId targetId targetValue | c feed 2 | c S k"}
PERTURBATIONS = {
    "an estimated rate": ("k", {}, TANK, tank(2, 2, k=0.1)),
    "an input": ("feed", {}, TANK, tank(2, 0.4)),
    "an initial amount": ("S", {}, TANK, tank(2, 2, start=0.6)),
    "an assigned amount": ("S", {}, (*TANK, initial("S", "10 * k")), tank(2, 2, start=1)),
    "an amount that the condition sets": ("S", FILLED, TANK, tank(2, 2, start=0.1)),
    "a local rate": ("drain.leak", {}, DRAINED, tank(2, 2, k=0.52)),
    "a whole reaction": ("drain", {}, DRAINED, tank(2, 2, k=0.52)),
    "a rate during the pre-equilibration too": ("k", RESTED, TANK, tank(2, 2, k=0.1, start=40)),
}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("case", PERTURBATIONS)
def test_a_perturbation_has_its_closed_form_in_the_plan_and_in_the_tables(tmp_path, case, version):
    name, tables, model, expected = PERTURBATIONS[case]
    study = pyoed.read_petab(write_petab(tmp_path, version, model, **tables.get(version, {})))
    problem = study.plan(PRIOR, 2, times=[2], conditions="b", perturb={name: 0.2})
    plain, perturbed = planned_and_written(study, problem, tmp_path / "plan")["value"]
    assert perturbed == pytest.approx(expected, rel=1e-5)
    assert plain == pytest.approx(study.simulate()["simulation"].iloc[-1], rel=1e-5)
    again = pyoed.read_petab(tmp_path / "plan" / "problem.yaml").simulate().head(len(study.data))
    np.testing.assert_allclose(again["simulation"], study.simulate()["simulation"], rtol=1e-8)


def test_all_factors_are_settings_of_one_model(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path, 1, (*DRAINED, parameter("idle", 2))))
    assert (study.species, study.rates, study.initial_amounts) == (["S"], ["k", "drain.leak"], ["S"])
    few, many = (study.plan(PRIOR, 2, perturb={"k": factors}) for factors in ([0.2], np.linspace(0.1, 0.9, 20)))
    assert few.model.controls == many.model.controls and few.model.network.rates == many.model.network.rates
    assert len({part.controls["factor_on_k"].bounds()[0][0] for part in many.parts.values()}) == 21


def test_the_model_does_not_grow_with_the_candidates(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path, condition="conditionId feed | a k | b 2"))
    plans = (study.plan(PRIOR, 2, perturb={"S": np.linspace(0.1, 0.9, count)}) for count in (2, 20))
    few, many = (sum(len(each) for _, each in plan.model.network.formulas()) for plan in plans)
    assert few == many


def test_a_perturbation_under_which_the_model_blows_up_is_left_out(tmp_path):
    model = (*TANK, reaction("growth", {"S": 1}, "0.01 * S^2 * V"))
    with pytest.warns(pyoed.PyOEDWarning, match="Under 'growth=100@b', the model has no solution"):
        problem = pyoed.read_petab(write_petab(tmp_path, 1, model)).plan(
            PRIOR, 2, conditions="b", perturb="growth=100,2"
        )
    assert list(problem.parts) == ["next_b", "next_b_growth_x2"]


def test_an_observable_that_reads_a_perturbed_rate_follows_it(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path, observable="observableId observableFormula noiseFormula | y k*S 1"))
    problem = study.plan(PRIOR, 2, times=[2], conditions="b", perturb="k=0.2")
    planned = planned_and_written(study, problem, tmp_path / "plan")
    assert list(planned["value"]) == pytest.approx([0.5 * tank(2, 2), 0.1 * tank(2, 2, k=0.1)], rel=1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_new_observable_brings_its_scale_its_noise_and_its_limit(tmp_path, version):
    study = pyoed.read_petab(write_petab(tmp_path, version))
    assay = {"new_observable": "z=scale_z * S^2", "new_noise": 0.15, "detection_limit": 0.5}
    with pytest.warns(pyoed.PyOEDWarning, match="no 'scale_z', so that is a new unknown"):
        problem = study.plan(PRIOR, 1, times=[2], conditions="b", observables="z", **assay)
    sensor = problem.sensors["z"]
    assert (sensor.noise, sensor.sigma, sensor.detection_limit) == ("lognormal", 0.15, 0.5)
    assert list(problem.targets) == ["k"]
    planned = planned_and_written(study, problem, tmp_path / "plan", {"k": 0.5, "scale_z": 3})
    assert list(planned["value"]) == pytest.approx([3 * tank(2, 2) ** 2], rel=1e-5)
    later = pyoed.read_petab(filled(tmp_path / "plan" / "problem.yaml", 0.5))
    assert list(later.data["below"]) == [False, False, True]
    assert np.log(later.problem.ordered_prior.sample(2000, 0)["scale_z"]).std() == pytest.approx(np.log(10), rel=0.1)


def test_a_new_gel_has_a_scale_and_an_offset_of_its_own(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path, **SCALED))
    problem = study.plan(SCALED_PRIOR, 1, times=[2], conditions="b", new_scale="all")
    truth = {"k": 0.5, "scale": 2, "offset": 1, "sd": 0.5, "scale_y_gel2": 3, "offset_y_gel2": 4}
    planned = planned_and_written(study, problem, tmp_path / "plan", truth)
    assert list(planned["value"]) == pytest.approx([3 * (2 * tank(2, 2) + 4)], rel=1e-5)


@pytest.mark.slow
def test_the_gain_under_an_unknown_scale_has_its_closed_form(tmp_path):
    """Without a feed, ln z = ln(3 scale) - factor k t + noise, which is linear in k and ln scale."""
    study = pyoed.read_petab(write_petab(tmp_path, condition="conditionId feed | a 0 | b 0"))
    offer = {"observables": "z", "new_observable": "z=new_scale*S", "new_noise": 0.1, "detection_limit": 1e-9}
    prior = pyoed.Prior.normal({"k": 0.5}, sd=0.1)
    result = pyoed.optimize(study.plan(prior, 2, times=[1, 2, 4], perturb="k=0.2", **offer))
    assert result.design.schedule[["experiment", "time"]].to_numpy().tolist() == [["next_a", 4], ["next_a_k_x0_2", 1]]
    slopes, covariance = np.array([4, 0.2]), 0.1**2 * np.eye(2) + np.log(10) ** 2
    exact = np.log1p(0.1**2 * slopes @ np.linalg.solve(covariance, slopes)) / 2
    assert result.value == pytest.approx(exact, abs=3 * result.stderr)


def test_a_reading_of_nothing_does_not_give_a_new_scale_away(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path, condition="conditionId S | a 0 | b 0"))
    problem = study.plan(PRIOR, 2, times=[0, 2], observables="z", new_observable="z=new_scale*S")
    design = pyoed.even_design(problem)
    one, ten = (pyoed.simulate(problem, design, {"k": 0.5, "new_scale": scale})["value"] for scale in (1, 10))
    assert list(ten / one) == pytest.approx([1, 10])


def test_an_assay_with_nothing_to_read_is_named(tmp_path):
    with pytest.warns(pyoed.PyOEDWarning, match="never takes 'z' above zero"):
        pyoed.read_petab(write_petab(tmp_path)).plan(PRIOR, 2, new_observable=["S", "z=-S"])


@pytest.mark.parametrize("target", ["S@9", "y@9"])
@pytest.mark.slow
def test_an_unread_parameter_is_named_only_if_the_target_needs_it(tmp_path, target):
    study = pyoed.read_petab(write_petab(tmp_path, **SCALED))
    problem = study.plan(SCALED_PRIOR, 1, times=[2], observables="z", new_observable="z=S", target=target)
    said = pyoed.optimize(problem, starts=1).diagnostics["warnings"]
    assert "'sd'" not in said and ("can see the parameter 'scale', 'offset'" in said) == (target == "y@9")


def test_scales_offsets_and_noise_are_a_nuisance_unless_asked_for(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path, **SCALED))
    asked = {None: ["k"], "scale": ["scale"], "all": []}  # no targets stand for all parameters
    assert {target: list(study.plan(SCALED_PRIOR, 2, target=target).targets) for target in asked} == asked


def test_targets_have_their_closed_forms(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path))
    texts = ["ln(2)/k", "S@7@b", "2*y@1", "S@inf@b"]
    with pytest.warns(pyoed.PyOEDWarning, match=r"taken as 2\*y@1@a"):
        problem = study.plan({"k": 0.4}, 2, conditions="a", target=texts, perturb="k=0.2", vary="feed=5:6")
    found = pyoed.predict(problem, {"k": 0.4})
    expected = [np.log(2) / 0.4, tank(7, 2, 0.4), 2 * tank(1, 1, 0.4), 5]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_peak_and_an_area_have_their_closed_forms_after_a_pre_equilibration(tmp_path, version):
    study = pyoed.read_petab(write_petab(tmp_path, version, **RESTED[version]))
    targets = ["peak(S)@1:5@b", "area(2*y)@0:3", pyoed.Area("S"), pyoed.Peak("-S", 0, 4), pyoed.Value("S", 1)]
    found = pyoed.predict(study.plan({"k": 0.5}, 1, target=targets, perturb="k=0.2"), {"k": 0.5})
    areas = [4 * end + 8 * (1 - np.exp(-end / 2)) for end in (3, 2)]  # the last measurement is at 2
    expected = [tank(1, 2, start=8), 2 * areas[0], areas[1], -tank(4, 2, start=8), tank(1, 2, start=8)]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("offer", "message"),
    [
        ({"target": {"late": "S@9"}}, "taken as S@9@a"),
        ({"new_observable": "z=S-2.5", "new_noise": "15%"}, "takes 'z' below zero"),
        ({"perturb": "Z=0.2"}, "changes nothing"),
    ],
)
def test_a_doubtful_offer_gets_a_warning(tmp_path, offer, message):
    study = pyoed.read_petab(write_petab(tmp_path, 1, (*TANK, species("Z", initialConcentration=0))))
    with pytest.warns(pyoed.PyOEDWarning, match=message):
        study.plan(PRIOR, 2, times=[0, 9], **offer)


def test_a_second_round_names_each_factor_and_explores_no_double_knock_down(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path, condition="conditionId conditionName feed | a starved 1 | b - 2"))
    problem = study.plan(PRIOR, 4, perturb="feed=9@a", times=[2, 3], conditions="a")
    assert "Condition a (starved), with feed raised 9-fold" in dict(problem.model.routine.titles).values()
    study = pyoed.read_petab(filled(study.write(problem, pyoed.even_design(problem), tmp_path / "plan")))
    titles = dict(study.plan(PRIOR, 2, perturb=["feed=2@next_a_feed_x9", "k=0@next_a_feed_x9"]).model.routine.titles)
    endings = {title.partition(", with ")[2] for title in titles.values()}
    assert endings >= {"feed raised 18-fold", "feed raised 9-fold and k knocked out"}
    with pytest.warns(pyoed.PyOEDWarning, match="only the screened gain"):
        ranking = study.explore(PRIOR, 1, times=[3], time_limit=1e-9).ranking
    assert ranking["value"].isna().all() and ranking.loc["old assays in next_a_feed_x9", "screened"] > 1
    assert {*ranking.query("kind == 'perturbation'")["condition"]} <= {"a", "b"}


@pytest.mark.parametrize("version", [1, 2])
def test_a_second_round_offers_each_experiment_once(tmp_path, version):
    offer = {"perturb": "k=0.2", "new_observable": "z=2*S", "times": [1, 2], "experiments": 4}
    study = pyoed.read_petab(write_petab(tmp_path, version))
    for number in range(2):
        problem = study.plan(PRIOR, 8, **offer)
        assert len(problem.parts) == 4 and list(problem.sensors) == ["y", "z"]
        planned = planned_and_written(study, problem, tmp_path / f"round{number}")
        assert planned["experiment"].nunique() == 4
        study = pyoed.read_petab(tmp_path / f"round{number}" / "problem.yaml")


def test_a_reading_that_is_taken_to_be_far_quieter_than_its_neighbours_is_named(tmp_path):
    rows = " | ".join(f"y a {time} 2 {sd}" for time, sd in enumerate([0.1, 0.1, 0.1, 0.1, 0.9, 0.9], 1))
    tables = {"observable": "observableId observableFormula noiseFormula | y S noiseParameter1_y"}
    tables["measurement"] = f"observableId simulationConditionId time measurement noiseParameters | {rows}"
    study = pyoed.read_petab(write_petab(tmp_path, **tables))

    def said(**offer):
        problem = study.plan(PRIOR, 1, **offer)
        with pytest.warns() as caught:
            study.write(problem, pyoed.even_design(problem), tmp_path / "plan")
            warnings.warn("", stacklevel=1)
        return " ".join(str(each.message) for each in caught)

    assert "9 times less noisy" in said(times=[5.5]) and "less noisy" not in said(times=[2.5])
    assay = {"times": [2], "new_observable": "z=S", "observables": "z"}
    assert "far less noisy" in said(new_noise=0.01, **assay) and "less noisy" not in said(new_noise=0.05, **assay)


@pytest.mark.parametrize(
    ("offer", "message"),
    [
        ({"target": "S"}, "needs a time, as in S@60"),
        ({"target": "S@soon"}, "FORMULA@TIME"),
        ({"target": "S@-1"}, "Give a later time"),
        ({"target": "S@1@c"}, "Unknown condition"),
        ({"target": "peak(S)@5"}, "needs a window"),
        ({"target": "area(S)@5:2"}, "is empty"),
        ({"target": "S@1@a/S@1@b"}, "several times"),
        ({"target": pyoed.Peak("S") / 2}, "one value, peak or area"),
        ({"new_observable": "z=S", "new_noise": 20}, "write 0.2"),
        ({"precision": 0.1}, "NAME=SHARE"),
        ({"target": "kk"}, "Did you mean 'k'"),
        ({"new_observable": "z=2*fed"}, "Did you mean 'feed'"),
        ({"new_observable": "2*S"}, "ID=FORMULA"),
        ({"new_observable": "z=3"}, "reads nothing of the model"),
        ({"new_observable": "y=2*S"}, "Rename it"),
        ({"new_observable": "z=S", "new_noise": 0}, "new noise"),
        ({"new_noise": 0.1}, "--new-observable"),
        ({"new_scale": "z"}, "old observable"),
        ({"perturb": "k"}, "no factor"),
        ({"perturb": "k=-1"}, "factor on 'k'"),
        ({"perturb": "V=2"}, "neither a rate nor an initial amount"),
        ({"perturb": "S=2", "vary": "S=1:2"}, "both varied and perturbed"),
    ],
)
def test_a_bad_offer_is_refused_with_the_way_out(tmp_path, offer, message):
    with pytest.raises(pyoed.InputError, match=message):
        pyoed.read_petab(write_petab(tmp_path)).plan(PRIOR, 2, **offer)


def test_a_new_scale_is_refused_where_the_model_fails_just_beside_the_samples(tmp_path, monkeypatch):
    study = pyoed.read_petab(write_petab(tmp_path, 1, (*TANK, reaction("drain", {"S": -1}, "sqrt(k) * S"))))
    samples = pyoed.Prior.from_samples(PRIOR.sample(600, 0))
    assert "scale_y_gel2" in study.plan(samples, 2, new_scale="y").model.parameters
    monkeypatch.setattr(assays, "smoothed", lambda _: pyoed.Prior.normal({"k": 0.5}, sd=0.7))
    with pytest.raises(pyoed.InputError, match="Plan without --new-scale"):
        study.plan(samples, 2, new_scale="y")


def test_explore_names_the_keyword_that_was_meant(tmp_path):
    with pytest.raises(TypeError, match="Did you mean 'target'"):
        pyoed.read_petab(write_petab(tmp_path)).explore(PRIOR, 2, targets="k")


def test_only_a_plan_of_the_same_study_is_written(tmp_path):
    study = pyoed.read_petab(write_petab(tmp_path))
    with pytest.raises(pyoed.InputError, match="study.plan"):
        study.write(study.problem, study.design, tmp_path / "plan")
    problem = pickle.loads(pickle.dumps(study.plan(PRIOR, 2, perturb="k=2")))
    design = pyoed.even_design(problem)
    assert study.write(problem, design, tmp_path / "plan").is_file()
    with pytest.raises(pyoed.InputError, match="another study"):
        pyoed.read_petab(write_petab(tmp_path, 1, DRAINED)).write(problem, design, tmp_path / "other")


def test_a_study_is_found_under_its_released_name(tmp_path):
    assert type(released.read_petab(write_petab(tmp_path))) is released.Study
