"""Tecplot files in ASCII."""
