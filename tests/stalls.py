"""Forcing an interleaving: another process does all of its work between two steps of this one."""

import itertools
import os
from contextlib import contextmanager

import pytest


@contextmanager
def stalled_at(step, meanwhile, calls=("listdir", "scandir", "mkdir", "open", "rename", "unlink")):
    """Call `meanwhile` just before the file system's call number `step`, counting from 0."""
    count = itertools.count()

    def counted(call):
        def stalling(*arguments, **options):
            if next(count) == step:
                meanwhile()
            return call(*arguments, **options)

        return stalling

    with pytest.MonkeyPatch.context() as patch:
        for name in calls:
            patch.setattr(os, name, counted(getattr(os, name)))
        yield


class Killed(BaseException):
    """Stands in for a kill of the process."""


@contextmanager
def killed_after(renames):
    """Raise `Killed` in place of each replacement of a file after the first `renames`."""
    rename, count = os.replace, itertools.count()

    def replace(source, target):
        if next(count) >= renames:
            raise Killed
        rename(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", replace)
        yield
