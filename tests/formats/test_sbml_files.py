"""SBML files as people save them, files of submodels, and files that are refused."""

import gzip
import pickle
import re
import sys
from pathlib import Path

import pytest
from sbml_writer import (
    COMP,
    DECAY,
    definitions,
    document,
    external,
    function,
    initial,
    parameter,
    rate,
    reaction,
    rule,
    submodel,
    write,
)

import pyoed
from pyoed.formats.sbml.limits import LIMITS

TEXT = document(*DECAY, model='name="µ &amp; é"')


def slopes(path):
    model = pyoed.read_sbml(path)
    return dict(zip(model.states, model.dynamics(0, model.states, {}, {}), strict=True))


def refused(path, message):
    with pytest.raises(pyoed.InputError, match=message):
        pyoed.read_sbml(path)


PACKAGE = "http://www.sbml.org/sbml/level3/version1/{}/version1"


def with_diagram(diagram, more=""):
    names = {"d": "layout", "r": "render"}
    declared = " ".join(f'xmlns:{key}="{PACKAGE.format(name)}" {key}:required="false"' for key, name in names.items())
    text = document(*DECAY, version=1, packages=f"{declared} {more}").replace("reversible=", 'fast="false" reversible=')
    return text.replace("<species ", '<species r:colour="red" ').replace("</model>", f"{diagram}</model>").encode()


SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "declared": TEXT.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "line ends": ("\n " + TEXT).replace("\n", "\r\n").encode(),
    "no declaration": TEXT.partition("\n")[2].encode(),
    "empty list": TEXT.replace("<kineticLaw>", "<listOfProducts/><kineticLaw>").encode(),
    "no stoichiometry": TEXT.replace('stoichiometry="1"', "").encode(),
    "no stoichiometry and no id": re.sub('stoichiometry="1"|id="loss_S"', "", TEXT).encode(),
    "flawed diagram": with_diagram('<d:listOfLayouts><r:unheardOf r:id="1 2"/><d:layout/></d:listOfLayouts>'),
    "diagram without a prefix": with_diagram(f'<listOfLayouts xmlns="{PACKAGE.format("layout")}"><a/></listOfLayouts>'),
    "diagram of level 2": with_diagram("", 'xmlns:old="http://projects.eml.org/bcb/sbml/level2" old:required="false"'),
    "plain notes": TEXT.replace("<listOfCompartments>", "<notes>no <b>XHTML</b></notes><listOfCompartments>").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_way_of_saving_changes_nothing(tmp_path, form):
    (tmp_path / "modèle 1.sbml").write_bytes(SAVED[form])
    assert slopes(tmp_path / "modèle 1.sbml") == {"S": -1.5}


def annotated(name, formula, kind, definition):
    """A function as COPASI writes one that SBML lacks."""
    mark = f'<{kind} xmlns="http://sbml.org/annotations/{kind}" definition="{definition}"/>'
    group, text = function(name, formula)
    return group, text.replace("<math", f"<annotation><other xmlns='urn:other'/>{mark}</annotation><math")


DERIVATIVE = annotated("slope", "lambda(a, NaN)", "symbols", "http://en.wikipedia.org/wiki/Derivative")
UNIFORM = annotated("RUNIFORM", "lambda(a, b, (a + b) / 2)", "distribution", "http://www.uncertml.org/uniform")


def test_an_annotated_function_is_rate_of_also_in_a_submodel(tmp_path):
    parts = (*DECAY, DERIVATIVE, parameter("y", 0), rate("y", "2 * slope(S)"))
    assert slopes(write(tmp_path, *parts)) == {"S": -1.5, "y": -3}
    path = write(tmp_path, submodel("a", "part"), packages=COMP, after=definitions({"part": parts}))
    assert slopes(path) == {"a__S": -1.5, "a__y": -3}


def test_a_function_whose_body_is_a_placeholder_is_refused_where_it_is_used(tmp_path):
    functions = (UNIFORM, function("twice", "lambda(a, 2 * RUNIFORM(0, a))"), function("blank", "lambda(a, NaN)"))
    assert slopes(write(tmp_path, *DECAY, *functions)) == {"S": -1.5}
    refused(write(tmp_path, *DECAY, *functions, initial("k", "twice(1)")), "'k' uses the function 'RUNIFORM'.* random")
    refused(write(tmp_path, *DECAY, *functions, rule("k", "blank(S)")), "'k' uses the function 'blank'.* NaN")
    model = pyoed.read_sbml(write(tmp_path, *DECAY, *functions))
    with pytest.raises(pyoed.InputError, match="RUNIFORM"):
        model.output("twice(S)")


