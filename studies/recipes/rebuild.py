"""Make the bundled models again from bundled.toml: `python studies/recipes/rebuild.py [NAME ...]`.

The flows are chaotic, so another processor or BLAS gives other snapshots of the same statistics.
"""

import sys
import tomllib
from pathlib import Path

import lyapdist
from lyapdist import build_model

RECIPES = Path(__file__).with_name("bundled.toml")
DATA = Path(__file__).parents[2] / "lyapdist" / "formats" / "data"


def main(names: list[str]) -> None:
    recipes = tomllib.loads(RECIPES.read_text(encoding="utf-8"))["datasets"]
    if unknown := set(names) - set(recipes):
        sys.exit(f"No recipe for {', '.join(sorted(unknown))}. Choose from: {', '.join(recipes)}.")
    for name in names or recipes:
        model = build_model(**recipes[name])
        if not model.metadata["simulation"]["settled"]:
            sys.exit(f"{name} has not settled, so it is not bundled.")
        lyapdist.save_model(model, DATA / f"{name}.npz", compact=True)
        print(f"{name}: right-hand side misfit {model.metadata['rhs_misfit']:.2%}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
