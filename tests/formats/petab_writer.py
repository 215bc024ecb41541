"""Small PEtab problems for the tests, on a tank: dS/dt = feed - k S, from S = 3."""

import importlib.util

import pytest
from sbml_writer import compartment, parameter, reaction, species, write

if importlib.util.find_spec("petab") is None:
    pytest.skip("the petab library is not installed", allow_module_level=True)

TANK = (
    compartment("V", 2),
    species("S", initialConcentration=3),
    parameter("k", 0.5),
    parameter("feed", 1),
    reaction("gain", {"S": 1}, "feed * V"),
    reaction("loss", {"S": -1}, "k * S * V"),
)
TABLES = {
    1: {
        "parameter": "parameterId parameterScale lowerBound upperBound nominalValue estimate | k log10 0.01 10 0.5 1",
        "observable": "observableId observableFormula noiseFormula | y S 0.5",
        "condition": "conditionId feed | a 1 | b 2",
        "measurement": "observableId simulationConditionId time measurement | y a 1 2.5 | y b 2 3.5",
    },
    2: {
        "parameter": "parameterId lowerBound upperBound nominalValue estimate | k 0.01 10 0.5 true",
        "observable": "observableId observableFormula noiseFormula | y S 0.5",
        "condition": "conditionId targetId targetValue | c feed 2",
        "experiment": "experimentId time conditionId | a 0 - | b 0 c",
        "measurement": "observableId experimentId time measurement | y a 1 2.5 | y b 2 3.5",
    },
}


def tsv(text):
    """Rows are parted by ` | ` and cells by spaces. A lone `-` is an empty cell."""
    return "".join("\t".join("" if cell == "-" else cell for cell in row.split()) + "\n" for row in text.split(" | "))


def write_petab(folder, version=1, model=TANK, **tables):
    write(folder, *model)
    tables = TABLES[version] | tables
    for kind, text in tables.items():
        (folder / f"{kind}.tsv").write_text(tsv(text))
    lists = [f"{kind}_files: [{kind}.tsv]" for kind in tables if version == 2 or kind != "parameter"]
    if version == 1:
        lines = ["format_version: 1", "parameter_file: parameter.tsv", "problems:", "- sbml_files: [model.xml]"]
        lines += [f"  {line}" for line in lists]
    else:
        lines = ["format_version: 2.0.0", "model_files: {tank: {language: sbml, location: model.xml}}", *lists]
    (folder / "problem.yaml").write_text("\n".join(lines) + "\n")
    return folder / "problem.yaml"


def is_valid(path, version):
    import petab.v1
    import petab.v2

    if version == 1:
        return not petab.v1.lint_problem(petab.v1.Problem.from_yaml(path))
    return not petab.v2.Problem.from_yaml(path).validate().has_errors()