BROKEN = {
    "not well-formed": TEXT[:-30].encode(),
    "not well-formed XML: no element": b"",
    "root element is 'sedML'": b"<sedML/>",
    "is a web page": b"\n\n<!doctype html>\n<html><br></html>",
    "is compressed": gzip.compress(TEXT.encode()),
    "not valid SBML, at line 11": TEXT.replace('value="0.5"', 'value="0,5"').encode(),
    "DOCTYPE": TEXT.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b"><!ENTITY c "&a;&a;">]><sbml').encode(),
    "has a DOCTYPE": TEXT.replace("<sbml", '<!DOCTYPE sbml SYSTEM "other.dtd"><sbml').encode("utf-16"),
    "levels of XML nesting": document(parameter("y"), rule("y", "<apply><abs/>" * 600 + "</apply>" * 600)).encode(),
    "nested operands": document(parameter("y"), rule("y", f"<apply><plus/>{'<pi/>' * 4000}</apply>")).encode(),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_is_refused(tmp_path, message):
    (tmp_path / "model.xml").write_bytes(BROKEN[message])
    refused(tmp_path / "model.xml", message)


def test_a_path_must_be_a_file_within_the_limit(tmp_path, monkeypatch):
    refused(tmp_path / "missing.xml", "Cannot read .*missing.xml")
    refused(tmp_path, "Cannot read")
    monkeypatch.setitem(LIMITS, "bytes", 100)
    refused(write(tmp_path, *DECAY), "limit of 100 bytes")


@pytest.mark.parametrize(
    "parts, message",
    [
        ([reaction("late", {"S": 1}, "delay(S, 1)")], "the reaction 'late' uses the function 'delay'"),
        ([reaction("bare", {"S": 1}, None)], "the reaction 'bare' has no kineticLaw"),
        ([reaction("gain", {"S": 1}, "q")], "the reaction 'gain' refers to the id 'q'"),
        ([reaction("gain", {"Q": 1}, "k")], "the species 'Q', which is not defined"),
        ([parameter("q"), initial("k", "q")], "the parameter 'q' has no value"),
        ([parameter("k", 1)], "two elements have the id 'k'"),
        ([rate("S", "1")], "the species 'S' has a rule, and another rule or a reaction"),
        ([rule("k", "1"), initial("k", "2")], "the initialAssignment for 'k' sets what another"),
        ([rule("k", "loss")], "depends on itself"),
        ([initial("k", "<cn>1,5</cn>")], "'1,5' is no decimal number"),
        ([initial("k", '<cn type="integer">1.5</cn>')], "'1.5' is no decimal number of its type"),
        ([initial("k", '<cn type="integer" base="16">10</cn>')], "'10' is no decimal number"),
        ([initial("k", "<cn>1<sep/>3</cn>")], "no decimal number"),
        ([initial("k", "<apply><log/><pi/><logbase><cn>2</cn></logbase></apply>")], "before the operand"),
        ([initial("S", "INF")], "the species 'S' starts at inf"),
        ([initial("k", "f(1)")], "no functionDefinition 'f'"),
        ([function("f", "lambda(a, f(a))"), initial("k", "f(1)")], "'f' calls itself"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(tmp_path, parts, message):
    refused(write(tmp_path, *DECAY, *parts), message)


def test_numbers_of_every_type(tmp_path):
    numbers = {
        "integer": ("10000000000", 1e10),
        "rational": ("-1 <sep/> 8", -0.125),
        "e-notation": ("1.1<sep/>-5", 1.1e-5),
    }
    for kind, (text, value) in numbers.items():
        assert slopes(write(tmp_path, parameter("y", 0), rate("y", f'<cn type="{kind}"> {text} </cn>'))) == {"y": value}


def test_fast_reactions_and_packages_are_refused(tmp_path):
    refused(write(tmp_path, *DECAY[:3], reaction("bind", {"S": 1}, "k", fast=True), version=1), "'bind' is fast")
    qual = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"'
    refused(write(tmp_path, *DECAY, packages=qual), "package 'qual'")


def test_depth_within_the_limits_overflows_no_stack(tmp_path):
    chain = [part for k in range(1500) for part in (parameter(f"c{k}"), rule(f"c{k}", f"<ci>c{k + 1}</ci>"))]
    nested = "<apply><minus/>" * 490 + f"<apply><plus/>{'<ci>y</ci>' * 2500}</apply>" + "</apply>" * 490
    path = write(tmp_path, *chain, parameter("c1500"), rule("c1500", nested), parameter("y", 2), rate("y", "c0"))
    model = pickle.loads(pickle.dumps(pyoed.read_sbml(path)))
    assert model.dynamics(0, {"y": 2}, {}, {}) == [5000]


def test_functions_cannot_multiply_without_limit(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "operations once functions are expanded", 10_000)
    doubling = [function(f"f{k}", f"lambda(a, f{k + 1}(a) + f{k + 1}(a + 1))") for k in range(60)]
    refused(write(tmp_path, *DECAY, *doubling, function("f60", "lambda(a, a)"), rule("k", "f0(S)")), "operations")


def test_submodels_are_flattened(tmp_path):
    (tmp_path / "parts").mkdir()
    write(tmp_path / "parts", *DECAY, name="a cell.xml")
    after = definitions({"pair": [submodel("left", "cell"), submodel("right", "cell")]})
    after += external("cell", "parts/a%20cell.xml")
    path = write(tmp_path, submodel("top", "pair"), packages=COMP, after=after)
    assert slopes(path) == {"top__left__S": -1.5, "top__right__S": -1.5}


def test_a_rescaled_submodel_needs_its_rates(tmp_path):
    scaled = "Submodels", submodel("part", "cell")[1].replace("/>", ' comp:timeConversionFactor="slow"/>')
    path = write(tmp_path, parameter("slow", 3), scaled, packages=COMP, after=definitions({"cell": DECAY}))
    assert slopes(path) == {"part__S": -0.5}
    path.write_text(re.sub("<math.*</math>", "", path.read_text(), flags=re.S))
    refused(path, "the kineticLaw of the reaction 'loss' in 'cell' has no maths")


def test_nothing_outside_the_folder_is_read(tmp_path):
    outside, folder = write(tmp_path, *DECAY, name="outside.xml"), tmp_path / "inner"
    folder.mkdir()
    sources = ["../outside.xml", "%2E%2E/outside.xml", str(outside), outside.as_uri(), "urn:example:model"]
    for source in sources:
        path = write(folder, submodel("part", "cell"), packages=COMP, after=external("cell", source))
        refused(path, "not a relative path within the model's folder")


@pytest.mark.posix
def test_a_link_does_not_lead_out_of_the_folder(tmp_path):
    (folder := tmp_path / "inner").mkdir()
    (folder / "link.xml").symlink_to(write(tmp_path, *DECAY, name="outside.xml"))
    path = write(folder, submodel("part", "cell"), packages=COMP, after=external("cell", "link.xml"))
    refused(path, "not a relative path within the model's folder")


def test_an_included_file_is_checked_like_the_first(tmp_path):
    path = write(tmp_path, submodel("part", "cell"), packages=COMP, after=external("cell", "cell.xml"))
    refused(path, "'cell.xml', which is not a file")
    (tmp_path / "cell.xml").write_bytes(BROKEN["DOCTYPE"])
    refused(path, "cell.xml has a DOCTYPE")
    write(tmp_path, submodel("part", "back"), name="cell.xml", packages=COMP, after=external("back", "model.xml"))
    refused(path, "a submodel of itself")


def test_submodels_cannot_multiply_without_limit(tmp_path):
    doubling = {f"m{k}": [submodel(name, f"m{k + 1}") for name in "ab"] for k in range(18)}
    after = definitions(doubling | {"m18": DECAY})
    refused(write(tmp_path, submodel("top", "m0"), packages=COMP, after=after), "limit of 300 submodels")
    refused(write(tmp_path, submodel("top", "other"), packages=COMP, after=after), "'other', which is not defined")


def test_without_libsbml_the_error_says_what_to_install(tmp_path, monkeypatch):
    for name in ("extraction", "document", "composition", "mathml"):
        monkeypatch.delitem(sys.modules, f"pyoed.formats.sbml.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install \"pyoed\[sbml\]\""):
        pyoed.read_sbml(tmp_path / "model.xml")


def test_the_manual_states_every_limit():
    text = (Path(__file__).parents[2] / "docs" / "how-to" / "sbml.md").read_text("utf-8").lower()
    assert [name for name, size in LIMITS.items() if f"| {name.lower()} | {size:,} |" not in text] == []
