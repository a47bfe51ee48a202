"""docs/default-filter.md, written out as a plain NumPy EKF from the cell file's own numbers."""

import numpy as np
import pytest

from cellgauge.cell.schema import Cell
from cellgauge.estimation.estimator import Estimator
from cellgauge.filters.catalogue import method_named
from tests.support.filters import covariances
from tests.support.manual import PAGES

CAPACITY_AH, STEPS = 2.0, 120
KNOTS, OCV_V = np.array([0, 0.2, 0.5, 0.6, 1]), np.array([3.0, 3.5, 3.7, 3.85, 4.2])
TAU_S, OHM, SATURATION_V = np.array([0, 3, 60, 900.0]), np.array([0.02, 0.01, 0.015, 0.012]), 0.03
HYSTERESIS_V, HYSTERESIS_RATE, LEAD_S = 0.01, 5.0, 100.0
TUNING = {name: each.default * (1 + n / 100) for n, (name, each) in enumerate(method_named("default").settings.items())}
"""All different, so that no setting can pass for another."""


def make_cell(diffusion_s):
    branches = [{"time_constant_s": tau, "resistance_ohm": [[ohm, ohm]]} for tau, ohm in zip(TAU_S, OHM, strict=True)]
    branches[1]["saturation_v"] = SATURATION_V
    return Cell(
        name="textbook",
        capacity_ah=CAPACITY_AH,
        min_voltage_v=3.0,
        max_voltage_v=4.2,
        coverage={"soc": (0, 1), "temperature_c": (25, 25), "current_a": (-5, 5)},
        temperature_c=[24],
        soc=[0, 1],
        ocv={"soc": KNOTS.tolist(), "voltage_v": [OCV_V.tolist()]},
        branches=branches,
        hysteresis={"rate": HYSTERESIS_RATE, "voltage_v": [[HYSTERESIS_V] * 2]},
        diffusion={"time_constant_s": diffusion_s, "lead_s": [LEAD_S]},
        tuning={"default": TUNING},
    )


def ocv_v(soc):
    return np.interp(soc, KNOTS, OCV_V)


