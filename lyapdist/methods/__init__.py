"""Stabilizers."""
