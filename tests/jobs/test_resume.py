"""Jobs that die, and what they leave for the next run."""

import errno
import fcntl
import multiprocessing
import os
import signal
import time
import warnings
from pathlib import Path

import astropy.units as u
import builders
import numpy as np
import pytest
from builders import START, opened, save
from scenes import observed

import baseband_ipfb as ipfb
from baseband_ipfb import Correlate, Rechannelize, write
from baseband_ipfb.cli import main
from baseband_ipfb.formats.hdf5 import HDF5Encoder
from baseband_ipfb.formats.npy import NpyEncoder
from baseband_ipfb.jobs import fingerprint, output, records
from baseband_ipfb.jobs.journal import Journal
from baseband_ipfb.jobs.records import Job
from baseband_ipfb.runtime import subtotals

pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("ignore:.*use of fork"),
]
LABELS = {"telescope": "CHIME", "coordinates": "05:34:32 +22:00:52"}
GAPS = np.r_[100:130, 1500:1510]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(records, "TASK_BLOCKS", 1)


class Death(BaseException):
    pass


class Watch:
    """Lists the calls of a method. The one with number ``fatal`` does not happen."""

    def __init__(self, monkeypatch, kind=Job, name="store"):
        self.calls, self.fatal, method = [], None, getattr(kind, name)

        def watched(*arguments):
            if len(self.calls) == self.fatal:
                self.die()
            self.calls.append(arguments)
            return method(*arguments)

        monkeypatch.setattr(kind, name, watched)

    def die(self):
        raise Death

    def run(self, job, fatal=None):
        """Return what the job gives, and its calls."""
        self.calls, self.fatal = [], fatal
        if fatal is None:
            return job(), len(self.calls)
        with pytest.raises(Death):
            job()


@pytest.fixture
def blocks(monkeypatch):
    return Watch(monkeypatch)


def left():
    return sorted(path.name for path in Path().iterdir())


def journal():
    (path,) = Path().glob("*.journal.part")
    return path


def same(one, other):
    return Path(one).read_bytes() == Path(other).read_bytes()


def writing(name, stream=None, **options):
    """Return a job that gives its account, and its warnings, without the file's name."""

    def job(name=name, resume=True):
        with warnings.catch_warnings(record=True, action="always") as said:
            source = stream() if stream else observed(workers=1)
            written = write(source, name, resume=resume, **options)
        texts = [written, *(each.message for each in said)]
        return [str(text).replace(name, "") for text in texts]

    return job


def lossy():
    return observed(lost=GAPS, workers=1, **LABELS)


def channels():
    return Rechannelize(lossy(), 2)


def forked(job):
    """Return the exit status of a job in a process of its own."""
    process = multiprocessing.get_context("fork").Process(target=job)
    process.start()
    process.join(60)
    process.kill()
    return process.exitcode


@pytest.mark.parametrize(
    ("suffix", "stream", "options"),
    [
        ("vdif", lossy, {"samples_per_frame": 3200}),
        ("dada", lossy, {}),
        ("npy", lossy, {"scheduler": "synchronous"}),
        ("raw", channels, {}),
        ("fil", channels, {"bps": 8, "scale": 30}),
        ("fits", channels, {"bps": 8, "average": 2}),
        ("h5", channels, {"average": 4}),
    ],
)
def test_a_job_goes_on_to_the_same_bytes_and_account(blocks, suffix, stream, options):
    job = writing(f"a.{suffix}", stream, **options)
    account, count = blocks.run(lambda: job(f"b.{suffix}", resume=False))
    assert count > 2 and "missing" in account[-1]
    blocks.run(job, 1)
    blocks.run(job, 1)
    assert blocks.run(job) == (account, count - 2)
    assert same(f"a.{suffix}", f"b.{suffix}") and len(left()) == 2


def test_a_kill_keeps_the_work_and_frees_the_lock(blocks, monkeypatch):
    job = writing("a.npy")
    count = blocks.run(lambda: job("b.npy"))[1]
    monkeypatch.setattr(output, "JOURNAL_SECONDS", 0.001)
    appends = Watch(monkeypatch, Journal, "append")

    def die():
        while sum(entry[1] for _, entry in appends.calls[1:]) < 3:
            time.sleep(0.001)
        while len(list(Journal(journal()).entries())) < len(appends.calls):
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGKILL)

    blocks.die = die
    assert forked(lambda: blocks.run(job, 3)) == -signal.SIGKILL
    assert blocks.run(job)[1] == count - 3
    assert same("a.npy", "b.npy") and len(left()) == 2


def test_another_scheduler_may_go_on(blocks):
    count = blocks.run(writing("b.npy"))[1]
    blocks.run(writing("a.npy"), 3)
    job = writing("a.npy", lambda: observed(memory=10**9), scheduler="threads")
    assert blocks.run(job)[1] == count - 3 and same("a.npy", "b.npy")


