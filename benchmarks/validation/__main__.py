"""Run the comparisons of docs/validation.md, print their tables and save their plots."""

import argparse
from importlib import import_module
from pathlib import Path

PAPERS = ("belov", "chen", "lee")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument("--only", choices=PAPERS, help="one paper instead of all three")
    parser.add_argument(
        "--out", type=Path, default=Path("build/validation"), help="the folder for the plots"
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for paper in [arguments.only] if arguments.only else PAPERS:
        tables = import_module(f"{__package__}.{paper}").run(arguments.out)
        print(f"## {paper.title()}\n\n{tables}\n", flush=True)


if __name__ == "__main__":
    main()
