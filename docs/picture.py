"""Draws the picture of the README: `python docs/picture.py`."""

from pathlib import Path

import jaxmort as jm

future = jm.forecast(jm.fit(jm.synthetic()))
figure = jm.plots.fan(future, ages=[0, 40, 80])
figure.suptitle("Death rates of a synthetic population: observed, fitted and forecast")
figure.savefig(Path(__file__).with_name("forecast.png"), dpi=100)
