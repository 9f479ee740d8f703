"""Time and peak memory of `semiblind deconvolve` on a large stack, and on a tenth of it.

    python -m scripts.benchmarks.streaming --gigabytes 4

It needs twice that much room in the temporary folder, which it empties afterwards. POSIX only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIDE = 1024

# A process inherits the peak memory of its parent, so the parent leaves all real work to children.
MAKE_INPUTS = f"""
import sys
import numpy as np, semiblind, tifffile
from scipy.signal import fftconvolve

folder, count = sys.argv[1], int(sys.argv[2])
psf = semiblind.PowerLawPSF(({SIDE}, {SIDE}), alpha=0.8, boundary="zero")
psf.save(f"{{folder}}/psf.json")
rng = np.random.default_rng(0)
scene = rng.uniform(100, 1000, ({SIDE}, {SIDE}))
blurred = fftconvolve(scene, psf.kernel(({2 * SIDE - 1},) * 2).detach().numpy(), "same")
frames = (np.float32(blurred + rng.normal(size=scene.shape)) for _ in range(count))
tifffile.imwrite(
    f"{{folder}}/in.tif", frames, shape=(count, *scene.shape), dtype="f4", bigtiff=True,
    photometric="minisblack",
)
"""


def measure(*arguments: str) -> tuple[float, float, float]:
    """Run Python, and give its wall and processor seconds and its peak resident gigabytes."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"A run failed with status {os.waitstatus_to_exitcode(status)}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e9


def main() -> None:
    """Print a table with a row for each stack."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=4, help="size of the large stack")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()

    frame_bytes = 4 * SIDE**2
    tenth = max(1, round(args.gigabytes * 1e9 / frame_bytes / 10))
    baseline = measure("-c", "import torch")[2]
    print(f"Importing torch takes {baseline:.2f} GB.\n")
    print("| Frames | Size | Wall time | Processor time | Peak memory beyond torch |")
    print("|---|---|---|---|---|")
    for count in tenth, 10 * tenth:
        with tempfile.TemporaryDirectory() as name:
            source, psf, target = (str(Path(name, f)) for f in ("in.tif", "psf.json", "out.tif"))
            measure("-c", MAKE_INPUTS, name, str(count))
            flags = "--psf", psf, "-o", target, "--device", args.device, "--quiet"
            wall, processor, peak = measure("-m", "semiblind", "deconvolve", source, *flags)
        print(
            f"| {count} | {count * frame_bytes / 1e9:.1f} GB | {wall:.0f} s | {processor:.0f} s "
            f"| {peak - baseline:.2f} GB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
