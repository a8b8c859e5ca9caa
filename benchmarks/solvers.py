"""The stabilizers in products, each beside its target. It fails if one is missed."""

import sys
from dataclasses import replace
from functools import partial

from solvers_plain_port import plain_port
from solvers_timing import FLOWS, best_times, product
from threadpoolctl import threadpool_limits

import lyapdist as ld
from lyapdist.galerkin.audit import check_model

TARGETS = {"newton": 12, "paper": 50, "max_xi": 500}
FIRST_CALL, LARGE = 18, 140
ROUNDS = 12


def in_products(model, n, size, jobs, rounds):
    seconds = best_times({"product": product(model.system, n, size), **jobs}, rounds)
    print(f"  at ({n}, {size}) one product takes {seconds['product'] * 1e3:.2f} ms")
    return {name: seconds[name] / seconds["product"] for name in jobs}


def whole_case(model, name):
    return ld.simulate(
        model, ld.stabilize(model, 10, 100, name), ld.SimulationSettings(held_out=True)
    )


def measure(flow):
    """Each job's name, cost and target."""
    model = ld.load_model(flow)
    jobs = {name: partial(ld.stabilize, model, 10, 100, name) for name in TARGETS}
    assert all(job().status == "converged" for job in jobs.values())
    for name, cost in in_products(model, 10, 100, jobs, ROUNDS).items():
        yield name, cost, TARGETS[name]

    system = model.system
    unused = [
        replace(model, system=replace(system, quadratic=system.quadratic.copy()))
        for _ in range(ROUNDS + 1)
    ]
    for one in unused:  # the audit is no part of a solve
        check_model(one)
    first = {"newton, first call": lambda: ld.stabilize(unused.pop(), 10, 100, "newton")}
    yield *in_products(model, 10, 100, first, ROUNDS).popitem(), FIRST_CALL

    slow = {name: partial(whole_case, model, name) for name in ("langevin", "data_fit")}
    slow["plain port"] = partial(plain_port, system.truncate(100).energy_preserving(), 10)
    costs = in_products(model, 10, 100, slow, 2)
    yield "a langevin case", costs["langevin"], costs["data_fit"]
    yield "the appendix in NumPy", costs["plain port"], float("inf")
    if "cavity" in flow:
        large = {"max_xi at (24, 120)": partial(ld.stabilize, model, 24, 120, "max_xi")}
        yield *in_products(model, 24, 120, large, 5).popitem(), LARGE


if __name__ == "__main__":
    ld.stabilize(ld.load_model(FLOWS[0]), 2, 8)  # loads every BLAS, to be limited
    is_met = True
    with threadpool_limits(1):
        for flow in FLOWS:
            print(flow)
            for name, cost, target in measure(flow):
                print(f"    {name:24}{cost:8.1f} products, target {target:.0f}")
                is_met &= cost <= target
    sys.exit(not is_met)
