"""Whether Julia and its packages are installed, judged from files alone: no process is started and no network used."""

import importlib.metadata
import json
import os
import shutil
import sys
import tomllib
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pyoed.problem.solvers import PACKAGES

REQUIREMENTS = Path(__file__).parents[2] / "juliapkg.json"
SET_UP = "Run `pyoed setup`."
_PROJECTS = ("JuliaProject.toml", "Project.toml")  # both in the order in which Julia 1.10 looks for them
_MANIFESTS = ("JuliaManifest-v1.10.toml", "Manifest-v1.10.toml", "JuliaManifest.toml", "Manifest.toml")


class Status(NamedTuple):
    ready: bool
    reason: str
    executable: str | None = None
    project: Path | None = None


def option(library: str, name: str) -> str | None:
    """An option of juliacall or juliapkg, from `python -X` or else the environment, as they read it."""
    given = sys._xoptions.get(f"{library}-{name.replace('_', '-')}")
    return str(given) if given else os.environ.get(f"PYTHON_{library}_{name}".upper()) or None


@cache
def package_folder() -> Path:
    """Where PyOED.jl is: inside the installed package, or beside it in a checkout."""
    return (REQUIREMENTS.parent / _requirements()["packages"]["PyOED"]["path"]).resolve()


def julia_bound() -> str:
    """The versions of Julia that pyoed runs on, in Pkg's notation."""
    return _requirements()["julia"]


def satisfies(version: str, bound: str) -> bool:
    from juliapkg.compat import Compat, Version

    return Version.parse(version).finalize_version() in Compat.parse(bound)


@cache
def juliacall_version() -> str | None:
    try:
        return importlib.metadata.version("juliacall")
    except importlib.metadata.PackageNotFoundError:
        return None


def managed_project() -> Path:
    """The project that juliapkg keeps, but never one that moves with the working directory."""
    if chosen := option("juliapkg", "project"):
        return Path(chosen)
    if prefix := sys.prefix if sys.prefix != sys.base_prefix else os.environ.get("CONDA_PREFIX"):
        return Path(os.path.abspath(prefix), "julia_env")
    depot = os.environ.get("JULIA_DEPOT_PATH", "").split(os.pathsep)[0] or Path.home() / ".julia"
    return Path(os.path.abspath(depot), "environments", "pyjuliapkg")


def project_folder() -> Path:
    """The project that Julia would run in. juliacall also takes the path of its Project.toml."""
    path = Path(os.path.abspath(option("juliacall", "project") or managed_project()))
    return path.parent if path.name in _PROJECTS else path


def manifest_of(project: Path) -> Path | None:
    return _first(project, _MANIFESTS)


def sources(folder: Path) -> dict[Path, bytes]:
    """The code of the Julia package in `folder`."""
    paths = sorted(path for part in ("src", "ext") for path in (folder / part).rglob("*.jl"))
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def chosen_by_user() -> bool:
    """Whether juliacall is told to bypass juliapkg."""
    return bool(option("juliacall", "exe") or option("juliacall", "project"))


def misconfiguration() -> str | None:
    """What is wrong that installing Julia's packages would not mend."""
    executable, project = option("juliacall", "exe"), option("juliacall", "project")
    if juliacall_version() is None:
        return "juliacall is not installed. Install it with `pip install juliacall`."
    if bool(executable) != bool(project):
        return "PYTHON_JULIACALL_EXE and PYTHON_JULIACALL_PROJECT work only together. Set both, or neither."
    if executable and not shutil.which(executable):
        return f"PYTHON_JULIACALL_EXE names {executable}, which is not a program. Correct it, or unset it."
    if not managed_project().is_absolute():
        return f"PYTHON_JULIAPKG_PROJECT must be an absolute path, not {managed_project()}."
    if (offline := option("juliapkg", "offline")) not in (None, "yes", "no"):
        return f"PYTHON_JULIAPKG_OFFLINE must be yes or no, not {offline}."
    return None


def status() -> Status:
    """Whether Julia would start without installing anything, and why."""
    if fault := misconfiguration():
        return Status(False, fault)
    project = project_folder()
    try:
        wanted = option("juliacall", "exe") or _resolved_executable(project)
        if not (executable := shutil.which(wanted) if wanted else None):
            return Status(False, f"Julia has not been set up for this Python. {SET_UP}", None, project)
        fault = _project_fault(project)
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        return Status(False, f"The Julia project {project} cannot be read ({error}). {SET_UP}", None, project)
    if fault:
        return Status(False, f"The Julia project {project} {fault}. {SET_UP}", executable, project)
    return Status(True, f"PyOED.jl is set up in {project}.", executable, project)


def has_solvers(found: Status) -> bool:
    """Whether a project that is ready holds DifferentialEquations.jl's methods too. An older set-up lacks them."""
    lists = [_first(found.project, _PROJECTS), manifest_of(found.project)] if found.ready and found.project else [None]
    return all(path and set(PACKAGES) <= set(_toml(path).get("deps", ())) for path in lists)


def _resolved_executable(project: Path) -> str | None:
    record = project / "pyjuliapkg" / "meta.json"
    if not record.is_file():
        return None
    meta = json.loads(record.read_text(encoding="utf-8"))
    return meta["executable"] if (meta.get("override_executable") or None) == option("juliapkg", "exe") else None


def _project_fault(project: Path) -> str | None:
    """An offline resolve records success without installing anything, so only the manifest is trusted."""
    declared, manifest = _first(project, _PROJECTS), manifest_of(project)
    if declared is None or manifest is None:
        return "has no packages installed"
    installed = _toml(manifest).get("deps", {})
    for name in ("PyOED", "PythonCall"):
        if name not in installed or name not in _toml(declared).get("deps", {}):
            return f"lacks {name}.jl"
    (ours,), (partner,) = installed["PyOED"], installed["PythonCall"]
    if partner.get("version") != juliacall_version():
        return f"has PythonCall.jl {partner.get('version')}, but juliacall is {juliacall_version()} and they must match"
    folder = (project / ours.get("path", "")).resolve()
    if folder != package_folder() and sources(folder) != sources(package_folder()):
        return "holds the PyOED.jl of another version of pyoed"
    package = _toml(package_folder() / "Project.toml")
    if set(ours.get("deps", ())) != set(package["deps"]):
        return "was resolved for an earlier PyOED.jl"
    return _bounds_fault(_toml(manifest), package)


def _bounds_fault(manifest: dict[str, Any], package: dict[str, Any]) -> str | None:
    """An upgrade of pyoed may change nothing but the bounds, and Julia loads a manifest without checking them."""
    if (version := manifest.get("julia_version")) and not satisfies(version, julia_bound()):
        return f"is for Julia {version}, but pyoed needs {julia_bound()}"
    for name in [*package["deps"], *package.get("weakdeps", ())]:
        bound = package["compat"].get(name)
        for entry in manifest["deps"].get(name, ()):
            if bound and "version" in entry and not satisfies(entry["version"], bound):
                return f"has {name}.jl {entry['version']}, but PyOED.jl needs {bound}"
    return None


def _first(project: Path, names: tuple[str, ...]) -> Path | None:
    return next((project / name for name in names if (project / name).is_file()), None)


def _requirements() -> dict[str, Any]:
    return json.loads(REQUIREMENTS.read_text(encoding="utf-8"))


def _toml(path: Path) -> dict[str, Any]:
    return _parsed(path.read_text(encoding="utf-8"))


_parsed = lru_cache(maxsize=8)(tomllib.loads)
