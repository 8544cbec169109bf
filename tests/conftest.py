import pytest
from hypothesis import HealthCheck, settings

from nomagic.runtime.threads import using_threads

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def one_thread():
    """Test files run side by side, one on each core."""
    from pyscf import lib

    with using_threads(1), lib.with_omp_threads(1):
        yield


@pytest.fixture
def no_search(monkeypatch):
    """For tests of other things. The search for a lower state takes most of the time of a small, exact run."""
    monkeypatch.setattr(
        "nomagic.pipeline.solve.ground_state.should_search", lambda settings, *_, **__: bool(settings.search)
    )


@pytest.fixture
def no_exact(monkeypatch):
    """`--no-exact` for every job, for tests of growth, the search and the uncertainty."""
    monkeypatch.setattr("nomagic.pipeline.exact.route._GROWTH_SECONDS", -1.0)


@pytest.fixture(params=["grown", "exact"])
def each_route(request):
    if request.param == "grown":
        request.getfixturevalue("no_exact")
