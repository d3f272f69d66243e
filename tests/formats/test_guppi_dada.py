"""Reading the formats with text headers."""

import astropy.units as u
import baseband
import baseband.data
import builders
import decoders
import numpy as np
import pytest
from builders import counts, opened, random_numbers, save, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, rounded

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, open_spectra


@pytest.fixture
def spectra(rng):
    return counts(rng, (512, 2, 4))


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"quoted": True},
        {"DIRECTIO": 0},
        {"DIRECTIO": 1},
        {"DIRECTIO": 1}
        | {f"SPARE{i}": i for i in range(13)},  # 32 cards are 5 × 512 bytes.
        {"OVERLAP": 64},
        {"PKTFMT": "SIMPLE"},
        {"NBITS": 4},
    ],
)
def test_guppi_headers(tmp_path, spectra, cards):
    fh = open_spectra(save(tmp_path / "a.raw", builders.guppi(spectra, 128, **cards)))
    assert_array_equal(fh.read(), spectra)
    assert (fh.sample_rate, seconds(fh.start_time)) == (
        3.125 * u.MHz,
        pytest.approx(0, abs=1e-11),
    )
    assert_allclose(fh.frequency.to_value(u.MHz), 1400 + 3.125 * np.arange(-1.5, 2))
    assert fh.polarization.ravel().tolist() == ["X", "Y"]


def test_the_real_puppi_sample():
    with baseband.open(baseband.data.SAMPLE_PUPPI) as fh:
        with pytest.warns(UserWarning, match="3125000 by CHAN_BW"):  # It was edited.
            ours = open_spectra(baseband.data.SAMPLE_PUPPI)
        assert (ours.shape, ours.sample_rate) == (fh.shape, fh.sample_rate)
        assert abs(ours.start_time - fh.start_time) < 1 * u.ns
        assert_array_equal(ours.read(900), fh.read(900))


@pytest.mark.filterwarnings("ignore:.*times the power")
@pytest.mark.parametrize("preset", ["guppi", "breakthrough-listen"])
@pytest.mark.parametrize("sideband", [1, -1])
@random_numbers
def test_a_nodes_share_opens_from_its_header(tmp_path, preset, sideband):
    window = PFB.preset(preset).window
    x = np.cos(2 * np.pi * 12.25 * np.arange(window.shape[1] * 523) / window.shape[1])
    spectra = rounded(forward(x[:, None], window)[..., 9:17], window.sum() / 200, 127)
    cards = {"OBSBW": 25.0 * sideband, "CHAN_BW": 3.125 * sideband}
    path = save(tmp_path / "a.raw", builders.guppi(spectra, 128, **cards))
    fine = ipfb.Rechannelize(opened(path, preset), 8)
    peak = fine.frequency[(abs(fine.read()) ** 2).sum(0).argmax()]
    assert u.isclose(peak, (1400 + sideband * 3.125 * (12.25 - 12.5)) * u.MHz, 1e-9)
    band = (1392, 1408) * u.MHz
    ipfb.write(opened(path, preset), tmp_path / "a.vdif", bands=[band], bps=8)
    samples = decoders.vdif(tmp_path / "a.vdif").data.ravel()
    found = 1392 + 32 * abs(np.fft.rfft(samples)).argmax() / len(samples)
    assert found == pytest.approx(peak.to_value(u.MHz), abs=0.01)
    with pytest.raises(ValueError, match="Pass channels"):
        opened(path, preset, band="full")


def test_stt_offs_moves_an_impulse(rng, tmp_path):
    spectra, times = counts(rng, (256, 1, 4), rms=1), []
    spectra[100] = 100
    for offset in (0, 0.25):
        fh = opened(
            save(tmp_path / "a", builders.guppi(spectra, 128, STT_OFFS=offset)), "guppi"
        )
        fh.seek(abs(fh.read()).argmax())
        times.append(fh.time)
    assert seconds(times[1], times[0]) == pytest.approx(0.25, abs=1e-10)


def test_an_unfamiliar_packet_format_warns(tmp_path, spectra):
    path = save(tmp_path / "a.raw", builders.guppi(spectra, 128, PKTFMT="PASP"))
    with pytest.warns(UserWarning, match="'PASP' is unfamiliar"):
        assert_array_equal(open_spectra(path).read(), spectra)


