"""Names that every docstring example may use."""

import numpy as np
import pytest

import pocs_fast as pf


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(np=np, pf=pf)
