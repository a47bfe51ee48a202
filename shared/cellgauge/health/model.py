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
CARD, CELL = "card.json", "cell.json"
GENERAL = {True: "general-lfp", False: "general-oxide"}
"""The models for a make that nobody has aged: for LFP, and for the layered oxides."""
SAME_RATING = 0.03
BEYOND_TRAINING = 0.12
"""An answer so far outside the SOH of the training cells is not believed."""


@dataclass(frozen=True)
class Opinion:
    """The networks' fused answer for each row."""

    soh: Floats
    """NaN where they abstain."""
    noise_std: Floats
    bias_std: Floats
    objections: list[str]
    """Why they abstain, or an empty string."""


def fuse(answers: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """One SOH and standard deviation from each network's.

    They learnt from the same cells and err alike, so two are no surer than one. Where they differ, they are less so.
    """
    soh, std = np.moveaxis(np.array(answers)[..., 0], 1, 0)
    mean = np.average(soh, axis=0, weights=std**-2)
    return mean, np.sqrt(np.average(std**2 + (soh - mean) ** 2, axis=0, weights=std**-2))


class SohModel:
    def __init__(self, card: Card, files: Mapping[str, bytes], cell: Cell | None = None) -> None:
        """`files` holds the ONNX of each architecture. A network that cannot run is refused here."""
        self.card, self.files, self.cell = card, dict(files), cell
        self.archs = [member.arch for member in card.networks]
        self._networks = [Network(files.get(a, b""), f"{a}.onnx", len(CHANNELS), INPUT_POINTS) for a in self.archs]

    def rating_for(self, rated_ah: float) -> float | None:
        """The rating that it counts in, for a pack of its cells, alone or in parallel. None for any other pack."""
        for cell_ah in (self.card.rated_ah, *([self.cell.capacity_ah] if self.cell else [])):
            parallel = max(round(rated_ah / cell_ah), 1)
            if abs(rated_ah / cell_ah / parallel - 1) <= SAME_RATING:
                return parallel * self.card.rated_ah
        return None

    def serves(self, rated_ah: float) -> bool:
        return self.card.general or self.rating_for(rated_ah) is not None

    def opinion(self, curves: Curves) -> Opinion:
        inputs = curves.inputs()
        soh, std = fuse([network(inputs) for network in self._networks])
        scales, objections = np.ones((2, len(curves))), []
        for row, (charging, traits) in enumerate(zip(curves.charging, curves.traits(), strict=True)):
            if (trust := self.card.trust.get("charge" if charging else "discharge")) is None:
                objections.append(f"the network has seen no {'charge' if charging else 'discharge'}")
                continue
            scales[:, row] = trust.noise_scale, trust.bias_scale
            ranges = trust.valid_for | {"SOH": np.add(self.card.soh_range, [-BEYOND_TRAINING, BEYOND_TRAINING])}
            outside = (
                f"{name} is {value:.3g}, outside the network's {ranges[name][0]:.3g} to {ranges[name][1]:.3g}"
                for name, value in zip((*TRAITS, "SOH"), (*traits, soh[row]), strict=True)
                if name in ranges and not ranges[name][0] <= value <= ranges[name][1]
            )
            objections.append(next(outside, ""))
        noise_std, bias_std = scales * std
        return Opinion(np.where(np.array(objections) == "", soh, np.nan), noise_std, bias_std, objections)

    def save(self, folder: Path) -> None:
        """An old card goes first and the new one last, so a folder with a card is whole."""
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
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{CARD}"))


@functools.cache
def shipped_general(name: str) -> SohModel | None:
    return load_model(name) if name in shipped_models() else None


def load_model(source: str | os.PathLike[str]) -> SohModel:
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
