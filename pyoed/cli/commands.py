"""The `pyoed` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import pyoed
from pyoed.cli.check import check
from pyoed.cli.design import design
from pyoed.cli.design_flags import add_check_flags, add_flags, add_replan_flags
from pyoed.cli.doctor import report
from pyoed.cli.replan import replan
from pyoed.engines.julia.setup import setup
from pyoed.engines.selection import CHOICES
from pyoed.engines.workload import engine_for_command
from pyoed.reproduce import reproduce

_DEMO_EXPERIMENTS = 300


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pyoed", description=pyoed.__doc__)
    parser.add_argument("--version", action="version", version=f"pyoed {pyoed.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="design one of the paper's cases, print the plan and save its picture")
    demo.add_argument("case", nargs="?", default="lotka-lognormal", choices=pyoed.examples.NAMES)
    demo.add_argument("--out", type=Path, default=Path("pyoed-demo.png"), help="the picture (default: %(default)s)")
    demo.set_defaults(run=_demo)
    reproduce = commands.add_parser("reproduce", help="run the paper's study again, as tables and figures")
    reproduce.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    reproduce.add_argument("--quick", action="store_true", help="use small samples")
    reproduce.set_defaults(run=_reproduce)
    design = commands.add_parser("design", help="plan the next experiment of a PEtab problem or a Python file")
    add_flags(design)
    design.set_defaults(run=_design)
    check = commands.add_parser("check", help="say what the data so far determine, and what they leave open")
    add_check_flags(check)
    check.set_defaults(run=_check)
    again = commands.add_parser("replan", help="plan the rest of a run anew, from its protocol as filled in so far")
    add_replan_flags(again)
    again.set_defaults(run=replan)
    for command in (demo, reproduce, design, check, again):
        command.add_argument("--seed", type=int, default=0)
        command.add_argument("--engine", default="auto", choices=CHOICES)
    commands.add_parser("setup", help="install and precompile the Julia engine").set_defaults(run=_setup)
    commands.add_parser("doctor", help="say which engine would run, and why").set_defaults(run=_doctor)
    return parser


def _demo(options: argparse.Namespace) -> None:
    import matplotlib

    matplotlib.use("Agg")
    _check_picture(options.out)
    problem, common = pyoed.examples.load(options.case), {"seed": options.seed, "engine": options.engine}
    print(f"{problem!r}\n\nDesigning. A first run also compiles, which takes a little longer.\n", flush=True)
    result = pyoed.optimize(problem, **common)
    if result.status is pyoed.Status.INTERRUPTED:
        print(result)
        raise KeyboardInterrupt
    print(f"{result!r}\n\nAgainst the alternatives, with {_DEMO_EXPERIMENTS} simulated fits each:", flush=True)
    tilt = pyoed.optimize(problem, "tilt", starts=1, **common)
    designs = {"pyoed's default": result.design, "the paper's tilt": tilt.design}
    rows = {}
    for name, each in {**designs, "evenly spaced": pyoed.even_design(problem)}.items():
        errors = pyoed.estimation_errors(problem, each, experiments=_DEMO_EXPERIMENTS, **common)["overall"]
        gain = pyoed.information_gain(problem, each, **common)
        rows[name] = [
            f"{gain.value:.2f} +/- {gain.stderr:.2f}",
            f"{errors.median():.1%}",
            f"{errors.quantile(0.9):.1%}",
        ]
    print(pd.DataFrame.from_dict(rows, orient="index", columns=["EIG (nats)", "median error", "90% of errors below"]))
    pyoed.plot.design(problem, result, engine=options.engine)[0].figure.savefig(options.out, dpi=110)
    print(f"\nThe design's picture is in {options.out}")


def _check_picture(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise pyoed.InputError(f"--out must name a picture, such as demo.png or demo.pdf; got {str(path)!r}.")
    if not path.parent.is_dir():
        raise pyoed.InputError(f"The folder {str(path.parent)!r} does not exist. Create it, or give another --out.")


def _design(options: argparse.Namespace) -> None:
    design(options)


def _check(options: argparse.Namespace) -> None:
    check(options)


def _reproduce(options: argparse.Namespace) -> None:
    engine = options.engine if options.quick else engine_for_command(options.engine)
    reproduce(options.out, quick=options.quick, seed=options.seed, engine=engine)
    print(f"The tables and figures are in {options.out}")


def _setup(_: argparse.Namespace) -> None:
    setup()


def _doctor(_: argparse.Namespace) -> None:
    print(report())


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.run(options)
    except (pyoed.PyOEDError, OSError) as error:
        print(f"pyoed: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("pyoed: interrupted", file=sys.stderr)
        return 130
    return 0
