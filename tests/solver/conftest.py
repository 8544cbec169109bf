import pytest


@pytest.fixture(autouse=True)
def always_grown(no_exact):
    """These test the solver, which a diagonalisation would leave out."""
