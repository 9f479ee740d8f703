"""What the experiments and benchmarks share: their settings, and their tables."""

import argparse
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_CONFIGS = Path(__file__).parents[2] / "configs" / "experiments"


def experiment_settings(name: str, description: str | None) -> tuple[dict[str, Any], Path]:
    """The settings and the output folder that the command line names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--config", type=Path, default=_CONFIGS / f"{name}.toml")
    parser.add_argument("-o", "--output", type=Path, default=Path("out") / name)
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    return tomllib.loads(args.config.read_text(encoding="utf-8")), args.output


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, with a blank line after it."""
    lines = (header, ["---"] * len(header), *rows)
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines) + "\n"