def test_a_power_cut_at_any_flush_loses_nothing_that_is_claimed(monkeypatch):
    """The worst cut keeps all of the journal, and only what was flushed of the records."""
    job, disk, cuts = writing("a.h5", lossy, duration=20000), {}, []

    def fsync(descriptor):
        for path in Path().glob("*.part"):
            if (
                "journal" in path.name
                or path.stat().st_ino == os.fstat(descriptor).st_ino
            ):
                disk[path] = path.read_bytes()
        cuts.append(disk.copy())

    with monkeypatch.context() as patch:
        add = output.Resumable.add
        patch.setattr(os, "fsync", fsync)
        patch.setattr(output, "JOURNAL_SECONDS", 1000)
        patch.setattr(output.Resumable, "add", lambda o, r: (add(o, r), o._save()))
        account = job()
    Path("a.h5").rename("b.h5")
    assert len(cuts) > 6
    for cut in cuts:
        for path, data in cut.items():
            path.write_bytes(data)
        assert job() == account and same("a.h5", "b.h5") and len(left()) == 2
        Path("a.h5").unlink()


@pytest.mark.parametrize(
    ("harm", "kept"),
    [
        (lambda log, _: os.truncate(log, log.stat().st_size - 1), 2),
        (lambda log, _: os.truncate(log, log.stat().st_size + 4096), 3),
        (lambda log, _: log.write_bytes(log.read_bytes()[:-9] + b"\xff" * 99), 2),
        (lambda log, _: log.write_bytes(b"\xff" + log.read_bytes()), 0),
        (lambda _, draft: draft.unlink(), 0),
        (lambda _, draft: os.truncate(draft, 1000), 0),
    ],
)
def test_damaged_work_is_done_again(blocks, harm, kept):
    job = writing("a.npy")
    count = blocks.run(lambda: job("b.npy"))[1]
    blocks.run(job, 2)
    blocks.run(job, 1)
    harm(journal(), Path(journal().name.replace(".journal", "")))
    assert blocks.run(job)[1] == count - kept and same("a.npy", "b.npy")


def test_work_that_two_runs_entered_counts_once(blocks):
    job = writing("a.npy")
    count = blocks.run(lambda: job("b.npy"))[1]
    blocks.run(job, 2)
    log = Journal(journal())
    log.append(list(log.entries())[1])
    log.close()
    assert blocks.run(job)[1] == count - 2 and same("a.npy", "b.npy")


def test_tables_that_a_kill_wrecked_are_made_again(blocks, monkeypatch):
    job, losses = (
        writing("a.h5", channels),
        Watch(monkeypatch, HDF5Encoder, "add_losses"),
    )
    job("b.h5", resume=False)
    losses.run(job, 1)
    with losses.calls[0][1].open("r+b") as file:
        file.write(bytes(1000))
    losses.fatal = None
    assert blocks.run(job)[1] == 0 and same("a.h5", "b.h5") and len(left()) == 2


@pytest.mark.parametrize(
    ("stream", "options"),
    [
        (channels, {"average": "all"}),
        (channels, {"average": "all", "scheduler": "synchronous"}),
        (lambda: Correlate(lossy(), 2, average="all"), {}),
    ],
)
def test_a_single_mean_goes_on_from_its_subtotal(monkeypatch, stream, options):
    monkeypatch.setattr(subtotals, "SAVE_SECONDS", 0)
    monkeypatch.setattr(subtotals, "SAVING_TIME", np.inf)
    job = writing("a.h5", stream, **options)
    parts = Watch(monkeypatch, subtotals.Subtotals, "offer")
    account, count = parts.run(lambda: job("b.h5", resume=False))
    parts.run(job, 2)
    assert parts.run(job) == (account, count - 2)
    assert same("a.h5", "b.h5") and len(left()) == 2


@pytest.fixture
def aro():
    spectra = builders.recorded(np.random.default_rng(0), 600, 2)
    return save(Path("aro.vdif"), builders.vdif(spectra))


def test_the_command_resumes_and_says_so(aro, blocks, capsys):
    line = "invert {} --pfb chime --workers 1 --resume -o {}"
    count = blocks.run(lambda: main(line.format(aro, "b.npy").split()))[1]
    blocks.run(lambda: main(line.format(aro, "a.npy").split()), 1)
    again = line.format(aro.absolute(), "a.npy").split()
    assert blocks.run(lambda: main(again)) == (0, count - 1) and same("a.npy", "b.npy")
    assert "a.npy: going on from " in capsys.readouterr().err


@pytest.mark.parametrize("change", ["options", "input files", "version"])
def test_the_work_of_another_job_is_named_and_not_used(
    aro, blocks, monkeypatch, change
):
    def job(phi=0.1):
        return writing("a.npy", lambda: opened(aro, "chime", phi=phi, workers=1))()

    blocks.run(job, 1)
    kept = {path: path.read_bytes() for path in Path().glob("*.part")}
    if change == "input files":
        os.utime(aro, ns=(0, aro.stat().st_mtime_ns + 10**9))
    if change == "version":
        monkeypatch.setattr(fingerprint, "_version", lambda: "another")
    (_, warning), _ = blocks.run(lambda: job(0.2 if change == "options" else 0.1))
    assert blocks.calls[0][2].start == 0 and f"other {change}" in warning
    assert len(kept) == 2 and all(path.name[5:] in warning for path in kept)
    assert kept == {path: path.read_bytes() for path in Path().glob("*.part")}


