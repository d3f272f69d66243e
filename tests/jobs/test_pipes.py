"""Output to a pipe has the bytes of a file, and what a pipe cannot do is refused."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import astropy.units as u
import pytest
import your
from scenes import observed

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main
from baseband_ipfb.formats import table

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has no such pipes.")
LABELS = {"telescope": "CHIME", "coordinates": "5:34:32 +22:00:52"}
#: For each format, whether it takes channels, and its options.
JOBS = {
    "fil": (True, {"average": 3, "bps": 16, **LABELS}),
    "psrfits": (True, {"samples_per_frame": 7, **LABELS}),
    "guppi": (True, LABELS),
    "dada": (False, LABELS),
    "npy": (False, {}),
    "vdif": (False, {"bands": (604, 608) * u.MHz, "samples_per_frame": 1600}),
}


@contextmanager
def pipe(path, limit=-1):
    """Make a named pipe, and yield the future of what its reader gets."""

    def read():
        with path.open("rb") as file:
            return file.read(limit)

    os.mkfifo(path)
    with ThreadPoolExecutor(1) as pool:
        got = pool.submit(read)
        try:
            yield got
        except BaseException:
            os.close(os.open(path, os.O_RDWR))  # The reader may still be waiting.
            raise


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """A command that makes far more than a pipe holds, but for its output."""
    spectra = observed().ih.read()
    path = tmp_path_factory.mktemp("pipes") / "in.bin"
    spectra.astype("c8").tofile(path)
    words = (
        "--raw-format binary --raw-dtype float32 --raw-shape 2,32 --nfft 64 --frequency 600MHz "
        "--sample-rate 500kHz --start-time 2024-03-01 --factor 2"
    )
    return ["rechannelize", str(path), *words.split()]


def test_every_format_is_tried():
    encoders = table.encoders().values()
    assert {name for name, kind in encoders if kind.sequential} == JOBS.keys()


@pytest.mark.parametrize("format", JOBS)
@pytest.mark.parametrize("scheduler", [None, "threads"])
def test_a_pipe_gets_the_bytes_of_a_file(tmp_path, small_blocks, format, scheduler):
    channels, options = JOBS[format]
    stream = observed(workers=2)
    if channels:  # With a DM, PSRFITS has a table after its rows.
        stream = ipfb.Rechannelize(stream, 2, dm=0.01)
    filed = ipfb.write(stream, tmp_path / "file", format=format, **options)
    with pipe(tmp_path / "pipe") as got:
        options = options | {"format": format, "scheduler": scheduler}
        piped = ipfb.write(stream, tmp_path / "pipe", **options)
    assert got.result() == (tmp_path / "file").read_bytes()
    assert (piped.shape, piped.clipped) == (filed.shape, filed.clipped)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["file", "pipe"]


def test_standard_output_holds_nothing_else(command, tmp_path):
    assert main([*command, "-o", str(tmp_path / "file.fil")]) == 0
    program = "import sys; from baseband_ipfb.cli import main; sys.exit(main())"
    output = ["-o", "/dev/stdout", "--format", "fil"]
    done = subprocess.run(
        [sys.executable, "-c", program, *command, *output],
        capture_output=True,
        check=True,
    )
    assert b"/dev/stdout: fil, shape (997, 64)" in done.stderr
    assert done.stdout == (tmp_path / "file.fil").read_bytes()
    (tmp_path / "piped.fil").write_bytes(done.stdout)
    theirs = your.Your(str(tmp_path / "piped.fil"))
    with theirs.fp:
        power = theirs.get_data(0, theirs.your_header.nspectra)
    assert power.shape == (997, 64)
    assert (
        theirs.chan_freqs[power.mean(0).argmax()] == 605.25
    )  # It has a tone at 605.3 MHz.


def test_a_file_that_the_shell_opened_is_added_to(command, tmp_path, capsys):
    assert main([*command, "-q", "-o", str(tmp_path / "a.fil")]) == 0
    (tmp_path / "b").write_bytes(b"before")
    with (tmp_path / "b").open("ab") as file:
        output = ["-o", f"/dev/fd/{file.fileno()}", "--format"]
        assert main([*command, *output, "fil"]) == 0
        assert (tmp_path / "b").read_bytes() == b"before" + (
            tmp_path / "a.fil"
        ).read_bytes()
        assert not capsys.readouterr().out
        # A format that needs seeking replaces the file, if it may.
        assert main([*command, *output, "hdf5", "--overwrite"]) == 0
        assert (tmp_path / "b").read_bytes().startswith(b"\x89HDF")
    with open(command[1], "ab") as file:  # noqa: PTH123
        assert (
            main([*command, "-o", f"/dev/fd/{file.fileno()}", "--format", "fil"]) == 1
        )
    assert "it is being read" in capsys.readouterr().err


def test_the_command_ends_quietly_when_the_reader_goes(command, tmp_path, capsys):
    with pipe(tmp_path / "a.npy", 100) as got:
        assert main([*command, "-o", str(tmp_path / "a.npy")]) == 141
    assert got.result().startswith(b"\x93NUMPY")
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("--format hdf5", "not written from start to end"),
        ("--format fil --resume", "cannot be resumed .* do not pass --resume"),
        ("", "no extension to go by. Pass --format"),
    ],
)
def test_what_a_pipe_cannot_take(command, tmp_path, capsys, words, reason):
    os.mkfifo(tmp_path / "pipe")
    assert main([*command, "-o", str(tmp_path / "pipe"), *words.split()]) == 1
    assert re.search(f"it is a pipe.* {reason}", capsys.readouterr().err)


def test_a_terminal_is_refused():
    ends = os.openpty()
    with pytest.raises(ValueError, match="it is a terminal"):
        ipfb.write(observed(), f"/dev/fd/{ends[1]}", format="npy")
    for each in ends:
        os.close(each)


def test_input_from_a_pipe_is_refused(tmp_path, capsys):
    os.mkfifo(tmp_path / "pipe")
    assert main(["info", str(tmp_path / "pipe"), "--pfb", "chime"]) == 1
    assert (
        "it is a pipe, and a recording is not read in order" in capsys.readouterr().err
    )
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as file, os.fdopen(writing, "wb"):
        for name in (file, [f"/dev/fd/{reading}"]):
            with pytest.raises(ValueError, match="it is a pipe"):
                ipfb.InversePFB(name, "chime", raw_format="vdif")
