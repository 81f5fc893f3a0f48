import signal

import paper
import pytest

import coplayer as cp
from coplayer.contracts.settings import Settings

CORE = "games transitions network reference belief planner lanes deadline python_games model_files rollouts"
CORE += " robust continuous features turns sampled_types batches_and_copies evidence preparation rejuvenation"
CORE += " kitchens foraging depletion openings_and_panels own_parts few_simulations strategy risk forecast racing"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in CORE.split() and not item.get_closest_marker("slow"):
            item.add_marker("bounded")


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_interrupts():
    """A background job starts with SIGINT ignored, and so would the processes that its tests start."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_preparation_for_beliefs(request, monkeypatch):
    """It changes no belief, and those tests build hundreds of planners."""
    if request.path.parent.name == "belief":
        monkeypatch.setattr(Settings, "preparation_seconds", 0.0)


@pytest.fixture(scope="session")
def imported(tmp_path_factory):
    """The folder of populations that import-paper makes from the authors' networks."""
    out = tmp_path_factory.mktemp("imported")
    cp.import_paper(paper.path("networks"), out)
    return out
