import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from study_helpers import cli

import lyapdist as ld

ROOT = Path(__file__).parents[1]


def test_help_loads_no_numerical_package():
    command = [sys.executable, "-X", "importtime", "-m", "lyapdist", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in shown.stdout for name in ("run", "plan", "status", "report", "datasets"))
    assert not re.search(r"\| +(numpy|pydantic|dask|rich)$", shown.stderr, re.MULTILINE)


@pytest.mark.parametrize("command", ["run", "plan", "status", "report", "table", "spec", "inspect"])
def test_a_missing_path_gets_one_message_and_exit_code_2(tmp_path, command):
    refused = cli(command, tmp_path / "nothing")
    assert refused.exit_code == 2
    assert len(refused.output.splitlines()) == 1 and "nothing" in refused.output


def test_every_public_name_loads():
    assert all(getattr(ld, name) for name in ld.__all__)


def test_links_in_the_docs_lead_somewhere():
    broken = [
        (page.name, target)
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
        if not (page.parent / target).exists()
    ]
    assert broken == []


@pytest.mark.parametrize(("lone", "n"), [(0, 10), (1, 9)])
def test_the_default_n_keeps_the_pairs_that_follow_a_lone_mode(lone, n, tmp_path):
    energies = np.repeat(0.5 ** np.arange(16), 2)[lone:]
    size = len(energies)
    system = ld.GalerkinSystem(np.zeros(size), -np.eye(size), np.zeros((size,) * 3))
    ld.save_model(ld.FlowModel(system, energies), tmp_path / "wake.npz")
    assert f"n = {n}," in cli("stabilize", tmp_path / "wake.npz", "--stabilizer", "pod").output
