"""Run the notebooks on a treebank and save their outputs. Their code still names the demo.

Each notebook credits the treebank and draws its conclusion from these outputs, so read it again.
"""

import argparse
import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).resolve().parent
DEMO = 'TEXT = "demo"'


def refresh(path: Path, sources: list[str]) -> None:
    notebook = nbformat.read(path, 4)
    (cell,) = (c for c in notebook.cells if c.cell_type == "code" and DEMO in c.source)
    source, cell.source = cell.source, cell.source.replace(DEMO, f"TEXT = {sources!r}")
    nbclient.execute(notebook, cwd=FOLDER, kernel_name="python3", record_timing=False)
    cell.source = source
    for own in notebook.cells:  # importing NumPyro without ipywidgets warns, with a local path
        if own.cell_type == "code":
            own.outputs = [part for part in own.outputs if "IProgress" not in part.get("text", "")]
    saved = nbformat.writes(notebook) + "\n"
    for private in (str(FOLDER.parent), sys.prefix, *filter(lambda s: Path(s).exists(), sources)):
        if lines := [line for line in saved.splitlines() if private in line]:
            sys.exit(f"{path.name} was not saved, as an output has a local path: {lines[0]}")
    path.write_text(saved, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", nargs="+", help="files, or treebanks such as ud:de_gsd:dev")
    parser.add_argument("--only", default="*", help="a pattern for the notebooks' names, as in 2_*")
    given = parser.parse_args()
    sources = [str(Path(name).resolve()) if Path(name).exists() else name for name in given.text]
    if not (paths := [path for path in FOLDER.glob("*.ipynb") if path.match(given.only)]):
        parser.error(f"no notebook matches {given.only}")
    for path in sorted(paths):
        print(path.name, flush=True)
        refresh(path, sources)


if __name__ == "__main__":
    main()
