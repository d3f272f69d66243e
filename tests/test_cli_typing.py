"""What people type on the command line, and the words in which they are answered."""

import ast
import re
import shlex
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from builders import UNIX, albatros, save, seconds
from numpy.testing import assert_allclose
from reference import forward, four_bit, noise

import baseband_ipfb as ipfb
from baseband_ipfb import cli
from baseband_ipfb.cli import parameter_types
from baseband_ipfb.cli.wording import flags_of, in_flags

#: ALBATROS's spectra per second, and the bins that are recorded.
RATE, BINS = 250e6 / 4096, range(1800, 1810)
FLAGS = flags_of(cli.ipfb.commands["rechannelize"])


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A third of a second of noise in two inputs."""
    x = noise(np.random.default_rng(3), (20003 * 16, 2), True)
    spectra = four_bit(forward(x, ipfb.PFB(16).window)[..., : len(BINS)])[0]
    return save(
        tmp_path_factory.mktemp("typed") / f"{UNIX}.raw", albatros(spectra, BINS)
    )


@pytest.fixture
def run(recording, tmp_path, monkeypatch, capsys):
    """Run a command line in which FILE is the recording."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        capsys.readouterr()
        assert cli.main(shlex.split(line.replace("FILE", str(recording)))) == status
        return capsys.readouterr()

    return command


def start_of(name):
    with h5py.File(name) as file:
        return Time(file.attrs["start_time"])


@pytest.mark.parametrize(
    "typed",
    [
        "2024-03-01T14:00:00.05+02:00",
        "'2024-03-01 12:00:00.05Z'",
        "2024-03-01 07:00:00.05 -0500",
        "60370.500000578704",
        "MJD 60370.500000578704",
    ],
)
def test_start_in_any_form(run, typed):
    run(f"rechannelize FILE --factor 1 --start {typed} --duration 1 ms -o a.h5")
    assert seconds(start_of("a.h5")) == pytest.approx(0.05, abs=0.5 / RATE)


@pytest.mark.parametrize(
    ("typed", "taper"),
    [
        ("Hann", "hann"),
        ("hann_periodic", "hann_periodic"),
        ("none", None),
        ("7.5", 7.5),
        ("kaiser,8", ("kaiser", 8)),
        ("('tukey', 0.25)", ("tukey", 0.25)),
        ("taylor,4,30", ("taylor", 4, 30)),
        ("general_cosine,[0.6,0.4]", ("general_cosine", [0.6, 0.4])),
    ],
)
def test_any_taper_can_be_typed(typed, taper):
    found = parameter_types.Taper().convert(typed, None, None)
    assert ipfb.PFB(16, taper=found) == ipfb.PFB(16, taper=taper)


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("a: dm is 5, and too large.", "a: --dm is 5, and too large."),
        ("start and duration choose 1 s.", "--start and --duration choose 1 s."),
        ("Pass channels or channel_axis.", "Pass --channels or --channel-axis."),
        ("Choose them with subset.", "Choose them with --inputs."),
        ("Use band=(low, high).", "Use --band LOW HIGH."),
        ("Use polarization=['X', 'Y'].", "Use --polarization X,Y."),
        ("Use channels=range(-64, 64).", "Use --channels -64..63."),
        ("Use conjugate=False, or bps=16.", "Use --no-conjugate, or --bps 16."),
        ("Use header={'ORDER': 'TFP'}.", "Use --header ORDER=TFP."),
        ("Use raw_dtype='>i2'.", "Use --raw-dtype '>i2'."),
        ("As in PFB(8192, ntap=8).", "As in --nfft 8192 --ntap 8."),
        ("As in PFB.preset(name, frequency=...).", "As in --frequency."),
        ("Use more channels; its band is narrow, and the start is late.", None),
        ("x/start_time.raw: its nchan is 'sample_rate', from dm=5/a.raw.", None),
        ("my dm list: it is empty.", None),
    ],
)
def test_arguments_become_flags_and_nothing_else_does(python, command):
    assert in_flags(python, FLAGS, ["my dm list"]) == (command or python)


def test_no_message_of_the_library_is_left_with_an_arguments_name():
    flags = FLAGS | flags_of(cli.ipfb.commands["correlate"])
    names = "|".join(name if "_" in name else f"{name}=" for name in flags)
    python = re.compile(rf"\b({names})\b")
    messages = [
        text.value
        for path in Path(ipfb.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and "cli" not in path.parts[-2:]
        for argument in node.args
        for text in getattr(argument, "values", [argument])
        if isinstance(text, ast.Constant) and " " in str(text.value).strip()
    ]
    named = list(filter(python.search, map(str, messages)))
    assert len(named) > 30
    for message in named:
        assert not python.search(in_flags(message, flags)), message


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--factor 4 --reference-frequency 1GHz", "--reference-frequency .* give --dm"),
        ("", "either --factor or --resolution.* 10kHz, or else --nchan"),
        ("--factor 4 --ntap 0", "--ntap is 0"),
        ("--factor 4 --fine-ntap 0", "--fine-ntap is 0"),
        ("--factor 4 --fine-taper kaiser", "--fine-taper is 'kaiser'"),
        ("--factor 4 --grid noon", "--grid is 'noon'.*MJD"),
        ("--factor 4 --inputs 7", r"--inputs \[7\]"),
        ("--factor 4 --raw-format binary", "--raw-dtype int8 and --raw-shape 2,1024"),
    ],
)
def test_an_error_names_the_flag(run, line, message):
    assert re.search(message, run(f"rechannelize FILE {line} -o a.h5", 1).err)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--rm 1e9 --polarization X,Y", r"--rm is 1e\+09, which parts the two hands"),
        ("--rm 1e300 --polarization X,Y", "--rm is"),
        ("--dm 1e9", "--dm is"),
        ("--dm -1e300", "--dm is"),
        ("--dm 1 --reference-frequency 1Hz", "--reference-frequency is"),
        ("--delay 1e12s", "--delay is"),
        ("--delay-rate -1s/s", "--delay has a rate of -1 s/s"),
        ("--average 1ns", "--average is 1.0 ns, but one spectrum lasts"),
        ("--average 1h", "--average is 1.0 h.*--average all"),
        ("--bps 8", "--bps is for fil, psrfits, vdif, and not for hdf5"),
    ],
)
def test_a_value_out_of_range_is_named(run, line, message):
    assert re.search(
        message, run(f"rechannelize FILE --factor 4 {line} -o a.h5", 1).err
    )


