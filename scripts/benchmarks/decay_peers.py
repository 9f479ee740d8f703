"""Other ways to fit the simulated decays, each set up to run as fast as it can."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import process_time

import numpy as np
import scipy.optimize
import torch
from numpy.typing import NDArray

from scripts.experiments.paper_method import equal_shares
from semiblind.optim import NewtonSystem, Step

_EM_UPDATES = 30


def lbfgsb(time: NDArray, counts: NDArray, rates: Sequence[float]) -> tuple[NDArray, NDArray]:
    """SciPy's L-BFGS-B on rates and amplitudes, scaled by the Fisher diagonal at the start.

    It has analytic gradients, and its amplitudes start from EM updates like those of fit_decays.
    """
    data, c = counts.astype(float), len(rates)
    curves, z = np.exp(-np.outer(rates, time)), equal_shares(time, counts, rates)
    for _ in range(_EM_UPDATES):
        z *= data / (z @ curves) @ curves.T / curves.sum(1)
    weight = 1 / (z @ curves)
    fisher = np.r_[
        ((z**2).T @ weight * (curves * time) ** 2).sum(1), (weight @ curves.T**2).ravel()
    ]
    scale, perfect = fisher**-0.5, np.vdot(data, np.log(data.clip(min=1))) - data.sum()

    def objective(x: NDArray) -> tuple[float, NDArray]:
        y, z = np.split(x * scale, [c])
        curves, z = np.exp(-np.outer(y, time)), z.reshape(-1, c)
        mean = np.maximum(z @ curves, 1e-300)
        slope = 1 - data / mean
        gradient = np.r_[-(z.T @ slope * curves) @ time, (slope @ curves.T).ravel()]
        return mean.sum() - np.vdot(data, np.log(mean)) + perfect, gradient * scale

    found = scipy.optimize.minimize(
        objective,
        np.r_[rates, z.ravel()] / scale,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        options={"ftol": 1e-12, "gtol": 0, "maxiter": 50_000, "maxfun": 50_000},
    )
    y, z = np.split(found.x * scale, [c])
    return y, z.reshape(-1, c)


def pyglotaran(time: NDArray, counts: NDArray, rates: Sequence[float]) -> tuple[NDArray, NDArray]:
    """Variable projection with nonnegative amplitudes, by least squares: it has no Poisson loss."""
    import xarray
    from glotaran.io import load_model
    from glotaran.optimization.optimize import optimize
    from glotaran.parameter import Parameters
    from glotaran.project import Scheme

    numbers = range(1, len(rates) + 1)
    description = f"""
    default_megacomplex: decay-parallel
    dataset_groups: {{default: {{residual_function: non_negative_least_squares}}}}
    megacomplex:
      decays: {{compartments: {[f"s{n}" for n in numbers]}, rates: {[f"k.{n}" for n in numbers]}}}
    dataset: {{curves: {{megacomplex: [decays]}}}}
    """
    axes = {"time": time, "spectral": np.arange(len(counts), dtype=float)}
    scheme = Scheme(
        load_model(description, format_name="yml_str"),
        Parameters.from_dict({"k": [float(rate) for rate in rates]}),
        {"curves": xarray.DataArray(counts.T.astype(float), axes).to_dataset(name="data")},
        add_svd=False,
    )
    result = optimize(scheme, verbose=False, raise_exception=True)
    found = np.array([result.optimized_parameters.get(f"k.{n}").value for n in numbers])
    # Its curves start at one over the number of components.
    return found, result.data["curves"].clp.to_numpy() / len(rates)


@dataclass
class SparseQRStep:
    """The full update by SuiteSparseQR of the whole Jacobian, for λI damping.

    As in the paper, J_z comes first, which keeps the factor sparse, and Q is never formed.

    Attributes:
        solving: The seconds spent in the library, without those for building the Jacobian.
    """

    solving: float = 0.0

    def __call__(self, system: NewtonSystem) -> Step:
        from sparseqr import sparseqr as spqr

        root, free = system.weight.sqrt().numpy(), system.free_z.numpy()
        (n, m), p = root.shape, len(system.point.y)
        curve, column = free.nonzero()
        every = np.arange(len(curve) + p)
        j_z = system.point.operator.matrix.numpy().T[column] * root[curve]
        values = j_z, system.jacobian.numpy() * root, np.full(len(every), system.damping**0.5)
        rows = curve[:, None] * m + np.arange(m), np.tile(np.arange(n * m), p), n * m + every
        columns = every.repeat([m] * len(curve) + [n * m] * p), every
        target = np.r_[-(system.residual.numpy() * root).ravel(), np.zeros(len(every))]
        triplets = (np.concatenate(parts, None) for parts in (rows, columns, values))
        jacobian, rhs = _cholmod_system(*triplets, target)

        lib, began = spqr.lib, process_time()
        solution = lib.SuiteSparseQR_C_backslash(
            lib.SPQR_ORDERING_FIXED, lib.SPQR_NO_TOL, jacobian, rhs, spqr.cc
        )
        self.solving += process_time() - began

        step, dz = spqr.cholmoddense2numpy(solution).ravel(), np.zeros(free.shape)
        dz[free] = step[:-p]
        spqr.cholmod_free_sparse(jacobian)
        spqr.cholmod_free_dense(rhs)
        spqr.cholmod_free_dense(solution)
        return Step(torch.from_numpy(step[-p:]), torch.from_numpy(dz))


def _cholmod_system(rows: NDArray, columns: NDArray, values: NDArray, target: NDArray) -> tuple:
    """Copy in bulk. `sparseqr.solve` copies entry by entry, which takes longer than the QR."""
    from sparseqr.sparseqr import cc, ffi, lib

    m, n, size = len(target), int(columns.max()) + 1, len(values)
    triplet = lib.cholmod_l_allocate_triplet(m, n, size, 0, lib.CHOLMOD_REAL, cc)
    rhs = lib.cholmod_l_allocate_dense(m, 1, m, lib.CHOLMOD_REAL, cc)
    triplet.nnz = size
    for to, array in (triplet.i, rows), (triplet.j, columns), (triplet.x, values), (rhs.x, target):
        ffi.memmove(to, array, array.nbytes)
    matrix = lib.cholmod_l_triplet_to_sparse(triplet, size, cc)
    lib.cholmod_l_free_triplet(ffi.new("cholmod_triplet **", triplet), cc)
    return matrix, rhs
