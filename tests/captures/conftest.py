import json

import pytest

from mediator.cli import main


@pytest.fixture
def decode(tmp_path, capsys):
    """Exit status, the lines (parsed, if they are JSON) and standard error."""

    def decode(content, *flags):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["decode", str(tmp_path / "file"), *flags])
        out, errors = capsys.readouterr()
        return (
            status,
            [json.loads(line) if line.startswith("{") else line for line in out.splitlines()],
            errors,
        )

    return decode
