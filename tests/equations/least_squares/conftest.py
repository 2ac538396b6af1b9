import pytest

from sketchlin.equations.least_squares import driver
from sketchlin.equations.least_squares.plan import Attempt


@pytest.fixture(params=["exact", "single", "gram", "sketch"])
def route(request, monkeypatch):
    """Start with each attempt in turn, whatever the plan would choose for so small a problem."""

    def plan(problem, *_):
        if request.param == "single":
            return [
                Attempt("gram", is_single=2 * problem.shape[1] <= problem.shape[0]),
                Attempt("gram"),
            ]
        return [Attempt(request.param, 8 * problem.shape[1], 4), Attempt("gram")]

    monkeypatch.setattr(driver, "plan", plan)
    return request.param.replace("single", "gram")
