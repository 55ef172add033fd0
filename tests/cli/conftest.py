import pytest

from pocs_fast.cli import main


@pytest.fixture
def denoise(tmp_path, monkeypatch, capsys):
    """Run `denoise` in an empty folder, check its exit code, and return its stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        found = main(["denoise", *map(str, arguments)])
        error = capsys.readouterr().err
        assert found == code, error
        assert "Traceback" not in error
        return error

    return run
