"""The ipfb command."""

import inspect
import json
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import astropy.units as u
import baseband
import decoders
import matplotlib.pyplot as plt
import numpy as np
import pytest
from builders import opened, seconds
from numpy.testing import assert_array_equal

import baseband_ipfb as ipfb
from baseband_ipfb import cli
from baseband_ipfb.cli import main


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "aro.vdif"
    assert main(["simulate", "--spectra", "600", "-o", str(path)]) == 0
    return path


@pytest.fixture
def run(simulated, tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds aro.vdif."""
    monkeypatch.chdir(tmp_path)
    Path("aro.vdif").symlink_to(simulated)

    def command(line, status=0):
        capsys.readouterr()
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


def test_a_stretch_beyond_the_end_is_told_in_seconds(run):
    line = "rechannelize aro.vdif --factor 16 --start 60s -o a.npy"
    assert re.search(r"from 60\.0\d* s on.*0\.00139264 s", run(line, 1).err)


def test_demo(run):
    out = run("demo").out
    centre, edge = map(float, re.findall(r"([\d.]+)%  \(predicted", out))
    assert (centre, edge) == (pytest.approx(1.0, rel=0.05), pytest.approx(10, rel=0.05))
    assert "2016-04-22" in out
    assert plt.imread("demo.png").shape[:2] == (360, 1000)


def test_info(run):
    found = json.loads(run("info aro.vdif --pfb CHIME --json").out)
    assert (found["spectra"], found["sample_rate_hz"], found["sideband"]) == (
        600,
        8e8,
        -1,
    )
    assert re.search(
        "channels +1024", run("info aro.vdif --sample-rate 390.625 kHz").out
    )


def test_check(run):
    found = json.loads(run("check aro.vdif --pfb chime --json").out)
    assert (found["window_fits"], found["neighbours"], found["ntap"]) == (True, True, 4)
    assert "DOES NOT FIT" in run("check aro.vdif --pfb chime --ntap 8", 3).out


@pytest.mark.parametrize("band", ["600MHz 616MHz", "600 MHz 0.616 GHz"])
def test_invert(run, band):
    assert (
        "32000000 Hz" in run(f"invert aro.vdif --pfb chime --band {band} -o a.vdif").out
    )
    ipfb.write(opened("aro.vdif", "chime"), "b.vdif", bands=[(600, 616) * u.MHz])
    assert Path("a.vdif").read_bytes() == Path("b.vdif").read_bytes()


@pytest.mark.parametrize("start", ["0.1ms", "2024-03-01T12:00:00.0001"])
def test_start_duration_and_options(run, start):
    run(
        f"invert aro.vdif --pfb chime --start {start} --duration 2 us --inputs 1 --phi 0.2 -o a.npy"
    )
    assert_array_equal(
        np.load("a.npy"), opened("aro.vdif", "chime", phi=0.2).read()[80000:81600, 1:]
    )


def test_rechannelize(run):
    assert (
        "out.fil" in run("rechannelize aro.vdif --pfb chime --factor 64 -o out.fil").out
    )
    found = decoders.sigproc(Path("out.fil"))
    assert found.sky[found.data.mean((0, 1)).argmax()] == pytest.approx(
        800 - 512.3 * 0.390625, abs=0.004
    )


def test_simulate_with_saved_samples(run):
    run(
        "simulate --nfft 64 --ntap 5 --taper kaiser,6 --input-rate 64MHz --saved 0.03 -o a.ipfb"
    )
    fh = baseband.open("a.ipfb")
    assert (fh.method, fh.pfb) == ("cg", ipfb.PFB(64, 5, taper=("kaiser", 6)))
    assert seconds(fh.start_time) == pytest.approx(0, abs=1e-11)
    run("invert a.ipfb -o a.npy")
    assert_array_equal(np.load("a.npy"), fh.read())


def test_plot(run):
    run("plot aro.vdif --pfb chime --band 598MHz 602MHz -o a.png")
    assert plt.imread("a.png").std() > 0.1


@pytest.mark.parametrize("command", ["", *cli.ipfb.commands])
def test_help_has_examples(run, command):
    assert re.search(f"Examples?:\n +ipfb {command}", run(f"{command} --help").out)


@pytest.mark.parametrize("command", sorted(cli.ipfb.commands.keys() - {"demo"}))
def test_help_shows_each_flag_once_under_a_heading(run, command):
    text = run(f"{command} --help").out.partition("\nMain options:\n")[2]
    shown = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text)
    flags = [max(each.opts, key=len) for each in cli.ipfb.commands[command].params]
    assert sorted(shown) == sorted(["--help", *(f for f in flags if f[0] == "-")])
    assert text.partition("\nOther options:\n")[2].count("--") == 1
    assert len(re.findall("(?m)^  -", text.partition("\n\n")[0])) < 10


@pytest.mark.parametrize("name", ipfb.__all__)
def test_help_on_a_name_has_all_its_options_and_an_example(name):
    public = getattr(ipfb, name)
    assert ">>> " in public.__doc__
    if name != "MissingDataWarning":
        words = set(re.findall(r"\w+", public.__doc__))
        assert inspect.signature(public).parameters.keys() <= words | {"options"}


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("info none.vdif", 1, "none.vdif: No such file"),
        ("info *.none", 1, r"\*\.none: No file matches it"),
        ("invert aro.vdif -o -", 2, "-o - cannot be used"),
        ("invert aro.vdif --pfb chyme -o a.npy", 1, "aro.vdif: .*'chyme'"),
        ("invert aro.vdif --pfb albatros -o a.npy", 1, "aro.vdif: .*"),
        (
            "invert aro.vdif --pfb chime -o aro.vdif --overwrite",
            1,
            "aro.vdif: it is being read",
        ),
        ("invert aro.vdif --pfb chime -o no/a.npy", 1, "no/a.npy: No such file"),
        ("invert aro.vdif --pfb chime -o a.fil", 1, "aro.vdif: .*ipfb rechannelize"),
        ("invert aro.vdif --pfb chime --start 1h -o a.npy", 1, "aro.vdif: --start"),
        (
            "invert aro.vdif --pfb chime --band 600 616 -o a.vdif",
            2,
            "'600' is not a frequency",
        ),
        (
            "invert aro.vdif --pfb chime --gain none.txt -o a.npy",
            1,
            "none.txt: No such file",
        ),
        ("rechannelize aro.vdif --pfb chime -o a.fil", 1, "aro.vdif: .*factor"),
        ("plot aro.vdif --pfb chime -o a.xyz", 1, "xyz"),
        ("simulate -o a.dat", 1, "a.dat: use the extension"),
        ("invert aro.vdif --pfb chime --raw-format vdf -o a.npy", 1, "'vdf'.*'vdif'"),
        ("invert aro.vdif --pfb chime --taper kaiser,x -o a.npy", 2, "kaiser,8"),
        ("invert aro.vdif --pfb chime --scheduler proceses -o a.npy", 1, "'processes'"),
        (
            "channelize aro.vdif --nfft 8 --raw-option ref_time=x -o a.ipfb",
            1,
            "ref_time",
        ),
        ("transmogrify", 2, "No such command"),
    ],
)
def test_a_mistake_gives_one_line(run, line, status, message):
    assert re.fullmatch(f"ipfb: error: .*{message}.*\n", run(line, status).err)
    assert [path.name for path in Path().iterdir()] == ["aro.vdif"]


@pytest.mark.parametrize("fault", [ValueError, KeyError, EOFError])
def test_a_fault_of_ours_says_so(run, monkeypatch, fault):
    def solve(*arguments):
        raise fault("oops")

    monkeypatch.setattr("baseband_ipfb.solvers.wiener.Wiener.solve", solve)
    line = "invert aro.vdif --pfb chime -o a.npy"
    said = run(line, 70).err
    assert re.fullmatch(
        "ipfb: internal error: .*oops.* fault in ipfb.*--traceback.\n", said
    )
    assert "aro.vdif" not in said
    assert "in solve" in run(f"{line} --traceback", 70).err


@pytest.mark.parametrize("room", [0, 10**6])
@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.dada"])
def test_a_full_disk_gives_one_line(run, name, room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        said = run(f"invert aro.vdif --pfb chime -o {name}", 1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert said.endswith(f"ipfb: error: {name}: File too large.\n")
    assert [path.name for path in Path().iterdir()] == ["aro.vdif"]


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)]
)
def test_a_signal_leaves_no_output(tmp_path, number, status):
    program = Path(sys.executable).with_name("ipfb")
    with subprocess.Popen(
        [program, "simulate", "--spectra", "9999999", "-o", "a.vdif"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs ignore SIGINT, and their children inherit that.
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as process:
        try:
            while process.poll() is None and not any(
                path.stat().st_size for path in tmp_path.iterdir()
            ):
                time.sleep(0.02)
            process.send_signal(number)
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, list(tmp_path.iterdir())) == (status, [])
