import pytest

from semiblind import fit_separable
from tests.separable.nist import MODELS, Reference


@pytest.mark.parametrize("start", [1, 2])
@pytest.mark.parametrize("name", MODELS)
def test_the_certified_values_are_reached(data, name, start):
    reference = Reference.read(data, name)
    fit = fit_separable(**reference.arguments(start))
    assert fit.converged
    assert not fit.warnings
    assert reference.digits(fit.y, fit.z, column=2) >= 6
    if name != "Lanczos1":  # its residual is round-off
        assert reference.digits(fit.stderr["y"], fit.stderr["z"], column=3) >= 3
