"""Draw images/eurusd.png, the plot of the README, from the bundled series."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import jaxsv

if __name__ == "__main__":
    fit = jaxsv.fit(jaxsv.SV(errors="t"), jaxsv.datasets.load("eurusd"))
    figure, ax = plt.subplots(figsize=(9, 2.8), layout="constrained")
    fit.plot(ax=ax)
    figure.savefig(drawn := io.BytesIO(), dpi=110)
    small = Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
    small.save(Path(__file__).parent / "images" / "eurusd.png", optimize=True)
