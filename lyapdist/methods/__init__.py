"""Stabilizers: ways to turn N modes into a reduced model of n that stays bounded."""

from lyapdist.methods.numerics.tuning import TRIAL_SETTINGS as TRIAL_SETTINGS
from lyapdist.methods.problem import Problem as Problem
from lyapdist.methods.problem import Solution as Solution
from lyapdist.methods.problem import StabilizationResult as StabilizationResult
from lyapdist.methods.problem import Status as Status
from lyapdist.methods.stabilization import get_stabilizer as get_stabilizer
from lyapdist.methods.stabilization import register_stabilizer as register_stabilizer
from lyapdist.methods.stabilization import stabilize as stabilize
from lyapdist.methods.stabilization import stabilizer_names as stabilizer_names
from lyapdist.methods.stabilizer import Stabilizer as Stabilizer
