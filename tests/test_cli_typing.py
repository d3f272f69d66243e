"""What people type on the command line, and the words in which they are answered."""

import ast
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.time import Time
from builders import UNIX, albatros, save, seconds
from reference import forward, four_bit, noise

import baseband_ipfb as ipfb
from baseband_ipfb import cli
from baseband_ipfb.cli import options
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
    found = options.Taper().convert(typed, None, None)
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
    python = "|".join(name if "_" in name else f"{name}=" for name in flags)
    messages = [
        text.value
        for path in Path(ipfb.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and "cli" not in path.parts[-2:]
        for argument in node.args
        for text in getattr(argument, "values", [argument])
        if isinstance(text, ast.Constant) and " " in str(text.value).strip()
    ]
    assert len(messages) > 300
    for message in messages:
        assert not re.search(rf"\b({python})\b", in_flags(str(message), flags)), message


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
