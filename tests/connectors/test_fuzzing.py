"""A few of the fuzzing benchmark's cases."""

import pytest
from fuzz import PARSERS, run_case


@pytest.mark.parametrize("parser", PARSERS)
def test_damaged_input_is_read_or_refused(parser):
    assert {"read"} <= {run_case(parser, number) for number in range(150)} <= {"read", "refused"}


@pytest.mark.parametrize("number", [100279, 106492], ids=["a huge day", "a huge time"])
def test_numbers_that_overflow_are_refused(number):
    assert run_case("dates", number) == "refused"
