"""The 25 separable NIST StRD problems: their files, and their models as bases."""

import re
from dataclasses import dataclass

import numpy as np
import torch
from torch import atan, cos, exp, pi, sin


def exponentials(x, y):
    return [exp(-rate * x) for rate in y]


def gaussians(x, y):
    return [exp(-y[0] * x), *(exp(-(((x - y[i]) / y[i + 1]) ** 2)) for i in (1, 3))]


def rational(x, y):
    denominator = 1 + sum(b * x ** (power + 1) for power, b in enumerate(y))
    return [x**power / denominator for power in range(len(y) + 1)]


def cycles(x, y):
    return [x**0, *(wave(2 * pi * x / period) for period in (12, *y) for wave in (cos, sin))]


def saturation(x, y):
    return [1 - exp(-y[0] * x)]


# The numbers of the linear parameters, and the columns that they multiply.
MODELS = {
    "Bennett5": ([1], lambda x, y: [(y[0] + x) ** (-1 / y[1])]),
    "BoxBOD": ([1], saturation),
    "DanWood": ([1], lambda x, y: [x ** y[0]]),
    "ENSO": ([1, 2, 3, 5, 6, 8, 9], cycles),
    "Eckerle4": ([1], lambda x, y: [exp(-0.5 * ((x - y[1]) / y[0]) ** 2) / y[0]]),
    **{f"Gauss{i}": ([1, 3, 6], gaussians) for i in (1, 2, 3)},
    "Hahn1": ([1, 2, 3, 4], rational),
    "Kirby2": ([1, 2, 3], rational),
    **{f"Lanczos{i}": ([1, 3, 5], exponentials) for i in (1, 2, 3)},
    "MGH09": ([1], lambda x, y: [(x**2 + x * y[0]) / (x**2 + x * y[1] + y[2])]),
    "MGH10": ([1], lambda x, y: [exp(y[0] / (x + y[1]))]),
    "MGH17": ([1, 2, 3], lambda x, y: [x**0, *exponentials(x, y)]),
    "Misra1a": ([1], saturation),
    "Misra1b": ([1], lambda x, y: [1 - (1 + y[0] * x / 2) ** -2]),
    "Misra1c": ([1], lambda x, y: [1 - (1 + 2 * y[0] * x) ** -0.5]),
    "Misra1d": ([1], lambda x, y: [y[0] * x / (1 + y[0] * x)]),
    "Nelson": ([1, 2], lambda x, y: [x[0] ** 0, -x[0] * exp(-y[0] * x[1])]),
    "Rat42": ([1], lambda x, y: [1 / (1 + exp(y[0] - y[1] * x))]),
    "Rat43": ([1], lambda x, y: [(1 + exp(y[0] - y[1] * x)) ** (-1 / y[2])]),
    "Roszman1": ([1, 2], lambda x, y: [x**0, -x]),
    "Thurber": ([1, 2, 3, 4], rational),
}


@dataclass(frozen=True)
class Reference:
    name: str
    x: torch.Tensor
    data: np.ndarray
    table: np.ndarray  # a row for each parameter: two starts, the certified value and its error

    @classmethod
    def read(cls, folder, name):
        lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
        rows = [line.split()[2:] for line in lines[:60] if re.match(r"\s*b\d+ *=", line)]
        data, *x = np.loadtxt(lines[60:]).T
        data = np.log(data) if name == "Nelson" else data
        return cls(name, torch.tensor(np.array(x)).squeeze(0), data, np.array(rows, float))

    @property
    def linear(self):
        return np.isin(np.arange(len(self.table)) + 1, MODELS[self.name][0])

    def arguments(self, start):
        def offset(y):
            return -atan(y[0] / (self.x - y[1])) / pi

        return {
            "basis": lambda y: torch.stack(MODELS[self.name][1](self.x, y), 1),
            "data": self.data,
            "y0": self.table[~self.linear, start - 1],
            "offset": offset if self.name == "Roszman1" else None,
        }

    def digits(self, y, z, column):
        expected = np.r_[self.table[~self.linear, column], self.table[self.linear, column]]
        return -np.log10(np.abs(np.r_[y, z] / expected - 1).max() + 1e-12)
