"""What users pickled with a release opens whole, gives the same answers and goes on streaming."""

import pickle

import pytest

from tests.storage.pickled_examples import ESTIMATORS, PICKLED, observe, public_names, unpickled
from tests.storage.test_round_trip import assert_same


@pytest.mark.parametrize("name", PICKLED)
def test_a_released_pickle_means_what_it_meant(name):
    thing, expected = unpickled(name)
    assert type(thing) is type(PICKLED[name]())
    assert repr(thing)
    again = pickle.loads(pickle.dumps(thing))
    for each in (thing, again):
        assert_same(observe(name, each), expected, tolerance=1e3)


def test_every_released_estimator_has_a_pickle():
    released = {kind for name, kind in unpickled("public_names")[0].items() if ".sklearn." in name}
    assert {type(unpickled(name)[0]) for name in ESTIMATORS} == released


def test_pickled_classes_and_functions_are_still_found():
    released = unpickled("public_names")[0]
    assert released and released.items() <= public_names().items()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_newer_arguments_of_a_released_estimator_take_their_defaults(name):
    assert unpickled(name)[0].get_params() == ESTIMATORS[name]().get_params()
