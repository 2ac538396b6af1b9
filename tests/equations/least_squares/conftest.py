import pytest

from sketchlin.equations.least_squares import driver
from sketchlin.equations.least_squares.plan import Attempt


@pytest.fixture(scope="module", params=["exact", "single", "gram", "sketch"])
def route(request):
    """Start with each attempt in turn, whatever the plan would choose for so small a problem."""

    def plan(problem, *_):
        if request.param == "single":
            return [
                Attempt("gram", is_single=2 * problem.shape[1] <= problem.shape[0]),
                Attempt("gram"),
            ]
        return [Attempt(request.param, 8 * problem.shape[1], 4), Attempt("gram")]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "plan", plan)
        yield request.param.replace("single", "gram")
