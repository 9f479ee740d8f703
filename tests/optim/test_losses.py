import numpy as np
import pytest
import torch
from scipy import integrate, special

from semiblind.optim import GaussianLoss, HuberLoss, PoissonLoss


def test_values_match_scipy(rng):
    mean, data = rng.uniform(0.01, 9, 200), rng.poisson(2, 200).astype(float)
    arguments = torch.tensor(mean), torch.tensor(data)
    np.testing.assert_allclose(HuberLoss(0.7).value(*arguments), special.huber(0.7, mean - data))
    np.testing.assert_allclose(PoissonLoss().value(*arguments), special.kl_div(data, mean))
    shifted = special.kl_div(data + 4, mean + 4)
    np.testing.assert_allclose(PoissonLoss(shift=4.0).value(*arguments), shifted)


@pytest.mark.parametrize(
    "loss", [GaussianLoss(), HuberLoss(0.7), PoissonLoss(floor=0.5), PoissonLoss(2.0, 0.5)]
)
@pytest.mark.parametrize("data", [-3.0, 0.0, 0.2, 5.0])
@pytest.mark.parametrize("mean", [-4.0, 0.1, 1.0, 30.0])
def test_the_value_is_the_integral_of_weight_times_residual(loss, data, mean):
    def at(value):
        return torch.tensor(value, dtype=torch.float64), torch.tensor(data, dtype=torch.float64)

    def slope(value):
        return float(loss.weight(*at(value)) * loss.residual(*at(value)))

    expected, _ = integrate.quad(slope, data, mean, limit=200)
    assert float(loss.value(*at(mean))) == pytest.approx(expected, rel=1e-6)


def test_a_poisson_mean_must_be_positive_where_there_are_counts():
    values = PoissonLoss().value(torch.tensor([0.0, 0.0, -1.0]), torch.tensor([0.0, 1.0, 0.0]))
    assert values.tolist() == [0, torch.inf, torch.inf]


def test_the_poisson_loss_keeps_its_digits_at_high_counts():
    value = PoissonLoss().value(torch.tensor(1e6 + 1e3), torch.tensor(1e6))
    assert float(value) == pytest.approx(special.kl_div(1e6, 1e6 + 1e3), rel=1e-3)
