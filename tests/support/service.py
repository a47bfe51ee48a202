"""Made-up weeks of service, from a laboratory cell's model, for a learner whose prior has not seen that make."""

import numpy as np

from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.makes import shipped_library
from cellgauge.cell.priors import prior_cell
from cellgauge.health.installation import Installation
from cellgauge.offline.replay import find_cycles, track_health
from cellgauge.pack_spec import PackSpec
from tests.support.data import modelled, profile

LIBRARY = shipped_library().without("samsung-30t", "a123-lfp")


def in_service(cell, depths, *, step_s=10, top=1.0, celsius=25.0, seed=0):
    """Drives of these depths with no rest, each followed by a charge that tapers back to `top`. And the SOC."""
    cell, rng, stretches = load_cell(cell), np.random.default_rng(seed), [(120, 0)]
    for depth in depths:
        c_rates = rng.uniform(-1.2, 0.2, round(depth * 60))
        c_rates *= -depth * 30 / c_rates.sum()
        stretches += [(120, c_rate * cell.capacity_ah) for c_rate in c_rates]
        seconds = 60 * round((depth - 0.05) * 120)
        stretches += [(seconds, (depth - 0.05) * 3600 / seconds * cell.capacity_ah)]
        stretches += [(720, 0.15 * cell.capacity_ah), (1800, 0.04 * cell.capacity_ah)]
    time_s, current_a = profile(*stretches, step_s=step_s)
    return modelled(cell, time_s, current_a, top, celsius(time_s) if callable(celsius) else celsius)


def cycles_of(samples, family, rated_ah, **known):
    prior = prior_cell(family, LIBRARY).scaled_to(rated_ah)
    return find_cycles(samples, prior, rated_ah, spec=PackSpec.of(prior, series=samples.cells, **known))


def learnt_from(samples, family, rated_ah, **known):
    """The installation after every cycle, and a row for each."""
    cycles = cycles_of(samples, family, rated_ah, **known)
    installation = Installation(cycles[0].spec, library=LIBRARY)
    return installation, track_health(cycles, installation, None)
