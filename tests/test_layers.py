"""Imports go down the floors of docs/architecture.md, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import sketchlin

ROOT = Path(sketchlin.__file__).parent
FLOORS = [
    {"_runtime"},
    {"_linalg"},
    {"_krylov"},
    {"_operands"},
    {"protocol", "bounds"},
    {"sketches"},
    {"_plan"},
    {"lowrank"},
    {"kernels"},
    {"equations", "traces"},
    {"spectral"},
    {"storage"},
    {"sklearn", "scanpy", "plot"},
    {"__init__"},
]
HEIGHTS = {part: height for height, floor in enumerate(FLOORS) for part in floor}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported_by(path):
    """The package's own modules that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, _, name in (name.partition(".") for name in names):
            if package == "sketchlin":
                yield name if name in MODULES else name.rpartition(".")[0] or "__init__"


IMPORTS = {module: set(imported_by(path)) for module, path in MODULES.items()}


def part_of(module):
    return module.partition(".")[0]


def test_every_part_has_a_floor():
    assert {part_of(module) for module in MODULES} == set(HEIGHTS)


def test_imports_only_go_down():
    crossings = {
        (module, target)
        for module, targets in IMPORTS.items()
        for target in targets
        if part_of(module) != part_of(target)
    }
    assert ("lowrank.pca", "_operands") in crossings
    assert not {
        (module, target)
        for module, target in crossings
        if HEIGHTS[part_of(target)] >= HEIGHTS[part_of(module)]
    }


def test_imports_form_no_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)
