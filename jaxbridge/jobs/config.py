"""A job's description, and reading one from TOML."""

import dataclasses
import difflib
import sys
import tomllib
import types
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

from jaxbridge.core.checks import check_count
from jaxbridge.data.observations import Observations
from jaxbridge.data.reading import read_observations

CONFIG_FORMAT = 1
FROM_THE_DATA = "auto"  # how a job records a first state that was not given
_ALIASES = {"covariate": "covariates", "break": "breaks"}  # as the flags are spelt


@dataclasses.dataclass(frozen=True)
class DataFile:
    """The table `[data]`: the arguments of `read_observations`."""

    file: Path
    time: str | list | None = None
    value: str | list | None = None
    subject: str | list | None = None
    dt: float | None = None
    day_first: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    covariates: str | list | None = None
    allow_missing: bool | None = None
    missing: list | str | int | float | None = None
    entries: str | None = None

    def read(self, *, states: bool = False) -> Observations:
        options = dataclasses.asdict(self)
        options["allow_missing"] = bool(self.allow_missing)
        return read_observations(options.pop("file"), states=states, **options)

    def __post_init__(self) -> None:
        names = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        object.__setattr__(self, "covariates", names or None)
        object.__setattr__(self, "allow_missing", self.allow_missing or None)  # as if unset
        if isinstance(self.time, list) and len(self.time) < 2:
            object.__setattr__(self, "time", next(iter(self.time), None))


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The table `[simulate]`: a series drawn from the model, in place of a file."""

    params: dict
    start: float | list
    dt: float
    num_observations: int
    start_time: float | None = None
    covariates: dict | None = None

    def __post_init__(self) -> None:
        _settle_inputs(self, may_vary=True)


@dataclasses.dataclass(frozen=True)
class ChainSettings:
    """The table `[chain]`: the states in order, transitions as FROM:TO, and how they are seen."""

    states: list | None = None
    allow: list | None = None
    breaks: list | None = None
    exact: list | str | None = None
    censored: dict | None = None
    misclassify: list | None = None
    first_state: list | str | None = None

    def __post_init__(self) -> None:
        for name in ("states", "allow", "exact", "misclassify"):
            object.__setattr__(self, name, _listed(getattr(self, name)))
        try:
            breaks = sorted(map(float, _listed(self.breaks) or ()))
        except ValueError:
            raise ValueError(f"The breaks must be times, as numbers, not {self.breaks}.") from None
        censored = {label: _listed(states) or [] for label, states in (self.censored or {}).items()}
        object.__setattr__(self, "breaks", breaks or None)
        object.__setattr__(self, "censored", censored or None)
        if self.first_state not in (None, "observed", FROM_THE_DATA):
            try:
                chances = [float(text.strip("[]")) for text in _listed(self.first_state) or ()]
            except ValueError:
                raise ValueError(
                    f"The first state must be observed, or probabilities, not {self.first_state}."
                ) from None
            object.__setattr__(self, "first_state", chances)


def _listed(given: Any) -> list[str] | None:
    """One text may list several."""
    texts = ",".join(map(str, given if isinstance(given, list | tuple) else [given])).split(",")
    return None if given is None else [text.strip() for text in texts if text.strip()] or None


@dataclasses.dataclass(frozen=True)
class FitJob:
    """A fit of one model to one series."""

    kind: ClassVar[str] = "fit"
    model: str
    data: DataFile | None = None
    simulate: Simulation | None = None
    method: str | None = None
    seed: int = 0
    out: Path | None = None
    observed: str = "exact"
    priors: dict | None = None
    num_draws: int | None = None
    chain: ChainSettings | None = None

    @property
    def is_chain(self) -> bool:
        return self.model.lower() == "chain"

    def __post_init__(self) -> None:
        if (self.data is None) == (self.simulate is None):
            raise ValueError("A fit needs exactly one of the tables [data] and [simulate].")
        if self.method not in (None, "ml", "em", "bayes"):
            raise ValueError(f"Unknown method {self.method!r}. Choose from ml, em, bayes.")
        _check_observed(self.model, self.observed)
        if self.method != "bayes" and (self.priors, self.num_draws) != (None, None):
            raise ValueError('priors and num_draws need method = "bayes".')
        if self.chain is not None and not (self.is_chain and self.data):
            raise ValueError(
                "States, transitions and how they are seen are for the model chain and a file."
            )
        if self.is_chain and self.simulate and self.simulate.covariates:
            raise ValueError("A simulated chain takes no covariates. Write a jb.JumpProcess.")
        if self.num_draws is not None and self.num_draws < 1:
            raise ValueError(f"num_draws must be positive, not {self.num_draws}.")
        _check_seed(self.seed)
        if self.method is None and self.observed == "exact":  # otherwise its folder has a say
            object.__setattr__(self, "method", "ml")


@dataclasses.dataclass(frozen=True, kw_only=True)
class PathJob:
    """What the jobs that write paths have in common."""

    kind: ClassVar[str]
    model: str
    params: dict | None = None
    chain: ChainSettings | None = None
    num_samples: int
    num_steps: int = 100
    sampler: str = "auto"
    sampler_options: dict | None = None
    precision: str = "float32"
    keep_going: bool = False
    seed: int = 0
    out: Path | None = None

    def __post_init__(self) -> None:
        check_count("The number of samples", self.num_samples)
        check_count("The number of steps", self.num_steps)
        _check_seed(self.seed)
        if self.precision not in ("float32", "float64"):
            raise ValueError(f"precision must be float32 or float64, not {self.precision!r}.")
        if self.chain is not None and self.model.lower() != "chain":
            raise ValueError("States, transitions and how they are seen are for the model chain.")
        if self.chain is not None and self.chain.allow and self.params:
            raise ValueError("A given generator says which transitions are allowed: omit allow.")
        if self.chain is not None and self.chain.misclassify and self.params:
            raise ValueError(
                "Give the parameter misclassification, a matrix, and omit misclassify."
            )
        object.__setattr__(self, "sampler", self.sampler.lower())


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampleJob(PathJob):
    """Bridges over one interval."""

    kind: ClassVar[str] = "sample"
    start: float | int | str | list
    end: float | int | str | list
    duration: float
    start_time: float | None = None
    covariates: dict | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _settle_inputs(self, may_vary=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ImputeJob(PathJob):
    """Bridges between the observations in a file. Without `params` the model is fitted first."""

    kind: ClassVar[str] = "impute"
    data: DataFile
    precision: str = "float64"
    observed: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_observed(self.model, self.observed or "exact")
        if self.observed == "exact":  # as if unset
            object.__setattr__(self, "observed", None)


Job = FitJob | PathJob
_JOBS = {job.kind: job for job in (FitJob, SampleJob, ImputeJob)}


def _check_seed(seed: int) -> None:
    if not 0 <= seed < 2**63:
        raise ValueError(f"The seed must be between 0 and 2**63 - 1, not {seed}.")


def _check_observed(model: str, observed: str) -> None:
    if observed not in ("exact", "noisy", "integrated"):
        raise ValueError(f"observed must be exact, noisy or integrated, not {observed!r}.")
    if model.lower() == "chain" and observed != "exact":
        raise ValueError(f"The states of a chain cannot be observed as {observed}.")


def _is_finite(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) <= sys.float_info.max


def _settle_inputs(table: Simulation | SampleJob, *, may_vary: bool) -> None:
    """Checks the start time and the covariates. A default is unset, and so changes no identity."""
    if table.start_time is not None and not _is_finite(table.start_time):
        raise ValueError(f"The start time must be a finite number, not {table.start_time}.")
    for name, value in (table.covariates or {}).items():
        for entry in value if may_vary and isinstance(value, list) else [value]:
            if not _is_finite(entry):
                is_word = isinstance(entry, str) and entry.isalpha() and entry not in ("nan", "inf")
                hint = f" If that is a level, set the covariate '{name}={entry}' to 1." * is_word
                raise ValueError(
                    f"The covariate {name!r} must be a finite number, not {entry!r}.{hint}"
                )
    for key in ("start_time", "covariates"):
        object.__setattr__(table, key, getattr(table, key) or None)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the likeliest of the known names, or else with all of them."""
    names = list(dict.fromkeys(known))
    close = [known for known in names if known == f"num_{name}"]
    close = close or difflib.get_close_matches(name.lower(), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(names)}."


