import pytest

from nlmlearn import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Denoise from the command line, and return what went to standard error."""
    monkeypatch.chdir(tmp_path)

    def command(source, target, options="", code=0):
        result = cli.main(
            ["denoise", str(source), "-o", target, "-q", "--preset", "fast", *options.split()]
        )
        said = "".join(
            line for line in capsys.readouterr().err.splitlines() if "Compiling" not in line
        )
        assert result == code, said
        return said

    return command
