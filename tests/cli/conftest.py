from types import SimpleNamespace

import pytest

from spdyn.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(each) for each in arguments])
        return SimpleNamespace(code=stopped.value.code, **capsys.readouterr()._asdict())

    return call