def _convert(name: str, value: Any, kind: Any) -> Any:
    if isinstance(kind, types.UnionType):
        kinds = typing.get_args(kind)
        kind = type(value) if type(value) in kinds else kinds[0]
    is_table = dataclasses.is_dataclass(kind)
    allowed: Any = dict if is_table else {float: (int, float), Path: str}.get(kind, kind)
    if not isinstance(value, allowed) or (isinstance(value, bool) and kind is not bool):
        words = {
            int: "a whole number",
            float: "a number",
            bool: "true or false",
            str: "text",
            Path: "text",
            list: "a list",
        }
        raise ValueError(f"{name} must be {words.get(kind, 'a table')}, not {value!r}.")
    return _from_table(kind, value, f"{name}.") if is_table else kind(value)


def _from_table(cls: Any, table: dict[str, Any], prefix: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for alias, name in _ALIASES.items():
        if alias in table and name in fields:
            if name in table:
                raise ValueError(f"Give {prefix + name!r} or {prefix + alias!r}, not both.")
            table = {name if key == alias else key: value for key, value in table.items()}
    for key in (key for key in table if key not in fields):
        hint = suggestion(key, fields if prefix else [*fields, "format", "job"])
        for other in () if prefix else _JOBS.values():
            if key in other.__dataclass_fields__:
                hint = f'It is not for job = "{cls.kind}", but for job = "{other.kind}".'
        homes = [
            f"[{name}]"
            for name, kind in (("data", DataFile), ("simulate", Simulation))
            if name in fields and _ALIASES.get(key, key) in kind.__dataclass_fields__
        ]
        if homes and _ALIASES.get(key, key) in ("covariates", "start_time"):
            hint = f"It belongs in the table {' or '.join(homes)}."
        raise ValueError(f"Unknown key {prefix + key!r}. {hint}")
    for name, field in fields.items():
        if name not in table and field.default is dataclasses.MISSING:
            raise ValueError(f"The key {prefix + name!r} is missing.")
    return cls(
        **{key: _convert(prefix + key, value, fields[key].type) for key, value in table.items()}
    )


def read_config(path: Path) -> Job:
    """The job in a TOML file. A data file is relative to the config; `out` is not."""
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        if (version := table.pop("format", CONFIG_FORMAT)) != CONFIG_FORMAT:
            raise ValueError(
                f"This jaxbridge reads format {CONFIG_FORMAT}, not {version!r}. Upgrade it."
            )
        for key in () if "job" in table else difflib.get_close_matches("job", table, n=1):
            raise ValueError(f"Unknown key {key!r}. Did you mean 'job'?")
        if (kind := str(table.pop("job", "fit"))) not in _JOBS:
            raise ValueError(f"Unknown job {kind!r}. {suggestion(kind, _JOBS)}")
        job = _from_table(_JOBS[kind], table, "")
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise ValueError(f"{path} must be saved as UTF-8.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if getattr(job, "data", None) is None:
        return job
    return dataclasses.replace(
        job, data=dataclasses.replace(job.data, file=path.parent / job.data.file)
    )
