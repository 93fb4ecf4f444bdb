"""One study at a time runs in a folder."""

import errno
import subprocess
import sys

import pytest

import jaxpanel as jp
from jaxpanel.montecarlo import folder_lock

DESIGN, MODEL = jp.designs.ImAhnSchmidtWooldridge(n_units=40, n_periods=4), jp.Within("y ~ x1 + x2")


def study(out, replications=4, model=MODEL):
    return jp.monte_carlo(DESIGN, model, replications=replications, out=out, progress=False)


def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path):
    study(tmp_path)
    code = """
import pathlib, sys
from jaxpanel.montecarlo.folder_lock import locked
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        assert first.stdout.readline()
        for _ in range(2):  # A refusal leaves the lock with its holder.
            with pytest.raises(jp.OptionError, match=r"in use by a study.*choose another folder") as refusal:
                study(tmp_path, 8)
        assert str(tmp_path) in str(refusal.value)
        assert jp.load_study(tmp_path).replications == 4
        first.kill()
    assert study(tmp_path, 8).replications == 8
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cell-000", "study.json"]


def test_a_study_holds_its_folder_against_its_own_process_too(tmp_path):
    def intrude(_):
        with pytest.raises(jp.OptionError, match="in use"):
            study(tmp_path)
        return 0.5

    jp.monte_carlo(DESIGN, MODEL, replications=2, out=tmp_path, tests={"other": intrude}, progress=False)


def test_a_failed_set_up_leaves_nothing(tmp_path):
    with pytest.raises(jp.JaxpanelError, match="absent"):
        study(tmp_path / "new" / "study", model=jp.Within("y ~ absent"))
    assert list(tmp_path.iterdir()) == []


def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch):
    def unsupported(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(folder_lock, "_lock", unsupported)
    with pytest.warns(jp.JaxpanelWarning, match="Cannot lock"):
        assert study(tmp_path).replications == 4
