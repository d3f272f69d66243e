"""DADA files, as each of their writers writes them."""

from fractions import Fraction

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from baseband import dada
from baseband_tasks.base import SetAttribute, Task
from numpy.testing import assert_allclose, assert_array_equal
from reading import analyse, read, rounded, strongest_frequency, without
from recorders import noise, psrdada, save, udp_packet_manager

import baseband_ipfb as ipfb

START = "2023-02-25T01:00:00"
SECOND = 1656466200
COUNTS = noise((512, 2, 8))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.dada"


class TestUdpPacketManager:
    @pytest.mark.parametrize("mode", [10, 20, 30])
    @pytest.mark.parametrize("dtype", ["i1", "<i2", "<f4"])
    def test_modes(self, path, mode, dtype):
        counts = COUNTS[:432]
        content = udp_packet_manager.dada(counts, 600, SECOND, 0, mode, dtype=dtype)
        got = read(save(path, content))
        assert_array_equal(got.values, counts)
        assert_allclose(got.frequency, (600 + np.arange(8)) * 200 / 1024)

    @pytest.mark.parametrize("second", [SECOND, SECOND + 1])
    def test_fraction_of_a_second_is_in_mjd_start(self, path, second):
        got = read(save(path, udp_packet_manager.dada(COUNTS, 600, second, 150_026)))
        expected = (150_026 + second % 2 / 2) * 5.12e-6
        start = Time(second, format="unix")
        assert got.seconds_after(start) == pytest.approx(expected, abs=1e-10)

    def test_reversed_channels_are_not_a_lower_sideband(self, path):
        bank = ipfb.PFB.preset("lofar")
        x = np.random.default_rng(0).normal(size=527 * 1024)
        x += 0.1 * np.cos(2 * np.pi * 203.3 / 1024 * np.arange(len(x)))
        counts = rounded(analyse(x, bank.window)[:, None, 200:208], 15, 127)
        save(path, udp_packet_manager.dada(counts.repeat(2, 1), 200, SECOND, 0, 20))
        found = strongest_frequency(ipfb.InversePFB(path, bank))
        assert found == pytest.approx(203.3 * 200 / 1024, abs=4e-4)

    def test_modes_that_split_the_data_are_refused(self, path):
        with pytest.raises(ValueError, match="10, 20 or 30"):
            read(save(path, udp_packet_manager.dada(COUNTS, 600, SECOND, 0, 1)))


class TestOrder:
    def test_unsettled_order_warns_and_can_be_overruled(self, path):
        save(path, psrdada.generic(COUNTS, INSTRUMENT="Homemade"))
        with pytest.warns(UserWarning, match="header=.'ORDER': 'TFP'"):
            read(path)
        assert_array_equal(read(path, header={"ORDER": "TFP"}).values, COUNTS)

    @pytest.mark.parametrize("cards", [{"ORDER": "TFP"}, {"INSTRUMENT": "LOFAR"}])
    def test_settled_by_a_card(self, path, cards):
        got = read(save(path, psrdada.generic(COUNTS, **cards)))
        assert_array_equal(got.values, COUNTS)

    def test_one_polarization_has_one_order(self, path):
        got = read(save(path, psrdada.generic(COUNTS[:, :1])))
        assert_array_equal(got.values, COUNTS[:, :1])

    def test_baseband_files_read_as_baseband_reads_them(self, path):
        options = {"npol": 2, "nchan": 8, "bps": 8, "complex_data": True}
        options |= {"time": Time(START) + 0.3 * u.s, "sample_rate": 1 * u.MHz}
        with dada.open(path, "ws", samples_per_frame=128, **options) as fw:
            fw.write(COUNTS)
        got = read(path)
        assert_array_equal(got.values, COUNTS)
        assert got.seconds_after(START) == pytest.approx(0.3, abs=1e-9)

    @pytest.mark.parametrize(
        "cards", [{"ORDER": "SFT"}, {"INSTRUMENT": "MOPSR"}, {"OS_FACTOR": "32/27"}]
    )
    def test_layouts_that_we_cannot_read(self, path, cards):
        with pytest.raises(ValueError, match=next(iter(cards))):
            read(save(path, psrdada.generic(COUNTS, **cards)))

    def test_offset_binary(self, path):
        shifted = COUNTS + 128 + 128j
        content = psrdada.generic(shifted, "u1", ORDER="TFP", ENCODING="OFFSETBINARY")
        assert_array_equal(read(save(path, content)).values, COUNTS)


