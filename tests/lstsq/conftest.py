import importlib

import pytest

from sketchlin.lstsq.plan import Attempt


@pytest.fixture(scope="module", params=["exact", "gram", "sketch"])
def route(request):
    """Start with each attempt in turn, whatever the plan would choose for so small a problem."""

    def plan(problem, _):
        return [Attempt(request.param, 8 * problem.shape[1], 4), Attempt("gram")]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importlib.import_module("sketchlin.lstsq.driver"), "plan", plan)
        yield request.param
