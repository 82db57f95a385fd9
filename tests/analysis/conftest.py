import pytest

import simstudy
from tests.analysis.normal_mean import study


@pytest.fixture(scope="session")
def sweep(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep") / "store"
    return simstudy.run(study, n=[3, 10], sigma=[1, 2], replicates=600, out=out, workers=1)
