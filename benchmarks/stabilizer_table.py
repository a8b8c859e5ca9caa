"""Score every stabilizer on every bundled flow, and write the tables of docs/stabilizers.md."""

import re
from pathlib import Path

import numpy as np

import lyapdist as ld
from lyapdist.formats.bundled import bundled_names
from lyapdist.methods import stabilizer_names

PAGE = Path(__file__).parents[1] / "docs" / "stabilizers.md"
N_MODES, N_BASIS, OTHER_SIZES = 10, 100, (6, 8, 12)
RIVALS = ("max_xi", "data_fit", "oscillator")
HELD_OUT = ld.SimulationSettings(held_out=True)
ERRORS = ("covariance_error", "spectrum_error")


def case(model, n, name):
    result = ld.stabilize(model, n, min(N_BASIS, model.n_modes), name)
    return result, ld.simulate(model, result, HELD_OUT)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def flow_rows(flow, cases):
    rows = []
    for name, (result, run) in cases.items():
        scores = run.scores
        cells = [run.status.replace("_", " "), "", ""]
        if run.status == "completed":
            cells = [
                f"{scores['tke_error']:+.2f}",
                f"{scores[ERRORS[0]]:.2f}",
                f"{scores[ERRORS[1]]:.3f}",
            ]
        title = "" if rows else f"**{flow}**"
        rows.append(
            [
                title,
                f"`{name}`",
                result.status,
                f"{result.xi:.3f}",
                *cells,
                f"{scores['forecast_time']:.1f}",
            ]
        )
    tke, covariance, spectrum = (
        cases["pod"][1].scores[f"{key}_floor"] for key in ("tke_error", *ERRORS)
    )
    return [
        *rows,
        ["", "*noise floor*", "", "", f"±{tke:.2f}", f"{covariance:.2f}", f"{spectrum:.3f}", ""],
    ]


def rival_row(flow, model, cases):
    """Median errors over n, and at how many n a certified model beats the oscillator on both."""
    errors = {}
    for name in RIVALS:
        runs = [cases[name], *(case(model, n, name) for n in OTHER_SIZES)]
        errors[name] = np.array(
            [
                [
                    run.scores[key] if result.status in ("converged", "baseline") else np.inf
                    for key in ERRORS
                ]
                for result, run in runs
            ]
        )
    cells = ["{:.2f}, {:.3f}".format(*np.median(errors[name], axis=0)) for name in RIVALS]
    wins = [(errors[name] < errors["oscillator"]).all(axis=1).sum() for name in RIVALS[:2]]
    return [flow, *cells, *(f"{count} of {1 + len(OTHER_SIZES)}" for count in wins)]


def main():
    scores, rivals = [], []
    for flow in bundled_names():
        model = ld.load_model(f"bundled:{flow}")
        cases = {name: case(model, N_MODES, name) for name in stabilizer_names()}
        scores += flow_rows(flow, cases)
        rivals.append(rival_row(flow, model, cases))
        print(flow, flush=True)
    tables = {
        "scores": table(
            [
                "Flow",
                "Stabilizer",
                "Status",
                "ξ",
                "TKE error",
                "Covariance",
                "Spectrum",
                "Forecast time",
            ],
            scores,
        ),
        "rivals": table(
            ["Flow", *(f"`{name}`" for name in RIVALS), *(f"`{name}` wins" for name in RIVALS[:2])],
            rivals,
        ),
    }
    text = PAGE.read_text(encoding="utf-8")
    for name, body in tables.items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1{body}\n\2", text, flags=re.S)
    PAGE.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
