"""What is asked of each kept file, both when it is kept and when it is opened."""

import numpy as np

from cellgauge.cell.catalogue import load_cell
from cellgauge.health.curves import Curves
from cellgauge.health.model import load_model

ROUTES = [*(f"packs/van/{each}" for each in ("cycles", "soh", "history")), "refusals", "alerts"]


def holds(items, kept):
    """Later releases may add fields."""
    return [{name: item[name] for name in old} for item, old in zip(items, kept, strict=False)] == kept


def cell_figures(path):
    cell = load_cell(path)
    return [
        cell.capacity_ah,
        float(np.sum(cell.ocv.voltage_v)),
        len(cell.tuning),
        *(len(each.content) for each in cell.networks.values()),
    ]


def model_figures(folder):
    voltage_v = np.linspace([3.95], [3.55], 64).T
    return load_model(folder).predict(Curves.plain(0.45, np.full(64, -1.0), voltage_v, 28 + 0 * voltage_v)).soh.tolist()
