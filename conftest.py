"""Runs the manual's examples in a folder that holds a simulated ``aro.vdif``."""

import shutil

import matplotlib.pyplot as plt
import pytest

from baseband_ipfb.cli import main


@pytest.fixture(scope="session")
def example_recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("example") / "aro.vdif"
    main(["simulate", "--pfb", "chime", "--spectra", "1024", "-o", str(path)])
    return path


@pytest.fixture(autouse=True)
def example_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        folder = request.getfixturevalue("tmp_path")
        request.getfixturevalue("monkeypatch").chdir(folder)
        shutil.copy(request.getfixturevalue("example_recording"), folder)
        plt.close("all")  # Examples draw on the current axes.
        request.addfinalizer(lambda: plt.close("all"))
