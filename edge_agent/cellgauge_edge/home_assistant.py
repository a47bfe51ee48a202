"""The message by which Home Assistant discovers a pack as one device. Its entities all read `state`."""

import json
from importlib.metadata import version
from typing import Any

from cellgauge.messages import topic
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import EXTREMES

MOST_CELLS = 48
"""A longer string gets no entities for single cells, which would swamp Home Assistant."""

_SENSORS: dict[str, tuple[str, str, str | None, str, int]] = {
    # name, expression, device class, unit, decimals
    "soc": ("State of charge", "100 * s.soc", "battery", "%", 1),
    "soc_band": ("State of charge, band", "200 * s.soc_std", None, "%", 1),
    "bms_soc": ("State of charge, by the BMS", "100 * s.bms_soc if s.bms_soc is number else none", None, "%", 1),
    "soe": ("State of energy", "100 * s.soe", None, "%", 1),
    "soh": ("State of health", "100 * s.soh if s.soh is number else none", None, "%", 1),
    "energy": ("Usable energy", "s.usable_wh / 1000", "energy_storage", "kWh", 2),
    "current": ("Current", "s.current_a", "current", "A", 1),
    "voltage": ("Voltage", "s.voltage_v", "voltage", "V", 2),
    "power": ("Power", "s.current_a * s.voltage_v if s.voltage_v is number else none", "power", "W", 0),
    "temperature": ("Warmest cell", "s.cells.temperature_c | max", "temperature", "°C", 1),
    "imbalance": ("Imbalance", "100 * s.imbalance", None, "%", 1),
    "time_to_empty": ("Time to empty", "s.time_to_empty_s / 60 if s.time_to_empty_s else none", "duration", "min", 0),
    "time_to_full": ("Time to full", "s.time_to_full_s / 60 if s.time_to_full_s else none", "duration", "min", 0),
}


def discovery(prefix: str, pack_id: str, spec: PackSpec) -> tuple[str, bytes]:
    """The discovery topic under `prefix`, and its payload, which is to be retained."""
    connected = {"topic": topic(pack_id, "status"), "value_template": "{{ value_json.status }}"}
    fresh = {
        "topic": topic(pack_id, "state"),
        "value_template": "{{ 'offline' if 'current' in value_json.stale else 'online' }}",
    }
    components = {key: _sensor(*row) for key, row in _SENSORS.items()}
    for n, name in enumerate(_cell_names(spec)):
        for key, row in {
            "soc": (f"{name} state of charge", f"100 * s.cells.soc[{n}]", None, "%", 1),
            "voltage": (f"{name} voltage", f"s.cells.voltage_v[{n}]", "voltage", "V", 3),
        }.items():
            shown = {"enabled_by_default": spec.sensed == "extremes"}
            components[f"{name.lower().replace(' ', '_')}_{key}"] = _sensor(*row) | shown
    for component in components.values():
        component |= {"availability": [connected, fresh], "availability_mode": "all"}
    components["problem"] = {
        "platform": "binary_sensor",
        "name": "Problem",
        "device_class": "problem",
        "value_template": "{{ 'ON' if value_json.alerts else 'OFF' }}",
        "json_attributes_topic": topic(pack_id, "state"),
        "json_attributes_template": (
            "{{ {'alerts': value_json.alerts,"
            " 'messages': value_json.alert_details | map(attribute='message') | list} | tojson }}"
        ),
        "availability": [connected],
    }
    config = {
        "device": {
            "identifiers": [f"cellgauge-{pack_id}"],
            "name": pack_id,
            "model": f"{spec.series} of {spec.cell_type}",
        },
        "origin": {"name": "cellgauge", "sw_version": version("cellgauge")},
        "state_topic": topic(pack_id, "state"),
        "components": {key: each | {"unique_id": f"cellgauge.{pack_id}.{key}"} for key, each in components.items()},
    }
    return f"{prefix}/device/{pack_id}/config", json.dumps(config).encode()


def _cell_names(spec: PackSpec) -> list[str]:
    """Of the entries in a state's `cells`, if they get entities."""
    if spec.sensed == "extremes":
        return [f"{name.capitalize()} cell" for name in EXTREMES]
    return [f"Cell {n + 1}" for n in range(spec.cells)] if 1 < spec.cells <= MOST_CELLS else []


def _sensor(name: str, expression: str, device_class: str | None, unit: str, decimals: int) -> dict[str, Any]:
    """Home Assistant takes the text None for unknown. Values are rounded so that its recorder keeps only changes."""
    return {
        "platform": "sensor",
        "name": name,
        "value_template": (
            f"{{% set s = value_json %}}{{% set value = {expression} %}}"
            f"{{{{ value | round({decimals}) if value is number else none }}}}"
        ),
        "unit_of_measurement": unit,
        "state_class": "measurement",
        "suggested_display_precision": decimals,
    } | ({"device_class": device_class} if device_class else {})
