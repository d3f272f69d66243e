"""Folders, patterns and lists of names, and lists long enough to be opened the quick way."""

import codecs
import io
import json
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import astropy.units as u
import baseband
import builders
import numpy as np
import pytest
import tqdm
from astropy.time import Time
from builders import UNIX, flagged, save
from numpy.testing import assert_array_equal
from reading import read, without
from recorders import noise, sparrow

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main
from baseband_ipfb.formats import albatros
from baseband_ipfb.formats.vdif import reader as vdif
from baseband_ipfb.recording import joining
from baseband_ipfb.streams.dask_array import pickled, revive

COUNTS = noise((20 * 70, 2, 8), 2.5, 7)
CHANNELS = list(range(300, 308))
WRAP, RATE = 2**32, 250e6 / 4096


def packets(first, counts=COUNTS[:20]):
    return [sparrow.header(CHANNELS, 2), *sparrow.packets(counts, 2, first)]


@pytest.fixture
def archive(tmp_path, monkeypatch):
    """Three ALBATROS files in two numbered folders, among other things."""
    monkeypatch.chdir(tmp_path)
    names = [Path(f"my run/{t // 10**5}/{t}.raw") for t in 1699999999 + np.arange(3)]
    for k, name in enumerate(names):
        name.parent.mkdir(parents=True, exist_ok=True)
        save(name, packets(20 * k, COUNTS[20 * k :][:20]))
    Path("my run/rejected").mkdir()
    for other in (
        "rejected/1700000001.raw",
        "17000/._1700000001.raw",
        "out.raw.1.part",
    ):
        save(Path("my run", other), packets(0))
    Path("my run/17000/daq.log").write_text("Started.\n")
    return names


class TestNames:
    @pytest.mark.parametrize(
        "name",
        ["my run", "my run/1*/*.raw", "my run/1????", ["my run/17000", "my run"]],
    )
    def test_folders_and_patterns(self, archive, name):
        assert_array_equal(read(name).values, COUNTS[:60])

    def test_the_command_and_baseband(self, archive, capsys):
        assert main(["info", "my run", "--json"]) == 0
        summary = json.loads(capsys.readouterr().out)
        assert summary["spectra"] == 60
        assert "daq.log" in summary["notes"][-1]
        with baseband.open("my run", "rs", format="ipfb") as fh:
            assert fh.ih.shape[0] == 60

    @pytest.mark.parametrize(
        "form",
        [
            lambda lines: "\n".join(lines).encode(),
            lambda lines: codecs.BOM_UTF8 + "\r\n".join(lines).encode(),
            lambda lines: "\r\n".join(f'"{line}"' for line in lines).encode("utf-16"),
            lambda lines: " \n\n  ".join(["# Night 1", *lines, ""]).encode(),
            lambda lines: f"{lines[0]}\nmy run/17000/1*.raw".encode(),
        ],
    )
    def test_lists(self, archive, form):
        Path("list").write_bytes(form(list(map(str, archive))))
        assert_array_equal(read("@list").values, COUNTS[:60])

    def test_a_list_may_count_from_its_own_folder(self, archive):
        Path("my run/list").write_text("\n".join(str(n)[7:] for n in archive))
        assert_array_equal(read("@my run/list").values, COUNTS[:60])

    @pytest.mark.parametrize("name", ["@1", "a[1]"])
    def test_a_file_that_exists_is_no_pattern(self, archive, name):
        save(Path("a1"), packets(0, COUNTS[20:40]))
        got = read(archive[0].rename(name), start_time="2024-01-01")
        assert_array_equal(got.values, COUNTS[:20])

    @pytest.mark.parametrize(
        ("name", "cause"),
        [
            ("*.vdif", "No file matches"),
            ("empty", "no files in it"),
            ("@blank", "lists no files"),
            ("@list", "gone.raw"),
        ],
    )
    def test_nothing_is_missed_in_silence(self, archive, name, cause):
        Path("empty").mkdir()
        Path("blank").write_text("\n")
        Path("list").write_text(f"{archive[0]}\ngone.raw")
        with pytest.raises(FileNotFoundError, match=cause):
            read(name)

    def test_a_damaged_file_in_a_folder_is_named(self, archive):
        archive[1].write_bytes(bytes(500))
        with pytest.warns(UserWarning, match="1700000000.raw: left out as damaged"):
            got = read("my run").values
        assert_array_equal(got, without(COUNTS[:60], np.s_[20:40]))

    def test_a_folder_of_two_formats_needs_a_choice(self, archive):
        save(Path("my run/a.vdif"), builders.vdif(COUNTS[:8]))
        with pytest.raises(ValueError, match="Pick one with raw_format"):
            read("my run")
        assert_array_equal(read("my run", raw_format="albatros").values, COUNTS[:60])

    def test_a_bar_shows_on_a_terminal_unless_quiet(self, archive, monkeypatch):
        class Terminal(io.StringIO):
            def isatty(self):
                return True

        bar = partial(tqdm.tqdm, leave=False)
        monkeypatch.setattr(tqdm, "tqdm", lambda files, title, **_: bar(files, title))
        for flags, shown in ([], True), (["-q"], False):
            monkeypatch.setattr(sys, "stderr", Terminal())
            main(["invert", "my run", "--start", "1h", "-o", "a.npy", *flags])
            assert ("Opening" in sys.stderr.getvalue()) == shown


