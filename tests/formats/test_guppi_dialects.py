"""GUPPI raw files, as each of their writers writes them."""

import astropy.units as u
import baseband
import numpy as np
import pytest
from astropy.time import Time
from baseband import guppi
from baseband.data import SAMPLE_PUPPI
from builders import random_numbers
from numpy.testing import assert_allclose, assert_array_equal
from reading import read, without
from recorders import guppi_daq, hpguppi, noise, save, udp_packet_manager

import baseband_ipfb as ipfb

STT = "2023-02-25T01:00:00"
SYNC = Time(hpguppi.SYNCTIME, format="unix")
COUNTS = noise((512, 2, 8))
ARRAY = noise((1024, 3, 2, 8))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.0000.raw"


def flat(array):
    return array.reshape(len(array), -1, array.shape[-1])


class TestGuppiDaq:
    @pytest.mark.parametrize("overlap", [0, 32])
    def test_counter_counts_packets(self, path, overlap):
        first = 10 * (128 - overlap) // 8
        got = read(save(path, guppi_daq.blocks(COUNTS, 128, 8, overlap, first)))
        assert_array_equal(got.values, COUNTS)
        assert got.seconds_after(STT) == pytest.approx(first * 8 * 3.2e-7, abs=1e-10)
        assert_allclose(got.frequency, 1400 + 3.125 * (np.arange(8) - 3.5))

    def test_lost_packets_are_zeros(self, path):
        got = read(save(path, guppi_daq.blocks(COUNTS, 128, lost=[20])))
        assert_array_equal(got.values, without(COUNTS, np.s_[160:168]))

    def test_every_other_block_lost(self, path):
        blocks = guppi_daq.blocks(COUNTS, 64)
        got = read(save(path, blocks[::2]))
        lost = np.arange(448) // 64 % 2 == 1
        assert_array_equal(got.values, without(COUNTS[:448], lost))


class TestGreenBank:
    def test_lost_packets_keep_the_filler(self, path):
        got = read(save(path, hpguppi.green_bank(COUNTS, 128, lost=[5])))
        assert_array_equal(got.values, without(COUNTS, np.s_[160:192]))

    def test_two_bits(self, path):
        real, imag = np.random.default_rng(0).integers(4, size=(2, 512, 2, 8))
        blocks = hpguppi.green_bank(real + 1j * imag, 128, first=400, nbits=2)
        got = read(save(path, blocks))
        levels = np.array([3.335875, 1, -1, -3.335875])
        assert_allclose(got.values, levels[real] + 1j * levels[imag], rtol=1e-6)
        assert got.seconds_after(STT) == pytest.approx(12800 / 2929687.5, abs=1e-10)

    def test_one_block_of_two_bits(self, path):
        codes = np.zeros((128, 2, 8), complex)
        got = read(save(path, hpguppi.green_bank(codes, 128, first=400, nbits=2)))
        assert got.seconds_after(STT) == pytest.approx(12800 / 2929687.5, abs=1e-10)

    def test_start_cards_belong_to_pktstart(self, path):
        blocks = hpguppi.green_bank(COUNTS, 128, first=4004, PKTSTART=4000)
        got = read(save(path, blocks))
        assert got.seconds_after(STT) == pytest.approx(128 / 2929687.5, abs=1e-10)

    def test_data_are_padded_too(self, path):
        counts = noise((96, 2, 3))
        assert_array_equal(
            read(save(path, hpguppi.green_bank(counts, 32))).values, counts
        )


