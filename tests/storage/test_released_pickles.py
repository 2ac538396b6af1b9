"""What users pickled with a release opens whole, gives the same answers and goes on streaming."""

import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from sketchlin.storage import released as table
from tests.storage.pickled_examples import ESTIMATORS, RELEASES, observe, public_names, unpickled
from tests.storage.test_pickles import load_and_list
from tests.storage.test_round_trip import assert_same


def scipy_loads_its_older_operators():
    """Before 1.18, an operator's pickle held only its attributes. SciPy 1.18 refuses such a one."""
    operator = aslinearoperator(np.eye(2))
    try:
        if hasattr(operator, "__setstate__"):
            operator.__setstate__({"shape": operator.shape, "dtype": operator.dtype})
    except KeyError:
        return False
    return True


# These hold operators of SciPy's, which its own code unpickles before any of ours runs.
OF_SCIPY = dict.fromkeys(
    ["kernel_operator", "kernel_products"],
    pytest.mark.skipif(
        not scipy_loads_its_older_operators(), reason="SciPy refuses its own pickle"
    ),
)
PICKLES = [
    pytest.param(release, name, marks=OF_SCIPY.get(name, ()))
    for release, examples in RELEASES.items()
    for name in examples
]


@pytest.mark.parametrize(("release", "name"), PICKLES)
def test_a_released_pickle_means_what_it_meant(release, name):
    thing, expected = unpickled(release, name)
    fresh = RELEASES[release][name]()
    assert type(thing) is type(fresh)
    assert repr(thing)
    if name in ESTIMATORS:  # Newer arguments take their defaults.
        assert thing.get_params() == fresh.get_params()
    again = pickle.loads(pickle.dumps(thing))
    for each in (thing, again):
        assert_same(observe(name, each), expected, tolerance=1e3)


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_estimator_has_a_pickle(release):
    names = unpickled(release, "public_names")[0]
    released = {
        kind for name, kind in names.items() if ".sklearn." in name and isinstance(kind, type)
    }
    assert {
        type(unpickled(release, name)[0]) for name in ESTIMATORS.keys() & RELEASES[release]
    } == released


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_classes_and_functions_are_still_found(release):
    released = unpickled(release, "public_names")[0]
    assert released and released.items() <= public_names().items()


@pytest.mark.parametrize(("release", "name"), PICKLES)
def test_a_released_pickle_needs_none_of_the_private_classes(release, name):
    """Every name comes from the table, as if all the modules had moved."""

    class Moved(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("sketchlin."):
                return table._find(module.removeprefix("sketchlin."), name)
            return super().find_class(module, name)

    thing, expected = unpickled(release, name, Moved)
    assert load_and_list(pickle.dumps(thing))[1] == {"sketchlin.storage.pickles.rebuild"}
    if name == "subclass":
        assert (thing.label, thing._visits) == ("mine", 7)
    elif name not in ESTIMATORS:
        assert thing.__reduce__()[2] is None
    assert_same(observe(name, thing), expected, tolerance=1e3)


def test_the_table_has_the_place_of_every_released_public_name():
    class Listed(pickle.Unpickler):
        def find_class(self, module, name):
            place = module.removeprefix("sketchlin.")
            if place not in ("bounds", "plot", "storage"):
                assert table._find(place, name) is super().find_class(module, name)
            return super().find_class(module, name)

    for release in RELEASES:
        assert unpickled(release, "public_names", Listed)[0]
