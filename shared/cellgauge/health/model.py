"""An SOH model: ONNX networks with their card, from a folder or from the store."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cellgauge.arrays import Floats
from cellgauge.cell.catalogue import load_cell, save_cell
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError, choices
from cellgauge.files import read_versioned, write_whole
from cellgauge.health.card import Card, Network
from cellgauge.health.curves import CHANNELS, TRAITS, Curves
from cellgauge.messages import TRACE_POINTS

SHIPPED = Path(__file__).parent.parent / "data" / "models"
CARD, CELL = "card.json", "cell.json"


@dataclass(frozen=True)
class Opinion:
    """One network's SOH for each row, NaN where it abstains."""

    network: Network
    soh: Floats
    std: Floats


class SohModel:
    def __init__(self, card: Card, files: Mapping[str, bytes], cell: Cell | None = None) -> None:
        """`files` holds the ONNX of each architecture. A network that cannot run is refused here."""
        self.card, self.files, self.cell = card, dict(files), cell
        self._sessions = [open_network(files.get(network.arch, b""), network.arch) for network in card.networks]

    def predict(self, curves: Curves) -> list[Opinion]:
        """Every network's answer, whether or not the curves are like its training data."""
        opinions, inputs = [], curves.inputs()
        for network, session in zip(self.card.networks, self._sessions, strict=True):
            soh, std = session.run(None, {"curves": inputs})
            opinions.append(Opinion(network, soh.astype(float), network.std_scale * std.astype(float)))
        return opinions

    def objections(self, curves: Curves) -> list[str]:
        """For each row, why the networks should not be believed, or an empty string."""
        reasons = []
        for charging, traits in zip(curves.charging, curves.traits(), strict=True):
            ranges = self.card.valid_for.get("charge" if charging else "discharge")
            if ranges is None:
                reasons.append(f"the network has seen no {'charge' if charging else 'discharge'}")
                continue
            outside = (
                f"{name} is {value:.3g}, outside the network's {ranges[name][0]:.3g} to {ranges[name][1]:.3g}"
                for name, value in zip(TRAITS, traits, strict=True)
                if name in ranges and not ranges[name][0] <= value <= ranges[name][1]
            )
            reasons.append(next(outside, ""))
        return reasons

    def save(self, folder: Path) -> None:
        """The card goes last, so a folder with a card is whole."""
        for arch, content in self.files.items():
            write_whole(folder / f"{arch}.onnx", content)
        if self.cell:
            save_cell(self.cell, folder / CELL)
        else:
            (folder / CELL).unlink(missing_ok=True)
        write_whole(folder / CARD, self.card.model_dump_json(indent=1).encode() + b"\n")


def shipped_models() -> list[str]:
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{CARD}"))


def load_model(source: str | os.PathLike[str]) -> SohModel:
    name = os.fspath(source)
    shipped = name.lower() in shipped_models()
    folder = SHIPPED / name.lower() if shipped else Path(name)
    if not (folder / CARD).is_file():
        raise CellgaugeError(
            f"{name!r} is neither a folder with a {CARD} nor a shipped model. {choices(name, shipped_models())}"
        )
    card = read_versioned(folder / CARD, Card, "model card")
    cell = load_cell(card.cell_type) if shipped else load_cell(folder / CELL) if (folder / CELL).exists() else None
    try:
        return SohModel(card, {n.arch: (folder / f"{n.arch}.onnx").read_bytes() for n in card.networks}, cell)
    except OSError as error:
        raise CellgaugeError(f"{error.filename}: cannot be read: {error.strerror}.") from None
    except CellgaugeError as error:
        raise CellgaugeError(f"{folder}: {error}") from None


def open_network(content: bytes, arch: str) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read at import
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        soh, std = session.run(None, {"curves": np.zeros((2, len(CHANNELS), TRACE_POINTS), np.float32)})
    except Exception as error:  # onnxruntime's errors share no other base
        raise CellgaugeError(f"{arch}.onnx is not a network that can be run: {str(error)[:200]}") from None
    if not soh.shape == std.shape == (2,) or not np.isfinite([soh, std]).all():
        raise CellgaugeError(f"{arch}.onnx does not give a finite SOH and standard deviation for each cell.")
    return session
