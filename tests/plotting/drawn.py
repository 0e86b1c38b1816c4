"""Reading a figure back, and small fits to draw."""

import numpy as np
import xarray as xr
from matplotlib.text import Text

import chirpflow


def panels(figure):
    return {axes.get_label(): axes for axes in figure.axes}


def line(figure, panel, name):
    return next(each for each in panels(figure)[panel].lines if each.get_label() == name).get_xydata().T


def marks(figure, panel, name):
    found = [each for each in panels(figure)[panel].collections if each.get_label() == name]
    return np.array(found[0].get_segments())


def image(figure, panel):
    return np.ma.filled(panels(figure)[panel].images[0].get_array(), np.nan)


def words(figure):
    return " | ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")


def signals(samples, interval=0.004, units="s", dims=("trace",), **labels):
    time = ("time", np.arange(samples.shape[-1]) * interval, {"units": units})
    return xr.Dataset({"signal": ((*dims[: samples.ndim - 1], "time"), samples)}, {"time": time, **labels})


def fitted(*args, max_chirps=2, **kwargs):
    return chirpflow.fit(signals(*args, **kwargs), max_chirps=max_chirps)
