"""The fleet in the terminal. It reads REST and MQTT as any dashboard would."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing
from statistics import fmean
from typing import Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table

from cellgauge.messages import State, Truth, topic
from cellgauge_cli.hosting.processes import get
from cellgauge_service.link import Broker, Link, Received

REFRESH_S = 0.5
"""The time between two redraws on a terminal."""
PLAIN_REFRESH_S = 10.0
"""The time between two tables when the output is not a terminal."""
BAR = 5
"""The width of the SOC bar, in characters."""


class FleetView:
    """A table of the demo's packs, with their estimates beside the simulator's true values."""

    def __init__(self, api: str, mqtt_url: str) -> None:
        self._api = api
        self._link = Link(Broker(mqtt_url), "view", {topic("+", "truth"): 0, topic("+", "state"): 0}, self._receive)
        self._truths: dict[str, Truth] = {}
        self._soc_errors: dict[str, float] = {}

    def show(self, stop: threading.Event, check: Callable[[], None]) -> None:
        """Draw the table until `stop` is set. `check` is called at each refresh, and may raise to end it."""
        logging.getLogger("cellgauge_service").setLevel(logging.ERROR)
        console, due_s = Console(), time.monotonic() + PLAIN_REFRESH_S / 2
        with closing(self._link), Live(console=console, auto_refresh=False) as live:
            self._link.start()
            while not stop.wait(REFRESH_S):
                check()
                if console.is_terminal:
                    live.update(self._table(), refresh=True)
                elif time.monotonic() >= due_s:
                    console.print(self._table())
                    due_s += PLAIN_REFRESH_S

    def _receive(self, message: Received) -> None:
        pack_id, kind = message.topic.split("/")[-2:]
        if kind == "truth":
            self._truths[pack_id] = Truth.decode(message.payload)
        elif (truth := self._truths.get(pack_id)) and (state := State.decode(message.payload)).time_s == truth.time_s:
            self._soc_errors[pack_id] = fmean(abs(a - b) for a, b in zip(state.cells.soc, truth.cells.soc, strict=True))

    def _table(self) -> Table:
        table = Table(
            box=box.SIMPLE_HEAD, pad_edge=False, caption="Simulated. SOH is the weakest cell's. # counts learnt cells."
        )
        table.add_column("Pack", no_wrap=True)
        table.add_column("Cell", no_wrap=True)
        for name in ("Hours", "Amps", "SOC, %", "Error", "SOH, %", "True"):
            table.add_column(name, justify="right", no_wrap=True)
        for pack in (get(f"{self._api}/api/v1/packs?limit=1000") or {"items": []})["items"]:
            if pack["soc"] is not None and pack["id"] in self._truths:
                table.add_row(*self._row(pack), style=None if pack["online"] else "dim")
        return table

    def _row(self, pack: dict[str, Any]) -> list[str]:
        truth, error = self._truths[pack["id"]], self._soc_errors.get(pack["id"])
        filled = round(BAR * pack["soc"])
        return [
            pack["id"],
            f"{pack['cell_type']} #{pack['cell_revision']}" if pack["cell_revision"] else pack["cell_type"],
            f"{pack['time_s'] / 3600:.1f}",
            f"{pack['current_a']:+.0f}",
            f"[green]{'█' * filled}[/][dim]{'·' * (BAR - filled)}[/] {100 * pack['soc']:5.1f}",
            "" if error is None else f"[{'green' if error < 0.01 else 'yellow'}]{100 * error:.1f}",
            "[yellow]not yet" if pack["soh"] is None else f"{100 * pack['soh']:.1f} ± {200 * pack['soh_std']:.1f}",
            f"{100 * min(truth.cells.capacity_ah) / pack['rated_ah']:.1f}",
        ]
