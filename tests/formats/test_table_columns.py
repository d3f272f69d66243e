"""Tables as people save them: with channel numbers, frequencies, names and remarks."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from recorders import noise

import baseband_ipfb as ipfb

BANK = ipfb.PFB(16, 4)
SPECTRA = noise((100, 2, 9))
GAIN = np.array([1.31, 1.05, 1.72, 1.4, 1.18, 1.93, 1.66, 1.27, 1.5])
OTHER = GAIN[::-1]
INDEX = np.arange(9)
MHZ = 800 - 0.390625 * INDEX
REMARKS = ["ok", "RFI", "ok", "ok", "weak", "ok", "ok", "ok", "edge"]


def table(folder, title, *columns, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    path = folder / "table.csv"
    path.write_text("\n".join([title, *rows]) + "\n")
    return path


def inverse(**options):
    return ipfb.invert(SPECTRA, BANK, phi=0.1, **options)


@pytest.mark.parametrize(
    ("title", "columns", "gain"),
    [
        ("channel,gain", (INDEX, GAIN), GAIN),
        ("# chan,gain", (INDEX + 1, GAIN), GAIN),
        ("gain,channel", (GAIN, INDEX), GAIN),
        (",gain", (INDEX, GAIN), GAIN),
        ("Frequency (MHz),Gain", (MHZ, GAIN), GAIN),
        ("bin,freq_mhz,gain_x,gain_y", (INDEX, MHZ, GAIN, OTHER), [GAIN, OTHER]),
        ("gain_y,gain_x,channel", (OTHER, GAIN, INDEX), [GAIN, OTHER]),
        ("pol1,pol0", (OTHER, GAIN), [GAIN, OTHER]),
        ("channel,X,Y", (INDEX, GAIN, OTHER), [GAIN, OTHER]),
        ("channel,gain,remark", (INDEX, GAIN, REMARKS), GAIN),
        ("channel,gain,note", (INDEX, GAIN, ['"55 K, 8 dB"', *REMARKS[1:]]), GAIN),
        ("channel,remark,gain", (INDEX, ["a bit weak"] * 9, GAIN), GAIN),
        ("channel,gain,remark", (INDEX, GAIN, ["", "a b, c", *[""] * 7]), GAIN),
        ("channel,gain,gain_error", (INDEX, GAIN, OTHER / 50), GAIN),
        ("channel,real,imag", (INDEX, GAIN, OTHER), GAIN + 1j * OTHER),
        (
            "amplitude,phase (deg)",
            (GAIN, 30 * OTHER),
            GAIN * np.exp(OTHER * np.pi * 1j / 6),
        ),
        ("channel,gain (dB)", (INDEX, OTHER), 10 ** (OTHER / 20)),
        ("channel,gain", (INDEX[::-1], OTHER), GAIN),
        ("", (GAIN, REMARKS), GAIN),
        ("", (INDEX, GAIN), GAIN),
        ("", (GAIN, OTHER), [GAIN, OTHER]),
    ],
)
def test_gains(tmp_path, title, columns, gain):
    got = inverse(gain=table(tmp_path, title, *columns))
    assert_allclose(got, inverse(gain=np.array(gain)), atol=1e-4)


@pytest.mark.parametrize("separator", [" ", "\t", ";"])
def test_other_separators(tmp_path, separator):
    title = separator.join(["#channel", "gain", "note"])
    name = table(tmp_path, title, INDEX, GAIN, REMARKS, separator=separator)
    assert_allclose(inverse(gain=name), inverse(gain=GAIN), atol=1e-4)


@pytest.mark.parametrize(
    ("title", "columns"),
    [
        ("", (MHZ, GAIN)),
        ("", (INDEX + 1, GAIN)),
        ("", (np.r_[500:505, 1830:1834], GAIN)),
        ("channel,frequency", (INDEX, MHZ)),
        ("channel,gain,note", (INDEX, ["1 200.5", *GAIN[1:]], REMARKS)),
        ("channel,gain", (INDEX + 500, GAIN)),
        ("", (INDEX,)),
        ("", (INDEX + 500,)),
        ("amplitude,phase", (GAIN, OTHER)),
        ("", (GAIN, [*OTHER[:8], "oops"])),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, title, columns):
    with pytest.raises(ValueError, match=r"table\.csv"):
        inverse(gain=table(tmp_path, title, *columns))


@pytest.mark.parametrize("title", ["MHz,gain", ""])
def test_frequencies_match_rows_to_channels(tmp_path, title):
    """The table rises in frequency, and the channels fall."""
    bank = ipfb.PFB(16, 4, frequency=800 * u.MHz, sideband=-1)
    options = {"phi": 0.1, "sample_rate": 0.390625 * u.MHz}
    name = table(tmp_path, title, MHZ[::-1], GAIN[::-1])
    got, right = (ipfb.invert(SPECTRA, bank, gain=g, **options) for g in (name, GAIN))
    assert_allclose(got, right)


def test_window_beside_its_index(tmp_path):
    name = table(tmp_path, "n,coefficient", range(64), BANK.window.ravel())
    assert_allclose(ipfb.PFB.from_window(name, nfft=16).window, BANK.window)


def test_channels_beside_their_frequencies(tmp_path):
    bins = [1, 2, 3, 6, 7]
    name = table(tmp_path, "channel,frequency", bins, MHZ[bins])
    got, right = (
        ipfb.invert(SPECTRA[..., bins], BANK, phi=0.1, channels=channels)
        for channels in (name, bins)
    )
    assert_allclose(got, right)


def gains(name, labels=None, shape=(2,)):
    spectra = noise((100, *shape, 9))
    return ipfb.InversePFB(spectra, BANK, phi=0.1, gain=name, polarization=labels).gain


@pytest.mark.parametrize(
    ("labels", "first", "second"),
    [
        ("YX", "gain Y", "gain X"),
        ("YX", "gainY", "gainX"),
        ("YX", "gain_yy", "gain_xx"),
        ("YX", "poly", "polx"),
        ("YX", "V", "H"),
        ("VH", "gain_y", "gain_x"),
        ("XY", "gain NS", "gain EW"),
        ("EN", "Y", "X"),
        ("RL", "RCP", "LCP"),
        ("LR", "gain (L)", "gain (R)"),
        ("BA", "feedB", "feedA"),
        (["horn2", "dish1"], "horn2 gain", "dish1 gain"),
        (None, "gain X", "gain Y"),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("key", ["channel", "Kanal"])
def test_columns_follow_the_feeds_labels(tmp_path, labels, first, second, step, key):
    title = ",".join([key, *(first, second)[::step]])
    name = table(tmp_path, title, INDEX, *(GAIN, OTHER)[::step])
    assert_allclose(gains(name, labels and list(labels)), [GAIN, OTHER])


def test_amplitudes_and_phases_of_the_feeds_of_two_antennas(tmp_path):
    tags = {"1 X": 4, "0 X": 2, "0 Y": 1, "1 Y": 3}
    title = [f"amp {tag}" for tag in tags] + [f"phase {t} (rad)" for t in sorted(tags)]
    columns = [n * GAIN for n in tags.values()]
    columns += [tags[tag] * OTHER for tag in sorted(tags)]
    n = np.arange(1, 5).reshape(2, 2, 1)
    found = gains(table(tmp_path, ",".join(title), *columns), list("YXYX"), (2, 2))
    assert_allclose(found, n * GAIN * np.exp(1j * n * OTHER))


def test_columns_of_other_feeds_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="are X, Y, but the inputs are labelled L, R"):
        gains(table(tmp_path, "X,Y", GAIN, OTHER), ["L", "R"])


def test_as_many_inputs_as_channels(tmp_path):
    columns = np.outer(OTHER, GAIN)
    title = ",".join(["channel", *(f"gain{n}" for n in INDEX)])
    name = table(tmp_path, title, INDEX, *columns)
    assert_allclose(gains(name, shape=(9,)), columns)


@pytest.mark.parametrize(
    "name",
    [
        *("gain_dB", "gaindB", "gainDb", "GAINDB", "gain [dBFS]", "gain (decibels)"),
        *("gain dB", "gain in dB", "power (dB)", "power_gain_db", "bandpassDb", "dBm"),
    ],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_six_decibels_double_the_voltage(tmp_path, name, separator):
    title = f"channel{separator}{name}"
    path = table(tmp_path, title, INDEX, 20 * np.log10(GAIN), separator=separator)
    assert_allclose(gains(path)[0], GAIN)


@pytest.mark.parametrize(
    "title", ["bin gain Y dB gain X dB", "bin\tgain Y\tgain X\n\tdB\tdB"]
)
def test_feeds_and_units_apart_from_the_names(tmp_path, title):
    columns = 20 * np.log10([OTHER, GAIN])
    name = table(tmp_path, title, INDEX, *columns, separator=title[3])
    assert_allclose(gains(name, ["X", "Y"]), [GAIN, OTHER])


@pytest.mark.parametrize("name", ["power (dB)", "level_dB", "amplitude (dBm)"])
def test_three_decibels_double_the_skys_power(tmp_path, name):
    path = table(tmp_path, f"channel,{name}", INDEX, 10 * np.log10(GAIN))
    assert_allclose(inverse(spectrum=path), inverse(spectrum=GAIN), atol=1e-4)


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("# All in dB\nbin,gain", "speaks of dB"),
        ("bin,power gain", "square root"),
        ("bin,X,Y", "names 3 columns"),
    ],
)
def test_a_doubt_about_the_unit_is_said(tmp_path, title, message):
    with pytest.warns(UserWarning, match=message):
        assert_allclose(gains(table(tmp_path, title, INDEX, GAIN))[0], GAIN)


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("row", [0, 4])
def test_an_empty_cell_is_named(tmp_path, separator, row):
    title = separator.join(["bin", "amplitude", "phase (deg)"])
    column = np.where(row == INDEX, "", GAIN.astype(str))
    name = table(tmp_path, title, INDEX, column, OTHER, separator=separator)
    with pytest.raises(ValueError, match=f"line {row + 2} has (?!.*line \\d).*empty"):
        gains(name)
