"""Score every stabilizer on the held-out halves of the bundled flows.

With --options, also show what each option of `langevin` buys, which takes several minutes.
"""

import sys
import time
from functools import cache

import numpy as np

import lyapdist as ld
from lyapdist.formats.loading import bundled_names
from lyapdist.methods import stabilizer_names

FLOWS = [name for name in bundled_names() if "couette" not in name]  # that one takes n = 9
SIZES = (6, 10, 14)
N_BASIS = 100
HELD_OUT = ld.SimulationSettings(held_out=True)
COLUMNS = {
    "covariance_error": "Covariance",
    "spectrum_error": "Spectrum",
    "third_moment_error": "Third moments",
    "tke_fluctuation_error": "TKE fluctuation",
}


@cache
def model_of(flow):
    return ld.load_model(f"bundled:{flow}")


@cache
def case(flow, name, n=10, option=None):
    """A case's figures. Those of a model that failed or blew up are NaN."""
    started, options = time.process_time(), {option: option != "memory"} if option else {}
    n -= flow not in FLOWS
    result = ld.stabilize(model_of(flow), n, N_BASIS, name, **options)
    run = ld.simulate(model_of(flow), result, HELD_OUT)
    is_usable = result.status in ("converged", "baseline") and run.status == "completed"
    figures = run.scores | {"xi": result.xi, "seconds": time.process_time() - started}
    return {key: abs(value) if is_usable else np.nan for key, value in figures.items()}


def table(header, rows):
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rows])


def overview(flows):
    """Medians over the flows on which a stabilizer gave a bounded model."""
    rows = []
    for name in stabilizer_names():
        usable = [flow for flow in flows if case(flow, name)["bounded"] == 1]
        row = [f"`{name}`", f"{len(usable)} of {len(flows)}"]
        if usable:
            row += [
                f"{np.median([case(f, name)[key] for f in usable]):.2f}" for key in ("xi", *COLUMNS)
            ]
            ahead = [
                case(f, name)["forecast_horizon"] / case(f, "oscillator")["forecast_horizon"]
                for f in usable
            ]
            row += [
                f"{np.median(ahead):.2f}",
                f"{np.median([case(f, name)['seconds'] for f in usable]):.2f}",
            ]
        rows.append(row + [""] * (9 - len(row)))
    floors = (np.median([case(f, "oscillator")[f"{key}_floor"] for f in flows]) for key in COLUMNS)
    rows.append(["*noise floor*", "", "", *(f"{floor:.2f}" for floor in floors), "", ""])
    return table(["Stabilizer", "Usable", "ξ", *COLUMNS.values(), "Forecast", "Seconds"], rows)


def langevin_by_flow():
    rows = []
    for flow in FLOWS:
        own = case(flow, "langevin")
        errors = [
            f"{own[key]:.{d}f} ({own[f'{key}_floor']:.{d}f})"
            for key, d in zip(COLUMNS, (2, 3), strict=False)
        ]
        names = ("langevin", "langevin_null", "oscillator", "paper")
        horizons = (f"{case(flow, name)['forecast_horizon']:.1f}" for name in names)
        rows.append([flow, *errors, *(one.replace("nan", "no model") for one in horizons)])
    header = ["Flow", "Covariance error (floor)", "Spectrum error (floor)", "Forecast horizon"]
    return table([*header, "of the null", "of `oscillator`", "of `paper`"], rows)


def against_the_null(key, options):
    """Medians over n."""

    def median(flow, name, option=None, key=key):
        return f"{np.median([case(flow, name, n, option)[key] for n in SIZES]):.3f}"

    variants = [("langevin_null", None), ("langevin", None), *options]
    floor = [("oscillator", None, f"{key}_floor")] * (key in COLUMNS)
    rows = [[flow, *(median(flow, *one) for one in variants + floor)] for flow in FLOWS]
    titles = [f"`{name}`" + f", `{option}` switched" * bool(option) for name, option in variants]
    return table(["Flow", *titles, *["Floor"] * len(floor)], rows)


def main():
    for name in stabilizer_names():  # compiles before any clock starts
        ld.simulate(model_of(FLOWS[0]), ld.stabilize(model_of(FLOWS[0]), 2, 8, name))
    print("The six 2-D flows", overview([f for f in FLOWS if "kolmogorov" not in f]), sep="\n")
    for flow in ("kolmogorov_re40", "couette_re500"):
        print(flow, overview([flow]), sep="\n")
    print(langevin_by_flow())
    if "--options" in sys.argv:
        print(against_the_null("third_moment_error", [("langevin", "fit_q")]))
        for key, option in (("spectrum_error", "memory"), ("forecast_horizon", "rotate")):
            print(against_the_null(key, [("langevin_null", option), ("langevin", option)]))


if __name__ == "__main__":
    main()