class TextbookEkf:
    """It starts from the compiled filter's state after one sample at rest, and then shares nothing with it."""

    def __init__(self, snapshot, diffusion_s):
        self.x, self.P = snapshot["cells"]["state"][0].copy(), next(covariances(snapshot["cells"]))
        self.offset_a, self.soc = snapshot["cells"]["offset_a"][0], snapshot["cells"]["soc"][0]
        self.tau_s = np.append(TAU_S[1:], diffusion_s)
        self.lagged_a, self.m, self.h = np.zeros(4), np.ones(4), np.array([-1.0, 1.0])
        self.last_a, self.activity, self.gated = 0.0, np.array([0, 1e-3]), 0

    def predict(self, dt, current_a):
        t, a = TUNING, dt / 3600 / CAPACITY_AH
        f_d, f_c = np.exp(-dt / t["drift_s"]), np.exp(-abs(a * (current_a - self.offset_a)) / t["curve_span"])
        F = np.diag([1, 1, 1, f_d, f_c, 1, 1, 1])
        F[0, 1] = -a
        sigma_b = t["offset_c_rate"] * CAPACITY_AH
        q_z = t["count_walk"] ** 2 * abs(a * current_a)
        q_b = sigma_b**2 * dt / (30 * 86400) * (self.P[1, 1] < sigma_b**2)
        q_r = t["resistance_walk"] ** 2 * abs(a * current_a) * (self.P[2, 2] < t["resistance_std"] ** 2)
        self.soc += a * (current_a - self.x[1])
        self.x = F @ self.x + a * current_a * np.eye(8)[0]
        self.P = F @ self.P @ F.T + np.diag([q_z, q_b, q_r, 1 - f_d**2, 1 - f_c**2, 0, 0, 0])

        decay = np.exp(-dt / self.tau_s)
        self.lagged_a, self.m = current_a + (self.lagged_a - current_a) * decay, self.m * decay
        self.h = np.clip(self.h + HYSTERESIS_RATE * a * current_a, -1, 1)
        self.activity = self.activity * 300 / (300 + dt) + np.array([abs(current_a), 1]) * (dt + 1e-3)

    def linearise(self, dt, current_a):
        t, (z, b, r, d, c, j_s, j_l, h_0), is_long = TUNING, self.x, self.tau_s > 300
        *branch_a, diffusion_a = self.lagged_a + self.m * np.where(is_long, j_l, j_s) - (1 - self.m) * b
        resistor_v = OHM * [current_a - b, *branch_a]
        resistor_v[1] = SATURATION_V * np.arcsinh(resistor_v[1] / SATURATION_V)
        eta_f, eta_s, ell = resistor_v[TAU_S <= 20].sum(), resistor_v[TAU_S > 20].sum(), LEAD_S / 3600 / CAPACITY_AH
        surface = z + ell * diffusion_a
        ends = np.clip(z + np.array([-1, 1]) * max(1.7 * self.P[0, 0] ** 0.5, 0.002), 0, 1) + ell * diffusion_a
        s, kappa = np.ptp(ocv_v(ends)) / np.ptp(ends), ocv_v(surface) - np.interp(surface, ends, ocv_v(ends))
        w = abs(eta_s) + s * abs(ell * diffusion_a)
        by_initial = np.append((1 + r) * OHM[1:], s * ell) * self.m
        H = np.array(
            [
                s,
                by_initial.sum() - (1 + r) * OHM.sum() - s * ell,
                eta_f + eta_s,
                t["drift_v"] + t["drift_of_load"] * w,
                t["curve_v"] + t["curve_soc"] * s + t["curve_of_hysteresis"] * HYSTERESIS_V,
                by_initial[~is_long].sum(),
                by_initial[is_long].sum(),
                HYSTERESIS_V * np.ptp(self.h) / 2,
            ]
        )
        noise_v = [
            t["noise_v"],
            kappa,
            t["noise_of_load"] * (abs(eta_f) + w),
            t["noise_of_step"] * OHM[0] * (current_a - self.last_a),
            t["noise_of_activity"] * self.activity[0] / self.activity[1] * OHM.sum(),
        ]
        h, self.last_a = self.h[0] + np.ptp(self.h) * (1 + h_0) / 2, current_a
        predicted_v = ocv_v(surface) + HYSTERESIS_V * h + (1 + r) * (eta_f + eta_s) + H[3] * d + H[4] * c
        return predicted_v, H, np.square(noise_v).sum() / np.clip(dt, 0.01, 1)

    def update(self, innovation_v, H, R):
        S = H @ self.P @ H + R
        self.gated += innovation_v**2 > 9 * S
        K = self.P @ H / (S * max(1, innovation_v**2 / (9 * S)) ** 2)
        self.x, self.P = self.x + K * innovation_v, self.P - np.outer(K, H @ self.P)

    def report(self, dt, settling):
        """Returns SOC's standard deviation before its floors."""
        t, b = TUNING, self.x[1]
        sound_a2 = (t["sound_offset_c_rate"] * CAPACITY_AH) ** 2
        prior_a2, S = sound_a2 + (t["offset_c_rate"] * CAPACITY_AH) ** 2, sound_a2 + self.P[1, 1]
        sound = 1 / (1 + t["offset_odds"] * np.sqrt(S / prior_a2) * np.exp(b**2 / S / 2))
        if_sound, variance_if_sound = self.x - self.P[1] / S * b, self.P[0, 0] - self.P[0, 1] ** 2 / S
        soc, self.offset_a = (sound * if_sound + (1 - sound) * self.x)[:2]
        variance = sound * (variance_if_sound + (if_sound[0] - soc) ** 2)
        variance += (1 - sound) * (self.P[0, 0] + (self.x[0] - soc) ** 2)
        self.soc = soc if settling else np.clip(soc, self.soc - 0.002 * dt, self.soc + 0.002 * dt)
        return np.sqrt(t["band_scale"] ** 2 * variance + t["band_floor"] ** 2 + (self.soc - soc) ** 2)


@pytest.mark.parametrize("diffusion_s", [150, 500])
def test_the_compiled_filter_is_the_ekf_of_the_manual(diffusion_s):
    rng, estimator = np.random.default_rng(0), Estimator(make_cell(diffusion_s))
    estimator.step(0, 0, 3.86, 24)
    textbook, time_s, above_floors = TextbookEkf(estimator.snapshot(), diffusion_s), 0.0, 0
    for row in range(STEPS):
        dt, current_a = rng.choice([0.5, 2, 10]), rng.uniform(-4, 2)
        textbook.predict(dt, current_a)
        predicted_v, H, R = textbook.linearise(dt, current_a)
        innovation_v = 0.7 if row % 40 == 30 else rng.normal(0, 0.01)
        textbook.update(innovation_v, H, R)
        std = textbook.report(dt, settling=row < 9)

        estimator.step(time_s := time_s + dt, current_a, predicted_v + innovation_v, 24)
        cells = estimator.snapshot()["cells"]
        np.testing.assert_allclose(cells["state"][0], textbook.x, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(next(covariances(cells)), textbook.P, rtol=1e-5, atol=1e-9)
        assert estimator.soc[0] == pytest.approx(textbook.soc, abs=1e-7)
        assert cells["soc_std"][0] == pytest.approx(max(std, TUNING["band_of_stray"] * cells["stray"][0]), rel=1e-5)
        above_floors += std > TUNING["band_of_stray"] * cells["stray"][0]
    assert textbook.gated == 3
    assert above_floors


def test_the_manual_names_every_setting():
    assert [name for name in TUNING if f"`{name}`" not in PAGES["default-filter.md"].read_text()] == []