def test_packets_that_guppi_filled_with_zeros_are_missing(tmp_path, spectra):
    spectra[200:210] = 0
    path = save(tmp_path / "a.raw", builders.guppi(spectra, 128, NDROP=10))
    spectra[200:210] = np.nan
    assert_array_equal(open_spectra(path).read(), spectra)


@pytest.mark.parametrize("build", [builders.guppi, builders.dada])
class TestBoth:
    def test_a_dropped_block(self, tmp_path, spectra, build):
        blocks = build(spectra, 128)
        del blocks[1]
        spectra[128:256] = np.nan
        assert_array_equal(open_spectra(save(tmp_path / "a", blocks)).read(), spectra)
        paths = [
            save(tmp_path / name, [block])
            for name, block in zip("cab", blocks, strict=True)
        ]
        assert_array_equal(open_spectra(sorted(paths)).read(), spectra)

    @pytest.mark.parametrize("junk", ["half", "zeros"])
    def test_a_cut_or_padded_end(self, tmp_path, spectra, build, junk):
        *blocks, last = build(spectra, 128)
        tail = last[:-1024] if junk == "half" else bytes(2 * len(last))
        with pytest.warns(UserWarning, match=f"left out the last {len(tail)} bytes"):
            fh = open_spectra(save(tmp_path / "a", [*blocks, tail]))
        assert_array_equal(fh.read(), spectra[:384])

    def test_a_file_shorter_than_the_padding(self, tmp_path, spectra, build):
        fh = opened(save(tmp_path / "a", build(spectra[:4], 4)), PFB(8, 12), phi=0.01)
        assert_array_equal(fh.read(), ipfb.invert(spectra[:4], PFB(8, 12), phi=0.01))

    @random_numbers
    def test_a_baseband_stream(self, tmp_path, spectra, build):
        path = save(tmp_path / "a", build(spectra, 128))
        with baseband.open(path, format=build.__name__) as ih:
            assert_array_equal(ih.read(), spectra)
            assert_array_equal(
                ipfb.InversePFB(ih, PFB(8)).read(), opened(path, PFB(8)).read()
            )


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"ORDER": "TFP"},
        {"INSTRUMENT": "MKBF"},
        {"INSTRUMENT": "MKBF", "HEADER": None},
    ],
)
def test_dada_layouts(tmp_path, spectra, cards):
    path = save(tmp_path / "a.dada", builders.dada(spectra, **cards))
    fh = open_spectra(path)
    fh.seek(250)
    assert_array_equal(fh.read(), spectra[250:])
    assert_allclose(fh.frequency.to_value(u.MHz), [1398.5, 1399.5, 1400.5, 1401.5])
    if "HEADER" not in cards:  # Baseband opens this, and misreads any but the first.
        with baseband.open(path) as ih:
            assert_array_equal(open_spectra(ih).read(), spectra)


@pytest.mark.parametrize(
    "cards",
    [
        {"PICOSECONDS": 250 * 10**9},
        {"UTC_START": "2024-03-01-12:00:00.25", "MJD_START": None, "ORDER": "TPF"},
        {"MJD_START": "60370.500002893518519"},
        {"MJD_START": "60370.500002893518519", "UTC_START": None},
    ],
)
def test_dada_start_times(tmp_path, spectra, cards):
    fh = open_spectra(
        save(tmp_path / "a.dada", builders.dada(spectra, 128, **cards)[1:])
    )
    assert seconds(fh.start_time) == pytest.approx(0.25 + 128e-6, abs=1e-10)


@pytest.mark.parametrize(
    ("build", "cards", "message"),
    [
        (builders.guppi, {"TBIN": None}, "TBIN is missing"),
        (builders.guppi, {"OBSNCHAN": "many"}, "OBSNCHAN is 'many'"),
        (builders.guppi, {"CHAN_BW": -3.125}, "differ in sign"),
        (builders.guppi, {"NANTS": 3}, "multiple of NANTS"),
        (builders.guppi, {"TBIN": 1e-7}, "critically sampled"),
        (builders.dada, {"NDIM": 1}, "NDIM 1.*complex"),
        (builders.dada, {"MJD_START": "60371.5"}, "UTC_START and MJD_START differ"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cards disagree")
def test_bad_headers_are_explained(tmp_path, spectra, build, cards, message):
    with pytest.raises(ValueError, match=f"bad: .*{message}"):
        opened(save(tmp_path / "bad", build(spectra, 128, **cards)), PFB(8))