def _later(packet):
    """Corrupt the counter of an ALBATROS packet, or the second of a VDIF frame."""
    return packet[:2] + bytes([packet[2] ^ 4]) + packet[3:]


DAMAGE = {
    "none": lambda p: p,
    "shorter": lambda p: p[:-4],
    "cut": lambda p: [*p[:-1], p[-1][:9]],
    "lost within": lambda p: p[:4] + p[6:],
    "lost first": lambda p: p[1:],
    "corrupt first": lambda p: [_later(p[0]), *p[1:]],
    "corrupt last": lambda p: [*p[:-1], _later(p[-1])],
    "swapped": lambda p: [*p[2:4], *p[:2], *p[4:]],
    "flagged": lambda p: [*map(flagged, p[:3]), *p[3:-1], flagged(p[-1])],
}


def long_list(folder, kind, change=lambda k, pieces: pieces):
    """Seventy files of 20 spectra, across a whole second or the counter's wrap."""
    names = []
    for k in range(70):
        counts = COUNTS[20 * k :][:20]
        if kind == "vdif":
            head, rest = b"", builders.vdif(counts, first=390625 - 1310 + 20 * k)
        else:
            head, *rest = builders.albatros(
                counts, CHANNELS, WRAP - 1310 + 20 * k, per_packet=2
            )
        names.append(save(folder / f"{k}.{kind}", [head, *change(k, rest)]))
    return names


def read_long(names, kind):
    options = {"sample_rate": 390625 * u.Hz, "pfb": "chime"} if kind == "vdif" else {}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return read(names, **options), [str(each.message) for each in said]