class TestArrays:
    @pytest.mark.parametrize("skip", [0, 7])
    @pytest.mark.parametrize("nbits", [4, 8, 16, 32])
    def test_ata(self, path, skip, nbits):
        counts = noise(ARRAY.shape, 2.5, 7)
        start = 9 * 10**9 + 400_001
        got = read(save(path, hpguppi.ata(counts, 256, start, skip, nbits=nbits)))
        assert_array_equal(got.values, flat(counts))
        expected = (start + 256 * skip) / 500_000
        assert got.seconds_after(SYNC) == pytest.approx(expected, abs=1e-10)
        assert_allclose(got.frequency, 1256 + 0.5 * np.arange(8))

    @pytest.mark.parametrize("blocks", [1, 4])
    def test_meerkat(self, path, blocks):
        counts = ARRAY[: 256 * blocks]
        got = read(save(path, hpguppi.meerkat(counts, 256, skip=3)))
        assert_array_equal(got.values, flat(counts))
        expected = 14_000_003 * 256 * 4096 / 856e6
        assert got.seconds_after(SYNC) == pytest.approx(expected, abs=1e-10)
        channels = 1024 + np.arange(8)
        assert_allclose(got.frequency, 856 + channels * 856 / 4096, rtol=1e-14)

    def test_meerkat_loses_heaps_of_one_antenna(self, path):
        counts = ARRAY.copy()
        counts[256:512, 1, :, 4:] = 0
        got = read(save(path, hpguppi.meerkat(counts, 512, NDROP=4)))
        assert_array_equal(got.values, flat(without(ARRAY, np.s_[256:512, 1, :, 4:])))

    def test_ata_does_not_mark_lost_packets(self, path):
        with pytest.warns(UserWarning, match="old data"):
            read(save(path, hpguppi.ata(ARRAY, 256, NDROP=3, NPKT=45)))

    def test_synctime_contradicts_start_cards(self, path):
        save(path, hpguppi.ata(ARRAY, 256, SYNCTIME=hpguppi.SYNCTIME + 60))
        with pytest.warns(UserWarning, match="SYNCTIME"):
            assert read(path).seconds_after(STT) == pytest.approx(0, abs=1e-10)
        assert read(path, start_time=Time("2024-01-01")).start == Time("2024-01-01")

    @random_numbers
    def test_each_antenna_is_inverted_alone(self, tmp_path):
        whole = save(tmp_path / "all.raw", hpguppi.ata(ARRAY, 256))
        alone = save(tmp_path / "one.raw", hpguppi.ata(ARRAY[:, 2:], 256))
        all_, one = (ipfb.InversePFB(n, "ata", phi=0.1).read() for n in (whole, alone))
        assert_allclose(all_[:, 2], one, atol=1e-4 * one.std())


class TestUdpPacketManager:
    @pytest.mark.parametrize("second", [1656466200, 1656466201])
    def test_short_last_block_and_exact_start(self, path, second):
        counts = COUNTS[:432]
        got = read(save(path, udp_packet_manager.guppi(counts, 600, second, 26)))
        assert_array_equal(got.values, counts)
        expected = (26 + second % 2 / 2) * 5.12e-6
        start = Time(second, format="unix")
        assert got.seconds_after(start) == pytest.approx(expected, abs=1e-10)
        assert_allclose(got.frequency, (600 + np.arange(8)) * 200 / 1024)

    def test_later_file_of_one_block(self, path):
        blocks = udp_packet_manager.guppi(COUNTS, 600, 1656466200, 0)
        got = read(save(path, blocks[3:]))
        start = Time(1656466200, format="unix")
        assert got.seconds_after(start) == pytest.approx(384 * 5.12e-6, abs=1e-10)

    def test_calibrated_data_are_floats(self, path):
        counts = COUNTS / 8
        blocks = udp_packet_manager.guppi(counts, 600, 1656466200, 0, dtype="<f4")
        assert_array_equal(read(save(path, blocks)).values, counts)


class TestPolarizations:
    def test_one_is_one(self, path):
        blocks = guppi_daq.blocks(COUNTS[:, :1], 128, NPOL=1, PKTSIZE=128)
        assert_array_equal(read(save(path, blocks)).values, COUNTS[:, :1])

    def test_unsettled_two_warns_and_can_be_overruled(self, path):
        save(path, hpguppi.green_bank(COUNTS, 128, NPOL=2))
        with pytest.warns(UserWarning, match=r"two polarizations.*header=.'NPOL': 1"):
            assert_array_equal(read(path).values, COUNTS)
        assert_array_equal(read(path, header={"NPOL": 4}).values, COUNTS)
        assert read(path, header={"npol": "1"}).values.shape == (1024, 1, 8)

    @pytest.mark.parametrize("npol", [1, 2])
    @pytest.mark.parametrize("pktfmt", ["1SFA", "SIMPLE"])
    def test_baseband_files_read_as_baseband_reads_them(self, path, npol, pktfmt):
        header = guppi.GUPPIHeader.fromvalues(
            time=Time(STT) + 0.25 * u.s,
            sample_rate=1 * u.MHz,
            samples_per_frame=128,
            sample_shape=(npol, 8),
            pktsize=512,
            pktfmt=pktfmt,
            src_name="B0329+54",
            telescop="GBT",
        )
        with guppi.open(path, "ws", header0=header, squeeze=False) as fw:
            fw.write(COUNTS[:, :npol])
        got = read(path)
        assert_array_equal(got.values, COUNTS[:, :npol])
        assert got.seconds_after(STT) == pytest.approx(0.25, abs=1e-10)

    def test_baseband_file_with_a_copied_header(self, path):
        with guppi.open(SAMPLE_PUPPI) as fh:
            header = fh.header0.copy()
        header.update(npol=1, overlap=0, samples_per_frame=128, chan_bw=0.00025)
        with guppi.open(path, "ws", header0=header, squeeze=False) as fw:
            fw.write(COUNTS[:, :1, :4])
        with pytest.warns(UserWarning, match=r"one polarization.*header=.'NPOL': 4"):
            assert_array_equal(read(path).values, COUNTS[:, :1, :4])


