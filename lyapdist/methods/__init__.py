"""Stabilizers: ways to turn N modes into a reduced model of n that stays bounded."""

from lyapdist.galerkin.scales import FAR_CENTER
from lyapdist.methods.numerics.tuning import TRIAL_SETTINGS
from lyapdist.methods.problem import Problem
from lyapdist.methods.registry import get_stabilizer, register_stabilizer, stabilizer_names
from lyapdist.methods.result import Solution, StabilizationResult, Status
from lyapdist.methods.stabilization import stabilize
from lyapdist.methods.stabilizer import Stabilizer

__all__ = [
    "FAR_CENTER",
    "TRIAL_SETTINGS",
    "Problem",
    "Solution",
    "StabilizationResult",
    "Stabilizer",
    "Status",
    "get_stabilizer",
    "register_stabilizer",
    "stabilize",
    "stabilizer_names",
]
