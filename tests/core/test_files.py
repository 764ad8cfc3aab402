import os
import stat

import pytest

import frailtyfit as ff
from frailtyfit.core.files import replacing

posix = pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@posix
@pytest.mark.parametrize("old", [0o600, 0o400, 0o640, 0o666])
def test_a_replacement_is_private_until_it_has_the_old_permissions(old, tmp_path, usual_umask):
    path = tmp_path / "x"
    path.touch()
    path.chmod(old)
    with replacing(path) as partial:
        partial.write_text("new")
        assert mode(partial) == 0o600
    assert (mode(path), path.read_text(), os.listdir(tmp_path)) == (old, "new", ["x"])


@posix
def test_a_new_file_follows_the_umask(tmp_path, usual_umask):
    with replacing(tmp_path / "x") as partial:
        partial.write_text("new")
    assert mode(tmp_path / "x") == 0o644


@posix
@pytest.mark.parametrize("allowed", [True, False])
def test_another_group_gains_no_access(allowed, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path = tmp_path / "x"
    path.touch()
    path.chmod(0o640)
    group = next((x for x in os.getgroups() if x != path.stat().st_gid), path.stat().st_gid + 1)
    try:
        os.chown(path, -1, group)
    except OSError:
        pytest.skip("this user has one group")
    if not allowed:
        monkeypatch.setattr(os, "chown", refuse)
    with replacing(path) as partial:
        partial.write_text("new")
    assert (path.stat().st_gid == group, mode(path)) == (allowed, 0o640 if allowed else 0o600)


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ff.InputError, match="not an ordinary file"), replacing(tmp_path / "pipe"):
        pass


def test_a_tilde_is_home_unless_it_only_begins_a_name(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    for path in ("~/x", "~draft.fit"):
        with replacing(path) as partial:
            partial.write_text(path)
    assert (tmp_path / "home" / "x").read_text() == "~/x"
    assert (tmp_path / "~draft.fit").exists()
