"""How an option's annotation and its declared check work together."""

import dataclasses
from typing import Literal

import pytest

import jaxpanel as jp
from jaxpanel._options import Options, checked, count


@dataclasses.dataclass(frozen=True)
class Example(Options):
    size: Literal["auto"] | bool | int = checked("auto", count, 1)  # NumPy 2.0's ArrayLike lists bool in this way.
    switch: Literal["auto"] | bool = False


def test_a_declared_check_comes_before_a_bool_in_the_annotation():
    assert Example(size=3).size == 3
    with pytest.raises(jp.OptionError, match="size"):
        Example(size=0)
    with pytest.raises(jp.OptionError, match="switch must be True or False"):
        Example(switch=3)
