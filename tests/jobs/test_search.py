"""Detected power, for searches: filterbank files, PSRFITS and HDF5."""

import contextlib

import astropy.units as u
import baseband
import decoders
import numpy as np
import pytest
import your
from astropy.io import fits
from builders import MJD, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import noise
from skies import LABELS, blank_sky, envelope, inverted, sampled

from baseband_ipfb import MissingDataWarning, Rechannelize, write

pytestmark = pytest.mark.filterwarnings("ignore:.*times the power")


def stored(path):
    """Return the values in a file, as (time, product, channel) by falling frequency."""
    if path.suffix == ".fil":
        return decoders.filterbank(path)[1].astype(float)
    if path.suffix == ".h5":
        with baseband.open(path, "r", format="hdf5") as fh:
            power = fh.read().reshape(fh.shape[0], -1, fh.shape[-1])
            return power[..., :: -int(fh.sideband)]
    return decoders.psrfits(path).data


def labels(name):
    return {} if name.endswith("h5") else LABELS


def polarized(rng, sideband, feeds):
    """A sky that is 40% linear at 30° east of north, and 30% left-handed.

    X points north and Y east. A left-handed field, as the IEEE has it, turns from
    north to west: its eastward part leads by a quarter of a turn.
    """
    a, b, linear, left = (envelope(rng, 64 * 4099) for _ in range(4))
    x = 0.15**0.5 * (a + left) + 0.4**0.5 * np.cos(np.pi / 6) * linear
    y = 0.15**0.5 * (b + 1j * left) + 0.4**0.5 * np.sin(np.pi / 6) * linear
    voltages = {"X": x, "Y": y, "L": (x - 1j * y) / 2**0.5, "R": (x + 1j * y) / 2**0.5}
    samples = sampled([voltages[feed] for feed in feeds], sideband)
    return inverted(samples, sideband, polarization=list(feeds))


@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize(
    ("feeds", "name", "bps"),
    [
        ("XY", "a.fits", 8),
        ("YX", "a.sf", 16),
        ("LR", "a.fits", 32),
        ("RL", "a.fits", 8),
        ("XY", "a.fil", 32),
        ("LR", "a.h5", None),
    ],
)
def test_stokes_parameters(rng, tmp_path, sideband, feeds, name, bps):
    fine = Rechannelize(polarized(rng, sideband, feeds), 2)
    options = labels(name) | ({"bps": bps} if bps else {})
    write(fine, tmp_path / name, products="IQUV", average=8, **options)
    total, *others = stored(tmp_path / name)[..., 1:-1].mean((0, 2))
    # Each has a standard error of 0.002. One outer channel is real, and so has no V.
    assert_allclose(others / total, [0.2, 0.2 * 3**0.5, 0.3], atol=0.01)


@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("products", ["I", "AABB", "IQUV"])
@pytest.mark.parametrize("bps", [8, 16, 32])
def test_psrfits_holds_the_power(rng, tmp_path, sideband, products, bps):
    fine = Rechannelize(blank_sky(rng, 4099, sideband, polarization=["R", "L"]), 2)
    path = tmp_path / "a.fits"
    written = write(
        fine, path, products=products, bps=bps, average=4, start=3, **LABELS
    )
    found = decoders.psrfits(path)
    fine.seek(3)
    voltages = fine.read(4 * len(found.data))[..., ::-sideband]
    power = (abs(voltages) ** 2).reshape(-1, 4, 2, 64).mean(1)
    expected = power if products == "AABB" else power.sum(1, keepdims=True)
    error = (found.data[:, : expected.shape[1]] - expected)[..., 1:-1]
    assert abs(error).max() < {8: 0.04, 16: 0.02, 32: 1e-4}[bps] * expected.std()

    assert found.data.shape[0] == written.shape[0] > 0.98 * fine.shape[0] / 4
    assert found.start == pytest.approx(seconds(fine.start_time) + 3 * 4e-6, abs=1e-10)
    assert found.rate == 62500
    assert_allclose(found.sky, fine.frequency.to_value(u.MHz)[::-sideband], rtol=1e-14)
    cards = found.header
    assert cards["POL_TYPE"] == {"I": "AA+BB"}.get(products, products)
    assert (cards["FD_POLN"], cards["FD_HAND"]) == (
        "CIRC",
        -1 if products == "AABB" else 1,
    )
    assert (cards["RA"], cards["DEC"]) == ("05:34:32.0000", "+22:00:52.000")

    other = your.Your(str(path))
    header = other.your_header
    assert (header.nspectra, header.nchans, header.nbits) == (len(found.data), 64, bps)
    assert (header.fch1, header.foff, header.tsamp) == (found.sky[0], -0.25, 16e-6)
    assert (header.tstart - MJD - 0.5) * 86400 == pytest.approx(found.start, abs=1e-6)
    if products != "AABB":
        theirs = other.read_subint(1)[:, 0]
        assert_allclose(
            theirs, found.data[len(theirs) : 2 * len(theirs), 0], rtol=1e-5, atol=1e-3
        )
    other.fits.close()


