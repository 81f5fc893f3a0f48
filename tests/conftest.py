import paper
import pytest

import coplayer as cp


@pytest.fixture(scope="session")
def imported(tmp_path_factory):
    """The folder of populations that import-paper makes from the authors' networks."""
    out = tmp_path_factory.mktemp("imported")
    cp.import_paper(paper.path("networks"), out)
    return out
