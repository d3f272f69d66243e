"""Runs the manual's examples in a folder that holds a simulated ``aro.vdif``."""

import pytest

from baseband_ipfb.cli import main


@pytest.fixture(autouse=True)
def example_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(
            request.getfixturevalue("tmp_path")
        )
        main(["simulate", "--pfb", "chime", "--spectra", "1024", "-o", "aro.vdif"])
