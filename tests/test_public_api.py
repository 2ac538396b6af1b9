"""Every line of public_api.txt is a promise to users: add to it, but keep old calls working.

A signature that gains an argument keeps its line, and gets a new one under it.
``python tests/test_public_api.py`` prints today's lines.
"""

import dataclasses
import importlib
import inspect
import itertools
from pathlib import Path

MODULES = [
    "sketchlin",
    "sketchlin.bounds",
    "sketchlin.plot",
    "sketchlin.sklearn",
    "sketchlin.scanpy",
]
OPERATORS = {"__iter__", "__matmul__", "__rmatmul__", "__getitem__", "__len__", "__array__"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(plain))


def members(kind):
    """What the library itself gives a class; scikit-learn's bases vary with its version."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("sketchlin"):
            found |= dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
    for name, member in sorted(found.items()):
        is_generated = name.startswith("set_") and name.endswith("_request")
        if (name in OPERATORS or not name.startswith("_")) and not is_generated:
            yield name + (signature(member) if inspect.isfunction(member) else "")


def describe():
    for path in MODULES:
        module = importlib.import_module(path)
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            if not inspect.isclass(thing):
                yield f"{path}.{name}{signature(thing) if callable(thing) else ''}"
                continue
            # Users receive results and catch warnings; they construct neither.
            is_constructed = not (
                dataclasses.is_dataclass(thing)
                or issubclass(thing, Warning)
                or name.endswith(("Result", "Sketch"))
            )
            yield f"{path}.{name}{signature(thing) if is_constructed else ''}"
            yield from (f"    .{member}" for member in members(thing))


def parameters(line):
    return inspect.signature(eval(f"lambda {line.partition('(')[2][:-1]}: None")).parameters


def test_public_names_and_signatures_are_as_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
    current = []
    for _, lines in itertools.groupby(pinned, lambda line: line.partition("(")[0]):
        *earlier, latest = lines
        current.append(latest)
        for line in earlier:
            old, new = parameters(line), parameters(latest)
            positional = [name for name in old if old[name].kind != old[name].KEYWORD_ONLY]
            assert old.items() <= new.items() and list(new)[: len(positional)] == positional
            assert all(new[name].default is not new[name].empty for name in new.keys() - old.keys())
    assert list(describe()) == current


if __name__ == "__main__":
    print("\n".join(describe()))
