"""Every service's settings. Each is read from CELLGAUGE_<NAME>, unless a flag gives it. docs/settings.md lists them."""

import logging
import os
import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import quote, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from cellgauge.alerts.limits import Limits
from cellgauge.cell.schema import NAME_PATTERN
from cellgauge.errors import CellgaugeError
from cellgauge.messages import DISCOVERY_PREFIX, END_OF_LIFE, PACK_ID_PATTERN
from cellgauge.signals.samples import GAP_S, MAX_CELLS

PREFIX = "CELLGAUGE_"
"""The prefix of every setting's environment variable."""
MIN_LABELS = 100
"""The default number of new labels that start the training of a model."""
MIN_SOC = 0.1
"""The default limit of the `low-soc` alert, as a fraction."""
MIN_SOH = 0.7
"""The default limit of the `low-soh` alert, as a fraction."""
_OTHER_VARIABLES = {"CELLGAUGE_REFERENCE_DATA"}

log = logging.getLogger(__name__)


def _url(*schemes: str, example: str) -> AfterValidator:
    def check(url: str) -> str:
        try:
            parts = urlsplit(url)
            has_place = parts.path if parts.scheme in ("sqlite", "unix") else parts.hostname or "host=" in parts.query
            good = parts.scheme.partition("+")[0] in schemes and has_place and parts.port != 0
        except ValueError:
            good = False
        if not good:
            raise ValueError(f"must be a URL such as {example}")
        return url

    return AfterValidator(check)


def _pack_id(name: str) -> str:
    if not re.fullmatch(PACK_ID_PATTERN, name):
        raise ValueError("must be 1 to 64 letters, digits, - and _, starting with a letter or digit")
    return name


def _make(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise ValueError("must be 1 to 64 letters, digits, -, _ and dots, such as eve-lf280k")
    return name


def _public(url: str) -> str:
    if re.search(r"[@?#\s]", url):
        raise ValueError("goes into every notification, so it must have no login, query, # or space")
    return url.rstrip("/")


def _with_password(url: str, password_file: Path | None) -> str:
    if not password_file or (parts := urlsplit(url)).password or parts.scheme == "sqlite":
        return url
    try:
        password = quote(password_file.read_text("utf-8-sig", "replace").strip(), safe="")
    except OSError as error:
        raise CellgaugeError(f"{password_file}: cannot be used: {error.strerror}.") from None
    return url.replace(f"//{parts.netloc}", f"//{parts.username or ''}:{password}@{parts.netloc.rpartition('@')[2]}", 1)


Positive = Annotated[float, Field(gt=0, le=1e9)]
MqttUrl = Annotated[str, _url("mqtt", "mqtts", example="mqtt://host:1883")]
SimulatedPacks = Annotated[int, Field(ge=1, le=200)]
Role = Literal["api", "ingest", "soh"]
Port = Annotated[int, Field(ge=1, le=65535)]
HistoryStep = Annotated[int, Field(ge=1, le=3600)]
Volts = Annotated[float, Field(gt=0.5, lt=5.5)]
Celsius = Annotated[float, Field(gt=-60, lt=120)]
LeastSoc = Annotated[float, Field(ge=0, le=0.9)]
LeastSoh = Annotated[float, Field(ge=0, le=1)]
_COMMAS = BeforeValidator(lambda given: given.split(",") if isinstance(given, str) else given)
_PATHS = BeforeValidator(lambda given: given.split(os.pathsep) if isinstance(given, str) else given)


class Settings(BaseSettings):
    """The settings that every service has."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, allow_inf_nan=False)

    data_dir: Path = Path("cellgauge-data")
    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(str.lower)] = "info"
    log_format: Annotated[Literal["text", "json"], BeforeValidator(str.lower)] = "text"
    heartbeat_file: Path | None = None

    @classmethod
    def load(cls, filed: Mapping[str, Any] | None = None, **flags: Any) -> Self:
        """Load the settings: flags override the environment, which overrides the pack file's values in `filed`.

        A flag of None was not given. An invalid value raises `CellgaugeError`, which names where the value came from.
        """
        given = {name: value for name, value in flags.items() if value is not None}
        filed = {name: value for name, value in (filed or {}).items() if not os.environ.get(PREFIX + name.upper())}
        _warn_of_strays()
        try:
            return cls(**filed | given)
        except ValidationError as error:
            fault = error.errors()[0]
            name = str(fault["loc"][0])
            flag, variable = f"--{name.replace('_', '-')}".replace("--roles", "--role"), PREFIX + name.upper()
            if fault["type"] == "missing":
                raise CellgaugeError(f"Give {flag}, or set {variable}.") from None
            reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
            place = flag if name in given else f"{given.get('config')}: {name}" if name in filed else variable
            raise CellgaugeError(f"{place}: {reason}.") from None


class OnBroker(Settings):
    """The settings of a service that connects to the MQTT broker."""

    mqtt_url: MqttUrl = "mqtt://127.0.0.1:1883"
    mqtt_password_file: Path | None = None
    mqtt_ca_file: Path | None = None


class _OnStore(Settings):
    database_url: (
        Annotated[str, _url("postgresql", "postgres", "sqlite", example="postgresql://user@host/db")] | None
    ) = None
    database_password_file: Path | None = None

    @property
    def store_url(self) -> str:
        """The database's URL with its password. By default it is SQLite in the data folder."""
        if self.database_url:
            return _with_password(self.database_url, self.database_password_file)
        return f"sqlite:///{self.data_dir.absolute() / 'cloud.sqlite'}"


class AgentSettings(OnBroker):
    """What an agent needs, whatever its source."""

    filter: str = "default"
    speed: Annotated[float, Field(ge=0, le=1e9)] = 1.0
    state_period_s: Positive = 1.0
    metered: bool = False
    history_step_s: HistoryStep = 60
    gap_s: Positive = GAP_S
    dead_band_a: Annotated[float, Field(ge=0)] = 0.0
    outbox_mb: Annotated[float, Field(ge=0, le=1e6)] = 500.0
    max_voltage_v: Volts | None = None
    min_voltage_v: Volts | None = None
    max_temperature_c: Celsius = Limits.max_temperature_c
    min_temperature_c: Celsius = Limits.min_temperature_c
    max_imbalance: Annotated[float, Field(gt=0, le=1)] = Limits.max_imbalance
    min_soc: LeastSoc = MIN_SOC
    min_soh: LeastSoh = MIN_SOH
    home_assistant: bool = True
    discovery_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*$", max_length=200)] = (
        DISCOVERY_PREFIX
    )
    faults: Annotated[list[str], NoDecode, _COMMAS] = []

    @model_validator(mode="after")
    def _leave_out_alerts(self) -> Self:
        """Turn off the low-SOC and low-SOH alerts where they do not apply.

        A replayed log and a simulated pack run low by design. Where there is a cloud, the cloud judges SOH.
        """
        if not self.is_live and "min_soc" not in self.model_fields_set:
            self.min_soc = 0.0
        if self.has_cloud:
            self.min_soh = 0.0
        return self

    @property
    def is_live(self) -> bool:
        """Whether the samples come from a real pack as they happen, not from a log or the simulator."""
        return False

    @property
    def has_cloud(self) -> bool:
        """Whether the agent works with a cloud."""
        return True


