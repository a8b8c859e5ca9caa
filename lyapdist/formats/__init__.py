"""Model files: reading users' own, auditing them, and writing ours."""

from lyapdist.formats.loading import load_model
from lyapdist.formats.model_file import save_model

__all__ = ["load_model", "save_model"]
