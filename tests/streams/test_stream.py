"""Baseband's stream protocol, the plugin, and the tools that build on them."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import baseband
import baseband.data
import builders
import numpy as np
import pulsarbat
import pytest
from astropy.time import TimeDelta
from baseband_tasks.dispersion import Dedisperse, Disperse
from baseband_tasks.functions import Square
from baseband_tasks.integration import Fold, Integrate
from builders import START, counts, opened, random_numbers, save, seconds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, noise, stamped

import baseband_ipfb as ipfb
from baseband_ipfb import PFB


@pytest.fixture(scope="module")
def aro(tmp_path_factory):
    spectra = builders.recorded(np.random.default_rng(0), 300, 2)
    return save(tmp_path_factory.mktemp("aro") / "aro.vdif", builders.vdif(spectra))


@pytest.fixture(params=["baseband", "inverse", "spectra", "fine", "forward"])
def fh(request, aro):
    """Each of our streams, and one of baseband's to show that the contract is its own."""
    with {
        "baseband": lambda: baseband.open(aro, sample_rate=390625 * u.Hz),
        "inverse": lambda: opened(aro, "chime"),
        "spectra": lambda: ipfb.open_spectra(aro, "chime"),
        "fine": lambda: ipfb.Rechannelize(opened(aro, "chime"), 3),
        "forward": lambda: ipfb.ForwardPFB(opened(aro, "chime"), PFB(100, 3)),
    }[request.param]() as stream:
        yield stream


def test_reading(fh):
    whole = fh.read()
    assert (whole.shape, whole.dtype, whole.size, whole.ndim) == (
        fh.shape,
        fh.dtype,
        fh.size,
        fh.ndim,
    )
    assert fh.read().shape == (0, *fh.sample_shape)
    assert fh.complex_data == np.iscomplexobj(whole)
    assert len(whole) % fh.samples_per_frame == 0
    assert fh.seek(-7, 2) == len(whole) - 7
    with pytest.raises(EOFError):
        fh.read(8)
    out = np.empty_like(whole[:3])
    assert fh.read(99, out=out) is out
    assert_array_equal(out, whole[-7:-4])
    assert_array_equal(fh.read(-1), whole[-4:])
    fh.seek(1, "end")
    with pytest.raises(EOFError):
        fh.read()


def test_seeking(fh):
    step = 1 / fh.sample_rate
    assert fh.seek(20.4 * step) == 20
    assert fh.seek(TimeDelta((5 * step).to(u.s)), "current") == fh.offset == 25
    assert fh.seek(fh.start_time + 30.6 * step, 2) == 31
    assert fh.seek(np.int64(-1), 1) == fh.tell() == 30
    assert u.isclose(fh.tell(u.us), 30 * step)
    assert abs(fh.tell("time") - fh.start_time - 30 * step) < 0.1 * u.ns
    assert abs(fh.stop_time - fh.start_time - fh.shape[0] * step) < 0.1 * u.ns
    with pytest.raises(ValueError, match="whence"):
        fh.seek(0, 3)


def test_copies_keep_their_place(fh):
    fh.seek(11)
    copies = [pickle.loads(pickle.dumps(fh)), copy.deepcopy(fh)]
    expected = fh.read(5)
    for other in copies:
        with other:
            assert other.tell() == 11
            assert_array_equal(other.read(5), expected)


def test_closing(fh):
    assert (fh.readable(), fh.seekable(), fh.writable(), fh.closed) == (
        True,
        True,
        False,
        False,
    )
    assert fh.info.shape == fh.shape
    fh.close()
    fh.close()
    assert fh.closed
    with pytest.raises(ValueError, match="closed"):
        fh.read(1)


def test_what_the_inverse_says_of_itself(aro):
    fh = opened(aro, "chime", polarization=["X", "Y"])
    assert (fh.shape, fh.dtype, fh.bps) == ((300 * 2048, 2), "f4", 4)
    assert (fh.sample_rate, fh.frequency, fh.sideband) == (800 * u.MHz, 800 * u.MHz, -1)
    assert seconds(fh.start_time) == pytest.approx(0, abs=1e-11)
    assert fh.polarization.tolist() == ["X", "Y"]
    fixed = opened(aro, "chime", method="wiener").phi
    assert fixed == pytest.approx(0.102, abs=0.002)
    assert 0.95 * fixed < fh.phi < fixed  # Undoing the clipping takes away some noise.
    assert not hasattr(opened(aro, "chime"), "polarization")
    assert (fh.info.format, fh.info.readable, fh.info.method) == (
        "ipfb",
        True,
        "wiener",
    )
    assert "chime" in repr(fh.info)
    fh.read(10)
    assert len(pickle.dumps(fh)) < 100_000
    with pytest.raises(ValueError, match=r"\(5, 3\).*\(2,\)"):
        fh.read(out=np.empty((5, 3)))
    with pytest.raises(TypeError, match=r"1\.5.*whole number"):
        fh.seek(1.5)


