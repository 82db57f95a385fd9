import pytest

from simstudy.cli.main import main
from tests.engine.cluster.slurm import cancel_all


@pytest.fixture
def say(capsys):
    def command(*arguments, code=0):
        returned = main([*map(str, arguments)])
        said = "".join(capsys.readouterr())
        assert returned == code, said
        return said

    yield command
    cancel_all()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def submit(say, plain_file, tmp_path, out):
    def send(settings, *values, scenario=plain_file, code=0):
        (tmp_path / "cluster.yaml").write_text(settings)
        places = [f"out={out}", f"cluster={tmp_path / 'cluster.yaml'}"]
        return say("-m", f"+scenario={scenario}", "replicates=200", *places, *values, code=code)

    return send