class EdgeSettings(AgentSettings):
    """The settings of one pack's agent, `cellgauge edge`."""

    pack: Annotated[str, AfterValidator(_pack_id)]
    config: Path | None = None
    cell: str | None = None
    log: Path | None = None
    follow: Path | None = None
    stdin: bool = False
    simulate: bool = False
    cells: Annotated[int, Field(ge=1, le=MAX_CELLS)] = 16
    initial_soc: Annotated[float, Field(ge=0, le=1)] | None = None
    capacity_ah: Positive | None = None
    make: Annotated[str, AfterValidator(_make)] | None = None
    full_v: Volts | None = None
    empty_v: Volts | None = None
    max_charge_a: Positive | None = None
    max_discharge_a: Positive | None = None
    learn: bool | None = None
    discharge_positive: bool | None = None
    series: Annotated[int, Field(ge=1, le=MAX_CELLS)] | None = None
    parallel: Annotated[int, Field(ge=1, le=10_000)] = 1
    sensors: Annotated[int, Field(ge=1, le=MAX_CELLS)] | None = None
    sensor_of_cell: list[Annotated[int, Field(ge=1, le=MAX_CELLS)]] = []
    standalone: bool = False
    print: bool = False
    rate_hz: Annotated[float, Field(ge=1, le=10)] = 1.0

    @property
    def is_live(self) -> bool:
        """Whether the source is neither a log nor the simulator."""
        return not (self.log or self.simulate)

    @property
    def has_cloud(self) -> bool:
        """Whether the agent works with a cloud, and not standalone."""
        return not self.standalone


