"""Which of a study's datasets can be blended with each other."""

from collections.abc import Iterable

from lyapdist.blending.family import common_order
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel


def can_blend(model: FlowModel) -> bool:
    needed = (model.spatial_modes, model.mean_flow, model.coefficients, model.times)
    return bool(model.reynolds) and all(part is not None for part in needed)


def families(datasets: Iterable[tuple[str, FlowModel]]) -> list[dict[str, FlowModel]]:
    """Two or more datasets for each grid or mesh. Of replicates, only the first is kept."""
    found: list[dict[str, FlowModel]] = []
    for name, model in datasets:
        if not can_blend(model):
            continue
        for family in found:
            models = list(family.values())
            if common_order(model, models[0]) is not None:
                if all(other.reynolds != model.reynolds for other in models):
                    family[name] = model
                break
        else:
            found.append({name: model})
    return [family for family in found if len(family) > 1]


def only_family(datasets: Iterable[tuple[str, FlowModel]]) -> list[FlowModel]:
    found = families(datasets)
    if not found:
        raise LyapdistError(
            "No two datasets have spatial modes on one grid or mesh, and different Reynolds "
            "numbers. Give them spatial_modes = true and reynolds in the spec."
        )
    if len(found) > 1:
        groups = "; ".join(", ".join(family) for family in found)
        raise LyapdistError(
            f"The datasets lie on {len(found)} grids or meshes ({groups}). In Python, select those "
            "of one."
        )
    return list(found[0].values())
