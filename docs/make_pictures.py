"""Remake the manual's pictures from a run of the demo. It needs the dev extra and Chromium.

ppl-pos fit demo --out runs/demo
python docs/make_pictures.py runs/demo
"""

import argparse
import io
import shutil
import tempfile
import threading
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import ppl_pos
from ppl_pos.analysis.plots import plot_traces, plot_transitions
from ppl_pos.annotation.loop import Loop
from ppl_pos.annotation.page.server import listening

PICTURES = Path(__file__).with_name("pictures")
WIDTH, HEIGHT = 1100, 840  # of the view of the report, in pixels
MODEL_LABELLED = """\
Remove/VERB all/DET items/NOUN from/ADP the/DET dictionary/NOUN ./PUNCT
A/DET class/NOUN definition/NOUN is/AUX an/DET executable/ADJ statement/NOUN ./PUNCT
It/PRON can/AUX also/ADV be/AUX used/VERB with/ADP two/NUM or/CCONJ more/ADJ names/NOUN ./PUNCT
If/SCONJ it/PRON is/AUX not/PART true/ADJ ,/PUNCT Python/PROPN raises/VERB an/DET error/NOUN ./PUNCT
"""


def report_picture(run: ppl_pos.Run) -> bytes:
    """The report, with the class of plural nouns open."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        report = Path(folder) / "report.html"
        run.report(report)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
        page.goto(report.as_uri())
        group = page.locator(f"#class-{run.words()['class']['objects']}")
        group.locator("summary").click()
        group.locator(".lines").wait_for()
        group.evaluate("group => { group.scrollIntoView(); scrollBy(0, 10) }")
        page.mouse.move(0, 0)
        return page.screenshot()


def page_picture(run: ppl_pos.Run) -> bytes:
    """The page of `annotate`, on a copy of the run that has learned from a few sentences."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        run.save(folder)
        loop = Loop(Path(folder), None, progress=True)
        loop.add(io.StringIO(MODEL_LABELLED), "slash")
        loop.learn()
        with listening(loop, 0) as server:
            threading.Thread(target=server.serve_forever).start()
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1180, "height": 620})
            page.goto(f"http://127.0.0.1:{server.port}/", wait_until="networkidle")
            server.shutdown()
            return page.screenshot()


def figure_picture(figure: Figure) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=90)
    return png.getvalue()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder that `ppl-pos fit demo` wrote")
    run = ppl_pos.load(parser.parse_args().run)
    traced = ["log joint", "class_entropy", "emission_discount"]
    pictures = {
        "report": report_picture(run),
        "annotate": page_picture(run),
        "traces": figure_picture(plot_traces(run, traced)),
        "transitions": figure_picture(plot_transitions(run)),
    }
    for name, png in pictures.items():  # a palette keeps the files small
        image = Image.open(io.BytesIO(png)).convert("RGB").quantize(256)
        image.save(PICTURES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
