import pytest

from token_agents.support import files


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(UnicodeError):
        files.write_text(tmp_path / "kept", "\ud800")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]