def test_psrfits_names_the_dm_and_takes_a_row_length(rng, tmp_path):
    fine = Rechannelize(blank_sky(rng, 4000), nchan=8, dm=2.5)
    write(fine, tmp_path / "a.sf", samples_per_frame=100, **LABELS)
    cards = decoders.psrfits(tmp_path / "a.sf").header
    assert (cards["CHAN_DM"], cards["NSBLK"], cards["OBSBW"]) == (2.5, 100, -16)


def test_sixteen_bit_filterbank_files(rng, tmp_path):
    fine = Rechannelize(blank_sky(rng, 4099), 2)
    for bps in (16, 32):
        write(fine, tmp_path / f"{bps}.fil", average=4, bps=bps, **LABELS)
    counts, power = (
        decoders.sigproc(tmp_path / f"{n}.fil").data[:, 0] ** 2 for n in (16, 32)
    )
    assert_allclose(np.median(counts, axis=0), 512, atol=4)
    assert np.corrcoef(counts[:, 5], power[:, 5])[0, 1] > 0.9999


@pytest.mark.parametrize("name", ["a.h5", "a.npy"])
def test_averaged_power_goes_to_array_files(rng, tmp_path, name):
    fine = Rechannelize(blank_sky(rng, 403, polarization=["X", "Y"]), 2)
    write(fine, tmp_path / name, average=6, products="AABB")
    expected = (abs(fine.read(198)) ** 2).reshape(-1, 6, 2, 64).mean(1)
    if name == "a.npy":
        assert_allclose(np.load(tmp_path / name), expected, rtol=1e-5)
        return
    with baseband.open(tmp_path / name, "r", format="hdf5") as fh:
        assert_allclose(fh.read(), expected, rtol=1e-5)
        assert fh.sample_rate == fine.sample_rate / 6
        assert_array_equal(fh.frequency, fine.frequency)
        assert_array_equal(fh.polarization.ravel(), ["XX", "YY"])


GAP = slice(8000, 10000)
LOSSES = {
    "everything": GAP,
    "one input": (GAP, 1),
    "a quarter of the band": (GAP, slice(None), slice(8, 16)),
    "scattered packets": np.arange(8000, 10000, 17),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("name", "options", "channels"),
    [
        ("a.fil", {}, {"factor": 4}),
        ("a.fil", {"bps": 8, "average": 2}, {"factor": 4}),
        ("a.fits", {"bps": 16, "products": "AABB"}, {"factor": 4}),
        ("a.h5", {"average": 4}, {"nchan": 12, "dm": 20}),
    ],
)
def test_lost_data_hold_the_level_around_them(
    rng, tmp_path, loss, name, options, channels
):
    fine = Rechannelize(blank_sky(rng, 16003, lost=LOSSES[loss]), **channels)
    with pytest.warns(MissingDataWarning, match="level on either side"):
        written = write(fine, tmp_path / name, **options, **labels(name))
    values = stored(tmp_path / name)
    place = (
        seconds(written.start_time) + np.arange(len(values)) / written.sample_rate.value
    )
    inside, outside = abs(place - 18e-3) < 2.2e-3, abs(place - 18e-3) > 3e-3
    values = (values - values[outside].mean(0)) / values[outside].std(0)
    # In units of one value's scatter, in which a hole would be 1.4 or more deep.
    # Where recorded channels meet, the inverse's own error adds to the level.
    assert np.percentile(abs(values[inside].mean(0)), 80) < 0.2
    series = values.sum((1, 2))
    series /= series[outside].std()
    assert abs(series[inside].mean()) < 0.5
    assert abs(series[inside]).max() < 5


