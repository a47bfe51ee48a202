"""The saved state of an earlier release, as this one would have written it."""

import json

import numpy as np

from cellgauge.pack_spec import PackSpec
from cellgauge_edge.store import Snapshot


def upgraded(snapshot: Snapshot, spec: PackSpec) -> Snapshot:
    """The snapshot in today's form. Release 0.1 kept no spec, so all but its rating and cell count come from `spec`."""
    if "gauge.spec" in snapshot:
        return snapshot
    cells, rated_ah = snapshot["gauge.cells"], float(snapshot["rated_ah"])
    old: dict[str, object] = {"rated_ah": rated_ah}
    if len(cells) != spec.cells:
        old |= {"series": len(cells), "sensed": "cells"}
    if spec.family or rated_ah != spec.rated_ah:  # a family then had other tables
        old["cell_digest"] = ""
    # It applied no capacity that was only the prior. Without a revision, a standalone agent's tracker shows one.
    own = snapshot["own.tracker"].tobytes() if "own.tracker" in snapshot else b""
    weighed = int(snapshot["revision"]) > 0 or (bool(own) and bool(json.loads(own)["lean"]))
    return snapshot | {
        "gauge.spec": np.frombuffer(spec.model_copy(update=old).model_dump_json().encode(), np.uint8),
        "gauge.measured": weighed & (cells["capacity_ah"] != rated_ah),
    }
