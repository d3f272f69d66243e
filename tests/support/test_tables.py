"""Tables as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import noise

from baseband_ipfb import PFB, invert

WINDOW = [[0.25, -1.5], [1000, 2e-3], [4, 0.5]]
TEXT = "0.25 -1.5\n1000 2e-3\n4 0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(name)
            for name in ("ascii", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")
        ),
        *(TEXT.replace(" ", gap).encode() for gap in (",", ", ", ";", "\t", " \xa0 ")),
        *(
            TEXT.replace("\n", end).encode()
            for end in ("\r\n", "\r", "\n\n", ",\n", " # µ\n")
        ),
        TEXT.replace(" ", ";").replace(".", ",").encode(),
        TEXT.replace("-1", "−1").encode(),
        ("Coefficients à 4 bits\npath 0, path 1\n\n" + TEXT).encode("cp1252"),
        b'"0,25","-1,5"\n1000,"0,002"\n4,"0,5"\n',
        b'"0.25","-1.5"\n"1000","2E-03"\n"4","0.5"\n,\n',
    ],
)
def test_text_in_many_forms(tmp_path, content):
    (path := tmp_path / "window.txt").write_bytes(content)
    assert_array_equal(PFB.from_window(path).window, WINDOW)


def test_gains_channels_and_powers_from_files(rng, tmp_path):
    spectra, gain = noise(rng, (50, 2, 3), True), np.array([[1, 2j, 3], [2 - 1j, 1, 1]])
    np.savetxt(tmp_path / "gain.txt", gain.T)
    np.save(tmp_path / "power.npy", [1, 2, 3])
    (tmp_path / "bins.csv").write_text("bin\n5\n4\n3\n")
    files = {"gain": tmp_path / "gain.txt", "channels": str(tmp_path / "bins.csv")}
    assert_array_equal(
        invert(spectra, PFB(16), phi=0.1, spectrum=tmp_path / "power.npy", **files),
        invert(
            spectra, PFB(16), phi=0.1, spectrum=[1, 2, 3], gain=gain, channels=[5, 4, 3]
        ),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,5\n2,5\n", "'1,5' on line 1 could mark decimals"),
        (b"1,000 2\n3 4,500\n", "could mark decimals, thousands"),
        (b"1 2\n3\n", "line 2 has 1 values and line 1 has 2"),
        (b"1 2\n3 four\n", "line 2 has 'four'"),
        (b"1;;2\n3;4;5\n", "line 1 has an empty cell"),
        (b"1,25;0,75\n1.200,5;3,25\n", "could mark decimals, thousands"),
        (b"#DIV/0!,2\n3,4.5\n", "line 1 has '#DIV/0!'"),
        (b"x, y\nabout 1.5, 2\n3, 4\n", "line 2 has 'about 1.5'"),
        (b"1 nan\n3 4\n", r"NaN or infinity at \[0, 1\]"),
        (b"title\n", "no numbers"),
        (b"\x93NUMPY\1\0junk", "not a whole .npy"),
    ],
)
def test_an_unclear_table_is_explained(tmp_path, content, message):
    (path := tmp_path / "window.txt").write_bytes(content)
    with pytest.raises(ValueError, match=f"window.txt: .*{message}"):
        PFB.from_window(path)