def test_nan_in_recorded_channels_is_made_up_only_where_it_is(rng, tmp_path):
    spectra = blank_sky(rng, 8000, lost=(slice(3000, 5000, 2), 0, slice(8, 16))).ih
    with pytest.warns(MissingDataWarning):
        write(spectra, tmp_path / "a.npy", average=4)
    power = np.load(tmp_path / "a.npy")
    # A hole would be a quarter deep, and noise is 2%.
    assert_allclose(power[750:1250].mean(0), power[:750].mean(0), rtol=0.09)
    assert power[750:1250, 16:].mean() == pytest.approx(
        power[:750, 16:].mean(), rel=0.015
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_weights_are_zero_only_where_nothing_is_left(rng, tmp_path, loss):
    fine = Rechannelize(blank_sky(rng, 16003, lost=LOSSES[loss]), 4)
    with pytest.warns(MissingDataWarning):
        write(fine, tmp_path / "a.fits", samples_per_frame=100, **LABELS)
    expected = np.ones((39, 128))
    if loss == "everything":
        expected[20:25] = 0
    if loss == "a quarter of the band":
        expected[20:25, 31:62] = 0
    weights = fits.getdata(tmp_path / "a.fits", memmap=False)["DAT_WTS"][:, ::-1]
    astride = [30, 62]
    assert_array_equal(np.delete(weights, astride, 1), np.delete(expected, astride, 1))


@pytest.mark.parametrize(
    ("bps", "average", "gain", "said"),
    [
        (8, 16, 4, True),
        (8, 1, 4, True),
        (16, 16, 4, False),
        (16, 16, 40, True),
        (8, 1, 1, False),
    ],
)
def test_a_burst_that_saturates_is_reported(rng, tmp_path, bps, average, gain, said):
    x = noise(rng, (64 * 12003, 1))
    x[64 * 4000 : 64 * 4032] *= gain
    fine = Rechannelize(inverted(x), 2)
    warned = (
        pytest.warns(UserWarning, match="saturate.*bps=")
        if said
        else contextlib.nullcontext()
    )
    with warned:
        written = write(fine, tmp_path / "a.fil", bps=bps, average=average, **LABELS)
    assert (written.saturated > 0) == ("spectra saturate" in str(written)) == said
    # PSRFITS makes room for it in its row.
    write(fine, tmp_path / "a.fits", bps=bps, average=average, **LABELS)
    found = stored(tmp_path / "a.fits").sum((1, 2))
    power = (abs(fine.read(average * len(found))) ** 2).reshape(len(found), -1)
    assert_allclose(found, power.sum(1) / average, atol=0.005 * found.max())


def test_noise_in_a_file_of_few_rows_is_no_burst(rng, tmp_path):
    fine = Rechannelize(blank_sky(rng, 64 * 170), 64)
    written = write(fine, tmp_path / "a.fil", bps=8, average=16, **LABELS)
    assert (written.shape, written.saturated) == ((10, 2048), 0)


@pytest.mark.parametrize(
    ("telescope", "number", "name"),
    [
        ("FAST", 21, "FAST"),
        ("vla", 12, "vla"),
        ("SRT", 10, "SRT"),
        ("Green Bank Telescope", 6, "GBT"),
        ("Nançay", 3, "Nancay"),
        ("Murriyang", 4, "Parkes"),
    ],
)
def test_telescopes_get_the_names_that_presto_knows(
    rng, tmp_path, telescope, number, name
):
    fine = Rechannelize(blank_sky(rng, 200), 2)
    for suffix in ("fil", "fits"):
        write(fine, tmp_path / f"a.{suffix}", **LABELS | {"telescope": telescope})
    assert decoders.filterbank(tmp_path / "a.fil")[0]["telescope_id"] == number
    assert fits.getval(tmp_path / "a.fits", "TELESCOP") == name


@pytest.mark.parametrize("name", ["a.fil", "a.fits"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"telescope": "ARO"}, "telescope is ARO.*Earth's centre.*GBT"),
        ({"telescope": None}, "telescope is unknown"),
        ({"coordinates": None}, "no position"),
    ],
)
def test_missing_labels_are_pointed_out(rng, tmp_path, name, change, message):
    options = {key: value for key, value in (LABELS | change).items() if value}
    with pytest.warns(UserWarning, match=message):
        write(Rechannelize(blank_sky(rng, 200), 2), tmp_path / name, **options)


def test_stokes_parameters_need_two_known_feeds(rng, tmp_path):
    def attempt(products="IQUV", **options):
        fine = Rechannelize(blank_sky(rng, 200, **options), 2)
        write(fine, tmp_path / "a.fits", products=products, **LABELS)

    with pytest.raises(ValueError, match="needs two polarizations"):
        attempt(subset=0)
    with pytest.raises(ValueError, match="inputs are X and X"):
        attempt(polarization=["X", "X"])
    with pytest.raises(ValueError, match=r"products is 'QU'.*'I', 'AABB', 'IQUV'"):
        attempt("QU")
    with pytest.warns(UserWarning, match="take them for X and Y"):
        attempt()


def test_other_processes_write_the_same_file(rng, tmp_path):
    stream = blank_sky(rng, 6000, lost=slice(2000, 2100), polarization=["X", "Y"])
    fine = Rechannelize(stream, nchan=12, dm=3, flatten=True)
    options = LABELS | {"products": "IQUV", "bps": 8, "average": 4}
    for name, scheduler in (("a.fits", None), ("b.fits", "synchronous")):
        with pytest.warns(MissingDataWarning):
            write(fine, tmp_path / name, scheduler=scheduler, **options)
    assert (tmp_path / "a.fits").read_bytes() == (tmp_path / "b.fits").read_bytes()
