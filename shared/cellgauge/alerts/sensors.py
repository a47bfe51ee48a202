"""The words of the alert `sensor-fault`."""

from cellgauge.alerts import latches as kinds
from cellgauge.alerts.wording import worded
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.pack_spec import PackSpec

_TEXTS = {
    kinds.WIRE: "{cells} read high and low by the same amount: the sense wire between them is loose.",
    kinds.LEAP: "{cells} leapt away from the others, and no current explains it. Check the sense wire, and the cell.",
    kinds.BELIED: "{cells} gave a voltage that the string's contradicts.",
    kinds.NO_VOLTAGE: "{cells} gave no possible voltage.",
    kinds.STUCK: "{cells} kept one voltage while the current or the other cells moved.",
    kinds.ODD_TEMPERATURE: "{cells} gave a leap of temperature that no cell can make, so the sensor is doubted.",
    kinds.NO_TEMPERATURE: "{cells} stopped giving a temperature.",
    kinds.NO_CURRENT: "The current stands still while the voltage jumps, so its sensor has failed.",
    kinds.CLIPPED: "The current stops at one size while the voltage shows more load, so its sensor's range is too"
    " small. Some charge is not counted, and SOH may read low.",
    kinds.UNSIGNED: "The current wraps round: a discharge comes as a large unsigned number. It is mended here.",
    kinds.NOT_THE_STRING: "The cells' voltages no longer add up to the string's.",
    kinds.CONTRADICTED: "The voltage contradicts the counted charge. Check the current's sensor and scale, and the"
    " rating: or else the pack holds far less than it is rated.",
}
_OUTSIDE = "The string's voltage over its cells lies outside the lowest and the highest cell's. Check series."


def sensor_faults(on: Flags, offset_v: Floats, spec: PackSpec) -> tuple[str, Flags]:
    """The message, which is empty if all is well, and the cells it names, as (cells,). `on` is (kinds, cells)."""
    texts = _TEXTS | ({kinds.NOT_THE_STRING: _OUTSIDE} if spec.sensed == "extremes" else {})
    found = [worded(text, on[kind], spec) for kind, text in texts.items() if on[kind].any()]
    for side, cells in (("low", offset_v < 0), ("high", offset_v > 0)):
        if cells.any():
            size = f"{1000 * abs(offset_v[cells].mean()):.0f} mV {side}"
            found.append(worded(f"{{cells}} read {size} at any SOC and load. That offset is taken off.", cells, spec))
    of_cells = on[[*kinds.OF_A_VOLTAGE, kinds.NO_TEMPERATURE, kinds.ODD_TEMPERATURE]].any(axis=0)
    return " ".join(found), of_cells | (offset_v != 0)
