"""The paper's case: three small transits, blurred by the very model that is fitted."""

from functools import partial

import torch

from scripts.benchmarks.counting import FFTCount
from scripts.benchmarks.reporting import markdown_table
from scripts.benchmarks.timing import Bench, make_transit
from scripts.experiments.solar_problem import SolarProblem, l1_error
from semiblind import estimate_psf
from semiblind.optim import Damping, FullCGStep, MixedStep, Options

SIZE = 256
TIME_LIMIT = 10  # seconds for each setting of a rival


def cases(bench: Bench) -> str:
    """The default fit of three frames, under each boundary."""
    rows = []
    for boundary, noisy, runs in (
        ("periodic", False, 7),
        ("periodic", True, 3),
        ("reflect", False, 1),
        ("zero", False, 1),
    ):
        transit = make_transit(bench.scene, SIZE, boundary, noisy=noisy)
        job = partial(estimate_psf, bench.tensor(transit.frames), transit.dark, boundary=boundary)
        with FFTCount(SIZE**2) as ffts:
            job()
        seconds, in_ffts, fit = bench.measure(job, SIZE, runs, warm_up=False)
        name, error = f"{SIZE}², {boundary}{', noisy' * noisy}", l1_error(fit.psf, transit.psf)
        rows.append(
            (name, f"{error:.0e}", f"{seconds:.2f}", f"{ffts.count:,.0f}", f"{in_ffts:,.0f}")
        )
    return markdown_table(("3 frames of", "L1 error", "Seconds", "FFTs", "FFT times"), rows)


def rivals(bench: Bench) -> str:
    """Other solvers of the same problem, each at the best of several settings."""
    transit = make_transit(bench.scene, SIZE, "periodic")
    solar = SolarProblem(transit, torch.float32, bench.device)
    in_double = SolarProblem(transit, torch.float64)  # its line search fails in float32
    newton = partial(solar.newton, 1e-5, TIME_LIMIT)
    scaled, plain = (
        Options(max_iterations=999, damping=Damping(rule=r)) for r in ("scaled", "identity")
    )
    candidates = {
        "Mixed CG/direct, from the plain start": [partial(newton, scaled, step=MixedStep())],
        "Full-system CG": [
            partial(newton, options, step=FullCGStep(y_scale=scale, max_iterations=most))
            for options, scale, most in ((plain, 1e5, 40), (plain, None, 200), (scaled, None, 200))
        ],
        "SciPy's L-BFGS-B": [
            partial(in_double.lbfgsb, 1e-2, TIME_LIMIT, scale) for scale in (30, 100, 300)
        ],
    }
    job = partial(estimate_psf, bench.tensor(transit.frames), transit.dark, boundary="periodic")
    ours, _, fit = bench.measure(job, SIZE, 5)
    with FFTCount(SIZE**2) as ffts:
        job()
    results = [("`estimate_psf`", l1_error(fit.psf, transit.psf), ours, ffts.count)]
    for name, settings in candidates.items():
        trace, best = min(((run(), run) for run in settings), key=lambda pair: pair[0].rank)
        with FFTCount(SIZE**2) as ffts:
            counted = best()
        count = ffts.count * len(trace.error) / len(counted.error)  # counting slows a timed run
        results.append((name, trace.error[-1], trace.seconds[-1], count))
    results.append(("deepinv's blind Richardson-Lucy", *_blind_richardson_lucy(bench, solar)))
    rows = (
        (name, f"{error:.0e}", f"{seconds:.2f}", f"{count:,.0f}", f"{seconds / ours:.0f}")
        for name, error, seconds, count in results
    )
    return markdown_table(("Solver", "L1 reached", "Seconds", "FFTs", "Time / first row"), rows)


def _blind_richardson_lucy(bench: Bench, solar: SolarProblem) -> tuple[float, float, float]:
    """On one frame, from our start and with the mask, which its updates keep; at its best stop."""
    from deepinv.optim import BlindRL

    frame = solar.problem.data[None, :1]
    scene = solar.problem.z_bounds.project(solar.problem.data)[None, :1]
    odd = (SIZE - 1, SIZE - 1)
    kernel, truth = (
        bench.tensor(psf.kernel(odd).detach()) for psf in (solar.parameters.psf, solar.truth)
    )

    def run(count: int) -> torch.Tensor:
        return BlindRL(max_iter=count, use_fft=True, init=(scene, kernel[None, None]))(frame)[1]

    results = []
    for count in (3, 10, 30, 100, 300):
        seconds, found = bench.seconds(partial(run, count))
        results.append((float((found - truth).abs().sum()), seconds, count))
    error, seconds, count = min(results)
    with FFTCount(SIZE**2) as ffts:
        run(count)
    return error, seconds, ffts.count
