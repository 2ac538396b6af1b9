"""Each section's latest figures, kept as JSON in the cache with the machine that gave them."""

import importlib
import json
import platform
import tomllib
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, TypedDict

from benchmarks.cache import DataUnavailable, cache_directory, written_atomically
from benchmarks.extra import use_core_alone
from benchmarks.harness import hardware

CHECKOUT = Path(__file__).parent.parent
_NAMES = (
    "svd",
    "sweep",
    "cliffs",
    "pca",
    "analysis",
    "single_cell",
    "repeated",
    "first_call",
    "ratings",
    "least_squares",
    "traces",
    "skeletons",
    "sketches",
    "streams",
    "kernels",
    "systems",
    "graphs",
    "modes",
    "estimators",
    "large_data",
    "growth",
)
#: The module of each section, in the order of the page.
SECTIONS = {name: f"sections.{name}" for name in _NAMES} | {"calibration": "calibration"}


class Result(TypedDict):
    title: str
    pieces: list[dict[str, Any]]
    #: The names of PNG files that lie beside the JSON.
    figures: list[str]
    machine: str
    versions: list[str]


def directory() -> Path:
    return cache_directory() / "results"


def path_of(name: str) -> Path:
    return directory() / f"{name}.json"


def measure(name: str) -> None:
    """Run a section. If it fails, no older figures are left to pass for its own."""
    directory().mkdir(exist_ok=True)
    path_of(name).unlink(missing_ok=True)
    use_core_alone()
    machine = hardware()  # Before a peer loads a BLAS of its own.
    try:
        section = importlib.import_module(f"benchmarks.{SECTIONS[name]}").main()
    except DataUnavailable as error:
        raise SystemExit(str(error)) from None
    for figure_name, figure in section.figures.items():
        figure.savefig(directory() / figure_name, dpi=110, bbox_inches="tight")
    result = Result(
        title=section.title,
        pieces=section.pieces,
        figures=list(section.figures),
        machine=machine,
        versions=list(_versions(section.packages)),
    )
    with written_atomically(path_of(name)) as draft:
        draft.write_text(json.dumps(result, indent=1, default=float))


def load(name: str) -> Result:
    result: Result = json.loads(path_of(name).read_text())
    return result


def _versions(peers: Iterable[str]) -> Iterator[str]:
    # An editable install remembers the version at which it was made.
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    yield f"sketchlin {project['version']}"
    yield f"Python {platform.python_version()}"
    for package in ("numpy", "scipy", *peers):
        try:
            yield f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            continue
