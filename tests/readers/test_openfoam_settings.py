"""What a case's dictionaries say of its viscosity and its physics."""

import pytest

from lyapdist import LyapdistError
from lyapdist.readers.openfoam.settings import stated_viscosity, unprojected


def write(case, files):
    for name, text in files.items():
        (case / name).parent.mkdir(parents=True, exist_ok=True)
        (case / name).write_text("FoamFile { format ascii; object any; }\n" + text)


@pytest.mark.parametrize(
    ("text", "viscosity"),
    [
        ("nu 0.01;", 0.01),
        ("nu nu [0 2 -1 0 0 0 0] 1e-2; /* nu 5; */ // nu 6;", 0.01),
        ("nu 0.5; nu 0.01;", 0.01),
        ("viscosityModel constant; nu 0.01 [m^2/s];", 0.01),
        ("nu [mm^2/s] 10;", 1e-5),
        ("nu 10 [cSt];", 1e-5),
        ('#include "other"\nnu 0.01;', 0.01),
    ],
)
def test_a_viscosity_that_is_stated_beyond_doubt(text, viscosity, tmp_path):
    write(tmp_path, {"physicalProperties": text, "other": "nu 0.02;"})
    assert stated_viscosity(tmp_path) == (pytest.approx(viscosity), "physicalProperties")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('nu 0.01;\n#include "other"\n', "#include"),
        ("#if 0\nnu 0.01;\n#else\nnu 0.02;\n#endif\n", "could change nu"),
        ('nu #calc "1.0 / 100";', "not state nu as a number"),
        ("nu $elsewhere;", "elsewhere"),
        ("value 1; nu $value; value 2;", "value"),
        ('#include "other"\nnu 0.01;\n#include "other"\n', "#include"),
        ("nu 0.01 [Pa s];", "no known unit"),
        ("transportModel CrossPowerLaw; nu 0.01;", "CrossPowerLaw"),
    ],
)
def test_a_doubtful_viscosity_is_asked_for(text, cause, tmp_path):
    write(tmp_path, {"transportProperties": text, "other": "nu 0.02;"})
    with pytest.raises(LyapdistError, match=f"{cause}.*as viscosity"):
        stated_viscosity(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("system/controlDict", "application simpleFoam;", "iterations"),
        ("system/fvSchemes", "ddtSchemes { default steadyState; }", "iterations"),
        ("system/controlDict", "application buoyantBoussinesqPimpleFoam;", "buoyancy"),
        ("system/fvSchemes", "ddtSchemes { default localEuler; } ddtSchemes { }", "iterations"),
        ("constant/momentumTransport", "simulationType RAS;", "turbulence model (RAS"),
        ("constant/g", "value (0 -9.81 0);", "buoyancy"),
        ("constant/SRFProperties", "SRFModel rpm;", "rotating frame"),
        ("system/fvConstraints", "drive { type meanVelocityForce; }", "meanVelocityForce"),
        ("constant/transportProperties", "transportModel BirdCarreau;", "BirdCarreau"),
        ("constant/momentumTransport", "laminar { model Maxwell; }", "Maxwell"),
    ],
)
def test_what_the_projection_lacks_is_named(name, text, words, tmp_path):
    write(tmp_path, {name: text})
    (warning,) = unprojected(tmp_path, "")
    assert words in warning


def test_what_is_switched_off_is_not_named(tmp_path):
    files = {
        "system/controlDict": "application foamRun; solver incompressibleFluid;",
        "constant/g": "value (0 0 0);",
        "constant/fvOptions": "drive { type meanVelocityForce; active no; }",
        "constant/momentumTransport": "simulationType laminar; // simulationType RAS;",
    }
    write(tmp_path, files)
    assert unprojected(tmp_path, "") == []