class TestMeerKAT:
    @pytest.mark.parametrize("instrument", ["MKBF", "MKBFRo", "MeerKAT"])
    def test_heaps(self, path, instrument):
        got = read(save(path, psrdada.meerkat(COUNTS, INSTRUMENT=instrument)))
        assert_array_equal(got.values, COUNTS)

    @pytest.mark.parametrize("fenchan", [1024, 4096, 32768])
    def test_rounded_cards_give_way_to_the_sampling_rate(self, path, fenchan):
        got = read(save(path, psrdada.meerkat(COUNTS, 301, fenchan)))
        width = Fraction(856, fenchan)
        exact = [float(856 + width * channel) for channel in range(301, 309)]
        assert_allclose(got.frequency, exact, rtol=1e-15)
        assert got.rate == float(width * 10**6)

    def test_frequency_off_the_samplers_grid(self, path):
        with pytest.warns(UserWarning, match="ADC_SAMPLE_RATE"):
            got = read(save(path, psrdada.meerkat(COUNTS, FREQ="1000.100000")))
        assert got.frequency.mean() == pytest.approx(1000.1)

    def test_shares_of_the_band_join(self, tmp_path):
        names = [
            save(tmp_path / "b.dada", psrdada.meerkat(COUNTS[..., 4:], 304)),
            save(tmp_path / "a.dada", psrdada.meerkat(COUNTS[..., :4], 300)),
        ]
        assert_array_equal(read(names).values, COUNTS)


class TestContradictions:
    def test_dspsr_rounds_tsamp(self, path):
        cards = {"BW": "25.000000", "TSAMP": "0.320000", "ORDER": "TFP"}
        assert read(save(path, psrdada.generic(COUNTS, **cards))).rate == 3125000
        cards |= {"BW": "23.437500", "TSAMP": "0.341333"}
        assert read(save(path, psrdada.generic(COUNTS, **cards))).rate == 2929687.5

    @pytest.mark.parametrize(
        "cards",
        [
            {"TSAMP": 2},
            {"CHAN_BW": 2},
            {"BYTES_PER_SECOND": 64000000},
        ],
    )
    def test_cards_that_disagree(self, path, cards):
        with pytest.warns(UserWarning, match=next(iter(cards))):
            read(save(path, psrdada.generic(COUNTS, ORDER="TFP", **cards)))

    def test_times_that_disagree(self, path):
        save(path, psrdada.generic(COUNTS, ORDER="TFP", MJD_START="60000.5000000000"))
        with pytest.raises(ValueError, match="UTC_START and MJD_START differ"):
            read(path)
        assert read(path, header={"MJD_START": 60000.5}).start.mjd == 60000.5

    def test_file_name_of_another_time(self, tmp_path):
        content = psrdada.generic(COUNTS, ORDER="TFP")
        name = "2023-02-25-01:00:0{}_0000000000000000.000000.dada"
        read(save(tmp_path / name.format(0), content))
        with pytest.warns(UserWarning, match="name"):
            read(save(tmp_path / name.format(5), content))

    def test_header_overrules_and_silences(self, path):
        save(path, psrdada.generic(COUNTS, ORDER="TFP", TSAMP=2))
        assert read(path, header={"TSAMP": 1}).rate == 1e6
        assert read(path, sample_rate=1 * u.MHz).rate == 1e6


class TestDamage:
    @staticmethod
    def pieces():
        return [
            psrdada.generic(part, ORDER="TFP", OBS_OFFSET=4096 * k)
            for k, part in enumerate(np.split(COUNTS, 4))
        ]

    @pytest.mark.parametrize("bad", [0, 1, 2])
    @pytest.mark.parametrize("apart", [True, False])
    @pytest.mark.parametrize("cut", [0, 300])
    def test_a_bad_header_costs_only_its_data(self, tmp_path, bad, apart, cut):
        pieces = self.pieces()
        pieces[bad] = b"\xff" * 200 + pieces[bad][200 + cut :]
        if apart:
            names = [save(tmp_path / f"{k}.dada", p) for k, p in enumerate(pieces)]
        else:
            names = save(tmp_path / "all.dada", pieces)
        with pytest.warns(UserWarning, match="damaged"):
            got = read(names)
        expected = without(COUNTS, np.s_[128 * bad : 128 * bad + 128])
        assert_array_equal(got.values, expected if bad else expected[128:])


class TestDoors:
    @pytest.fixture
    def stream(self, path):
        cards = {"HEADER": "DADA", "DADA_VERSION": 1, "ORDER": "TFP"}
        cards["MJD_START"] = "60000.041666666666667"
        with dada.open(save(path, psrdada.generic(COUNTS, **cards))) as fh:
            yield fh

    def test_wrapper_reads_as_the_file_does(self, path, stream):
        got = read(SetAttribute(stream)[100:])
        assert_array_equal(got.values, COUNTS[100:])
        assert_array_equal(got.frequency, read(path).frequency)

    def test_task_on_basebands_misreading_says_so(self, stream):
        with pytest.warns(UserWarning, match="does not take ORDER"):
            read(Task(stream, lambda data: 2 * data, samples_per_frame=8))

    def test_basebands_reader_by_request_says_so(self, path, stream):
        with pytest.warns(UserWarning, match="does not take ORDER"):
            read(path, raw_options={"verify": False})
