"""What DiFX needs of a VDIF file, and what it must be told."""

import re
from fractions import Fraction

import astropy.units as u
import baseband
import builders
import decoders
import numpy as np
import pytest
from builders import START, counts, save
from numpy.testing import assert_array_equal
from reference import noise
from skies import blank_sky

from baseband_ipfb import MissingDataWarning, write
from baseband_ipfb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*times the power")
BANDS = [(586, 590) * u.MHz, (578, 582) * u.MHz]


def frames(path):
    words = np.fromfile(path, "<u4")
    return words.reshape(-1, 2 * (words[2] & 0xFFFFFF))


def flags(path):
    """Return the invalid bits, as (frame, thread)."""
    return decoders.vdif(path).header[..., 0] >> 31


@pytest.mark.parametrize("bps", [1, 2, 4, 8])
def test_difx_and_baseband_drop_the_same_frames(rng, tmp_path, bps):
    stream, path = (
        blank_sky(rng, 4000, lost=(slice(1000, 2000), 1)),
        tmp_path / "a.vdif",
    )
    with pytest.warns(MissingDataWarning):
        write(stream, path, bands=BANDS, bps=bps, samples_per_frame=1600)
    words = frames(path)
    invalid = words[:, 0] >> 31 == 1
    assert invalid.sum() == 2 * 10
    # vdifmux looks at a frame's last word, and mark5access at its first and last two.
    assert_array_equal((words[:, 8:] == 0x11223344).all(1), invalid)
    assert_array_equal(words[:, -1] == 0x11223344, invalid)
    with baseband.open(path, fill_value=np.nan) as fh:
        assert_array_equal(np.isnan(fh.read()[::1600]).ravel(), invalid)


@pytest.mark.parametrize(
    ("lost", "flagged"),
    [
        (np.arange(100, 4000, 50), []),
        (slice(1000, 1020), []),
        (slice(1000, 1030), [0, 1, 2, 3]),
        ((slice(1000, 1030), 0), [0, 2]),
        ((slice(1000, 1250), slice(None), slice(4, 8)), [2, 3]),
        ((slice(1000, 1250), slice(None), slice(14, 19)), []),
    ],
)
def test_a_frame_is_flagged_if_a_tenth_of_its_own_data_is_gone(
    rng, tmp_path, lost, flagged
):
    stream, path = blank_sky(rng, 4000, lost=lost, verify=False), tmp_path / "a.vdif"
    expected = np.zeros((16, 4))
    expected[4, flagged] = 1
    if flagged:
        with pytest.warns(MissingDataWarning):
            write(stream, path, bands=BANDS, samples_per_frame=4000)
    else:
        write(stream, path, bands=BANDS, samples_per_frame=4000)
    assert_array_equal(flags(path), expected)


@pytest.mark.parametrize(
    ("width", "bps", "size"), [(16, 2, 5032), (2, 2, 432), (8, 2, 2032), (4, 8, 5032)]
)
def test_the_settings_alone_fix_the_frame_size(rng, tmp_path, width, bps, size):
    stream, path = blank_sky(rng, 12000), tmp_path / "a.vdif"
    for duration in (1, 3, 24) * u.ms:
        band = (576, 576 + width) * u.MHz
        written = write(
            stream, path, bands=band, bps=bps, duration=duration, overwrite=True
        )
        assert 4 * frames(path).shape[1] == size
        assert f"frames of {size} bytes, {bps} bits" in str(written)


def test_data_shorter_than_a_frame_get_shorter_frames_and_a_warning(rng, tmp_path):
    with pytest.warns(UserWarning, match="do not fill one usual frame"):
        written = write(blank_sky(rng, 200), tmp_path / "a.vdif")
    assert written.shape[0] == 12800


@pytest.mark.parametrize("phase", [0.1, 0.4, 0.6, 0.9])
@pytest.mark.parametrize("as_time", [True, False])
def test_a_whole_second_between_samples_is_the_one_given(rng, tmp_path, phase, as_time):
    lead = (1000 + phase) / 10.1e6 * u.s
    stream = builders.stream(noise(rng, 60000), 10.1 * u.MHz, START - lead)
    path, start = tmp_path / "a.vdif", START if as_time else lead
    written = write(stream, path, start=start, duration=4 * u.ms)
    found = decoders.vdif(path)
    assert (found.start, Fraction(len(found.data), found.rate)) == (
        0,
        Fraction(4, 1000),
    )
    assert written.trimmed.value == pytest.approx([0, 0], abs=3e-11)


