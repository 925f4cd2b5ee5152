import os

import pytest

from bandmorph.io.storage.folders import LocalFolder


@pytest.mark.parametrize("move", ["out", "in"])
def test_a_folder_is_removed_while_a_worker_moves_a_file(tmp_path, monkeypatch, move):
    """A rename that began before the folder's own still takes effect in it."""
    (tmp_path / "spares").mkdir()
    (tmp_path / "spares/a").touch()
    unlink = os.unlink

    def after_a_move(name, *, dir_fd):
        monkeypatch.setattr(os, "unlink", unlink)
        if move == "out":
            os.rename(name, tmp_path / "draft", src_dir_fd=dir_fd)
        else:
            (tmp_path / "draft").touch()
            os.rename(tmp_path / "draft", "late", dst_dir_fd=dir_fd)
        unlink(name, dir_fd=dir_fd)

    monkeypatch.setattr(os, "unlink", after_a_move)
    LocalFolder(str(tmp_path)).remove("spares")
    assert [path.name for path in tmp_path.iterdir()] == (["draft"] if move == "out" else [])