def test_a_flag_of_another_format(run):
    said = run("correlate FILE --factor 4 --position 79,-90,190 -o a.h5", 1).err
    assert "a.h5: --position is for uvh5, and not for hdf5" in said


def test_average_as_a_duration(run, recording):
    """A millisecond is 61.04 spectra."""
    run("rechannelize FILE --factor 1 --average 1ms -o a.npy")
    fine = ipfb.Rechannelize(ipfb.InversePFB(recording), 1)
    ipfb.write(fine, "b.npy", average=TimeDelta(1 * u.ms))
    ipfb.write(fine, "c.npy", average=61)
    assert len({Path(f"{name}.npy").read_bytes() for name in "abc"}) == 1


def test_average_as_a_duration_in_a_plot(run):
    said = run("plot FILE --average 1ms --duration 0.1s --products I -o a.png").out
    assert "--average 61" in said


def test_start_and_seek_take_text_in_python(recording, tmp_path):
    fh = ipfb.InversePFB(recording)
    start = "2024-03-01T13:00:00.05+01:00"
    written = ipfb.write(fh, tmp_path / "a.npy", start=start, duration=10)
    assert seconds(written.start_time) == pytest.approx(0.05, abs=1e-6)
    assert fh.seek(start, "end") == fh.seek(50 * u.ms)


def test_an_offset_that_a_sweep_moves_gives_the_time_to_use(run):
    job = (
        "rechannelize FILE --factor 1 --dm 10 --reference-frequency 111MHz --overwrite"
    )
    said = run(f"{job} --start 140ms --duration 20ms -o a.h5").err
    # The top of the band, 110.443 MHz, comes this long after the reference frequency.
    late = 10 / 2.41e-4 * ((1809.5 * RATE / 1e6) ** -2 - 111**-2)
    assert seconds(start_of("a.h5")) == pytest.approx(0.14 - late, abs=3 / RATE)
    told, flag = re.search(r"--start .* is (\S+) s before.*pass (.*)\.", said).groups()
    assert float(told) == pytest.approx(late, abs=3 / RATE)
    assert not run(f"{job} {flag} --duration 20ms -o a.h5").err
    assert seconds(start_of("a.h5")) == pytest.approx(0.14, abs=1 / RATE)


@pytest.mark.parametrize(
    ("line", "warned"),
    [
        ("rechannelize FILE --factor 16 --start 50ms --duration 1ms", False),
        ("rechannelize FILE --factor 1 --dm 10 --start 0s --duration 1ms", False),
        ("rechannelize FILE --factor 1 --dm 10 --start 50ms --duration 0.2s", False),
        ("rechannelize FILE --factor 1 --dm 10 --start 50ms --duration 5ms", True),
        ("correlate FILE --factor 1 --delay 20ms --start 50ms --duration 5ms", True),
    ],
)
def test_an_offset_is_warned_of_only_if_it_matters(run, line, warned):
    assert ("--start is counted" in run(f"{line} -q -o a.h5").err) == warned


#: The band's middle is the centre of a new channel, which belongs to the upper half.
LOW, MIDDLE, HIGH = (f"{each * RATE}Hz" for each in (1800.7, 1804.25, 1807.9))
BANDS = {"low": f"{LOW} {MIDDLE}", "high": f"{MIDDLE} {HIGH}", "all": f"{LOW} {HIGH}"}
CENTRES = np.arange(4 * 1800 + 3, 4 * 1808) * RATE / 4


def test_exact_bands_of_new_channels_join(run):
    found = {}
    for name, band in BANDS.items():
        run(f"rechannelize FILE --factor 4 --band {band} --exact-band -o {name}.h5")
        with h5py.File(f"{name}.h5") as file:
            found[name] = 1e6 * file["frequency"][:].ravel()
    assert_allclose(found["all"], CENTRES)
    assert_allclose(found["low"], CENTRES[:14])
    assert_allclose(found["high"], CENTRES[14:])
    assert "needs --band" in run("rechannelize FILE --exact-band -o a.h5", 2).err


@pytest.mark.filterwarnings("ignore")  # Of pyuvdata's, about coordinates.
def test_exact_bands_of_visibilities_join_in_pyuvdata(run):
    pyuvdata = pytest.importorskip("pyuvdata")
    job = "correlate FILE --factor 4 --average 0.1s --polarization X,Y --position 79,-90,190"
    for name in ("low", "high"):
        run(f"{job} --band {BANDS[name]} --exact-band -q -o {name}.uvh5")
    joined = pyuvdata.UVData.from_file(["low.uvh5", "high.uvh5"])
    assert_allclose(joined.freq_array, CENTRES)