@pytest.mark.parametrize(("nband", "bps"), [(33, 2), (25, 2), (9, 2), (16, 8)])
def test_thread_counts_that_difx_cannot_take_get_a_warning(rng, tmp_path, nband, bps):
    bands = [(580 + k / 8, 582 + k / 8) * u.MHz for k in range(nband)]
    with pytest.warns(
        UserWarning, match=f"cannot take {2 * nband} threads of {bps} bits"
    ):
        write(blank_sky(rng, 600), tmp_path / "a.vdif", bands=bands, bps=bps)


def test_frames_of_no_whole_nanosecond_get_a_warning(rng, tmp_path):
    band = (580, 583.001) * u.MHz
    with pytest.warns(UserWarning, match="nanoseconds"):
        write(
            blank_sky(rng, 600),
            tmp_path / "a.vdif",
            bands=band,
            bps=8,
            samples_per_frame=2000,
        )


def statements(vex, key):
    found = re.findall(rf"{key} = (.*);", vex)
    return [[field.strip() for field in line.split(":")] for line in found]


@pytest.mark.parametrize(("sideband", "edges"), [(1, (586, 578)), (-1, (590, 582))])
def test_the_set_up_names_each_thread(rng, tmp_path, sideband, edges):
    stream, path = blank_sky(rng, 600, polarization=["R", "L"]), tmp_path / "a.vdif"
    written = write(stream, path, bands=BANDS, station="Ar", sideband=sideband)
    assert written.difx_format == "INTERLACEDVDIF/0:1:2:3/1032/2"
    assert written.v2d.split()[:5] == [
        *("ANTENNA", "Ar", "{"),
        *(f"file={path}", f"format={written.difx_format}"),
    ]
    vex = written.vex
    feeds = {name: feed for name, _, feed, *_ in statements(vex, "if_def")}
    converters = {
        name: feeds[source] for name, _, source in statements(vex, "BBC_assign")
    }
    channels = {
        name: (edge, side, width, converters[converter])
        for _, edge, side, width, name, converter, _ in statements(vex, "chan_def")
    }
    threads = [
        channels[name]
        for _, name, bit, *_ in statements(vex, "fanout_def")
        if bit == "sign"
    ]
    side = "U" if sideband > 0 else "L"
    assert threads == [
        (f"{edge} MHz", side, "4 MHz", feed) for edge in edges for feed in "RL"
    ]
    # SFXC takes each channel's thread, the bits and the payload's bytes from here.
    assert "ref $THREADS" in vex
    carried = {int(n): channels[name] for name, n, _ in statements(vex, " channel")}
    assert carried == dict(enumerate(threads))
    payload = str(4 * frames(path).shape[1] - 32)
    assert [(each[0], each[5], each[8]) for each in statements(vex, "thread")] == [
        (str(n), "2", payload) for n in range(4)
    ]
    assert statements(vex, "sample_rate") == [["8 Ms/sec"]]
    for block, name in re.findall(r"ref (\$\w+) = (\w+):Ar;", vex):
        assert f"{block};\ndef {name};" in vex
    assert ("upper" if sideband > 0 else "lower") + " sideband" in str(written)
    assert "578 to 582 MHz: thread 2 = R, thread 3 = L" in str(written)


def test_what_the_set_up_cannot_know_is_said(rng, tmp_path):
    written = write(blank_sky(rng, 600, subset=0), tmp_path / "a.vdif")
    assert written.difx_format == "VDIF/5032/2"
    assert "not labelled" in written.vex
    assert "names no station" in written.vex
    written = write(builders.stream(noise(rng, 10**5), 8 * u.MHz), tmp_path / "b.vdif")
    with pytest.raises(ValueError, match="sky frequency"):
        written.vex  # noqa: B018
    assert write(blank_sky(rng, 60), tmp_path / "a.npy").vex is None


def test_the_command_writes_the_set_up(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in", builders.vdif(counts(rng, (300, 2, 1024))))
    command = "invert in --pfb chime --band 600MHz 616MHz --station Ar --vex a.vex --v2d a.v2d -o"
    assert main(f"{command} a.dada".split()) != 0
    assert main(f"{command} a.vex --format vdif".split()) != 0
    assert main(f"{command} a.vdif".split()) == 0
    assert "frames of 5032 bytes" in capsys.readouterr().out
    assert "600 MHz : U : 16 MHz" in (tmp_path / "a.vex").read_text()
    assert "INTERLACEDVDIF/0:1/5032/2" in (tmp_path / "a.v2d").read_text()
    assert main(f"{command} b.vdif".split()) != 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "a.v2d",
        "a.vdif",
        "a.vex",
        "in",
    ]