def test_each_difference_changes_the_fingerprint_and_use_does_not():
    def tag(stream):
        encoder = NpyEncoder(stream.description)
        return fingerprint.fingerprint(stream.signal, encoder, stream.verify).tag

    def late(rate):
        return lambda time: rate * (time - START).to(u.s)

    makers = [
        observed,
        lambda: observed(-1),
        lambda: observed(lost=slice(1000, 1001)),
        lambda: observed(subset=0),
        lambda: observed(subset=1),
        lambda: observed(gain=np.linspace(1, 2, 32)),
        lambda: observed(stamp="start"),
        lambda: observed(conjugate=True),
        lambda: observed(method="naive"),
        lambda: observed(verify=True),
        lambda: observed(source="Crab"),
        lambda: ipfb.ForwardPFB(observed(), ipfb.PFB(16)),
        lambda: Rechannelize(observed(), 2),
        lambda: Rechannelize(observed(), 2, taper="hann"),
        lambda: Rechannelize(observed(), 2, dm=0.001),
        lambda: Rechannelize(observed(), 2, delay=late(1e-6)),
        lambda: Rechannelize(observed(), 2, delay=late(1.001e-6)),
    ]
    tags = [tag(make()) for make in makers]
    assert len(set(tags)) == len(tags)
    (used := Rechannelize(observed(), 2)).read(1)
    assert tag(used) == tag(Rechannelize(observed(), 2))


def test_a_stream_that_cannot_be_told_from_another_is_refused():
    with pytest.raises(ValueError, match=r"StreamGenerator.*without resume"):
        write(builders.stream(np.ones((64, 2)), 1 * u.MHz), "a.npy", resume=True)
    assert not left()


def test_the_same_job_cannot_run_twice_at_once(blocks):
    def second():
        blocks.fatal = None
        with pytest.raises(FileExistsError, match="running already"):
            job()
        refused.append(True)

    job, refused = writing("a.npy"), []
    job("b.npy")
    blocks.calls, blocks.fatal, blocks.die = [], 2, second
    job()
    assert refused and same("a.npy", "b.npy")


def test_without_locks_a_job_warns_and_runs(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    assert "no locks" in writing("a.npy")()[1] and left() == ["a.npy"]


def test_a_failed_flush_stops_the_job_and_claims_nothing(blocks, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    job = writing("a.npy")
    count = blocks.run(lambda: job("b.npy"))[1]
    blocks.run(job, 2)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"'a\.npy'"):
        patch.setattr(output, "flush", fail)
        blocks.run(job)
    assert blocks.run(job)[1] == count - 2


def test_a_job_that_did_nothing_leaves_nothing(blocks):
    blocks.run(writing("a.npy"), 0)
    assert not left()


def signalled(blocks, number, before=signal.SIG_DFL):
    """Return the exit status of a job, without resume, that gets a signal in its midst."""

    def job():
        if number != signal.SIGKILL:
            signal.signal(number, before)
        write(observed(workers=1), "a.npy")

    observed().read(1)  # The child then need not load the kernels.
    blocks.fatal, blocks.die = 1, lambda: os.kill(os.getpid(), number)
    return forked(job)


@pytest.mark.parametrize("name", ["TERM", "HUP", "INT", "QUIT", "USR1", "USR2", "XCPU"])
def test_a_signal_leaves_nothing_and_still_kills(blocks, name):
    number = getattr(signal, f"SIG{name}")
    assert (signalled(blocks, number), [x for x in left() if "a.npy" in x]) == (
        -number,
        [],
    )


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None])
def test_a_signal_that_the_program_deals_with_is_left_to_it(blocks, handler):
    assert (signalled(blocks, signal.SIGHUP, handler), left()) == (0, ["a.npy"])


def test_handlers_are_put_back_and_a_fork_removes_nothing(blocks):
    def end_a_child():
        assert forked(lambda: os.kill(os.getpid(), signal.SIGTERM)) == -signal.SIGTERM

    before = [signal.getsignal(each) for each in signal.Signals]
    blocks.fatal, blocks.die = 1, end_a_child
    write(observed(workers=1), "a.npy")
    assert [signal.getsignal(each) for each in signal.Signals] == before


def test_a_rerun_names_what_a_kill_left(blocks):
    assert signalled(blocks, signal.SIGKILL) == -signal.SIGKILL
    (part,), blocks.fatal = left(), None
    with pytest.warns(UserWarning, match=f"killed or is still running, left {part} "):
        write(observed(), "a.npy")