@pytest.mark.parametrize(("stamp", "frames"), [("start", 1.5), ("end", -1.5)])
def test_other_stamps_move_only_the_time(aro, stamp, frames):
    fh = opened(aro, "chime", stamp=stamp)
    assert seconds(fh.start_time) == pytest.approx(frames * 2.56e-6, abs=1e-11)
    assert_array_equal(fh.read(99), opened(aro, "chime").read(99))


@pytest.mark.parametrize("subset", [1, [1, 0], slice(1, 2), (0,)])
def test_subset(aro, subset):
    whole = opened(aro, "chime").read()
    index = subset if isinstance(subset, tuple) else (subset,)
    assert_array_equal(opened(aro, "chime", subset=subset).read(), whole[:, *index])


def test_squeeze(rng, tmp_path):
    path = save(tmp_path / "a.vdif", builders.vdif(counts(rng, (9, 1, 1024))))
    assert opened(path, "chime").sample_shape == ()
    assert opened(path, "chime", squeeze=False).sample_shape == (1,)
    with pytest.raises(IndexError, match=r"subset 3.*\(1,\)"):
        opened(path, "chime", squeeze=False, subset=3)


@pytest.mark.parametrize("options", [{}, {"subset": [1]}, {"squeeze": False}])
def test_a_baseband_stream_gives_what_its_name_does(aro, options):
    expected = opened(aro, "chime", **options)
    with baseband.open(aro, sample_rate=390625 * u.Hz, **options) as ih:
        ih.seek(7)
        found = ipfb.InversePFB(ih, "chime")
        assert_array_equal(found.read(), expected.read())
        assert ih.tell() == 7
    assert_array_equal(
        ipfb.InversePFB(ipfb.open_spectra(aro, "chime"), "chime").read(),
        opened(aro, "chime").read(),
    )


@pytest.mark.parametrize("solver", ["wiener", "naive", "cg", "aware", "part", "fine"])
def test_any_sequence_of_reads_equals_one_read(rng, small_blocks, solver):
    pfb, x, mask = PFB(16), noise(rng, (16 * 1203, 2)), np.eye(16, dtype=bool)
    spectra = forward(x, pfb.window)
    spectra[400:405, 0] = np.nan
    options = {
        "naive": {"method": "naive"},
        "cg": {"prior": ipfb.Prior(mask, x[np.resize(mask, len(x))])},
        "aware": {"spectrum": "auto"},
        "part": {"channels": [2, 3, 4]},
    }.get(solver, {})
    spectra = spectra[..., options.get("channels", slice(None))]

    def make(workers):
        stream = ipfb.InversePFB(
            spectra, pfb, phi=0.3, verify=False, workers=workers, **options
        )
        return ipfb.Rechannelize(stream, 3) if solver == "fine" else stream

    whole, excess = make(1).read(), make(1).excess_error()
    place = st.integers(0, len(whole))

    @given(st.integers(1, 3), st.lists(st.tuples(st.none() | place, place), max_size=6))
    def run(workers, reads):
        stream = make(workers)
        for start, count in reads:
            start = stream.tell() if start is None else stream.seek(start)
            rows = slice(start, start + count // 3)
            assert_allclose(
                stream.excess_error(len(whole[rows])), excess[rows], atol=1e-6
            )
            assert_array_equal(stream.read(len(whole[rows])), whole[rows])

    run()


def test_readers_in_threads_do_not_disturb_each_other(rng, aro, small_blocks):
    fh = opened(aro, "chime")
    chunks = fh.read().reshape(8, -1, 2)
    fh.seek(12345)
    readers, order = (
        [pickle.loads(pickle.dumps(fh)) for _ in range(4)],
        rng.permutation(8),
    )

    def work(reader, indices):
        assert reader.tell() == 12345
        assert reader.read(0).shape == (0, 2)
        for index in indices:
            reader.seek(index * chunks.shape[1])
            assert_array_equal(reader.read(chunks.shape[1]), chunks[index])

    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(work, readers, order.reshape(4, 2)))) == 4


