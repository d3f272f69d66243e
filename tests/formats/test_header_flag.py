"""What the command says of a recording, and how a user overrules its header."""

import json

import pytest
from recorders import guppi_daq, noise, save

from baseband_ipfb.cli import main


@pytest.fixture
def info(tmp_path, capsys):
    name = save(tmp_path / "a.raw", guppi_daq.blocks(noise((512, 2, 8)), 128))

    def run(*flags, status=0):
        assert main(["info", str(name), "--pfb", "guppi", *flags]) == status
        return capsys.readouterr()

    return run


def test_cards_are_overruled(info):
    said = info("--json", "--header", "STT_IMJD=60001", "--header", "STT_SMJD=0")
    assert json.loads(said.out)["start_time"].startswith("2023-02-26T00:00:00")


def test_a_card_needs_a_value(info):
    assert "KEY=VALUE" in info("--header", "NPOL", status=2).err


def test_numbers_are_printed_plainly(info):
    assert "np." not in info().out
