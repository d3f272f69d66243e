"""A sky of known polarization gives the same Stokes parameters through any feeds and files."""

import astropy.units as u
import baseband
import builders
import decoders
import numpy as np
import pytest
import stations
from astropy.io import fits
from baseband_tasks.io import hdf5
from builders import save
from numpy.testing import assert_allclose, assert_array_equal
from recorders import chime_frb, noise, psrdada
from scenes import observed
from skies import LABELS

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not fit this bank|cut short)")

Q, U, V = 0.3, 0.5, 0.6
#: The fields towards north and east, for which V is 2 Im(north* · east).
NORTH, EAST = np.linalg.cholesky([[1 + Q, U - 1j * V], [U + 1j * V, 1 - Q]]) @ (
    noise((2, 2**15), 1000, 10**5) / 1000
)


def along(degrees):
    return np.cos(np.radians(degrees)) * NORTH + np.sin(np.radians(degrees)) * EAST


def hands(degrees):
    """Left and right, in phase for a field at this position angle."""
    x, y = along(degrees), along(degrees + 90)
    return (x - 1j * y) / 2**0.5, (x + 1j * y) / 2**0.5


def as_counts(feeds, rms=20, nchan=8):
    return np.round(rms * np.array(feeds)).reshape(2, -1, nchan).swapaxes(0, 1)


#: What the two inputs receive, and the cards that say so.
RECEIVERS = {
    "XY": ((NORTH, EAST), "LIN", 1, 45),
    "YX": ((EAST, NORTH), "LIN", -1, 45),
    "turned": ((along(20), along(110)), "LIN", 1, 65),
    "turned YX": ((along(0), along(-90)), "LIN", -1, -45),
    "LR": (hands(0), "CIRC", 1, 0),
    "turned RL": (hands(20)[::-1], "CIRC", -1, 20),
}


