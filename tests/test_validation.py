from typing import Annotated, Literal

import numpy as np
import pytest

from lyapdist.errors import LyapdistError, exceeds
from lyapdist.validation import Options, Positive, Text, checked, real_number, whole_number, within


class Toy(Options):
    size: Annotated[int, within(1, 3000, whole=True)]
    rate: Positive | None = None
    kind: Literal["pod", "dmd"] = "pod"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "Give size."),
        ({"size": True}, "size is True. Give a whole number from 1 to 3,000."),
        ({"size": 3001}, "size is 3001. Give a whole number from 1 to 3,000."),
        ({"size": 1, "rate": np.float32("inf")}, "rate is inf. Give a finite number above 0."),
        ({"size": 1, "kind": "x"}, "kind is 'x'. Give 'pod' or 'dmd'."),
        ({"size": 1, "rat": 1}, "There is no option 'rat'. Did you mean 'rate'?"),
    ],
)
def test_a_table_gets_one_message(values, message):
    with pytest.raises(LyapdistError) as refusal:
        Toy.parse(values)
    assert str(refusal.value) == message


def test_a_named_choice_ignores_letter_case():
    assert Toy.parse({"size": 1, "kind": " DMD"}).kind == "dmd"


def test_numpy_scalars_are_numbers():
    assert whole_number("n", np.int8(3), 1, 3) == real_number("x", np.float32(3)) == 3


@pytest.mark.parametrize("value", ["1", None, 10**400, float("nan"), 1j, np.ones(1), np.True_])
def test_what_is_no_number(value):
    with pytest.raises(LyapdistError, match="Give a finite number"):
        real_number("x", value)


@pytest.mark.parametrize("value", ["", " ", "a\n", "a\nb", 3])
def test_what_is_no_line_of_text(value):
    with pytest.raises(LyapdistError, match="one line"):
        checked("x", value, Text)


def test_a_value_never_looks_equal_to_the_limit_that_it_passes():
    assert exceeds(0.2004, 0.2) == ("0.2004", "0.2")
    assert exceeds(1_000_001, 1_000_000) == ("1,000,001", "1,000,000")
    with pytest.raises(LyapdistError, match=r"0\.9900001\. Give a number from 0 to 0\.99\."):
        real_number("discard", 0.9900001, 0, 0.99)