def test_file_info(aro):
    assert baseband.file_info(aro).format == "vdif"
    assert baseband.file_info(baseband.data.SAMPLE_DADA).format == "dada"
    assert not baseband.file_info(aro, "ipfb")
    assert baseband.file_info(aro, "ipfb", pfb="chime").shape == (300 * 2048, 2)


def test_asking_about_a_foreign_file_loads_nothing(aro):
    code = f"""if True:
        import sys, baseband
        assert not baseband.file_info({str(aro)!r}, 'ipfb')
        assert not {{'numba', 'scipy', 'matplotlib', 'baseband_ipfb.bank.pfb'}} & set(sys.modules)
        baseband.open({str(aro)!r}, format='ipfb', pfb='chime').read(0)
        assert not {{'numba', 'matplotlib', 'dask', 'h5py'}} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_mistakes_on_opening(aro, tmp_path):
    unknown = save(tmp_path / "a.vdif", builders.vdif(np.ones((8, 2, 512))))
    with pytest.raises(TypeError, match=r"pfb is not given.*chime"):
        opened(unknown, sample_rate=390625 * u.Hz)
    with pytest.raises(ValueError, match="a pfb such as 'chime'"):
        opened(unknown)
    with pytest.raises(
        ValueError, match=r"aro.vdif.*1024 channels.*'albatros'.*makes 2048"
    ):
        opened(aro, "albatros", sample_rate=390625 * u.Hz)
    with pytest.raises(ValueError, match=r"mode is 'rb'.*'rs'"):
        baseband.open(aro, "rb", format="ipfb")
    with pytest.raises(FileNotFoundError):
        opened(tmp_path / "none.vdif", "chime")
    with pytest.raises(ValueError, match=r"junk: not recognised.*raw_format"):
        opened(save(tmp_path / "junk", [b"\xff" * 999]), "chime")
    with pytest.raises(ValueError, match="inverted already"):
        ipfb.InversePFB(opened(aro, "chime"), "chime")


def test_square_integrate_and_fold(aro):
    fh = opened(aro, "chime")
    power = fh.read() ** 2
    assert_allclose(
        Integrate(Square(fh), 2048).read(),
        power.reshape(300, 2048, 2).mean(1),
        rtol=1e-4,
    )

    def phase(time):
        return ((time - START + 0.6 * u.ns) / (64 * 1.25 * u.ns)).to(u.one) * u.cycle

    folded = Fold(Square(fh), 8, phase).read()
    assert_allclose(folded[0], power.reshape(-1, 8, 8, 2).mean((0, 2)), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*times the power")
def test_dedisperse_finds_a_pulse_at_its_time():
    pfb = PFB(64, frequency=400 * u.MHz, sideband=-1)
    x = np.zeros((1 << 17, 1))
    x[60000] = 1
    sky = builders.stream(x, 16 * u.MHz, frequency=400 * u.MHz, sideband=-1)
    smeared = Disperse(sky, 0.1)
    inverse = ipfb.InversePFB(ipfb.ForwardPFB(smeared, pfb), pfb, phi=0.01)
    restored = Dedisperse(inverse, 0.1)
    found = restored.read()
    assert abs(smeared.read()).max() < 0.1
    assert found.max() > 0.99
    assert seconds(restored.start_time) * 16e6 + found.argmax() == pytest.approx(
        60000, abs=1e-3
    )


@random_numbers
def test_pulsarbat_reads_it(rng, tmp_path):
    path = save(tmp_path / "a.raw", builders.guppi(counts(rng, (512, 2, 8)), 128))
    reader = pulsarbat.readers.BasebandReader(path, format="ipfb", pfb="guppi")
    signal, fh = reader.read(100, 500), opened(path, "guppi")
    fh.seek(100)
    assert abs(signal.start_time - fh.time) < 0.1 * u.ns
    assert signal.sample_rate == fh.sample_rate
    assert_array_equal(signal.data, fh.read(500))


def test_a_stream_with_channels_first(rng):
    pfb, x = PFB(32), noise(rng, (32 * 300, 2))
    ih = builders.stream(forward(x, pfb.window).swapaxes(1, 2), 1 * u.kHz)
    found = ipfb.InversePFB(ih, pfb, phi=0.01, channel_axis=1).read()
    assert np.std((found - stamped(x, pfb.window))[3200:-3200]) < 0.1
