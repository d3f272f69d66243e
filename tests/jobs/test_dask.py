"""Dask arrays, and writing from a cluster of processes on loopback."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import builders
import distributed
import numpy as np
import pytest
from builders import opened, save
from numpy.testing import assert_array_equal
from scenes import record

import baseband_ipfb as ipfb
from baseband_ipfb import Rechannelize, to_dask, write
from baseband_ipfb.cli import main
from baseband_ipfb.signals.timestream import Timestream


@pytest.fixture(scope="module")
def aro(tmp_path_factory):
    frames = builders.vdif(builders.recorded(np.random.default_rng(0), 2000, 2))
    return save(tmp_path_factory.mktemp("dask") / "aro.vdif", frames)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, silence_logs=60, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("chunks", [None, 777])
def test_threads_give_the_streams_samples(aro, small_blocks, chunks):
    for stream in (
        ipfb.open_spectra(aro, "chime"),
        Rechannelize(opened(aro, "chime"), 2),
    ):
        array = to_dask(stream, chunks)
        assert (array.shape, array.dtype) == (stream.shape, stream.dtype)
        assert_array_equal(array.compute(scheduler="threads"), stream.read())


def test_tasks_carry_no_data(aro):
    with opened(aro, "chime") as fh:
        fh.read(10)
        array = to_dask(fh, 10**6)
    assert len(pickle.dumps(dict(array.dask))) < aro.stat().st_size / 50


def test_a_cluster_gives_the_same_array(aro, client):
    fh = opened(aro, "chime")
    assert_array_equal(client.compute(to_dask(fh, 900000)).result(), fh.read())


@pytest.mark.parametrize("suffix", ["vdif", "dada", "raw", "fil", "h5"])
def test_a_cluster_writes_the_same_file(aro, client, tmp_path, small_blocks, suffix):
    stream = opened(aro, "chime", telescope="CHIME", coordinates="05:34:32 +22:00:52")
    stream = Rechannelize(stream, 4) if suffix in ("raw", "fil") else stream
    options = {"bands": [(600, 616) * u.MHz]} if suffix == "vdif" else {}
    here, there = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    write(stream, here, **options)
    write(stream, there, scheduler=client, **options)
    assert here.read_bytes() == there.read_bytes()


def test_the_command_takes_a_schedulers_address(aro, client, tmp_path):
    command = [
        "invert",
        str(aro),
        "--pfb",
        "chime",
        "-q",
        "-o",
        str(tmp_path / "a.npy"),
    ]
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert_array_equal(np.load(tmp_path / "a.npy"), opened(aro, "chime").read())


def test_a_worker_may_be_stopped_midway(aro, client, tmp_path, small_blocks):
    class Stalling(Timestream):
        """Holds up the first worker to reach the middle, and says which that is."""

        def compute(self, run, start, out, scratch):
            marker = tmp_path / "stalled"
            if start > self.description.length / 2 and not marker.exists():
                (tmp_path / "pid").write_text(str(os.getpid()))
                (tmp_path / "pid").rename(marker)
                time.sleep(60)
            super().compute(run, start, out, scratch)

    stream = opened(aro, "chime")
    stream.signal.__class__ = Stalling
    workers = client.run(os.getpid).values()
    with ThreadPoolExecutor() as pool:
        job = pool.submit(write, stream, tmp_path / "a.npy", scheduler=client)
        while not (tmp_path / "stalled").exists() and not job.done():
            time.sleep(0.01)
        pid = int((tmp_path / "stalled").read_text())
        assert pid in workers
        assert not (tmp_path / "a.npy").exists()
        os.kill(pid, 9)
        job.result(50)
    assert_array_equal(np.load(tmp_path / "a.npy"), opened(aro, "chime").read())


def test_what_workers_notice_reaches_the_user(rng, client, tmp_path):
    mask = ipfb.plan_prior(pfb := ipfb.PFB(32), 0.1, phi=0.1)
    path = record(tmp_path / "a.ipfb", rng.standard_normal(32000), pfb, prior=mask)
    stream = opened(path, max_steps=1, precondition=False)
    with pytest.warns(UserWarning, match="CG did not converge"):
        write(stream, tmp_path / "a.npy", scheduler=client)
