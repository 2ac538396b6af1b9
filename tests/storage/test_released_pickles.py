"""What users pickled with a release opens whole, gives the same answers and goes on streaming."""

import pickle

import pytest

from tests.storage.pickled_examples import ESTIMATORS, RELEASES, observe, public_names, unpickled
from tests.storage.test_round_trip import assert_same

PICKLES = [(release, name) for release, examples in RELEASES.items() for name in examples]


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