def recorded(folder, receiver):
    if receiver == "MWA":
        number = np.arange(256)
        columns = {"Input": number, "Pol": np.where(number % 2, "X", "Y")}
        columns |= {"TileName": (number // 2).astype(str), "Flag": 0 * number}
        table = np.rec.fromarrays(list(columns.values()), names=list(columns))
        cards = {
            "GPSTIME": stations.MWA_OBSID,
            "CHANNELS": "123",
            "RA": 9.0,
            "DEC": 9.0,
        }
        hdus = [
            fits.PrimaryHDU(header=fits.Header(cards)),
            fits.BinTableHDU(table, name="TILEDATA"),
        ]
        fits.HDUList(hdus).writeto(folder / "a.metafits")
        spectra = np.ones((256, 256, 128), "c8")
        spectra[:, [4, 0]] = as_counts((EAST, NORTH), 1.6, 128)
        path = save(folder / stations.mwa_name(), stations.mwa(spectra))
        return ipfb.open_spectra(path, metafits=folder / "a.metafits", subset=([4, 0],))
    feeds, basis, hand, angle = RECEIVERS[receiver]
    cards = {"FD_POLN": basis, "FD_HAND": hand, "FD_SANG": angle}
    blocks = builders.guppi(as_counts(feeds), 1024, **cards)
    return ipfb.open_spectra(save(folder / "in.raw", blocks))


def assert_true_sky(stream, folder):
    ipfb.write(stream, folder / "a.npy", products="IQUV", average=4, overwrite=True)
    stokes = np.load(folder / "a.npy").mean((0, 2))
    assert_allclose(stokes[1:] / stokes[0], [Q, U, V], atol=0.035)


@pytest.mark.parametrize("receiver", [*RECEIVERS, "MWA"])
def test_stokes_parameters_are_the_skys_after_any_round_trip(tmp_path, receiver):
    spectra = recorded(tmp_path, receiver)
    assert_true_sky(spectra, tmp_path)
    for name, sideband in [("a.raw", 1), ("b.raw", -1), ("a.dada", 1), ("b.dada", -1)]:
        ipfb.write(spectra, tmp_path / name, sideband=sideband)
        assert_true_sky(ipfb.open_spectra(tmp_path / name), tmp_path)
        assert_true_sky(ipfb.open_spectra(tmp_path / name, subset=([1, 0],)), tmp_path)
    ipfb.write(spectra, tmp_path / "a.h5")
    with hdf5.open(tmp_path / "a.h5") as fh:
        assert_true_sky(fh, tmp_path)


@pytest.mark.parametrize("receiver", ["YX", "turned RL", "MWA"])
def test_a_timestream_takes_its_feeds_into_a_container(tmp_path, receiver):
    spectra = recorded(tmp_path, receiver)
    options = {"channels": range(-64, 64)} if receiver == "MWA" else {}
    raw, stored = tmp_path / "a.dada", tmp_path / "a.ipfb"
    ipfb.write(ipfb.InversePFB(spectra, method="wiener", phi=0.1, **options), raw)
    command = (
        f"channelize {raw} -o {stored} --nfft 16 --bps 8 --saved 0 --inputs 1,0 -q"
    )
    assert main(command.split()) == 0
    assert_true_sky(ipfb.open_spectra(stored), tmp_path)
    with baseband.open(raw) as fh:
        assert_true_sky(ipfb.ForwardPFB(fh, ipfb.PFB(16, complex_input=True)), tmp_path)


@pytest.mark.parametrize("receiver", [*RECEIVERS, "MWA"])
def test_psrfits_cards_describe_what_the_file_holds(tmp_path, receiver):
    spectra = recorded(tmp_path, receiver)
    _, basis, hand, angle = RECEIVERS["YX" if receiver == "MWA" else receiver]
    for products, expected in {
        "AABB": [basis, hand, angle],
        "IQUV": [basis, 1, 45 if basis == "LIN" else 0],
    }.items():
        ipfb.write(
            spectra, path := tmp_path / f"{products}.fits", products=products, **LABELS
        )
        cards = fits.getheader(path)
        assert [cards[key] for key in ("FD_POLN", "FD_HAND", "FD_SANG")] == expected


def test_meerkats_card_for_the_hand(tmp_path):
    path = save(
        tmp_path / "a", [psrdada.meerkat(as_counts((EAST, NORTH)), RCVR_HAND=-1)]
    )
    assert_true_sky(ipfb.open_spectra(path), tmp_path)


def test_feeds_that_are_named_by_direction(tmp_path):
    counts = as_counts((EAST, NORTH)).conj()  # CHIME is lower sideband.
    path = chime_frb.beamformed(tmp_path / "a.h5", counts, range(8))
    assert_true_sky(ipfb.open_spectra(path, polarization=["E", "S"]), tmp_path)


def test_the_users_labels_overrule_the_file(tmp_path):
    blocks = builders.guppi(as_counts((NORTH, EAST)), 1024, FD_HAND=-1)
    path = save(tmp_path / "in.raw", blocks)
    assert_true_sky(ipfb.open_spectra(path, polarization=["X", "Y"]), tmp_path)
    assert_true_sky(ipfb.open_spectra(path, header={"FD_HAND": 1}), tmp_path)
    with pytest.warns(UserWarning, match="taken as the IAU's"):
        relabelled = ipfb.open_spectra(
            recorded(tmp_path, "MWA"), polarization=["Y", "X"]
        )
    assert_true_sky(relabelled, tmp_path)


def test_a_header_cannot_hold_two_like_feeds(tmp_path):
    with pytest.warns(UserWarning, match="both inputs are X"):
        ipfb.write(observed(polarization=["X", "X"]), tmp_path / "a.dada")


@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("recorded_sideband", [1, -1])
@pytest.mark.parametrize("kind", ["real", "complex", "channels.dada", "channels.raw"])
def test_a_tone_keeps_its_place_in_either_sideband(
    tmp_path, kind, recorded_sideband, sideband
):
    band = (603, 609) * u.MHz if kind == "complex" else "recorded"
    stream = observed(recorded_sideband, band=band)
    stream = ipfb.Rechannelize(stream, 2) if "." in kind else stream
    path = tmp_path / (kind if "." in kind else "a.dada")
    ipfb.write(stream, path, sideband=sideband)
    found = decoders.guppi(path) if kind.endswith("raw") else decoders.dada(path)
    power = abs(np.fft.fft(found.data[:, 1], axis=0))
    power = power[: len(power) // 2] if kind == "real" else power
    row, channel = np.unravel_index(power.argmax(), power.shape)
    offset = np.fft.fftfreq(len(found.data), 1e6 / found.rate)[row]
    assert found.sideband == sideband
    assert found.sky[channel] + sideband * offset == pytest.approx(605.3, abs=1e-3)


@pytest.mark.parametrize("command", ["invert", "rechannelize --factor 2"])
def test_the_commands_take_the_sideband(tmp_path, command):
    """Its V is then right in a program that, like dspsr, does not conjugate."""
    counts = as_counts((NORTH, EAST)).conj()
    path = save(tmp_path / "a", builders.guppi(counts, 1024, OBSBW=-25, CHAN_BW=-3.125))
    out = tmp_path / "a.dada"
    assert main(f"{command} {path} -o {out} --output-sideband upper -q".split()) == 0
    a, b = decoders.dada(out).data.swapaxes(0, 1)
    v = 2 * (a.conj() * b).imag.mean() / (abs(a) ** 2 + abs(b) ** 2).mean()
    assert v == pytest.approx(V, abs=0.03)


def test_real_samples_turn_over_without_a_seam(tmp_path, small_blocks):
    for sideband in (1, -1):
        ipfb.write(observed(), tmp_path / f"{sideband}.dada", sideband=sideband)
    upper, lower = (decoders.dada(tmp_path / f"{s}.dada").data for s in (1, -1))
    assert_array_equal(lower.T, upper.T * (-1) ** np.arange(len(upper)))
