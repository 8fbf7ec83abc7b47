"""Make the README's picture of a report. It needs the extra `dev`, and Chromium.

python docs/screenshot.py OUT_DIR/report.html docs/report.png
"""

import argparse
import io
import shutil
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH, COLOURS = 900, 128

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("report", type=Path, help="a page of `vlbr evaluate --asr`")
parser.add_argument("picture", type=Path)
args = parser.parse_args()
if not args.report.is_file():
    parser.error(f"{args.report}: no such file")

with sync_playwright() as driver:
    browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": WIDTH, "height": 1000})
    page.goto(args.report.resolve().as_uri())
    # Down to the second recording whose words changed.
    last = [page.locator("#intelligibility"), *page.locator("#changed dl").all()[:2]][-1]
    box = last.bounding_box()
    shot = page.screenshot(
        clip={"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"] + 10}
    )
Image.open(io.BytesIO(shot)).convert("RGB").quantize(COLOURS).save(args.picture, optimize=True)