class TestCounter:
    @pytest.mark.parametrize(("step", "size"), [(128, 8192), (8, 0), (5, 1000)])
    def test_step_is_learnt_from_the_blocks(self, path, step, size):
        blocks = [
            guppi_daq.blocks(part, 128, PKTIDX=step * k, PKTSIZE=size, NPKT=None)[0]
            for k, part in enumerate(np.split(COUNTS, 4))
        ]
        got = read(save(path, [blocks[0], *blocks[2:]]))
        assert_array_equal(got.values, without(COUNTS, np.s_[128:256]))

    def test_unit_that_nothing_settles(self, path):
        save(path, guppi_daq.blocks(COUNTS, 512, first=64, PKTSIZE=0, NPKT=None))
        with pytest.warns(UserWarning, match="header=.'PIPERBLK': "):
            read(path)
        got = read(path, header={"PIPERBLK": 32})
        assert got.seconds_after(STT) == pytest.approx(1024 * 3.2e-7, abs=1e-10)

    def test_files_with_their_own_start_cards(self, tmp_path):
        names = [
            save(tmp_path / f"{k}.raw", guppi_daq.blocks(part, 128, STT_OFFS=offset))
            for k, (part, offset) in enumerate(
                [(COUNTS[256:], 256 * 3.2e-7), (COUNTS[:256], 0)]
            )
        ]
        assert_array_equal(read(names).values, COUNTS)


class TestNodes:
    @staticmethod
    def node(folder, counts, schan, skip=0, **cards):
        blocks = hpguppi.ata(counts, 128, skip=skip, schan=schan, **cards)
        return save(folder / f"node{schan}.{skip:04}.raw", blocks)

    def test_shares_join_in_frequency_and_time(self, tmp_path):
        names = [
            self.node(tmp_path, ARRAY[128:, ..., 4:], 516, skip=1),
            self.node(tmp_path, ARRAY[512:, ..., :4], 512, skip=4),
            self.node(tmp_path, ARRAY[:512, ..., :4], 512),
        ]
        got = read(names)
        assert_array_equal(got.values, flat(without(ARRAY, np.s_[:128, ..., 4:])))
        assert_allclose(got.frequency, 1256 + 0.5 * np.arange(8))
        assert got.seconds_after(STT) == pytest.approx(0, abs=1e-10)

    def test_descending_shares(self, tmp_path):
        names = [
            save(
                tmp_path / f"blc0{k}.raw",
                hpguppi.green_bank(part, 128, OBSFREQ=1500 - 4 * k * 2.9296875),
            )
            for k, part in enumerate(np.split(COUNTS, 2, axis=2))
        ]
        got = read(names[::-1])
        assert_array_equal(got.values, COUNTS)
        assert_allclose(got.frequency, 1500 - 2.9296875 * (np.arange(8) - 1.5))

    def test_absent_node_leaves_a_hole(self, tmp_path):
        names = [
            self.node(tmp_path, ARRAY[..., :2], 512),
            self.node(tmp_path, ARRAY[..., 6:], 518),
        ]
        got = read(names)
        held = ~np.isnan(got.values).all(axis=(0, 1))
        assert_allclose(got.frequency[held], [1256, 1256.5, 1259, 1259.5])

    def test_shares_off_one_grid_are_refused(self, tmp_path):
        names = [
            self.node(tmp_path, ARRAY[..., :4], 512),
            self.node(tmp_path, ARRAY[..., 4:], 516, OBSFREQ=1258.9),
        ]
        with pytest.raises(ValueError, match="grid"):
            read(names)


