"""Reports on made-up packs."""

import html
import re
from dataclasses import replace

import numpy as np

from cellgauge.offline.pack_report.build import Origin, build_report
from cellgauge.offline.pack_report.page import render
from cellgauge.pack_spec import PackSpec
from tests.support.service import in_service


def report_of(samples, cell, origin=None, **known):
    return build_report(samples, cell, PackSpec.of(cell, **{"series": samples.cells} | known), origin or Origin("Pack"))


def words_of(report):
    """The page's text, with plain spaces."""
    return " ".join(html.unescape(re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", render(report))).split())


def string_with_a_low_cell():
    """Eight cells of 3 Ah in service, of which the fifth holds 15 points less charge."""
    sound, low = (in_service("samsung-30t", [0.6, 0.7, 0.7], top=top)[0] for top in (1.0, 0.85))
    voltage_v = np.hstack([low.voltage_v if number == 5 else sound.voltage_v for number in range(1, 9)])
    voltage_v += np.random.default_rng(0).normal(0, 0.0005, voltage_v.shape)
    return replace(sound, voltage_v=voltage_v, temperature_c=np.tile(sound.temperature_c, 8))


def as_extremes(samples):
    voltage_v = np.column_stack([pick(samples.voltage_v, axis=1) for pick in (np.mean, np.min, np.max)])
    return replace(samples, voltage_v=voltage_v, temperature_c=samples.temperature_c[:, :3].copy())
