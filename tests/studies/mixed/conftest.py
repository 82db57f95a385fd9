import pytest

import simstudy


@pytest.fixture
def run(tmp_path):
    def run(study, out="store", **keys):
        return simstudy.run(study, **{"out": tmp_path / out, "workers": 1} | keys)

    return run
