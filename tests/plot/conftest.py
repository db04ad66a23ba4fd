import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture
def drawn():
    """The x and y of each line of some axes, by its label."""
    return lambda ax: {line.get_label(): line.get_xydata().T for line in ax.lines}
