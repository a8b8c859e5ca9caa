import warnings

import click
import numpy as np
import pytest
from click.testing import CliRunner
from formats import samples as s

from lyapdist import load_model, required_basis
from lyapdist.cli import main
from lyapdist.cli.inspect import inspect
from lyapdist.cli.stabilize import stabilize
from lyapdist.formats.options import ReadOptions


def run(*arguments, exit_code=0):
    with warnings.catch_warnings(action="always"):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return " ".join(result.output.split())


@pytest.fixture(scope="module")
def cavity(tmp_path_factory):
    """30 modes in a MATLAB file with L transposed, and their coefficients beside it."""
    folder, model = tmp_path_factory.mktemp("cavity"), load_model("bundled:cavity_re30000")
    system = model.system.truncate(30)
    np.savetxt(folder / "a.dat", np.c_[model.times, model.coefficients[:, :30]][:200])
    return s.mat5(folder, C=system.constant, L=system.linear.T, Q=system.quadratic)


@pytest.mark.parametrize("command", [inspect, stabilize])
def test_every_reader_option_has_a_flag(command):
    flags = {parameter.name for parameter in command.get_params(click.Context(command))}
    assert set(ReadOptions.model_fields) - {"insist"} <= flags


def test_inspect_leads_to_the_right_order(cavity):
    assert "unverified" in run("inspect", cavity)
    data = ("--coefficients-file", cavity.with_name("a.dat"))
    assert "wrong: use --linear-order ji" in run("inspect", cavity, *data)
    output = run("inspect", cavity, *data, "--linear-order", "ji")
    assert "modes 21–30" in output
    assert f"Basis N needed {required_basis(load_model(cavity), 2)[2]} for n = 2" in output
    assert "Warnings none" in output


def test_inspect_reports_an_energy_defect(tmp_path):
    assert "far from preserving energy" in run("inspect", s.npz(tmp_path, L=s.L, Q=s.Q))


def test_messages_spell_options_as_flags(tmp_path):
    (tmp_path / "linear_name").mkdir()
    path = s.npz(tmp_path / "linear_name", L=s.L)
    output = run("inspect", path, exit_code=2)
    assert "option --quadratic-name" in output
    assert str(path) in output
    assert "reynolds is -1" in run("inspect", path, "--reynolds", "-1", exit_code=2)


def test_stabilize_exports_and_says_what_is_missing(cavity, tmp_path):
    command = ("stabilize", cavity, "--linear-order", "ji", "-n", 4, "--out", tmp_path / "out.nc")
    output = run(*command, "--stabilizer", "Newton")
    assert "Status converged" in output
    assert "neither POD eigenvalues nor coefficients" in output
    assert load_model(tmp_path / "out.nc").metadata["n_basis"] == 30
    assert "The solve failed" in run(*command, "--option", "max_iterations=1", exit_code=2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--stabilizer", "neuton"), "Did you mean 'newton'"),
        (("--option", "tolerance"), "needs a number"),
        (("--out", "result.csv"), ".npz, .mat or .nc"),
    ],
)
def test_stabilize_checks_before_it_works(arguments, cause, cavity):
    assert cause in run("stabilize", cavity, *arguments, exit_code=2)


def test_stabilize_never_overwrites_its_input(cavity):
    assert "overwrite" in run("stabilize", cavity, "--out", cavity, exit_code=2)
