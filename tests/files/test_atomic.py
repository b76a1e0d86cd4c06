import pytest

from testbed.errors import InputError
from testbed.files.atomic import new_file, new_folder


@pytest.mark.parametrize("new", [new_file, new_folder])
def test_an_interrupted_write_leaves_nothing(tmp_path, new):
    with pytest.raises(KeyboardInterrupt), new(tmp_path / "result") as scratch:
        (scratch / "part" if scratch.is_dir() else scratch).write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("new", [new_file, new_folder])
def test_a_result_that_appears_meanwhile_is_kept(tmp_path, new):
    with pytest.raises(InputError, match="exists already"), new(tmp_path / "result") as scratch:
        scratch.touch()
        (tmp_path / "result").write_text("earlier")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_empty_folder_may_be_filled(tmp_path):
    with new_folder(tmp_path) as scratch:
        (scratch / "a").write_text("whole")
    assert (tmp_path / "a").read_text() == "whole"
