"""The workers of ``scheduler='processes'``."""

import os
import subprocess
import sys

import pytest

from baseband_ipfb.jobs import cluster
from baseband_ipfb.runtime.threads import Budget
from baseband_ipfb.support import machine

#: It needs no kernels. Its first worker dies, and its second kills the parent.
SCRIPT = """
import os, signal, sys, time
from pathlib import Path

def work():
    import astropy.units as u, numpy as np, psutil
    import baseband_ipfb as ipfb
    from baseband_ipfb.signals.decoded import Decoded

    class Fatal(Decoded):
        def compute(self, *arguments):
            if not Path("died").exists():
                Path("died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            family = psutil.Process(), psutil.Process().parent()
            sockets = [each for one in family for each in one.net_connections()]
            print(*{each.laddr.ip for each in sockets}, flush=True)
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(100)

    stream = ipfb.open_spectra(np.ones((8, 4), "c8"), sample_rate=1 * u.MHz)
    stream.signal.__class__ = Fatal
    ipfb.write(stream, "a.npy", scheduler="processes")
"""


def run(folder, last_line):
    """Return when the script, and all that share its output, have ended."""
    (folder / "script.py").write_text(SCRIPT + last_line)
    return subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        capture_output=True,
        text=True,
        timeout=90,
    )


def test_a_dead_workers_task_is_run_again_and_workers_end_with_their_parent(tmp_path):
    result = run(tmp_path, "if __name__ == '__main__': work()")
    assert (result.returncode, result.stdout) == (-9, "127.0.0.1\n")
    assert "Traceback" not in result.stderr


def test_a_script_without_a_guard_is_told_so_once(tmp_path):
    result = run(tmp_path, "work()")
    assert result.stderr.endswith("put its work under if __name__ == '__main__':\n")
    assert result.stderr.count("Traceback") == result.stderr.count("__main__") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]


@pytest.mark.parametrize(
    ("limit", "memory", "tasks", "shared"),
    [
        (None, None, 100, (8, Budget(1))),
        (None, 8 * 10**9, 2, (2, Budget(4, 4 * 10**9))),
        (2 * 10**9, None, 100, (3, Budget(2, 666_666_666))),
    ],
)
def test_workers_share_what_the_machine_allows(
    monkeypatch, limit, memory, tasks, shared
):
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(machine, "memory", lambda: limit)
    assert cluster.shared_out(Budget(8, memory), tasks) == shared
