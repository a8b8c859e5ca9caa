"""Quadratic systems, flow models, their integration and their statistics."""
