"""What to try when a solve has failed, or has given a stable model that is of no use."""

from lyapdist.galerkin.centers import Centers
from lyapdist.galerkin.inertia import required_basis
from lyapdist.galerkin.scales import FAR_CENTER
from lyapdist.methods.problem import Problem
from lyapdist.methods.result import Status


def more_room(problem: Problem) -> str:
    """A sentence that asks for a larger N only if the model has one that can help."""
    size = problem.model.n_modes
    required = required_basis(problem.model, problem.n_modes)[problem.n_modes]
    if required is None or problem.n_basis == size:
        return f"Lower n_modes, or use a model of more than {size} modes."
    if required > problem.n_basis:
        return f"Raise n_basis to at least {required}, or lower n_modes."
    return "Raise n_basis, or lower n_modes."


def other_centers(problem: Problem) -> str:
    """If the mean has too few directions, whether another centre may have enough."""
    if problem.energies is None or problem.basis.neutral_modes >= problem.n_modes:
        return ""
    centers = Centers(problem.system, problem.n_basis, FAR_CENTER * problem.radius)
    least = f"required_basis with shift={FAR_CENTER:g} gives the least N that could work."
    if centers.is_ruled_out(problem.n_modes):
        return f" With this N no method can have a stable model near the mean: {least}"
    return f" A centre a little off the mean may need fewer modes: {least}"


def explain(problem: Problem, status: Status) -> str:
    """Why the stability conditions were not met, and what to try."""
    if status == Status.CONVERGED:
        return ""
    if (neutral := problem.basis.neutral_modes) < problem.n_modes:
        cause = f"The inertia of sym(L) allows only {neutral} modes."
        return f"{cause} {more_room(problem)}{other_centers(problem)}"
    if status == Status.MAX_ITERATIONS:
        return "The residual was still falling. Raise max_iterations."
    return f"The residual stopped falling, which perturbed starts may cure. {more_room(problem)}"


def far_center(problem: Problem, center_ratio: float) -> str:
    """The warning for a certified model whose orbits circle a point far from the data."""
    pull = "A larger mu" if "mu" in problem.options else "The stabilizer max_xi"
    return (
        f"The model is stable, but its centre is far from the flow's mean (center_ratio "
        f"{center_ratio:.3g}), so its statistics are likely to be poor. {more_room(problem)} "
        f"{pull} holds the centre in, if N is large enough.{other_centers(problem)}"
    )
