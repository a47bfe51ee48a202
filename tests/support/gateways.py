"""The messages that each BMS gateway would send for some samples: time, topic below the root, and payload."""

import json


def _changed(messages, again_s):
    last = {}
    for at_s, topic, payload in messages:
        if topic not in last or last[topic][1] != payload or at_s - last[topic][0] >= again_s:
            last[topic] = at_s, payload
            yield at_s, topic, payload


def _rows(samples):
    return zip(samples.time_s, samples.current_a, samples.voltage_v.tolist(), samples.temperature_c[:, 0], strict=True)


def batmon(samples, invert_current=True):
    """It counts discharge as positive, and ships with the option that turns that round."""

    def messages():
        for at_s, current_a, cells_v, celsius in _rows(samples):
            values = {"soc/current": current_a if invert_current else -current_a}
            values |= {"soc/total_voltage": sum(cells_v), "soc/balance_current": 0.5, "soc/soc_percent": 50}
            values |= {f"cell_voltages/{n}": volts for n, volts in enumerate(cells_v, 1)}
            values |= {"cell_voltages/min": min(cells_v), "cell_voltages/delta": 0.004, "cell_voltages/min_index": 2}
            values["temperatures/1"] = celsius
            yield from ((at_s + n / 500, topic, f"{value:g}") for n, (topic, value) in enumerate(values.items()))

    return _changed(messages(), 10)


def esphome(samples, every_cell=True):
    for at_s, current_a, cells_v, celsius in _rows(samples):
        values = {f"cell_voltage_{n}": volts for n, volts in enumerate([*cells_v, 0, 0], 1) if every_cell}
        values |= {"max_cell_voltage": max(cells_v), "min_voltage_cell": 2, "total_voltage": sum(cells_v)}
        values |= {"state_of_charge": 50, "capacity_remaining": 1.5}
        values |= {"min_cell_voltage": min(cells_v), "balancing_current": 0.4, "power_tube_temperature": 60}
        values |= {"temperature_sensor_1": celsius, "temperature_sensor_2": -200, "current": current_a}
        for n, (name, value) in enumerate(values.items()):
            yield at_s + n / 20, f"sensor/jk-bms_{name}/state", f"{value:g}"


def victron(samples, every_cell=True):
    """dbus-serialbattery: only what has changed, which a counter does every second."""

    def messages():
        for row, (at_s, current_a, cells_v, celsius) in enumerate(_rows(samples)):
            values = {"Dc/0/Current": current_a, "Dc/0/Temperature": celsius, "Soc": 50, "Voltages/Sum": sum(cells_v)}
            values |= {f"Voltages/Cell{n}": volts for n, volts in enumerate(cells_v, 1) if every_cell}
            values |= {"System/MinCellVoltage": min(cells_v), "System/MaxCellVoltage": max(cells_v)}
            values["Dc/0/Voltage"] = sum(cells_v)
            values["History/TimeSinceLastFullCharge"] = round(at_s)
            values |= {"Voltages/Cell1": None} if row == 300 else {}
            for n, (topic, value) in enumerate(values.items()):
                yield at_s + n / 100, topic, "" if (row, n) == (400, 5) else json.dumps({"value": value})

    return _changed(messages(), float("inf"))


def battery_emulator(samples, every_cell=True):
    """Since version 12: `info` every 5 s, and the cells every minute if that is switched on."""
    for at_s, current_a, cells_v, celsius in _rows(samples):
        info = {"battery_current": current_a, "battery_voltage": sum(cells_v), "bms_status": "ACTIVE"}
        info |= {"SOC": 46, "SOC_real": 50, "cell_min_voltage": min(cells_v), "cell_max_voltage": max(cells_v)}
        yield at_s, "info", json.dumps(info | {"temperature_min": celsius - 1, "temperature_max": celsius + 1})
        if every_cell and (at_s - samples.time_s[0]) % 60 < 2.5:
            yield at_s + 0.05, "spec_data", json.dumps({"cell_voltages": cells_v})
