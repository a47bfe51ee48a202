"""An SOH model: ONNX networks with their card, from a folder or from the store."""

import contextlib
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cellgauge.cell.catalogue import load_cell, save_cell
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError, choices
from cellgauge.files import read_versioned, write_whole
from cellgauge.health.card import Card
from cellgauge.health.curves import CHANNELS, INPUT_POINTS, TRAITS, Curves
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Network

SHIPPED = Path(__file__).parent.parent / "data" / "models"
CARD = "card.json"
CELL = "cell.json"
GENERAL = {True: "general-lfp", False: "general-oxide"}
"""The names of the models for any make, by whether the cell is LFP or a layered oxide."""
SAME_RATING = 0.03
"""Ratings that differ by no more than this share are taken as equal. Set by hand."""
MAX_EXTRAPOLATION_SOH = 0.12
"""The networks abstain if their SOH is further than this outside that of the training cells. Set by hand."""


@dataclass(frozen=True)
class SohPrediction:
    """The networks' fused SOH for each row of some `Curves`. The arrays are (rows,), in shares of the rating."""

    soh: Floats
    """NaN where the networks abstain."""
    noise_std: Floats
    """The standard deviation of the error that is new in each cycle."""
    bias_std: Floats
    """The standard deviation of the error that stays with the cell."""
    abstain_reasons: list[str]
    """Why the networks abstain on each row, or an empty string."""


def fuse(predictions: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """One SOH and standard deviation, (rows,), from each network's, (rows, 1), weighted by inverse variance.

    The networks learnt from the same cells and err alike, so two are no surer than one. Where they differ, the standard
    deviation grows.
    """
    soh, std = np.moveaxis(np.array(predictions)[..., 0], 1, 0)
    mean = np.average(soh, axis=0, weights=std**-2)
    return mean, np.sqrt(np.average(std**2 + (soh - mean) ** 2, axis=0, weights=std**-2))


class SohModel:
    """The networks that predict SOH from one cycle, with their card and, for a model of one make, its cell file."""

    def __init__(self, card: Card, files: Mapping[str, bytes], cell: Cell | None = None) -> None:
        """`files` holds the ONNX of each architecture. A network that cannot run is refused here."""
        self.card, self.files, self.cell = card, dict(files), cell
        self.archs = [member.arch for member in card.networks]
        self._networks = [Network(files.get(a, b""), f"{a}.onnx", len(CHANNELS), INPUT_POINTS) for a in self.archs]

    def rating_for(self, rated_ah: float) -> float | None:
        """The rating in Ah of which the model's SOH is a share, for a pack of `rated_ah`.

        None unless the pack's rating is that of a whole number of the model's cells in parallel.
        """
        for cell_ah in (self.card.rated_ah, *([self.cell.capacity_ah] if self.cell else [])):
            parallel = max(round(rated_ah / cell_ah), 1)
            if abs(rated_ah / cell_ah / parallel - 1) <= SAME_RATING:
                return parallel * self.card.rated_ah
        return None

    def serves(self, rated_ah: float) -> bool:
        """Whether the model can be used for a pack of this rating."""
        return self.card.general or self.rating_for(rated_ah) is not None

    def predict(self, curves: Curves) -> SohPrediction:
        """Predict each row's SOH. The networks abstain on a row outside the ranges on their card."""
        inputs = curves.inputs()
        soh, std = fuse([network(inputs) for network in self._networks])
        scales, abstain_reasons = np.ones((2, len(curves))), []
        for row, (charging, traits) in enumerate(zip(curves.charging, curves.traits(), strict=True)):
            if (calibration := self.card.trust.get("charge" if charging else "discharge")) is None:
                abstain_reasons.append(f"the network has seen no {'charge' if charging else 'discharge'}")
                continue
            scales[:, row] = calibration.noise_scale, calibration.bias_scale
            ranges = calibration.valid_for | {
                "SOH": np.add(self.card.soh_range, [-MAX_EXTRAPOLATION_SOH, MAX_EXTRAPOLATION_SOH])
            }
            outside = (
                f"{name} is {value:.3g}, outside the network's {ranges[name][0]:.3g} to {ranges[name][1]:.3g}"
                for name, value in zip((*TRAITS, "SOH"), (*traits, soh[row]), strict=True)
                if name in ranges and not ranges[name][0] <= value <= ranges[name][1]
            )
            abstain_reasons.append(next(outside, ""))
        noise_std, bias_std = scales * std
        return SohPrediction(
            np.where(np.array(abstain_reasons) == "", soh, np.nan), noise_std, bias_std, abstain_reasons
        )

    def save(self, folder: Path) -> None:
        """Write a model folder. An old card is removed first and the new one written last, so a folder with a card is
        whole."""
        with contextlib.suppress(OSError):  # writing says what is wrong
            (folder / CARD).unlink()
        for arch, content in self.files.items():
            write_whole(folder / f"{arch}.onnx", content)
        if self.cell:
            save_cell(self.cell, folder / CELL)
        else:
            (folder / CELL).unlink(missing_ok=True)
        write_whole(folder / CARD, self.card.model_dump_json(indent=1).encode() + b"\n")


def shipped_models() -> list[str]:
    """The names of the models that come with the package."""
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{CARD}"))


@functools.cache
def shipped_general(name: str) -> SohModel | None:
    """The shipped model of this name, loaded once, or None."""
    return load_model(name) if name in shipped_models() else None


def load_model(source: str | os.PathLike[str]) -> SohModel:
    """Load a shipped model by its name, or a model folder by its path."""
    name = os.fspath(source)
    shipped = name.lower() in shipped_models()
    folder = SHIPPED / name.lower() if shipped else Path(name)
    if not (folder / CARD).is_file():
        raise CellgaugeError(
            f"{name!r} is neither a folder with a {CARD} nor a shipped model. {choices(name, shipped_models())}"
        )
    card = read_versioned(folder / CARD, Card, "model card")
    own = folder / CELL if (folder / CELL).exists() else None
    cell = load_cell(named) if (named := card.cell_type if shipped and not card.general else own) else None
    try:
        return SohModel(card, {n.arch: (folder / f"{n.arch}.onnx").read_bytes() for n in card.networks}, cell)
    except OSError as error:
        raise CellgaugeError(f"{error.filename}: cannot be read: {error.strerror}.") from None
    except CellgaugeError as error:
        raise CellgaugeError(f"{folder}: {error}") from None
