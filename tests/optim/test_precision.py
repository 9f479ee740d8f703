import pytest
import torch

from semiblind import fit_separable
from semiblind.optim.precision import full_precision

MATMUL = torch.backends.cuda.matmul
SWITCHES = [("allow_tf32", True, False)]
SWITCHES += [("fp32_precision", "tf32", "ieee")] * (torch.__version__ >= "2.9")


@pytest.mark.parametrize(("switch", "on", "off"), SWITCHES)
def test_tf32_is_off_during_a_fit_and_back_afterwards(switch, on, off):
    time, seen = torch.linspace(0, 4, 20), set()

    def basis(rates):
        seen.add(getattr(MATMUL, switch))
        return (-time[:, None] * rates).exp()

    setattr(MATMUL, switch, on)
    try:
        fit_separable(basis, 3 * (-time).exp(), [1.5])
        assert (seen, getattr(MATMUL, switch)) == ({off}, on)

        first, second = full_precision(), full_precision()  # as two threads that overlap
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert getattr(MATMUL, switch) == off
        second.__exit__(None, None, None)
        assert getattr(MATMUL, switch) == on
    finally:
        setattr(MATMUL, switch, off)
