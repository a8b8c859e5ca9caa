from lyapdist.flows.mixing_layer import MixingLayer


def layer_with(**constants):
    """A class of mixing layers with another box, grid, fringe or noise."""
    return type("Layer", (MixingLayer,), constants)
