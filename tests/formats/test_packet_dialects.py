"""LOFAR's and ALBATROS's packets, as their recorders store them."""

import pickle

import numpy as np
import pytest
import zstandard
from astropy.time import Time
from numpy.testing import assert_array_equal
from reading import read, without
from recorders import lofar_station, noise, save, sparrow

import baseband_ipfb as ipfb

SECOND = 1656466200
COUNTS = noise((512, 2, 8), 2.5, 7)


class TestLofar:
    @pytest.mark.parametrize("bits", [4, 8, 16])
    def test_sample_sizes(self, tmp_path, bits):
        packets = lofar_station.packets(COUNTS, SECOND, bits=bits)
        assert_array_equal(read(save(tmp_path / "udp", packets)).values, COUNTS)

    @pytest.mark.parametrize("frames", [1, 4])
    def test_compressed(self, tmp_path, frames):
        content = b"".join(lofar_station.packets(COUNTS, SECOND))
        parts = np.split(np.frombuffer(content, "u1"), frames)
        name = save(tmp_path / "udp.zst", [zstandard.compress(part) for part in parts])
        with ipfb.open_spectra(name) as fh:
            fh.seek(300)
            assert_array_equal(pickle.loads(pickle.dumps(fh)).read(), COUNTS[300:])
            fh.seek(0)
            assert_array_equal(fh.read(), COUNTS)

    def test_compressed_and_cut(self, tmp_path):
        counts = noise((16384, 2, 8))
        content = zstandard.compress(b"".join(lofar_station.packets(counts, SECOND)))
        with pytest.warns(UserWarning, match="udp.zst"):
            got = read(save(tmp_path / "udp.zst", content[:-20_000])).values
        assert len(got) > 8000
        assert_array_equal(got, counts[: len(got)])

    @pytest.mark.parametrize("bad", [0, 9])
    @pytest.mark.parametrize("cut", [0, 100])
    def test_a_bad_packet_costs_only_itself(self, tmp_path, bad, cut, recwarn):
        packets = lofar_station.packets(COUNTS, SECOND)
        packets[bad] = b"\xff" * 16 + packets[bad][16 + cut :]
        got = read(save(tmp_path / "udp", packets)).values
        expected = without(COUNTS, np.s_[16 * bad : 16 * bad + 16])
        assert_array_equal(got, expected if bad else expected[16:])

    def test_a_port_that_stops_early_costs_only_its_own_channels(self, tmp_path):
        counts = noise((2048, 2, 8))
        names = [
            save(tmp_path / f"udp{k}", lofar_station.packets(part, SECOND, board=k))
            for k, part in enumerate([counts[..., :4], counts[:512, :, 4:]])
        ]
        assert_array_equal(read(names).values, without(counts, np.s_[512:, :, 4:]))

    def test_name_of_another_time(self, tmp_path):
        packets = lofar_station.packets(COUNTS, SECOND)
        read(save(tmp_path / "udp_16130.ucc1.2022-06-29T01:30:00.000", packets))
        with pytest.warns(UserWarning, match="name"):
            read(save(tmp_path / "udp_16130.ucc1.2022-06-30T01:30:00.000", packets))


class TestAlbatros:
    @staticmethod
    def file(path, counts=COUNTS, first=0, gps_time=None):
        header = sparrow.header(range(500, 508), 16, gps_time)
        return save(path, [header, *sparrow.packets(counts, 16, first)])

    def test_counter_wraps(self, tmp_path):
        name = self.file(tmp_path / f"{SECOND}.raw", first=2**32 - 160, gps_time=SECOND)
        got = read(name, "albatros")
        assert_array_equal(got.values, COUNTS)
        assert got.start == Time(SECOND, format="unix")

    def test_name_contradicts_gps(self, tmp_path):
        name = self.file(tmp_path / f"{SECOND}.raw", gps_time=SECOND + 3600)
        with pytest.warns(UserWarning, match="GPS"):
            read(name, "albatros")
        read(name, "albatros", start_time=Time(SECOND, format="unix"))

    def test_names_contradict_the_counter(self, tmp_path):
        """The counter starts again when the board does."""
        names = [
            self.file(tmp_path / f"{SECOND}.raw"),
            self.file(tmp_path / f"{SECOND + 600}.raw", first=1024),
        ]
        with pytest.raises(ValueError, match="counter"):
            read(names, "albatros")

    def test_a_bad_file_costs_only_itself(self, tmp_path):
        names = [
            self.file(tmp_path / f"{SECOND + k}.raw", part, 128 * k)
            for k, part in enumerate(np.split(COUNTS[:384], 3))
        ]
        names[1].write_bytes(bytes(100))
        with pytest.warns(UserWarning, match=names[1].name):
            got = read(names, "albatros")
        assert_array_equal(got.values, without(COUNTS[:384], np.s_[128:256]))

    def test_missing_bytes_cost_only_their_packets(self, tmp_path):
        packets = sparrow.packets(COUNTS, 16)
        packets[9], packets[20] = packets[9][:-7], packets[20][:-100]
        header = sparrow.header(range(500, 508), 16)
        with pytest.warns(UserWarning, match="damaged packets"):
            got = read(save(tmp_path / f"{SECOND}.raw", [header, *packets]))
        assert_array_equal(got.values, without(COUNTS, np.s_[144:160], np.s_[320:336]))