class FleetSettings(AgentSettings):
    """The settings of a simulated fleet, `cellgauge fleet`."""

    packs: SimulatedPacks = 6
    speed: Annotated[float, Field(ge=0, le=1e9)] = 600.0
    state_period_s: Positive = 0.5
    rate_hz: Annotated[float, Field(ge=1, le=10)] = 1.0
    seed: Annotated[int, Field(ge=0)] = 0


class NotifySettings(Settings):
    """Where notifications are sent, and how they are grouped."""

    notify_urls: SecretStr | None = None
    notify_file: Path | None = None
    notify_group_s: Annotated[float, Field(ge=0, le=86400)] = 30.0
    public_url: Annotated[str, _url("http", "https", example="http://host:8000"), AfterValidator(_public)] | None = None


class CloudSettings(OnBroker, _OnStore, NotifySettings):
    """The settings of `cellgauge cloud`."""

    http_host: str = "127.0.0.1"
    http_port: Port = 8000
    https_port: Port = 8443
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    redis_url: Annotated[str, _url("redis", "rediss", "unix", example="redis://host:6379")] | None = None
    redis_password_file: Path | None = None
    api_token: Annotated[SecretStr, Field(min_length=16)] | None = None
    read_token: Annotated[SecretStr, Field(min_length=16)] | None = None
    open_reads: bool = False
    import_mb: Annotated[float, Field(gt=0, le=1e6)] = 500.0
    requests_per_s: Positive = 500.0
    roles: Annotated[frozenset[Role], NoDecode, _COMMAS] = frozenset(get_args(Role))
    stale_s: Positive = 30.0
    offline_s: Positive = 30.0
    share_group: Annotated[str, Field(pattern=PACK_ID_PATTERN)] | None = None
    history_step_s: HistoryStep = 60
    history_days: Annotated[float, Field(gt=0, le=36500)] = 90.0
    passwords_file: Path | None = None
    fleet_dir: Path | None = None
    packs: SimulatedPacks = 6
    min_soh: LeastSoh = MIN_SOH
    end_of_life: Annotated[float, Field(gt=0, lt=1)] = END_OF_LIFE
    models: Annotated[list[Path], NoDecode, _PATHS] = []

    @property
    def live_url(self) -> str | None:
        """The URL of Redis with its password, or None if live state is kept in the process."""
        return self.redis_url and _with_password(self.redis_url, self.redis_password_file)

    def check_roles(self) -> None:
        """Raise `CellgaugeError` if the roles `api` and `ingest` are split between processes without Redis."""
        if len(self.roles & {"api", "ingest"}) == 1 and not self.redis_url:
            raise CellgaugeError("The roles api and ingest share live state through Redis. Give --redis-url.")


class ServeSettings(CloudSettings):
    """The settings of `cellgauge serve`: the cloud's, the embedded broker's address, and the pack files."""

    mqtt_host: str = "127.0.0.1"
    mqtt_port: Port = 1884
    """The default leaves 1883 free for a BMS's own broker on the same machine."""
    configs: Annotated[list[Path], NoDecode, _PATHS] = []


class ImportSettings(Settings):
    """How `cellgauge import` reaches a running cloud."""

    cloud_url: Annotated[str, _url("http", "https", example="http://host:8000")] = "http://127.0.0.1:8000"
    cloud_ca_file: Path | None = None
    api_token: Annotated[SecretStr, Field(min_length=16)] | None = None


class TrainerSettings(_OnStore):
    """The settings of `cellgauge trainer`."""

    train_period_s: Positive = 60.0
    train_min_labels: Annotated[int, Field(ge=1, le=10**15)] = MIN_LABELS
    train_steps: Annotated[int, Field(ge=10)] = 4000


class DemoSettings(FleetSettings):
    """The settings of `cellgauge demo`: the fleet's, and the ports."""

    http_port: Port = 8000
    mqtt_port: Port = 1883
    ws_port: Port | None = None
    ws_origins: Annotated[
        list[Annotated[str, _url("http", "https", example="http://localhost:5173")]], NoDecode, _COMMAS
    ] = []


def variables() -> set[str]:
    """The names of the environment variables of every setting."""
    kinds = (EdgeSettings, ServeSettings, ImportSettings, TrainerSettings, DemoSettings)
    return {PREFIX + name.upper() for kind in kinds for name in kind.model_fields}


def _warn_of_strays() -> None:
    known = variables()
    for name in sorted(name for name in os.environ.keys() - known - _OTHER_VARIABLES if name.startswith(PREFIX)):
        nearest = get_close_matches(name, known, n=1, cutoff=0)[0]
        log.warning("%s is not a setting, and is ignored. The nearest is %s.", name, nearest)