class TestContradictions:
    @pytest.mark.parametrize(
        ("cards", "named"),
        [
            ({"CHAN_BW": 1.5625}, "CHAN_BW"),
            ({"TBIN": 6.4e-7}, "TBIN"),
        ],
    )
    def test_cards_that_disagree(self, path, cards, named):
        with pytest.warns(UserWarning, match=named):
            read(save(path, guppi_daq.blocks(COUNTS, 128, **cards)))

    def test_sidebands_that_disagree(self, path):
        save(path, guppi_daq.blocks(COUNTS, 128, CHAN_BW=-3.125))
        with pytest.raises(ValueError, match=r"differ in sign.*header=.'OBSBW': "):
            read(path)
        assert (np.diff(read(path, header={"CHAN_BW": -3.125}).frequency) < 0).all()

    def test_rounded_cards_give_way_to_exact_ones(self, path):
        save(path, hpguppi.green_bank(COUNTS, 128, TBIN=3.41333e-7, CHAN_BW=-2.92969))
        assert read(path).rate == 2929687.5

    def test_file_name_of_another_day(self, tmp_path):
        blocks = guppi_daq.blocks(COUNTS, 128)
        read(save(tmp_path / "blc00_guppi_60000_03600_B1937_0001.0000.raw", blocks))
        with pytest.warns(UserWarning, match="name"):
            read(save(tmp_path / "blc00_guppi_60003_03600_B1937_0001.0000.raw", blocks))

    def test_preset_of_the_other_sideband(self, path):
        cards = {"OBSFREQ": 600.1953125, "OBSBW": 3.125, "CHAN_BW": 0.390625}
        save(path, guppi_daq.blocks(COUNTS, 128, TBIN=2.56e-6, **cards))
        with pytest.warns(UserWarning, match="sideband"):
            fh = ipfb.InversePFB(path, "chime")
        assert fh.sideband == -1
        assert ipfb.InversePFB(path, "chime", conjugate=True).sideband == -1

    def test_preset_of_another_rate(self, path):
        with pytest.raises(ValueError, match="spectra a second"):
            read(save(path, hpguppi.green_bank(COUNTS, 128)), "chime")


class TestDamage:
    @pytest.mark.parametrize("bad", range(4))
    @pytest.mark.parametrize(
        "harm",
        [
            lambda block: bytes(100) + block[100:],
            lambda block: bytes(len(block)),
            lambda block: block.replace(b"END     ", b"EN\xff     "),
            lambda block: block.replace(b"BLOCSIZE", b"BLOCSIZF"),
            lambda block: block.replace(
                b"                4096", b"                8192"
            ),
            lambda block: block.replace(b"1400.0", b"1900.0"),
            lambda block: block.replace(b"60000", b"60009"),
            lambda block: block[:-77],
            lambda block: block[333:],
        ],
        ids=[
            "start",
            "all",
            "end",
            "key",
            "size",
            "frequency",
            "day",
            "short",
            "headless",
        ],
    )
    def test_a_bad_block_costs_only_itself(self, path, bad, harm):
        blocks = guppi_daq.blocks(COUNTS, 128)
        blocks[bad] = harm(blocks[bad])
        with pytest.warns(UserWarning, match="damaged"):
            got = read(save(path, blocks))
        first = round(got.seconds_after(STT) / 3.2e-7)
        placed = np.full_like(COUNTS, np.nan)
        placed[first : first + len(got.values)] = got.values
        assert_array_equal(placed, without(COUNTS, np.s_[128 * bad : 128 * bad + 128]))

    @pytest.mark.parametrize("content", [b"", bytes(5000), b"SRC_NAME= 'cut"])
    @pytest.mark.parametrize("bad", [0, 1])
    def test_a_bad_file_costs_only_itself(self, tmp_path, content, bad):
        blocks = guppi_daq.blocks(COUNTS, 128)
        blocks[bad] = content
        names = [save(tmp_path / f"{k}.raw", block) for k, block in enumerate(blocks)]
        with pytest.warns(UserWarning, match=f"{bad}.raw"):
            got = read(names)
        expected = without(COUNTS, np.s_[128:256]) if bad else COUNTS[128:]
        assert_array_equal(got.values, expected)


def test_header_by_every_door(path):
    save(path, guppi_daq.blocks(COUNTS, 128, OBSFREQ=0.0))
    options = {"pfb": "guppi", "header": {"OBSFREQ": 820}}
    direct = ipfb.InversePFB(path, **options)
    plugged = baseband.open(path, "rs", format="ipfb", **options)
    assert abs(direct.frequency - 820 * u.MHz) < 3.125 * u.MHz
    assert plugged.frequency == direct.frequency


def test_baseband_stream_of_an_array(path):
    save(path, hpguppi.meerkat(ARRAY, 256, PKTSIZE=8192, PKTFMT="1SFA"))
    with guppi.open(path) as fh:
        got = read(fh)
    assert_array_equal(got.values, flat(ARRAY))
    assert got.start == read(path).start