class TestLongLists:
    @pytest.mark.parametrize("kind", ["vdif", "albatros"])
    def test_each_file_is_placed_by_its_own_stamps(self, tmp_path, rng, kind):
        names = long_list(tmp_path, kind)
        del names[30]
        rng.shuffle(names)
        got, said = read_long(names, kind)
        assert_array_equal(got.values, without(COUNTS, np.s_[600:620]))
        assert not said

    @pytest.mark.parametrize("kind", ["vdif", "albatros"])
    def test_damage_is_judged_as_in_a_short_list(self, tmp_path, monkeypatch, kind):
        harms = [h for name, h in DAMAGE.items() if name != "flagged" or kind == "vdif"]
        names = long_list(
            tmp_path, kind, lambda k, p: p if k % 3 else harms[k // 3 % len(harms)](p)
        )[::-1]
        quick, said = read_long(names, kind)
        for module in (vdif, albatros):
            monkeypatch.setattr(module, "MANY", 1000)
        full, expected = read_long(names, kind)
        assert_array_equal(quick.values, full.values)
        assert (quick.start, said) == (full.start, expected)
        there = np.isfinite(quick.values)
        assert_array_equal(quick.values[there], COUNTS[there])
        assert there.mean() > 0.95

    def test_few_files_are_surveyed_and_the_header_is_the_first(
        self, tmp_path, monkeypatch
    ):
        names, survey, seen = long_list(tmp_path, "vdif"), vdif._survey, []
        monkeypatch.setattr(vdif, "_survey", lambda p: seen.append(p) or survey(p))
        with ipfb.open_spectra(names[::-1], "chime") as fh:
            assert fh.header0["frame_nr"] == 390625 - 1310
        assert seen == [names[-1], names[0]]

    def test_a_file_with_other_threads_is_refused(self, tmp_path):
        def change(k, frames):
            return [f[:14] + bytes([f[14] + 2 * (k == 68)]) + f[15:] for f in frames]

        with pytest.raises(ValueError, match=r"68.vdif: it differs .* in threads"):
            read(long_list(tmp_path, "vdif", change), "chime")

    def test_a_worker_gets_little_and_unpacks_what_it_reads(
        self, tmp_path, monkeypatch
    ):
        names = long_list(tmp_path, "vdif")
        few, many = (pickled(ipfb.open_spectra(n, "chime")) for n in (names[:2], names))
        assert len(many) - len(few) < 100 * len(names)
        monkeypatch.setattr(joining, "GROUP", 10)
        parts = joining.Parts(
            [ipfb.open_spectra(name, "chime").signal.recording for name in names[:30]]
        )
        sent = pickle.loads(pickle.dumps(parts))
        got = sent[12].read(0, 20, np.arange(2), np.arange(8))
        assert_array_equal(got, COUNTS[240:260])
        assert [isinstance(group, bytes) for group in sent.groups] == [
            True,
            False,
            True,
        ]
        monkeypatch.undo()
        assert_array_equal(revive(many).read(), COUNTS)


class TestCounter:
    ZERO = Time(UNIX, format="unix") + 0.25 * u.s

    @pytest.fixture
    def run(self, tmp_path):
        """Files named to the second, on either side of the counter's third wrap."""
        counts = [3 * WRAP + n for n in (-100000, -10, 100000)]
        return {
            n: save(tmp_path / f"{UNIX + int(n / RATE)}.raw", packets(n, COUNTS[:200]))
            for n in counts
        }

    def test_times_do_not_depend_on_the_list(self, run):
        counts = list(run)
        for chosen in (counts, counts[1:], counts[2:], counts[::-2]):
            names = [run[n] for n in chosen]
            with ipfb.open_spectra(names, counter_start=self.ZERO) as fh:
                assert fh.header0["counter"] == min(chosen) % WRAP
                ends = (Time([fh.start_time, fh.stop_time]) - self.ZERO).sec * RATE
                assert abs(ends - [min(chosen), max(chosen) + 200]).max() < 1e-4

    def test_the_command(self, run, capsys):
        count, name = run.popitem()
        assert (
            main(["info", str(name), "--counter-start", self.ZERO.isot, "--json"]) == 0
        )
        summary = json.loads(capsys.readouterr().out)
        assert summary["counter"] == count % WRAP
        assert abs((Time(summary["start_time"]) - self.ZERO).sec - count / RATE) < 1e-8

    def test_a_start_that_does_not_fit_is_followed_with_a_warning(self, run):
        count, name = run.popitem()
        with pytest.warns(UserWarning, match=r"counter_start puts it \+360\d s"):
            got = read(name, counter_start=self.ZERO + 1 * u.h)
        assert abs(got.seconds_after(self.ZERO) - 3600 - count / RATE) < 1e-8

    def test_an_undated_file_cannot_tell_its_wraps(self, tmp_path):
        with pytest.warns(UserWarning, match="not to have wrapped"):
            got = read(save(tmp_path / "a", packets(WRAP - 6)), counter_start=self.ZERO)
        assert abs(got.seconds_after(self.ZERO) - (WRAP - 6) / RATE) < 1e-8

    def test_refusals(self, run, tmp_path):
        with pytest.raises(ValueError, match="give one"):
            read(list(run.values()), counter_start=self.ZERO, start_time=self.ZERO)
        other = save(tmp_path / "a.vdif", builders.vdif(COUNTS[:8]))
        with pytest.raises(ValueError, match="only for opening ALBATROS"):
            read(other, "chime", counter_start=self.ZERO)
