"""The gateways of presets.toml."""

import tomllib
from pathlib import Path
from typing import Any

PRESETS: dict[str, dict[str, Any]] = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
"""By name, the keys of a pack file's `[source]`."""
MARKS: dict[str, dict[str, str]] = {name: preset.pop("marks", {}) for name, preset in PRESETS.items()}
"""By name, what a survey of a broker looks for besides."""
